"""For each piece of the microphone, the places in the reference that match it (GCC-PHAT).

A piece is compared with the reference around the lags that have lately matched. Where none of
those does, the wide search proposes others. Nothing is decided here.
"""

from collections import Counter, deque
from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from aecfx.engine.offline.mapping.sketch import PIECE, RATE_HZ, Signal, Sketch
from aecfx.engine.offline.mapping.wide_search import BLOCK, LONGEST_JUMP_S, WideSearch, strengths

# A piece from frame `at` of the microphone is like the one from `at - lag` of the reference.
# `leads` is true for the best match of a piece.
MATCH = np.dtype([("at", np.int64), ("lag", np.int64), ("strength", np.float32), ("leads", bool)])
Matches = NDArray[np.void]

REACH = 3 * PIECE // 2  # either way, around a lag that has matched: 384 ms
EDGE = PIECE // 8
SAME_LAG = RATE_HZ // 800  # frames: the width of a peak
# Chance gives a piece a strength of 13 somewhere within that reach, and 27 once in a hundred.
LEAST_PIECE_PEAK, LEAST_BLOCK_PEAK, EXPLAINED_PEAK = 22.0, 25.0, 40.0
LEAST_STRENGTH, LEAST_SHARE = 6.0, 0.2  # at a lag that is known; the share is of the best match
KNOWN_LAGS, CENTRES = 4, 3
ANCHOR_BLOCKS = 16  # that match at one lag, before the search narrows: a jingle may be played twice
RECENT_BLOCKS, REVISITED_BLOCKS = 8, 32  # that a late proposal may still explain


def gather(mic: Sketch, reference: Sketch, offset_s: float, around_s: float) -> Matches:
    around, unexplained = round(around_s * RATE_HZ), deque[int](maxlen=REVISITED_BLOCKS)
    search, matcher = WideSearch(mic, reference, around, offset_s), _Matcher(mic, reference)
    centres, votes, is_anchored = [around], Counter[int](), offset_s <= LONGEST_JUMP_S
    for start in range(0, mic.frames, BLOCK):
        if mic.is_silent(start, BLOCK):
            continue
        unexplained.append(start)
        found = [lag for centre in centres if (lag := matcher.match(start, centre)) is not None]
        for proposed in [] if found else search.propose(start):
            if all(abs(proposed - centre) > REACH - PIECE // 2 for centre in [*centres, *found]):
                found.append(proposed)
                for earlier in {
                    *unexplained,
                    *range(start, max(start - RECENT_BLOCKS * BLOCK, -1), -BLOCK),
                }:
                    matcher.match(earlier, proposed)
        if found:
            unexplained.clear()
            votes.update({round(lag / BLOCK) for lag in found})
            is_anchored |= max(votes.values()) >= ANCHOR_BLOCKS
            search.follow(*((found[0], LONGEST_JUMP_S) if is_anchored else (around, offset_s)))
            centres = _apart([*found, *centres], REACH // 2)[:CENTRES]
    return matcher.matches()


class _Matcher:
    def __init__(self, mic: Sketch, reference: Sketch) -> None:
        self._mic, self._reference = mic, reference
        self._known: list[int] = []  # lags that have led a piece, the latest first
        self._found = [np.zeros(0, MATCH)]

    def match(self, start: int, centre: int) -> int | None:
        """Note the matches of a block's pieces. Return the lag that explains it, if any does."""
        first = start - centre - REACH
        if self._reference.is_silent(first, BLOCK + 2 * REACH):
            return None
        correlations = self._correlations(start, first)
        pieces, block = strengths(correlations), strengths(correlations.sum(axis=0))
        for found in (pieces, block):  # at the ends, what chance gives is known from one side only
            found[..., :EDGE] = found[..., -EDGE:] = 0
        lowest = centre - REACH
        leaders = [int(block.argmax())] * int(block.max() > LEAST_BLOCK_PEAK)
        for piece in np.argsort(-pieces.max(axis=1)):
            leaders += [int(pieces[piece].argmax())] * int(pieces[piece].max() > LEAST_PIECE_PEAK)
        lags = _apart([*(lowest + place for place in leaders), *self._known], SAME_LAG)
        self._note(start, pieces, lowest, [lag for lag in lags if abs(lag - centre) < REACH])
        if not leaders or max(block.max(), pieces.max() / 2) < EXPLAINED_PEAK:
            return None
        self._known = lags[:KNOWN_LAGS]
        return lags[0]

    def _correlations(self, start: int, first: int) -> Signal:
        """(pieces, lags), for rising lags."""
        size = PIECE + 2 * REACH
        around = self._reference.white.read(first, BLOCK + 2 * REACH)
        products = fft.rfft(self._mic.white.read(start, BLOCK).reshape(-1, PIECE), size)
        products *= fft.rfft(sliding_window_view(around, size)[::PIECE]).conj()
        return fft.irfft(products)[:, PIECE:]

    def _note(self, start: int, pieces: Signal, lowest: int, lags: list[int]) -> None:
        found = np.zeros((len(pieces), len(lags)), MATCH)
        found["at"] = start + PIECE * np.arange(len(pieces))[:, None]
        for column, lag in enumerate(lags):
            first = max(lag - lowest - SAME_LAG, 0)
            near = pieces[:, first : lag - lowest + SAME_LAG]
            found["lag"][:, column] = lowest + first + near.argmax(axis=1)
            found["strength"][:, column] = near.max(axis=1)
        least = np.maximum(LEAST_SHARE * pieces.max(axis=1, keepdims=True), LEAST_STRENGTH)
        self._found.append(found[found["strength"] > least])

    def matches(self) -> Matches:
        """In the order of time, and then of falling strength."""
        matches = np.concatenate(self._found)
        matches = matches[np.unique(matches[["at", "lag"]], return_index=True)[1]]
        matches = matches[np.lexsort((-matches["strength"], matches["at"]))]
        matches["leads"] = np.diff(matches["at"], prepend=-1) > 0
        return matches


def _apart(lags: Iterable[int], distance: int) -> list[int]:
    """Without those that are near an earlier one."""
    kept: list[int] = []
    for lag in lags:
        if all(abs(lag - other) > distance for other in kept):
            kept.append(lag)
    return kept
