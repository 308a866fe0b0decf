"""How a microphone relates to its reference, from an excerpt of both."""

from collections import deque
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from aecfx.core.processor import Audio
from aecfx.engine.mismatch import COMMON_RATES_HZ, Rates, find_rates
from aecfx.engine.offline.block_reader import BlockReader
from aecfx.engine.offline.gcc_phat import LARGEST_OFFSET_S, SEARCH_RATE_HZ, find_echo
from aecfx.files.track import Track

EXCERPT_S = 30
ENOUGH_SOUND_S = 15  # of the reference, to end the excerpt
USUAL_RATES_HZ = (16_000, 32_000, 44_100, 48_000)
AUDIBLE_PEAK = 1e-3
SAME_CORRELATION = 0.995  # lossy coding stays over it; no room does


@dataclass(frozen=True)
class Relation:
    related: bool
    same: bool  # the same audio at the same time
    lag_s: float = 0.0  # of the microphone; negative when it leads
    tail_db: float = 0.0  # positive if the microphone is the more reverberant one
    shared: float = 0.0  # the correlation at the same instant, as between a mix and a part of it
    wrong_rates: Rates | None = None  # whose ratio brings an unrelated reference into time


def relation_of(mic: Track, reference: Track) -> Relation:
    excerpts = _excerpts(mic, reference)
    x, y = (excerpt[0].astype(float) for excerpt in excerpts)
    shared = float(abs(x @ y) / (np.sqrt((x @ x) * (y @ y)) + 1e-30))
    same = shared > SAME_CORRELATION
    stated_hz, hop = reference.sources[0].rate_hz, SEARCH_RATE_HZ // 100
    readers = [BlockReader([excerpt], 1) for excerpt in excerpts]
    for reach_s in (LARGEST_OFFSET_S, EXCERPT_S):  # the nearer search is much the quicker
        if match := find_echo(readers[0], readers[1], SEARCH_RATE_HZ, 0, len(x), reach_s):
            return Relation(True, same, match.delay_frames / SEARCH_RATE_HZ, match.tail_db, shared)
    energies = (np.square(np.diff(z, prepend=0)).reshape(-1, hop).sum(axis=1) for z in (x, y))
    # The label may have gone wrong before a later conversion, so any two rates can be the cause.
    pairs = [*product(USUAL_RATES_HZ, USUAL_RATES_HZ), *product(COMMON_RATES_HZ, [stated_hz])]
    rates = find_rates(next(energies), next(energies), pairs)
    return Relation(
        False, same, shared=shared, wrong_rates=rates if len({*(rates or ())}) > 1 else None
    )


def _excerpts(*tracks: Track) -> list[Audio]:
    """Each track's loudest channel, over the first stretch in which the last track has sound."""
    readers = [BlockReader(replace(t, rate_hz=SEARCH_RATE_HZ), t.channels) for t in tracks]
    seconds: deque[list[Audio]] = deque(maxlen=EXCERPT_S)
    sound_s = 0
    while len(seconds) < EXCERPT_S or sound_s < ENOUGH_SOUND_S:
        seconds.append([reader.take(SEARCH_RATE_HZ) for reader in readers])
        sound_s += np.abs(seconds[-1][-1]).max() > AUDIBLE_PEAK
        if not any(reader.available(1) for reader in readers):
            break
    excerpts = [np.hstack(pieces) for pieces in zip(*seconds, strict=True)]
    return [excerpt[[excerpt.var(axis=1, dtype=float).argmax()]] for excerpt in excerpts]
