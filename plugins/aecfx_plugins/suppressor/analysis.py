"""Between hops and spectra: half-overlapping frames under a square-root Hann window."""

import numpy as np

from aecfx_plugins._simd import ring
from aecfx_plugins._simd.fourier import Fourier, forward, inverse
from aecfx_plugins._simd.jit import inline, lean_kernel
from aecfx_plugins._simd.lanes import rows
from aecfx_plugins._simd.struct import Struct


class Analysis(Struct):
    def __init__(self, signals: int, hop: int) -> None:
        self.spectra = rows(signals, 2, hop + 1)
        self.last_hops = np.zeros((signals, hop), np.float32)
        self.window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32)
        self.fourier = Fourier(2 * hop)


@lean_kernel
def analyse(analysis: Analysis, row: int, latest: ring.Samples) -> None:
    hop, frame, last = len(latest), analysis.fourier.frame, analysis.last_hops[row]
    rising, falling, second_half = analysis.window[:hop], analysis.window[hop:], frame[hop:]
    for n in range(hop):
        frame[n], second_half[n] = rising[n] * last[n], falling[n] * latest[n]
    ring.copy(latest, last)
    forward(analysis.fourier, analysis.spectra[row])


@inline
def synthesise(analysis: Analysis, row: int, overlap: ring.Samples, out: ring.Samples) -> None:
    inverse(analysis.fourier, analysis.spectra[row])
    hop, frame = len(out), analysis.fourier.frame
    rising, falling, second_half = analysis.window[:hop], analysis.window[hop:], frame[hop:]
    for n in range(hop):
        out[n] = overlap[n] + rising[n] * frame[n]
        overlap[n] = falling[n] * second_half[n]
