"""The power of the echo that the canceller leaves: a learned sum of its possible causes."""

from typing import NamedTuple

from aecfx.dsp.jit import lean_kernel
from aecfx.dsp.lanes import (
    WIDTH,
    Rows,
    above,
    load,
    maximum,
    minimum,
    real,
    rows,
    sqrt,
    store,
    total,
)
from aecfx_plugins.suppressor.bins import TINY_POWER
from aecfx_plugins.suppressor.far_end import FarEnd

# The canceller's own uncertainty; a share of its estimate; a path that it cannot follow;
# reverberation past its tail; distortion, which spreads loud playback over all bins.
UNCERTAIN, LEAKED, EARLY, LATE, DISTORTED = range(5)
FIRST_WEIGHTS = (1.0, 0.05, 0.02, 0.003, 0.003)
LEAST_WEIGHTS = (0.1, 1e-5, 1e-5, 1e-6, 1e-6)
MOST_WEIGHT = 10.0
ESTIMATE_KEPT = 0.5  # a hop
COUPLING_HOPS = 150.0  # of the reference at its loudest
PEAK_KEPT = 0.998
LEARNING_RATE = 0.08
LARGEST_SURPRISE = 4.0
LEAST_SHARE = 0.03  # so that a cause that had no part can come back
WARY_RATIO = 3.0
WARY_RATE = 0.3
WARY_COUPLING = 0.02


class Residual(NamedTuple):
    power: Rows
    echo: Rows  # the whole echo's power: the shape of any error after the path has changed
    causes: Rows
    weights: Rows
    cross: Rows  # sums for the regression of the microphone's power on the reference's
    square: Rows
    peak: Rows
    scratch: Rows


def new_residual(hop: int) -> Residual:
    causes, weights = rows(len(FIRST_WEIGHTS), hop + 1), rows(len(FIRST_WEIGHTS), hop + 1)
    weights.T[:] = FIRST_WEIGHTS
    return Residual(
        rows(hop + 1), rows(hop + 1), causes, weights, *(rows(hop + 1) for _ in range(4))
    )


@lean_kernel
def estimate(residual: Residual, far: FarEnd, subtracted: Rows, uncertainty: Rows) -> None:
    causes, bins = residual.causes, len(residual.power)
    summed = real(0.0)
    for k in range(0, bins, WIDTH):
        coupling = load(residual.cross, k) / (load(residual.square, k) + TINY_POWER)
        leaked = maximum(load(subtracted, k), ESTIMATE_KEPT * load(causes[LEAKED], k))
        early = coupling * load(far.early, k) + TINY_POWER
        store(causes[UNCERTAIN], k, load(uncertainty, k) + TINY_POWER)
        store(causes[LEAKED], k, leaked)
        store(causes[EARLY], k, early)
        store(causes[LATE], k, coupling * load(far.late, k) + TINY_POWER)
        store(residual.echo, k, 0.5 * (leaked + early))
        summed += leaked + early
    spread = total(summed) / (2 * bins)
    for k in range(0, bins, WIDTH):
        store(causes[DISTORTED], k, real(spread))
        expected = real(0.0)
        for cause in range(len(causes)):
            expected += load(residual.weights[cause], k) * load(causes[cause], k)
        store(residual.power, k, expected)


@lean_kernel
def learn_coupling(residual: Residual, far: FarEnd, mic: Rows, noise: Rows, alone: bool) -> None:
    trust = 1.0 if alone else WARY_COUPLING
    for k in range(0, len(mic), WIDTH):
        played = load(far.early, k)
        peak = maximum(PEAK_KEPT * load(residual.peak, k), played)
        loudness = trust * played / peak
        kept = 1 - loudness / COUPLING_HOPS
        heard = maximum(load(mic, k) - load(noise, k), TINY_POWER)
        store(residual.peak, k, peak)
        store(residual.cross, k, kept * load(residual.cross, k) + trust * heard * sqrt(played))
        store(residual.square, k, kept * load(residual.square, k) + trust * played * sqrt(played))


@lean_kernel
def learn_weights(residual: Residual, heard: Rows, noise: Rows, alone: bool, talking: bool) -> None:
    """Multiplicative steps down the Itakura-Saito distance; a talker can only add power."""
    for k in range(0, len(heard), WIDTH):
        expected = load(residual.power, k) + load(noise, k)
        ratio = load(heard, k) / expected
        surprise = minimum(ratio - 1, LARGEST_SURPRISE)
        if not alone:
            surprise *= WARY_RATE * above(1.0 if talking else WARY_RATIO, ratio)
        least_share = LEAST_SHARE * above(ratio, 1.0) * load(residual.power, k) / expected
        for cause in range(len(residual.causes)):
            weight = load(residual.weights[cause], k)
            share = maximum(weight * load(residual.causes[cause], k) / expected, least_share)
            weight *= 1 + LEARNING_RATE * share * surprise
            weight = minimum(maximum(weight, LEAST_WEIGHTS[cause]), MOST_WEIGHT)
            store(residual.weights[cause], k, weight)
