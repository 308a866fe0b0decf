"""Chains on audio devices."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from aecfx.live.catalog import devices
from aecfx.live.device import Device

if TYPE_CHECKING:
    from aecfx.live.meters import Status
    from aecfx.live.playback import Playback
    from aecfx.live.session import Session

__all__ = ["Device", "Playback", "Session", "Status", "devices"]


def __getattr__(name: str) -> Any:
    """Load the engine on first use: listing the devices does not need it."""
    if name not in __all__:
        raise AttributeError(f"module 'aecfx.live' has no attribute {name!r}")
    return getattr(import_module("aecfx.live.session"), name)
