"""Learns the loudspeakers' saturation.

Each term of the curve goes through the early part of the learned paths, and the error is regressed
on the results. It works in short spells, and rests for longer while it finds nothing.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aecfx.dsp import ring
from aecfx.dsp.fourier import Fourier, forward, new_fourier
from aecfx.dsp.jit import bind, lean_kernel
from aecfx.dsp.lanes import WIDTH, Rows, complex_of, conj, load, real, rows, store, total
from aecfx_plugins.kalman.saturation import KNEES, term
from aecfx_plugins.kalman.spectra import TINY_POWER, Spectra, at_partition
from aecfx_plugins.kalman.step import ERROR_WINDOW_SHARE, Filter

TERMS = len(KNEES)
BINS = 80  # up to 4 kHz
PARTITIONS = 8
SPELL_HOPS = 40
LONGEST_REST_HOPS = 300
FIRST_EXPLAINED = 0.04  # share of the error, for the curve to come into use
LEAST_EXPLAINED = 0.02  # for the next spell to follow at once
LARGEST_MISMATCH = 0.1
REST_STEP_HOPS = 15
PROMISING = 0.08
STEP = 0.7
DAMPING = 1e-3
ECHO_WEIGHT = 0.03


class Sums(NamedTuple):
    spectra: Rows  # of the terms: (partitions, terms, speakers, 2, bins), a ring
    regressors: Rows  # the terms' echoes, the whole echo estimate, and the error
    products: NDArray[np.float64]  # their weighted inner products
    fourier: Fourier


class Overdrive:
    def __init__(self, spectra: Spectra, reference: ring.Ring, state: Filter) -> None:
        partitions, speakers = spectra.past.shape[:2]
        self._spectra, self._reference = spectra, reference
        self._sums = Sums(
            rows(min(PARTITIONS, partitions), TERMS, speakers, 2, BINS),
            rows(TERMS + 2, 2, BINS),
            np.zeros((TERMS + 2, TERMS + 2)),
            new_fourier(len(spectra.fourier.frame)),
        )
        self._gather = bind(_gather, self._sums, spectra, reference, state, 0)
        self.hops = -SPELL_HOPS  # into the spell; negative while it rests
        self._rest_hops = 0
        self._fit, self._target = np.zeros((2, TERMS + 1))
        self._gram = np.zeros((TERMS + 1, TERMS + 1))

    def work(self, filters: list[Filter]) -> bool:
        """Do one hop of a spell; return whether the curve has changed."""
        curve, products = self._spectra.curve, self._sums.products
        if self.hops == 1:
            products[:] = 0
            peak = np.abs(ring.history(self._reference)).max()
            if peak > 2 * curve.now.peak:  # the curve says nothing about such levels
                curve.now.peak, curve.now.in_use = peak, False
                curve.depths[:] = self._fit[:] = 0
        self._gather(self._sums, self._spectra, self._reference, filters[0], self.hops)
        if self.hops < SPELL_HOPS:
            return False

        # Chance fits one spell, so the last spell's fit is judged on this one.
        gram, target = products[:-1, :-1], products[:-1, -1]
        last_fit, last_gram, last_target = self._fit, self._gram, self._target
        self._gram, self._target = gram.copy(), target.copy()
        self._fit = _solve(gram, target)
        explained = _explained(last_fit, products)
        found = explained > (LEAST_EXPLAINED if curve.now.in_use else FIRST_EXPLAINED)
        fit = _solve(gram + last_gram, target + last_target)
        self.log = (explained, *fit)
        promising = found or _explained(self._fit, products) > PROMISING
        self._rest_hops = (
            1 if promising else min(self._rest_hops + REST_STEP_HOPS, LONGEST_REST_HOPS)
        )
        self.hops = -self._rest_hops
        gain = 1 + STEP * fit[-1]
        if not found or not 0.5 < gain < 2:
            return False
        curve.depths[:] += STEP * fit[:-1] / gain
        curve.now.in_use = True
        self._target -= self._gram @ (STEP * fit)
        self._fit = _solve(self._gram, self._target)
        for state in filters:
            state.paths.weights[:] *= gain
        return True


def _explained(fit: NDArray[np.float64], products: NDArray[np.float64]) -> float:
    """The share of the error that a fit removes, beyond what a plain change of gain would."""
    gram, target = products[:-1, :-1], products[:-1, -1]
    saved = 2 * fit @ target - fit @ gram @ fit
    saved += ((fit @ gram[-1] - target[-1]) ** 2 - target[-1] ** 2) / (gram[-1, -1] + TINY_POWER)
    return saved / (products[-1, -1] + TINY_POWER)


def _solve(gram: NDArray[np.float64], target: NDArray[np.float64]) -> NDArray[np.float64]:
    damping = DAMPING * np.diag(gram) + 1e-6 * gram[-1, -1] + TINY_POWER
    return np.linalg.solve(gram + np.diag(damping), target)


@lean_kernel
def _gather(sums: Sums, spectra: Spectra, reference: ring.Ring, state: Filter, hops: int) -> None:
    partitions, _, speakers, _, _ = sums.spectra.shape
    frame = sums.fourier.frame
    for index in range(TERMS):
        for s in range(speakers):
            ring.copy(ring.recent(reference, s, len(frame), 0), frame)
            for n in range(0, len(frame), WIDTH):
                store(frame, n, term(spectra.curve, index, load(frame, n)))
            forward(sums.fourier, sums.spectra[hops % partitions, index, s])
    if hops < partitions or state.mismatch.now.correlation > LARGEST_MISMATCH:
        return

    for k in range(0, BINS, WIDTH):
        for index in range(TERMS):
            echo = complex_of(real(0.0), 0.0)
            for p in range(partitions):
                played = sums.spectra[(hops - p) % partitions, index]
                for s in range(speakers):
                    echo += load(state.paths.weights[p, s], k) * load(played[s], k)
            store(sums.regressors[index], k, echo)
        echo = complex_of(real(0.0), 0.0)
        for p in range(partitions):
            for s in range(speakers):
                echo += load(state.paths.weights[p, s], k) * load(at_partition(spectra, p)[s], k)
        store(sums.regressors[TERMS], k, echo)
        store(sums.regressors[TERMS + 1], k, load(state.error, k))
    last = TERMS + 1
    for i in range(last + 1):
        for j in range(i, last + 1):
            summed = real(0.0)
            for k in range(0, BINS, WIDTH):
                weight = load(state.error_power, k) + ECHO_WEIGHT * load(
                    spectra.envelope, k
                ) * load(state.coupling.gain, k)
                summed += (
                    real(load(sums.regressors[i], k) * conj(load(sums.regressors[j], k))) / weight
                )
            # Only the error has been cut to its half of the frame.
            sums.products[i, j] += total(summed) * (1.0 if j == last else ERROR_WINDOW_SHARE)
            sums.products[j, i] = sums.products[i, j]
