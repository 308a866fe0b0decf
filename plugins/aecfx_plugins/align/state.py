"""The aligner's state, and the spectra that feed its estimators."""

import numpy as np

from aecfx import Audio
from aecfx_plugins._shared.constants import SPEECH_BINS
from aecfx_plugins._shared.downmix import mix_down, mix_in
from aecfx_plugins._simd import ring
from aecfx_plugins._simd.fourier import Fourier, forward
from aecfx_plugins._simd.jit import inline, lean_kernel
from aecfx_plugins._simd.lanes import rows
from aecfx_plugins._simd.struct import Struct
from aecfx_plugins.align.delay_estimator import DelayEstimator, Evidence, add_mic, add_reference
from aecfx_plugins.align.fine_drift import FineDrift, advance, measure

MIC, ERROR, ECHO, REFERENCE = range(4)


class AlignerState(Struct):
    def __init__(self, speakers: int, hop: int, lags: int, past_frames: int) -> None:
        self.past = ring.Ring(speakers, hop, past_frames)  # the reference as it was given
        self.estimator, self.drift = DelayEstimator(lags), FineDrift()
        self.last_hops = np.zeros((3, hop), np.float32)  # of the other signals, each mixed down
        self.window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype("f4") ** 2
        self.spectra, self.fourier = rows(4, 2, SPEECH_BINS), Fourier(2 * hop)


@lean_kernel
def follow_drift(
    state: AlignerState, reference: Audio, can_slide: bool, error: Audio, echo: Audio
) -> float:
    """Take in one hop; return the microseconds by which drift lengthens the delay."""
    ring.push(state.past, reference)
    drift = state.drift
    drift.hops += 1
    if drift.hops % 2:  # overlapping frames would tell little more
        mix_down(error, state.last_hops[ERROR])
        mix_down(echo, state.last_hops[ECHO])
    else:
        _transform(state, error, ERROR)
        _transform(state, echo, ECHO)
        measure(drift, state.spectra[ERROR], state.spectra[ECHO])
    return advance(drift, can_slide)


@lean_kernel
def feed_estimator(
    state: AlignerState, mic: Audio, reference_hops: int, is_lost: bool, is_due: bool
) -> Evidence:
    """Take in this hop of the microphones, and the newest hops of the reference."""
    frame = state.fourier.frame
    for ago in range(reference_hops - 1, -1, -1):
        ring.clear(frame)
        for speaker in range(len(state.past.samples)):
            mix_in(ring.recent(state.past, speaker, len(frame), ago * mic.shape[1]), speaker, frame)
        _window_and_transform(state, REFERENCE)
        add_reference(state.estimator, state.spectra[REFERENCE])
    _transform(state, mic, MIC)
    return add_mic(state.estimator, state.spectra[MIC], is_lost, is_due)


@inline
def _transform(state: AlignerState, audio: Audio, row: int) -> None:
    mix, frame = state.last_hops[row], state.fourier.frame
    ring.copy(mix, frame)
    mix_down(audio, mix)
    ring.copy(mix, frame[len(mix) :])
    _window_and_transform(state, row)


@inline
def _window_and_transform(state: AlignerState, row: int) -> None:
    frame = state.fourier.frame
    for n in range(len(frame)):
        frame[n] *= state.window[n]
    forward(state.fourier, state.spectra[row])
