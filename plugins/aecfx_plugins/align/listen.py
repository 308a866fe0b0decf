"""The spectra that feed the search and the drift."""

from typing import NamedTuple

import numpy as np

from aecfx import Audio
from aecfx.dsp import ring
from aecfx.dsp.fourier import Fourier, forward, new_fourier
from aecfx.dsp.jit import inline, lean_kernel
from aecfx.dsp.lanes import Rows, rows
from aecfx_plugins.align.drift import Drift, advance, measure, new_drift
from aecfx_plugins.align.search import (
    BINS,
    Search,
    add_mic,
    add_reference,
    has_nothing_to_find,
    new_search,
)

MIC, ERROR, ECHO, REFERENCE = range(4)
NEXT_CHANNEL_GAIN = 0.7  # unequal, so that channels in opposite phase do not cancel in the mix


class Ears(NamedTuple):
    past: ring.Ring  # the reference as it was given
    search: Search
    drift: Drift
    last_hops: Audio  # of the other signals, each mixed to one channel
    window: Rows
    spectra: Rows
    fourier: Fourier


def new_ears(speakers: int, hop: int, lags: int, past_frames: int) -> Ears:
    return Ears(
        ring.new_ring(speakers, hop, past_frames),
        new_search(lags),
        new_drift(),
        np.zeros((3, hop), np.float32),
        np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32) ** 2,
        rows(4, 2, BINS),
        new_fourier(2 * hop),
    )


@lean_kernel
def time_the_echo(
    ears: Ears, reference: Audio, can_slide: bool, error: Audio, echo: Audio
) -> float:
    """Take in one hop; return the microseconds by which drift lengthens the delay."""
    ring.push(ears.past, reference)
    drift = ears.drift
    drift.now.hops += 1
    if drift.now.hops % 2:  # overlapping frames would tell little more
        _mix(error, ears.last_hops[ERROR])
        _mix(echo, ears.last_hops[ECHO])
    else:
        _transform(ears, error, ERROR)
        _transform(ears, echo, ECHO)
        measure(drift, ears.spectra[ERROR], ears.spectra[ECHO])
    return advance(drift, can_slide)


@lean_kernel
def feed_search(ears: Ears, mic: Audio, reference_hops: int) -> None:
    """Give the search this hop of the microphones, and the newest hops of the reference."""
    frame = ears.fourier.frame
    for ago in range(reference_hops - 1, -1, -1):
        ring.clear(frame)
        for speaker in range(len(ears.past.samples)):
            _mix_in(ring.recent(ears.past, speaker, len(frame), ago * mic.shape[1]), speaker, frame)
        _window_and_transform(ears, REFERENCE)
        add_reference(ears.search, ears.spectra[REFERENCE])
    if not has_nothing_to_find(ears.search):
        _transform(ears, mic, MIC)
        add_mic(ears.search, ears.spectra[MIC])


@inline
def _transform(ears: Ears, audio: Audio, row: int) -> None:
    mix, frame = ears.last_hops[row], ears.fourier.frame
    ring.copy(mix, frame)
    _mix(audio, mix)
    ring.copy(mix, frame[len(mix) :])
    _window_and_transform(ears, row)


@inline
def _mix(audio: Audio, mix: ring.Samples) -> None:
    ring.clear(mix)
    for channel in range(len(audio)):
        _mix_in(audio[channel], channel, mix)


@inline
def _mix_in(samples: ring.Samples, channel: int, mix: ring.Samples) -> None:
    gain = np.float32(NEXT_CHANNEL_GAIN**channel)
    for n in range(len(mix)):
        mix[n] += gain * samples[n]


@inline
def _window_and_transform(ears: Ears, row: int) -> None:
    frame = ears.fourier.frame
    for n in range(len(frame)):
        frame[n] *= ears.window[n]
    forward(ears.fourier, ears.spectra[row])
