"""Whether someone is talking at the near end.

A changed echo path raises the error at once, as a talker does. But it keeps the echo's spectrum,
at some level or other, and a talker brings a spectrum of their own. So the echo's is first fitted
to the error, and only what then stands out counts.
"""

from typing import NamedTuple

from aecfx.dsp.jit import lean_kernel
from aecfx.dsp.lanes import WIDTH, Rows, decibels, load, maximum, minimum, real, rows, total
from aecfx.dsp.scalars import Scalars
from aecfx_plugins.suppressor.residual import Residual

BINS = 80  # up to 4 kHz
LOWEST_BIN = 2
LARGEST_FIT = 2.0  # an unrelated path leaves its own echo and the old one's estimate
FIT_WEIGHT = 2.0
RESIDUAL_WEIGHT = 2.0
NOISE_WEIGHT = 1.0
MARGIN_DB = 6.0
LARGEST_EXCESS_DB = 10.0
TALK_DB = 0.5  # mean excess over the bins
EVIDENCE_KEPT = 0.8
ONSET_EVIDENCE = 1.0
HOLD_A_DB = 8.0  # hops
LONGEST_HOLD_HOPS = 100.0
ACTIVE_HOPS = 25.0


class NearEnd(NamedTuple):
    band: Rows
    now: Scalars


def new_near_end() -> NearEnd:
    band = rows(BINS)
    band[LOWEST_BIN:] = 1 / (BINS - LOWEST_BIN)
    now = Scalars(fit=0.0, excess_db=0.0, evidence=0.0, hold_hops=0.0, quiet_hops=1e9)
    return NearEnd(band, now)


@lean_kernel
def detect(near: NearEnd, heard: Rows, residual: Residual, noise: Rows) -> None:
    now = near.now
    level_db, weights = real(0.0), real(1e-9)
    for k in range(0, BINS, WIDTH):
        echo = load(residual.echo, k)
        weight = load(near.band, k) * echo / (echo + 10 * load(noise, k))
        level_db += weight * decibels(load(heard, k) / echo)
        weights += weight
    now.fit = min(10 ** (total(level_db) / total(weights) / 10), LARGEST_FIT)

    excess_db = real(0.0)
    for k in range(0, BINS, WIDTH):
        explained = NOISE_WEIGHT * load(noise, k) + RESIDUAL_WEIGHT * load(residual.power, k)
        explained += FIT_WEIGHT * now.fit * load(residual.echo, k)
        over_db = decibels(load(heard, k) / explained) - MARGIN_DB
        excess_db += load(near.band, k) * minimum(maximum(over_db, 0.0), LARGEST_EXCESS_DB)
    now.excess_db = total(excess_db)

    surplus = now.excess_db - TALK_DB
    now.evidence = max(EVIDENCE_KEPT * now.evidence + surplus, 0.0)
    now.hold_hops, now.quiet_hops = max(now.hold_hops - 1, 0.0), now.quiet_hops + 1
    if surplus > 0 and (now.hold_hops > 0 or now.evidence > ONSET_EVIDENCE):
        now.hold_hops = min(now.hold_hops + 1 + HOLD_A_DB * surplus, LONGEST_HOLD_HOPS)
        now.quiet_hops = 0.0
