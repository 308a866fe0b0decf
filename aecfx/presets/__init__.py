"""Chains as JSON files."""

from aecfx.presets.overrides import override
from aecfx.presets.reading import find, load, loads
from aecfx.presets.writing import dumps, save

__all__ = ["dumps", "find", "load", "loads", "override", "save"]
