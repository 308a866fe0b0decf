"""The residual echo suppressor: `features.py`, `network.py` and `gains.py`, in that order."""

from aecfx_plugins.suppressor.plugin import Suppressor

__all__ = ["Suppressor"]
