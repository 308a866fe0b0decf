"""Finds the bulk delay: a whitened cross-spectrum for every hop of lag."""

from typing import NamedTuple

import numpy as np

from aecfx.dsp.fourier import Fourier, inverse, new_fourier
from aecfx.dsp.jit import inline, lean_kernel
from aecfx.dsp.lanes import WIDTH, Rows, conj, load, power, real, rows, sqrt, store, total
from aecfx.dsp.scalars import Scalars

BINS = 80  # up to 4 kHz, which every rate has
LOWEST_BIN = 3  # under 150 Hz there is rumble, and little from a small loudspeaker
LEVEL_KEPT = 0.95  # a hop, of each bin's mean power
LEVEL_SHARE = 0.3  # of that mean in the whitening, so that pauses count for little
CROSS_KEPT = 0.98  # a hop: half a second
LEAST_RIVAL = 1500.0  # what chance gives after a few hops; early on, most lags are still empty
FRAME_HOPS, REFLECTION_HOPS = 2, 5
FINE_SIZE = 320  # points of the correlation over two hops
TINY = 1e-16


class Search(NamedTuple):
    played: Rows  # whitened reference: (lags, 2, bins), a ring
    heard: Rows
    levels: Rows  # mean power of the reference and of the microphone
    cross: Rows  # (lags, 2, bins)
    scores: Rows
    band: Rows
    fourier: Fourier
    now: Scalars


def new_search(lags: int) -> Search:
    band = rows(BINS)
    band[LOWEST_BIN:] = 1
    spectra = rows(lags, 2, BINS), rows(2, BINS), rows(2, BINS), rows(lags, 2, BINS)
    scores = np.zeros(lags, np.float32)
    return Search(*spectra, scores, band, new_fourier(FINE_SIZE), Scalars(newest=0, silent_hops=0))


@lean_kernel
def add_reference(search: Search, reference: Rows) -> None:
    search.now.newest = (search.now.newest - 1) % len(search.played)
    _whiten(reference, search.levels[0], search.band, search.played[search.now.newest])
    silent = total(power(load(reference, 0))) == 0
    search.now.silent_hops = search.now.silent_hops + 1 if silent else 0


@inline
def has_nothing_to_find(search: Search) -> bool:
    return search.now.silent_hops > len(search.played)


@lean_kernel
def add_mic(search: Search, mic: Rows) -> None:
    lags, now = len(search.cross), search.now
    _whiten(mic, search.levels[1], search.band, search.heard)
    for lag in range(lags):
        slot = now.newest + lag
        played, cross = search.played[slot if slot < lags else slot - lags], search.cross[lag]
        for k in range(0, BINS, WIDTH):
            latest = load(search.heard, k) * conj(load(played, k))
            store(cross, k, CROSS_KEPT * load(cross, k) + latest + TINY)


@lean_kernel
def best_lag(search: Search) -> tuple[float, float, float]:
    """Return the likeliest delay in hops, its contrast with other lags, and its sharpness."""
    if has_nothing_to_find(search):
        return 0.0, 0.0, 0.0
    lags, best = len(search.cross), 0
    for lag in range(lags):
        energy = real(TINY)
        for k in range(0, BINS, WIDTH):
            energy += power(load(search.cross[lag], k))
        search.scores[lag] = total(energy)
        if search.scores[lag] > search.scores[best]:
            best = lag

    # A true delay also lines the bins' phases up, which makes one peak of their transform.
    inverse(search.fourier, search.cross[best])
    correlation, peak, spread = search.fourier.frame, 0, TINY
    for n in range(FINE_SIZE):
        spread += correlation[n] ** 2 / FINE_SIZE
        if abs(correlation[n]) > abs(correlation[peak]):
            peak = n
    offset_hops = 2 * (peak if peak < FINE_SIZE // 2 else peak - FINE_SIZE) / FINE_SIZE

    # Rivals are earlier lags, and those past the room's first reflections.
    rival = LEAST_RIVAL
    for lag in range(lags):
        if lag < best - FRAME_HOPS or lag > best + REFLECTION_HOPS:
            rival = max(rival, search.scores[lag])
    return best + offset_hops, search.scores[best] / rival, correlation[peak] ** 2 / spread


@inline
def _whiten(spectrum: Rows, level: Rows, band: Rows, whitened: Rows) -> None:
    for k in range(0, BINS, WIDTH):
        latest = power(load(spectrum, k)) + TINY
        mean = latest + LEVEL_KEPT * (load(level, k) - latest)
        store(level, k, mean)
        store(whitened, k, load(spectrum, k) * (load(band, k) / sqrt(latest + LEVEL_SHARE * mean)))
