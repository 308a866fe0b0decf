"""Work on the paths that can wait, and so visits one partition at a time."""

from typing import NamedTuple

import numpy as np

from aecfx.dsp import ring
from aecfx.dsp.fourier import Fourier, forward, inverse
from aecfx.dsp.jit import inline, lean_kernel
from aecfx.dsp.lanes import WIDTH, Rows, load, maximum, minimum, power, real, store, total
from aecfx.dsp.scalars import Scalars
from aecfx_plugins.kalman.paths import Paths
from aecfx_plugins.kalman.spectra import ROOM_DECAY, TINY_POWER

EARLY_PARTITIONS = 6  # they change most, and get every second visit
FLAT_PARTITIONS = 2  # the aligner puts the strongest arrival in the second
LEAST_SHARE = 1e-5  # of the path's energy, in any partition
LEARNED_PROFILE_SHARE = 0.5  # the rest is the typical room's
LEAST_ENERGY = 1e-12  # paths with less are still empty
LARGEST_VARIANCE = 2.0  # of the paths, as a multiple of the coupling
CROSS_TERM_KEPT = 0.99998  # a visit: keeps P positive definite in float32
TINY_VARIANCE = 1e-14


class Upkeep(NamedTuple):
    typical: Rows  # a typical room's energy in each partition; sums to 1
    energy: Rows  # this room's
    now: Scalars


def new_upkeep(partitions: int) -> Upkeep:
    typical = ROOM_DECAY ** np.maximum(np.arange(partitions) + 1 - FLAT_PARTITIONS, 0) + LEAST_SHARE
    typical = (typical / typical.sum()).astype(np.float32)
    return Upkeep(typical, np.zeros_like(typical), Scalars(turn=0, strongest=0))


@lean_kernel
def tend(upkeep: Upkeep, paths: Paths, coupling: Rows, fourier: Fourier) -> None:
    partitions, now = len(paths.weights), upkeep.now
    early = min(EARLY_PARTITIONS, partitions // 2)
    now.turn += 1
    p = now.turn // 2 % early if now.turn % 2 else early + now.turn // 2 % (partitions - early)
    upkeep.energy[p] = _constrain(paths.weights[p], fourier)
    bound_covariance(paths, p, coupling)
    _learn_profile(upkeep, paths)


@inline
def _constrain(weights: Rows, fourier: Fourier) -> float:
    """A partition is one hop long, so the second half of its frame is zero. Return its energy."""
    energy = real(TINY_POWER)
    for s in range(len(weights)):
        inverse(fourier, weights[s])
        ring.clear(fourier.frame[len(fourier.frame) // 2 :])
        forward(fourier, weights[s])
        for k in range(0, weights.shape[2], WIDTH):
            energy += power(load(weights[s], k))
    return total(energy)


@lean_kernel
def bound_covariance(paths: Paths, partition: int, coupling: Rows) -> None:
    """A mix of loudspeakers that never plays would gather process noise without end."""
    covariance, share = paths.covariance[partition], LARGEST_VARIANCE * paths.profile[partition]
    speakers, _, bins = covariance.shape
    for k in range(0, bins, WIDTH):
        largest = real(TINY_VARIANCE)
        for s in range(speakers):
            largest = maximum(largest, load(covariance[s, s], k))
        scale = minimum(share * load(coupling, k) / largest, 1.0)
        for s in range(speakers):
            for u in range(speakers):
                entry = scale * load(covariance[s, u], k)
                if s == u:
                    store(covariance[s, u], k, maximum(entry, TINY_VARIANCE))
                else:
                    store(covariance[s, u], k, CROSS_TERM_KEPT * entry + TINY_POWER)


@inline
def _learn_profile(upkeep: Upkeep, paths: Paths) -> None:
    """Expect a changed path to have its energy where the present one has it."""
    summed, strongest = TINY_POWER, 0
    for p in range(len(upkeep.energy)):
        summed += upkeep.energy[p]
        if upkeep.energy[p] > upkeep.energy[strongest]:
            strongest = p
    upkeep.now.strongest = strongest
    share = LEARNED_PROFILE_SHARE if summed > LEAST_ENERGY else 0.0
    for p in range(len(upkeep.energy)):
        paths.profile[p] = (1 - share) * upkeep.typical[p] + share * upkeep.energy[p] / summed
