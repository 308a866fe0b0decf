"""Learns the loudspeakers' saturation, in short spells that grow rarer while it finds none."""

import numpy as np

from aecfx.dsp import ring
from aecfx.dsp.jit import bind
from aecfx_plugins.kalman.regression import ERROR, GAIN, best_fit, explained, gather, new_regression
from aecfx_plugins.kalman.spectra import Spectra
from aecfx_plugins.kalman.step import Filter

SPELL_HOPS = 40
REST_STEP_HOPS, LONGEST_REST_HOPS = 70, 600
# Shares of the error. Chance can fit one spell, so a fit counts only if it holds in the next.
PROMISING = 0.08  # in its own spell, for the next to follow at once
FIRST_EXPLAINED = 0.04  # in the next, for the curve to come into use
LEAST_EXPLAINED = 0.02  # for it to change after that
STEP = 0.7  # of the fit, since the paths change with the curve
LARGEST_GAIN = 2.0  # a larger change of the paths is no refinement
PEAK_RISE = 2.0  # the curve says nothing about a reference so much louder


class Overdrive:
    def __init__(self, spectra: Spectra, reference: ring.Ring, state: Filter, hop: int) -> None:
        partitions, speakers = spectra.past.shape[:2]
        self._spectra, self._reference = spectra, reference
        self._sums = new_regression(speakers, partitions, hop)
        self._last_products = self._sums.products.copy()
        self._gather = bind(gather, self._sums, spectra, reference, state, 0)
        self._hops = -SPELL_HOPS  # into the spell; negative while it rests
        self._rest_hops = 0

    def work(self, filters: list[Filter]) -> bool:
        """Take one hop, as the first microphone heard it; return whether the curve has changed."""
        self._hops += 1
        if self._hops <= 0:
            return False
        if self._hops == 1:
            self._begin_spell()
        self._gather(self._sums, self._spectra, self._reference, filters[0], self._hops)
        return self._hops == SPELL_HOPS and self._end_spell(filters)

    def _begin_spell(self) -> None:
        curve, peak = self._spectra.curve, np.abs(self._reference.samples).max()
        self._sums.products[:] = 0
        if peak > PEAK_RISE * curve.now.peak:
            curve.now.peak, curve.now.in_use = peak, False
            curve.depths[:] = self._last_products[:] = 0

    def _end_spell(self, filters: list[Filter]) -> bool:
        curve, products, last = self._spectra.curve, self._sums.products, self._last_products
        self._last_products = products.copy()
        needed = LEAST_EXPLAINED if curve.now.in_use else FIRST_EXPLAINED
        found = explained(best_fit(last), products) > needed
        if found or explained(best_fit(products), products) > PROMISING:
            self._rest_hops = 0
        else:
            self._rest_hops = min(self._rest_hops + REST_STEP_HOPS, LONGEST_REST_HOPS)
        self._hops = -self._rest_hops

        change = STEP * best_fit(products + last)
        gain = 1 + change[GAIN]
        if not found or not 1 / LARGEST_GAIN < gain < LARGEST_GAIN:
            return False
        curve.depths[:] += change[:GAIN] / gain
        curve.now.in_use = True
        for state in filters:
            state.paths.weights[:] *= gain
        self._last_products[:ERROR, ERROR] -= products[:ERROR, :ERROR] @ change  # now explained
        return True
