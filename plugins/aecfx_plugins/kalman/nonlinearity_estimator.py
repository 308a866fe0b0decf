"""Learns the loudspeakers' nonlinearity, in short bursts that grow rarer while it finds none."""

import numpy as np

from aecfx_plugins._simd import ring
from aecfx_plugins._simd.jit import bind
from aecfx_plugins.kalman import tuning
from aecfx_plugins.kalman.nonlinearity_regression import (
    ERROR,
    GAIN,
    Regression,
    best_fit,
    explained,
    gather,
)
from aecfx_plugins.kalman.spectra import Spectra
from aecfx_plugins.kalman.step import Filter


class NonlinearityEstimator:
    def __init__(self, spectra: Spectra, reference: ring.Ring, state: Filter, hop: int) -> None:
        partitions, speakers = state.paths.weights.shape[:2]
        self._spectra, self._reference = spectra, reference
        self._sums = Regression(speakers, partitions, hop)
        self._last_products = self._sums.products.copy()
        self._gather = bind(gather, self._sums, spectra, reference, state, 0)
        self._hops = -tuning.BURST_HOPS  # into the burst; negative in a pause
        self._pause_hops = self._waited_hops = 0

    def update(self, filters: list[Filter], reference: ring.Samples) -> bool:
        """Take one hop, of the first microphone; return whether the curve has changed."""
        if self._hops == 0 and self._waits_for_a_loud_sound(reference):
            return False
        self._hops += 1
        if self._hops <= 0:
            return False
        if self._hops == 1:
            self._begin_burst()
        self._gather(self._sums, self._spectra, self._reference, filters[0], self._hops)
        return self._hops == tuning.BURST_HOPS and self._end_burst(filters)

    def _waits_for_a_loud_sound(self, reference: ring.Samples) -> bool:
        """Only peaks are bent. A pause of nothing goes on with the sound that has shown them."""
        self._waited_hops += 1
        is_faint = (
            self._pause_hops
            and reference.max() < tuning.LOUD_SHARE_OF_PEAK * self._spectra.curve.peak
        )
        if is_faint and self._waited_hops < tuning.LONGEST_WAIT_HOPS:
            return True
        self._waited_hops = 0
        return False

    def _begin_burst(self) -> None:
        curve, peak = self._spectra.curve, np.abs(self._reference.samples).max()
        self._sums.products[:] = 0
        if peak > tuning.PEAK_RISE * curve.peak:
            curve.peak, curve.in_use = float(peak), False
            curve.depths[:] = self._last_products[:] = 0

    def _end_burst(self, filters: list[Filter]) -> bool:
        curve, products, last = self._spectra.curve, self._sums.products, self._last_products
        self._last_products = products.copy()
        needed = tuning.LEAST_EXPLAINED_SHARE if curve.in_use else tuning.FIRST_EXPLAINED_SHARE
        found = explained(best_fit(last), products) > needed
        if found or explained(best_fit(products), products) > tuning.PROMISING_SHARE:
            self._pause_hops = 0
        else:
            longer = self._pause_hops + tuning.PAUSE_STEP_HOPS
            if filters[0].paths.schedule.least_left < 1 / tuning.CALM_ERLE:  # nothing to explain
                longer *= 2
            longest = tuning.PAUSE_STEP_HOPS if curve.in_use else tuning.LONGEST_PAUSE_HOPS
            self._pause_hops = min(longer, longest)
        self._hops = -self._pause_hops

        change = tuning.CURVE_STEP * best_fit(products + last)
        gain = 1 + change[GAIN]
        if not found or not 1 / tuning.LARGEST_CURVE_GAIN < gain < tuning.LARGEST_CURVE_GAIN:
            return False
        curve.depths[:] += change[:GAIN] / gain
        curve.in_use = True
        for state in filters:
            state.paths.weights[:] *= gain
        self._last_products[:ERROR, ERROR] -= products[:ERROR, :ERROR] @ change  # now explained
        return True
