"""The room's noise, which the suppressor leaves, and puts back where it removes echo."""

from typing import NamedTuple

import numpy as np

from aecfx.dsp.jit import lean_kernel
from aecfx.dsp.lanes import WIDTH, Rows, above, load, maximum, minimum, rows, store
from aecfx.dsp.scalars import Scalars
from aecfx_plugins.suppressor.bins import TINY_POWER

RECENT_KEPT = 0.7  # a hop
NOISE_LIKE = 3.0  # a power under this multiple of the estimate is noise
FOLLOW_RATE = 0.03  # a hop, towards power that is noise
CREEP = 0.003  # a hop, 1.3 dB a second, under power that is not
FAST_CREEP = 0.05  # once it has not been for STUCK_HOPS
STUCK_HOPS = 150.0
LARGEST_OVERSHOOT = 2.5  # over the recent power
FIRST_HOPS = 3  # are taken for noise
PHASES = 4096


class Noise(NamedTuple):
    power: Rows
    recent: Rows
    stuck_hops: Rows
    phases: Rows  # random points of the unit circle
    now: Scalars


def new_noise(hop: int, seed: int) -> Noise:
    phases = rows(2, PHASES + hop + WIDTH)
    angles = np.random.default_rng(seed).uniform(0, 2 * np.pi, phases.shape[1])
    phases[:] = np.cos(angles), np.sin(angles)
    return Noise(*(rows(hop + 1) for _ in range(3)), phases, Scalars(hops=0, random=seed))


@lean_kernel
def track(noise: Noise, heard: Rows, residual: Rows) -> None:
    """Follow the floor of `heard`, upwards only where the `residual` echo cannot be the cause."""
    noise.now.hops += 1
    for k in range(0, len(heard), WIDTH):
        latest, estimate = load(heard, k), load(noise.power, k)
        recent = latest + RECENT_KEPT * (load(noise.recent, k) - latest)
        if noise.now.hops <= FIRST_HOPS:
            recent = estimate = latest
        clear = above(recent, 2 * load(residual, k))
        noise_like = above(NOISE_LIKE * estimate, recent)
        stuck_hops = (1 - noise_like) * (load(noise.stuck_hops, k) + clear)
        creep = CREEP + FAST_CREEP * above(stuck_hops, STUCK_HOPS)
        change = (
            noise_like * FOLLOW_RATE * (latest - estimate) + (1 - noise_like) * creep * estimate
        )
        estimate += change * maximum(clear, above(estimate, recent))
        store(noise.power, k, maximum(minimum(estimate, LARGEST_OVERSHOOT * recent), TINY_POWER))
        store(noise.recent, k, recent)
        store(noise.stuck_hops, k, stuck_hops)


@lean_kernel
def next_phases(noise: Noise) -> int:
    """Where in `phases` this hop's comfort noise starts."""
    noise.now.random = (noise.now.random * 1103515245 + 12345) % 2**31  # a linear congruence
    return (noise.now.random >> 16) % PHASES
