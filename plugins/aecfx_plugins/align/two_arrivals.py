"""Two loudspeakers that play the same sound, one of them later."""

import numpy as np

from aecfx import Audio
from aecfx_plugins.align import tuning
from aecfx_plugins.align.delay_estimator import DelayEstimator


class TwoArrivals:
    def __init__(self) -> None:
        self.lags_hops: tuple[float, float] | None = None  # once both have lasted
        self._candidate, self._evidence_hops, self._last_score = (0.0, 0.0), 0, 0.0

    def observe(self, estimator: DelayEstimator) -> None:
        causal, other_hops = estimator.causal, estimator.other_arrival_hops
        least_score = max(tuning.FRESH_SHARE * self._last_score, tuning.LEAST_SCORE)
        self._last_score = causal.score
        if causal.score < least_score or causal.sharpness < tuning.LEAST_SHARPNESS:
            return
        if other_hops >= 0 and not self._evidence_hops:
            self._candidate = min(causal.lag_hops, other_hops), max(causal.lag_hops, other_hops)
        if not self._explains(causal.lag_hops):  # the delay has jumped
            self._evidence_hops //= 2
        elif self._explains(other_hops):
            self._evidence_hops += tuning.ESTIMATE_EVERY_HOPS * (10 if self.lags_hops else 1)
            first, second = self._candidate  # each follows a drift
            seen = sorted((causal.lag_hops, other_hops))
            self._candidate = (first + seen[0]) / 2, (second + seen[1]) / 2
        else:
            self._evidence_hops -= tuning.ESTIMATE_EVERY_HOPS if self.lags_hops else 1
        self._evidence_hops = min(max(self._evidence_hops, 0), tuning.ARRIVALS_REMEMBERED_HOPS)
        needed_hops = 1 if self.lags_hops else tuning.ARRIVALS_LAST_HOPS
        self.lags_hops = self._candidate if self._evidence_hops >= needed_hops else None

    def weigh_canceller(self, error: Audio, echo: Audio) -> None:
        """One that leaves next to nothing has missed no arrival: the music itself repeats."""
        may_be_false = self._evidence_hops and not self.lags_hops
        if may_be_false and np.vdot(echo, echo) > tuning.COMPLETE_ERLE * np.vdot(error, error):
            self._evidence_hops //= 2

    def _explains(self, lag_hops: float) -> bool:
        return lag_hops >= 0 and any(abs(lag_hops - one) < 1 for one in self._candidate)
