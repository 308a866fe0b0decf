"""Work on the paths that can wait, and so visits a few partitions a hop in turn."""

from typing import NamedTuple

import numpy as np

from aecfx.dsp.fft import Fft, forward, inverse, new_fft
from aecfx.dsp.jit import Scalars, inline, lean_kernel, scalars
from aecfx.dsp.lanes import WIDTH, Rows, load, maximum, minimum, power, real, store, total
from aecfx_plugins.kalman.paths import Paths
from aecfx_plugins.kalman.spectra import ROOM_DECAY, TINY_POWER

PARTITIONS_A_HOP = 2  # one of the early ones, which change most, and one of the rest
EARLY_PARTITIONS = 6
FLAT_PARTITIONS = 2  # the aligner puts the strongest arrival in the second
LEARNED_PROFILE_SHARE = 0.5
CROSS_TERM_KEPT = 0.99998  # a visit: keeps P positive definite in float32
TINY_VARIANCE = 1e-14


class Upkeep(NamedTuple):
    typical: Rows  # a typical room's energy in each partition; sums to 1
    energy: Rows  # this room's
    fft: Fft
    now: Scalars


def new_upkeep(speakers: int, partitions: int, hop: int) -> Upkeep:
    typical = ROOM_DECAY ** np.maximum(np.arange(partitions) + 1 - FLAT_PARTITIONS, 0.0) + 1e-5
    typical = (typical / typical.sum()).astype(np.float32)
    fft = new_fft(PARTITIONS_A_HOP * speakers, 2 * hop)
    return Upkeep(typical, np.zeros_like(typical), fft, scalars(turn=0, strongest=0))


@lean_kernel
def tend(upkeep: Upkeep, paths: Paths, largest_variance: float) -> None:
    partitions, speakers = paths.weights.shape[:2]
    early = min(EARLY_PARTITIONS, partitions // 2)
    upkeep.now.turn += 1
    visited = (upkeep.now.turn % early, early + upkeep.now.turn % (partitions - early))
    fft = upkeep.fft

    # The gradient constraint: a partition is one hop long, so its second half is zero.
    for index, p in enumerate(visited):
        for s in range(speakers):
            _copy_row(paths.weights[p, s], fft.spectra[index * speakers + s])
    inverse(fft)
    for row in range(len(fft.frames)):
        second_half = fft.frames[row, fft.frames.shape[1] // 2 :]
        for n in range(len(second_half)):
            second_half[n] = 0.0
    forward(fft)
    for index, p in enumerate(visited):
        upkeep.energy[p] = TINY_POWER
        for s in range(speakers):
            upkeep.energy[p] += _copy_row(fft.spectra[index * speakers + s], paths.weights[p, s])
        _bound_covariance(paths.covariance[p], largest_variance * paths.profile[p])
    _learn_profile(upkeep, paths)


@lean_kernel
def bound_all(paths: Paths, largest_variance: float) -> None:
    for p in range(len(paths.covariance)):
        _bound_covariance(paths.covariance[p], largest_variance * paths.profile[p])


@inline
def _copy_row(source: Rows, target: Rows) -> float:
    energy = real(0.0)
    for k in range(0, source.shape[1], WIDTH):
        store(target, k, load(source, k))
        energy += power(load(source, k))
    return total(energy)


@inline
def _bound_covariance(covariance: Rows, ceiling: float) -> None:
    """A mix of loudspeakers that never plays would gather process noise without end."""
    speakers, _, bins = covariance.shape
    for k in range(0, bins, WIDTH):
        largest = real(TINY_VARIANCE)
        for s in range(speakers):
            largest = maximum(largest, load(covariance[s, s], k))
        scale = minimum(ceiling / largest, 1.0)
        for s in range(speakers):
            for u in range(speakers):
                entry = scale * load(covariance[s, u], k)
                kept = maximum(entry, TINY_VARIANCE) if s == u else CROSS_TERM_KEPT * entry + 1e-20
                store(covariance[s, u], k, kept)


@inline
def _learn_profile(upkeep: Upkeep, paths: Paths) -> None:
    """Expect a changed path to have its energy where the present one has it."""
    summed, strongest = TINY_POWER, 0
    for p in range(len(upkeep.energy)):
        summed += upkeep.energy[p]
        if upkeep.energy[p] > upkeep.energy[strongest]:
            strongest = p
    upkeep.now.strongest = strongest
    share = LEARNED_PROFILE_SHARE if summed > 1e4 * TINY_POWER else 0.0
    for p in range(len(upkeep.energy)):
        paths.profile[p] = (1 - share) * upkeep.typical[p] + share * upkeep.energy[p] / summed
