"""One hop of the aligner's arithmetic: four spectra, which feed the search and the drift."""

from typing import NamedTuple

import numpy as np

from aecfx import Audio
from aecfx.dsp import ring
from aecfx.dsp.fourier import Fourier, forward, new_fourier
from aecfx.dsp.jit import inline, lean_kernel
from aecfx.dsp.lanes import Rows, rows
from aecfx_plugins.align.drift import Drift, new_drift, track
from aecfx_plugins.align.search import BINS, Search, accumulate, new_search

REFERENCE, MIC, ERROR, ECHO = range(4)
NEXT_CHANNEL_GAIN = 0.7  # unequal, so that channels in opposite phase do not cancel in the mix


class Ears(NamedTuple):
    past: ring.Ring  # the reference as it was given
    search: Search
    drift: Drift
    mixes: Audio  # the latest hop of the four signals, each mixed to one channel
    window: Rows
    spectra: Rows
    fourier: Fourier


def new_ears(speakers: int, hop: int, lags: int, past_frames: int) -> Ears:
    window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32) ** 2
    past, mixes = ring.new_ring(speakers, hop, past_frames), np.zeros((4, hop), np.float32)
    return Ears(
        past, new_search(lags), new_drift(), mixes, window, rows(4, 2, BINS), new_fourier(2 * hop)
    )


@lean_kernel
def listen(ears: Ears, reference: Audio, mic: Audio, error: Audio, echo: Audio) -> float:
    """Take in one hop; return the microseconds by which drift lengthens the delay."""
    ring.push(ears.past, reference)
    for row, audio in enumerate((reference, mic, error, echo)):
        _frame(audio, ears.mixes[row], ears.window, ears.fourier.frame)
        forward(ears.fourier, ears.spectra[row])
    spectra = ears.spectra
    accumulate(ears.search, spectra[REFERENCE], spectra[MIC])
    return track(ears.drift, spectra[ERROR], spectra[ECHO])


@inline
def _frame(audio: Audio, mix: Rows, window: Rows, frame: Rows) -> None:
    hop, gain = len(mix), np.float32(1)
    for n in range(hop):
        frame[n], mix[n] = window[n] * mix[n], 0.0
    for channel in range(len(audio)):
        for n in range(hop):
            mix[n] += gain * audio[channel, n]
        gain *= np.float32(NEXT_CHANNEL_GAIN)
    falling, second_half = window[hop:], frame[hop:]
    for n in range(hop):
        second_half[n] = falling[n] * mix[n]
