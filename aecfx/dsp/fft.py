"""Real FFTs inside kernels, between frames and the complex rows of `aecfx.dsp.lanes`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from rocket_fft import c2r, r2c

from aecfx.dsp.jit import lean_kernel
from aecfx.dsp.lanes import Rows, rows


class Fft(NamedTuple):
    """Work space for a batch of transforms. Four at once cost little more than two."""

    frames: Rows  # (batch, size)
    spectra: Rows  # (batch, 2, bins rounded up to whole lanes)
    interleaved: NDArray[np.complex64]
    axes: NDArray[np.int64]


def new_fft(batch: int, size: int) -> Fft:
    bins = size // 2 + 1
    frames, interleaved = np.zeros((batch, size), np.float32), np.zeros((batch, bins), np.complex64)
    return Fft(frames, rows(batch, 2, bins), interleaved, np.array([1], np.int64))


@lean_kernel
def forward(fft: Fft) -> None:
    """`frames` to `spectra`."""
    r2c(fft.frames, fft.interleaved, fft.axes, True, np.float32(1), 1)
    for row in range(len(fft.frames)):
        source, re, im = fft.interleaved[row], fft.spectra[row, 0], fft.spectra[row, 1]
        for k in range(len(source)):
            re[k], im[k] = source[k].real, source[k].imag


@lean_kernel
def inverse(fft: Fft) -> None:
    """`spectra` to `frames`."""
    for row in range(len(fft.frames)):
        target, re, im = fft.interleaved[row], fft.spectra[row, 0], fft.spectra[row, 1]
        for k in range(len(target)):
            target[k] = complex(re[k], im[k])
    c2r(fft.interleaved, fft.frames, fft.axes, False, np.float32(1 / fft.frames.shape[1]), 1)
