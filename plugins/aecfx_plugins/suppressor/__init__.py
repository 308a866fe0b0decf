"""The residual echo suppressor. `step.py` is the place to start reading."""

from aecfx_plugins.suppressor.plugin import Suppressor

__all__ = ["Suppressor"]
