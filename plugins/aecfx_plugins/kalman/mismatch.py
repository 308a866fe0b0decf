"""Tells a wrong filter from double talk.

Both raise the error. But echo that the filter misses pulls it the same way from one moment to the
next, and a near-end talker pulls at random. The measure is the correlation between the latest
gradient and earlier ones, with a gap between them that outlasts a pitch pulse or a frame.
"""

from typing import NamedTuple

from aecfx.dsp.jit import inline, lean_kernel
from aecfx.dsp.lanes import WIDTH, Rows, conj, load, power, real, rows, sqrt, store, total
from aecfx.dsp.scalars import Scalars
from aecfx_plugins.kalman.spectra import Spectra, at_partition

WATCHED_PARTITIONS = 4  # around the strongest
WATCHED_BINS = 80  # up to 4 kHz
BLOCK_HOPS = 4
EARLIER_KEPT = 0.75  # a block
MEASURE_KEPT = 0.75  # a block
CHANCE_CORRELATION = 0.09  # what double talk reaches
TINY = 1e-12


class Mismatch(NamedTuple):
    latest: Rows  # gradients summed over this block: (partitions, speakers, 2, bins)
    gap: Rows  # over the block before
    earlier: Rows  # over those before that
    now: Scalars


def new_mismatch(speakers: int, partitions: int, hop: int) -> Mismatch:
    shape = (min(WATCHED_PARTITIONS, partitions), speakers, 2, min(WATCHED_BINS, hop))
    return Mismatch(rows(*shape), rows(*shape), rows(*shape), Scalars(hops=0, correlation=0.0))


def forget(mismatch: Mismatch) -> None:
    mismatch.earlier[:] = mismatch.gap[:] = 0
    mismatch.now.correlation = 0.0


@inline
def excess(mismatch: Mismatch) -> float:
    """The correlation beyond what chance gives."""
    return max(mismatch.now.correlation - CHANCE_CORRELATION, 0.0)


@inline
def is_wrong(mismatch: Mismatch) -> bool:
    return excess(mismatch) > 0


@lean_kernel
def watch(
    mismatch: Mismatch, spectra: Spectra, strongest: int, error: Rows, error_power: Rows
) -> None:
    watched, speakers, _, bins = mismatch.latest.shape
    first = max(0, min(strongest - 1, len(spectra.past) - watched))
    for k in range(0, bins, WIDTH):
        whitened = load(error, k) / (sqrt(load(error_power, k)) * sqrt(load(spectra.envelope, k)))
        for p in range(watched):
            x = at_partition(spectra, first + p)
            for s in range(speakers):
                row = mismatch.latest[p, s]
                store(row, k, load(row, k) + whitened * conj(load(x[s], k)))
    mismatch.now.hops += 1
    if mismatch.now.hops % BLOCK_HOPS:
        return

    agreement, latest_energy, earlier_energy = real(0.0), real(TINY), real(TINY)
    for p in range(watched):
        for s in range(speakers):
            for k in range(0, bins, WIDTH):
                latest, earlier = load(mismatch.latest[p, s], k), load(mismatch.earlier[p, s], k)
                agreement += real(latest * conj(earlier))
                latest_energy += power(latest)
                earlier_energy += power(earlier)
                earlier = EARLIER_KEPT * earlier + load(mismatch.gap[p, s], k)
                store(mismatch.earlier[p, s], k, earlier)
                store(mismatch.gap[p, s], k, latest + TINY)
                store(mismatch.latest[p, s], k, latest * 0.0)
    correlation = total(agreement) / (total(latest_energy) * total(earlier_energy)) ** 0.5
    mismatch.now.correlation += (1 - MEASURE_KEPT) * (correlation - mismatch.now.correlation)
