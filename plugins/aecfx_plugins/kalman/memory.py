"""Keeps the room through a jump of the delay.

By the time that a jump is noticed, the filter has begun to unlearn the room. So the last good
filter is kept, and while the present one is lost, tried against the microphone at every lag.
"""

import numpy as np

from aecfx import Audio
from aecfx_plugins.kalman.matching import TAIL_HOPS, best_lag_frames, matches
from aecfx_plugins.kalman.mismatch import forget
from aecfx_plugins.kalman.step import Filter
from aecfx_plugins.kalman.taps import delayed, set_taps, to_taps

SAVE_EVERY_HOPS = 100
TRY_AFTER_HOPS = (10, 20, 30, 45, 60, 80, 110, 150)  # from the loss
LEAST_MATCH = 0.55
LEAST_LEAD = 1.2  # over the match of the present filter
# At high rates a thinned trial comes first, so that a loss with no jump costs little time.
THINNED_HOP = 140  # frames, at least
THINNED_SLACK = 0.8


class Memory:
    def __init__(self, state: Filter, hop: int) -> None:
        self.is_empty = True
        self._state, self._hop = state, hop
        self._weights = np.zeros_like(state.paths.weights)
        self._covariance = np.zeros_like(state.paths.covariance)
        self._thinning = max(n for n in range(1, max(hop // THINNED_HOP, 1) + 1) if hop % n == 0)
        self._lost_hops: int | None = None
        self._hops_to_save = 0
        self._saved_since_loss = False

    def observe(self, good: bool, lost: bool) -> bool:
        """Take the filter's health for one hop; return whether it is time to try `recall`."""
        self._hops_to_save -= 1
        if lost and self._saved_since_loss:
            self.begin_search()
        if self._lost_hops is not None and self._lost_hops < TRY_AFTER_HOPS[-1]:
            self._lost_hops += 1
            return self._lost_hops in TRY_AFTER_HOPS
        if good and self._hops_to_save <= 0:
            self._weights[:] = self._state.paths.weights
            self._covariance[:] = self._state.paths.covariance
            self._hops_to_save, self.is_empty, self._saved_since_loss = SAVE_EVERY_HOPS, False, True
        return False

    def begin_search(self) -> None:
        self._lost_hops, self._saved_since_loss = None if self.is_empty else 0, False

    def recall(self, heard: Audio, played: Audio) -> None:
        """Bring the remembered filter back if, at some lag, it explains the microphone's past."""
        hop, paths = self._hop, self._state.paths
        filters = np.stack([to_taps(w[:TAIL_HOPS], hop) for w in (self._weights, paths.weights)])
        for thinning in sorted({self._thinning, 1}, reverse=True):
            remembered, present = matches(filters, heard, played, hop, thinning)
            least = LEAST_MATCH * (1 if thinning == 1 else THINNED_SLACK)
            if remembered.max() < max(least, LEAST_LEAD * present[len(present) // 2]):
                return
        set_taps(
            paths.weights, delayed(to_taps(self._weights, hop), best_lag_frames(remembered)), hop
        )
        paths.covariance[:] = self._covariance
        forget(self._state.mismatch)
        self._lost_hops, self._saved_since_loss = None, True
