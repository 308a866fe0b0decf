"""What two whole recordings show before any chain runs: their delay map, and likely mistakes."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np
import soxr

from aecfx.core.processor import Audio
from aecfx.engine.mismatch import COMMON_RATES_HZ, Rates, find_rates
from aecfx.engine.offline.delay_map import DelayMap
from aecfx.engine.offline.mapping import LONGEST_JUMP_S, map_of, sketched
from aecfx.engine.offline.mapping.sketch import PIECE, RATE_HZ

EXCERPT_PIECES = 125  # 32 s
SOUNDING_SHARE = 1e-3  # of the reference's highest power
LOW_RATE_HZ = 4000
USUAL_RATES_HZ = (16_000, 32_000, 44_100, 48_000)


@dataclass(frozen=True)
class Survey:
    delay_map: DelayMap
    shared: float  # the correlation at the same instant, as between a mix and a part of it
    lagged_correlation: (
        float  # the same at the map's first lag, as between a recording and its copy
    )
    wrong_rates: Rates | None  # whose ratio brings an unrelated reference into time


def survey(
    mic: Iterable[Audio],
    reference: Iterable[Audio],
    rate_hz: int,
    stated_hz: int | None = None,
    *,
    offset_s: float = LONGEST_JUMP_S,
    around_s: float = 0.0,
) -> Survey:
    """Both are at `rate_hz`. `stated_hz` is the rate that the reference was converted from.

    Their first lag is looked for within `offset_s` of `around_s`.
    """
    with sketched([mic, reference], rate_hz) as (heard, played):
        delay_map = map_of(heard, played, offset_s, around_s)
        first = PIECE * int(np.argmax(played.powers > SOUNDING_SHARE * played.powers.max()))
        x, y, matching = (
            sketch.plain.read(first + round(lag_s * RATE_HZ), EXCERPT_PIECES * PIECE).astype(float)
            for sketch, lag_s in ((heard, 0), (played, 0), (heard, delay_map.first_lag_s))
        )
    shared, lagged_correlation = _correlation(x, y), _correlation(matching, y)
    if delay_map.has_echo or delay_map.returns_talk:
        return Survey(delay_map, shared, lagged_correlation, None)
    # A wrong rate moves the spectrum, which changes the levels least in a low band.
    lows = (soxr.resample(signal, RATE_HZ, LOW_RATE_HZ) for signal in (x, y))
    hops = (np.diff(low, prepend=0).reshape(-1, LOW_RATE_HZ // 100) for low in lows)
    energies = [np.square(hop).sum(axis=1) for hop in hops]
    # The label may have gone wrong before a later conversion, so any two rates can be the cause.
    pairs = [*product(USUAL_RATES_HZ, USUAL_RATES_HZ)]
    pairs += product(COMMON_RATES_HZ, [stated_hz or rate_hz])
    rates = find_rates(energies[0], energies[1], pairs)
    return Survey(
        delay_map, shared, lagged_correlation, rates if rates and rates[0] != rates[1] else None
    )


def _correlation(x: np.ndarray, y: np.ndarray) -> float:
    return float(abs(np.sum(x * y)) / (np.sqrt(np.sum(x * x) * np.sum(y * y)) + 1e-30))
