"""Keeps the room through a jump of the delay.

By the time that a jump is noticed, the filter has begun to unlearn the room. So the last good
filter is kept, and while the present one is lost, tried against the microphone at every lag.
"""

import numpy as np

from aecfx import Audio
from aecfx_plugins.kalman.step import Filter
from aecfx_plugins.kalman.taps import delayed, set_taps, to_taps

SAVE_EVERY_HOPS = 50
SEARCH_HOPS = 150  # how long to keep trying after a loss
TRY_EVERY_HOPS = 10
TRIAL_HOPS = 16  # of microphone
TRIAL_TAIL_HOPS = 8  # the part of the paths that is tried, with nine tenths of their energy
LAG_HOPS = 4  # either way; the aligner takes larger jumps
NEEDED_HOPS = TRIAL_HOPS + TRIAL_TAIL_HOPS + 2 * LAG_HOPS
LEAST_MATCH = 0.55  # normalised correlation, after whitening
LEAST_LEAD = 1.2  # over the match of the present filter
FINE_LAGS = np.linspace(-1, 1, 65)  # frames around the best whole lag
SINC_FRAMES = 24  # either way


class Memory:
    def __init__(self, state: Filter, hop: int) -> None:
        self._state, self._hop = state, hop
        self._weights = np.zeros_like(state.paths.weights)
        self._covariance = np.zeros_like(state.paths.covariance)
        self.is_empty = True
        self.search_hops = 0
        self._hops_to_save = 0
        self._on_course = False

    def observe(self, good: bool, lost: bool) -> bool:
        """Take the filter's health for one hop; return whether it is time to try `recall`."""
        self._hops_to_save -= 1
        if lost and self._on_course:
            self.begin_search()
        if self.search_hops:
            self.search_hops -= 1
            return self.search_hops % TRY_EVERY_HOPS == 0
        if good and self._hops_to_save <= 0:
            self._weights[:] = self._state.paths.weights
            self._covariance[:] = self._state.paths.covariance
            self._hops_to_save, self.is_empty, self._on_course = SAVE_EVERY_HOPS, False, True
        return False

    def begin_search(self) -> None:
        self.search_hops, self._on_course = (0 if self.is_empty else SEARCH_HOPS), False

    def recall(self, heard: Audio, played: Audio) -> None:
        """Bring the remembered filter back if, at some lag, it explains the microphone's past."""
        hop, paths = self._hop, self._state.paths
        remembered = to_taps(self._weights[:TRIAL_TAIL_HOPS], hop)
        present = to_taps(paths.weights[:TRIAL_TAIL_HOPS], hop)
        match, present_match = _matches([remembered, present], heard, played, hop)
        best = int(match.argmax())
        if match[best] < max(LEAST_MATCH, LEAST_LEAD * present_match[LAG_HOPS * hop]):
            return
        lag_frames = _peak_between_samples(match, best) - LAG_HOPS * hop
        set_taps(paths.weights, delayed(to_taps(self._weights, hop), lag_frames), hop)
        paths.covariance[:] = self._covariance
        self._state.mismatch.earlier[:] = self._state.mismatch.gap[:] = 0
        self._state.mismatch.now.correlation = 0.0
        self.search_hops = 0


def _matches(filters: list[Audio], heard: Audio, played: Audio, hop: int) -> Audio:
    """For each filter, the correlation of its echo with the microphone at ±LAG_HOPS."""
    size, trial, lags = NEEDED_HOPS * hop, TRIAL_HOPS * hop, LAG_HOPS * hop
    # First differences flatten speech, so that a pitch period does not pass for the lag.
    reference = np.fft.rfft(np.diff(played[:, -size - 1 :]))
    # It ends early, because a negative lag needs echo from after it.
    mic = np.diff(heard[-trial - lags - 1 : -lags])
    spectra = (np.fft.rfft(np.stack(filters), size) * reference).sum(axis=1)
    valid = slice(size - trial - 2 * lags, size - trial + 1)
    correlation = np.fft.irfft(spectra * np.fft.rfft(mic, size).conj(), size)[:, valid]
    running = np.cumsum(np.pad(np.fft.irfft(spectra, size) ** 2, ((0, 0), (1, 0))), 1, np.float64)
    energy = (running[:, trial:] - running[:, :-trial])[:, valid]
    return (correlation / np.sqrt(energy * float(mic @ mic) + 1e-30))[:, ::-1]


def _peak_between_samples(curve: Audio, best: int) -> float:
    near = np.arange(max(best - SINC_FRAMES, 0), min(best + SINC_FRAMES + 1, len(curve)))
    distance = best + FINE_LAGS[:, None] - near
    taper = np.cos(np.pi / 2 * distance / (SINC_FRAMES + 1)) ** 2
    return float(best + FINE_LAGS[((np.sinc(distance) * taper) @ curve[near]).argmax()])
