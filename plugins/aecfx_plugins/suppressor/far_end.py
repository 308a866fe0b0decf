"""The reference's power, spread out as a loudspeaker and a room would spread it."""

from typing import NamedTuple

from aecfx.dsp.jit import lean_kernel
from aecfx.dsp.lanes import WIDTH, Rows, load, power, real, rows, store, total
from aecfx.dsp.scalars import Scalars
from aecfx_plugins.suppressor.bins import TINY_POWER

EARLY_KEPT = 0.6  # a hop: a reverberation time of 0.27 s
LATE_KEPT = 0.87  # 1 s
START_FLOOR = 1e-6  # mean square, −60 dBFS: until it has paused, a fainter reference is noise
LEAST_FLOOR = 1e-9
FLOOR_RISE = 1.02  # a hop
ACTIVE_RISE = 5.0  # over the floor
NEW_SOURCE_RISE = 30.0  # over all that was played before
BLIND_HOPS = 115.0  # the longest delay, and the time that it takes to find it
BLIND_ACTIVE_HOPS = 30.0


class FarEnd(NamedTuple):
    latest: Rows
    early: Rows  # through the first part of a room
    late: Rows  # through its reverberation
    now: Scalars


def new_far_end(hop: int) -> FarEnd:
    now = Scalars(
        level=0.0, floor=START_FLOOR, loudest=0.0, hops=0.0, active_hops=0.0, quiet_hops=1e9
    )
    return FarEnd(rows(hop + 1), rows(hop + 1), rows(hop + 1), now)


@lean_kernel
def follow(far: FarEnd, spectra: Rows, hop: int) -> None:
    summed = real(0.0)
    for k in range(0, len(far.early), WIDTH):
        played = real(TINY_POWER)
        for speaker in range(len(spectra)):
            played += power(load(spectra[speaker], k))
        early = played + EARLY_KEPT * (load(far.early, k) - played)
        store(far.early, k, early)
        store(far.late, k, early + LATE_KEPT * (load(far.late, k) - early))
        summed += early

    now = far.now
    now.level = total(summed)
    mean_square = now.level / hop**2
    now.floor = max(min(FLOOR_RISE * now.floor, mean_square * 4), LEAST_FLOOR)
    active = mean_square > ACTIVE_RISE * now.floor
    if active and mean_square > NEW_SOURCE_RISE * now.loudest:
        now.hops = now.active_hops = 0.0
        now.loudest = mean_square
    now.quiet_hops = 0.0 if active else now.quiet_hops + 1
    now.active_hops += active
    now.hops += 1
    if now.hops < BLIND_HOPS:
        now.loudest = max(now.loudest, mean_square * active)


@lean_kernel
def is_untested(far: FarEnd) -> bool:
    """Whether something has been played whose echo, if it has one, may not have been found yet."""
    now = far.now
    recent = now.quiet_hops < BLIND_HOPS
    return recent and (now.hops < BLIND_HOPS or now.active_hops < BLIND_ACTIVE_HOPS)
