"""Plugins that hold branches of other plugins."""

from aecfx.containers.band_split import BandSplit
from aecfx.containers.base import Container
from aecfx.containers.mix import Mix

__all__ = ["BandSplit", "Container", "Mix"]
