"""The default canceller. `step.py` is the place to start reading."""

from aecfx_plugins.kalman.plugin import Kalman

__all__ = ["Kalman"]
