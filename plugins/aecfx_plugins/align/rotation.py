"""A first, coarse estimate of the drift, which needs no canceller.

Under drift, the cross-spectrum at the echo's lag turns from one stretch of time to the next, by
an angle that grows with frequency. A large drift keeps the canceller from ever converging, and
with it the fine estimate from starting; this one gives both their start.
"""

import numpy as np

from aecfx_plugins.align.drift import BIN_RAD_PER_US, HOP_S, Drift, start_at
from aecfx_plugins.align.search import BINS, CROSS_KEPT, Search

STRETCH_HOPS = 20
APART = 2  # stretches between the two that are compared
LAGS = 3  # around the echo's
TURNS_KEPT = 0.95  # a stretch
CANDIDATES_PPM = np.arange(-600, 601, 4)
LEAST_STRETCHES = 2.5  # of full strength, before it answers
ENOUGH_STRETCHES = 8.0  # after which the fine estimate is left to itself
LONGEST_STRETCHES = 75  # of any strength
CLEARLY_OFF = 0.3  # of the coarse estimate
LEAST_AGREEMENT = 0.75  # of the bins' angles with the best drift
LEAST_GAIN = 0.03  # in that agreement, over no drift at all

_APART_S = APART * STRETCH_HOPS * HOP_S
_UNTURN = np.exp(1j * np.outer(CANDIDATES_PPM * _APART_S, BIN_RAD_PER_US * np.arange(BINS)))
_UNTURN = _UNTURN.conj().astype(np.complex64).view(np.float32)  # Re(a·b) as one real product


class Rotation:
    def __init__(self, lag_hops: int) -> None:
        self._lags = slice(max(lag_hops - 1, 0), max(lag_hops - 1, 0) + LAGS)
        self._cross = np.zeros((LAGS, BINS), np.complex64)
        self._stretches = [self._cross] * APART
        self._turns = np.zeros(BINS, np.complex64)
        self._sizes: list[float] = []

    def start_drift(self, search: Search, drift: Drift) -> None:
        """Call once a stretch. It restarts the fine estimate if that is clearly off."""
        if ppm := self._clear_drift_ppm(search):
            known_ppm = drift.now.ppm if drift.now.engaged else 0.0
            if abs(ppm - known_ppm) > CLEARLY_OFF * abs(ppm):
                start_at(drift, ppm)

    @property
    def is_done(self) -> bool:
        return len(self._sizes) > LONGEST_STRETCHES or self._has_heard(ENOUGH_STRETCHES)

    def _has_heard(self, stretches: float) -> bool:
        return sum(self._sizes) > stretches * max(self._sizes)

    def _clear_drift_ppm(self, search: Search) -> float | None:
        rows = search.cross[self._lags]
        cross = rows[:, 0] + 1j * rows[:, 1]
        stretch = cross - CROSS_KEPT**STRETCH_HOPS * self._cross
        turns = (stretch * self._stretches[0].conj()).sum(axis=0)
        self._cross, self._stretches = cross, [*self._stretches[1:], stretch]
        self._turns = TURNS_KEPT * self._turns + turns
        self._sizes.append(float(np.abs(turns).sum()))
        # Not `@`: BLAS would wake its threads, which then spin for longer than many hops take.
        unturned = np.einsum("ck,k->c", _UNTURN, self._turns.view(np.float32))
        agreement = unturned / (np.abs(self._turns).sum() + 1e-20)
        best = agreement.argmax()
        gain = agreement[best] - agreement[len(agreement) // 2]
        enough = self._has_heard(LEAST_STRETCHES)
        clear = enough and agreement[best] > LEAST_AGREEMENT and gain > LEAST_GAIN
        return float(CANDIDATES_PPM[best]) if clear else None
