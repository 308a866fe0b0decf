"""Whether the channels carry one source, which is the only case that a decorrelator helps."""

from collections.abc import Iterator
from math import exp

import numpy as np

from aecfx import Audio, Setup
from aecfx_plugins._shared.constants import TINY_POWER

ANALYSIS_HZ = 8000  # about; frames are just skipped, since little power lies higher to alias
# A frame outlasts the reverberation of the far end's room, through which one talker would
# otherwise pass for two sources. Frames overlap by half.
STEP_S, MEAN_S = 0.5, 3.0
WEIGHT_EXPONENT = 0.25  # of a bin's two powers: between a plain mean and one that the bass decides
# One talker before two microphones stays over the second; mixed music is under the first.
CLOSED_COHERENCE, OPEN_COHERENCE = 0.80, 0.87
PAUSE_SHARE = 1e-3  # of the mean power: what follows such a frame is judged afresh
CLOSING_S = 6.0  # so slow that a change of talker, which lowers the coherence briefly, does little


class CoherenceGate:
    """Gives a gain from 0 to 1 for each frame. It depends only on the frames before."""

    def __init__(self, setup: Setup) -> None:
        self._stride = max(setup.rate_hz // ANALYSIS_HZ, 1)
        self._step = self._stride * round(STEP_S * setup.rate_hz / self._stride)
        self._recent = np.zeros((setup.channels, 2 * self._step), np.float32)
        self._window = np.hanning(2 * self._step // self._stride)
        self._pairs = np.triu_indices(setup.channels, 1)
        bins = len(self._window) // 2 + 1
        self._powers = np.zeros((setup.channels, bins))
        self._cross_spectra = np.zeros((len(self._pairs[0]), bins), np.complex128)
        self._filled, self._from, self._to = 0, 1.0, 1.0

    def __call__(self, audio: Audio) -> Iterator[tuple[int, int, float, float]]:
        """Yield (first frame, end, gain at the first, its change in each frame)."""
        done = 0
        while frames := min(audio.shape[1] - done, self._step - self._filled):
            at, slope = self._step + self._filled, (self._to - self._from) / self._step
            self._recent[:, at : at + frames] = audio[:, done : done + frames]
            yield done, done + frames, self._from + slope * self._filled, slope
            done, self._filled = done + frames, self._filled + frames
            if self._filled == self._step:
                self._decide()

    def _decide(self) -> None:
        wanted = np.interp(self._coherence(), (CLOSED_COHERENCE, OPEN_COHERENCE), (0, 1))
        self._from, self._to = self._to, max(float(wanted), self._to - STEP_S / CLOSING_S)
        self._recent[:, : self._step], self._filled = self._recent[:, self._step :], 0

    def _coherence(self) -> float:
        """|S₁₂|² / (S₁₁ S₂₂), of the most coherent pair in each bin. Silence counts as coherent."""
        spectra = np.fft.rfft(self._recent[:, :: self._stride] * self._window)
        (first, second), kept = self._pairs, exp(-STEP_S / MEAN_S)
        powers = np.abs(spectra) ** 2
        if powers.sum() < PAUSE_SHARE * (1 - kept) * self._powers.sum():
            kept = 0.0
        self._powers = kept * self._powers + powers + TINY_POWER
        latest = spectra[first] * spectra[second].conj() + TINY_POWER
        self._cross_spectra = kept * self._cross_spectra + latest
        products = self._powers[first] * self._powers[second]
        coherence = (np.abs(self._cross_spectra) ** 2 / products).max(axis=0)
        return float(np.average(coherence, weights=products.max(axis=0) ** WEIGHT_EXPONENT))
