"""Chains as JSON files."""

from aecfx.host.presets.reading import Preset, parse, read
from aecfx.host.presets.writing import text_of, write

__all__ = ["Preset", "parse", "read", "text_of", "write"]
