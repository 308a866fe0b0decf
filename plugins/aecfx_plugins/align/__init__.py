"""The aligner: the bulk delay, and the drift between two clocks."""

from aecfx_plugins.align.plugin import Align

__all__ = ["Align"]
