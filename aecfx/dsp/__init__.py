"""Blocks that plugins share."""

from aecfx.dsp.buffers import Delay, Fifo
from aecfx.dsp.jit import kernel

__all__ = ["Delay", "Fifo", "kernel"]
