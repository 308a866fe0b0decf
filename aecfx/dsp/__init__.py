"""Blocks that plugins share."""

from aecfx.core.arrays import checked
from aecfx.dsp.buffers import Delay, Fifo
from aecfx.dsp.fir import Fir, lowpass
from aecfx.dsp.jit import kernel
from aecfx.dsp.stft import Frames, OverlapAdd, Stft

__all__ = ["Delay", "Fifo", "Fir", "Frames", "OverlapAdd", "Stft", "checked", "kernel", "lowpass"]
