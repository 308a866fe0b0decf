"""For each piece of the microphone, the places in the reference that match it (GCC-PHAT).

A piece is compared with the reference around the lags that have lately matched. Where none of
those does, the wide search proposes others within a minute. What is then still unexplained is
looked for in the whole reference. Nothing is decided here.
"""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from aecfx.offline.decimation import PIECE, RATE_HZ, DecimatedSignal, Signal

BLOCK = 8 * PIECE  # 2 s: short enough for drift not to smear the peak
WIDE_BLOCKS = 31  # either way from a lag: a minute
STEP = 2  # it uses the lower half of the band, which drift smears least
CELL = 128  # lags, whose best is added up from block to block
NEIGHBOURS = 4  # cells on either side, whose mean is what chance gives
FLOOR_SHARE = 0.1  # of the mean over all lags, for where the reference is silent
CHANCE_PEAK, LEAST_SUM = 10.0, 30.0  # a cell's best is about 7 by chance
BUZZ_SHARE = 0.65  # of a cell's peak: if its neighbours usually have so much, it means nothing
SUM_SMOOTHING = 0.9
RIVAL_SHARE, MOST_PROPOSALS = 0.5, 3  # a passage that is repeated matches in several places
ROOM_CELLS = 12  # 0.4 s around a proposal
PATIENCE, LONGEST_REST = 6, 16  # blocks: as searches stay vain, as on a headset, they grow rarer
PAUSE_SHARE = 0.01  # of the reference's mean power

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
RECENT_BLOCKS, REVISITED_BLOCKS = 8, 32  # that a late proposal may still explain
# A search of the whole reference takes time in step with its length, so a stretch gets only a few.
MOST_PROBES, BLOCKS_A_PROBE = 12, 4


class WideSearch:
    """Looks for a block of the microphone within a minute of one lag."""

    def __init__(self, mic: DecimatedSignal, reference: DecimatedSignal) -> None:
        self._mic, self._reference = mic, reference
        self._spectrum = lru_cache(2 * WIDE_BLOCKS + 4)(self._transformed)

    def follow(self, lag: int) -> None:
        """Search around this lag from now on."""
        centre = round(lag / BLOCK)
        self._lags = range(centre - WIDE_BLOCKS, centre + WIDE_BLOCKS + 1)  # in blocks
        self._sums = np.zeros(len(self._lags) * BLOCK // STEP // CELL, np.float32)
        self._searches = self._rest = 0

    def propose(self, start: int) -> list[int]:
        """Lags at which this block matches, together with those since the last match."""
        self._rest -= 1
        if self._rest > 0:
            return []
        self._searches += 1
        self._rest = min(self._searches // PATIENCE * 2, LONGEST_REST)
        piece = _low_band(self._mic.white.read(start, BLOCK))
        correlations = np.zeros((len(self._lags), BLOCK // STEP), np.float32)
        for row, lag in zip(correlations, self._lags, strict=True):
            if not self._reference.is_silent(first := start - (lag + 1) * BLOCK, 2 * BLOCK):
                row[:] = fft.irfft(piece * self._spectrum(first))[len(row) :]
        best = strengths(correlations.ravel()).reshape(-1, CELL).max(axis=1)
        self._sums = np.maximum(SUM_SMOOTHING * self._sums + best - CHANCE_PEAK, 0)
        sums, least = self._sums.copy(), max(LEAST_SUM, RIVAL_SHARE * self._sums.max())
        cells: list[int] = []
        while len(cells) < MOST_PROPOSALS and sums.max() > least:
            cells.append(cell := int(sums.argmax()))
            sums[max(cell - ROOM_CELLS, 0) : cell + ROOM_CELLS] = 0
        return [self._lags[0] * BLOCK + STEP * (CELL * cell + CELL // 2) for cell in cells]

    def _transformed(self, first: int) -> NDArray[np.complex64]:
        return _low_band(self._reference.white.read(first, 2 * BLOCK)).conj()


def strengths(correlations: Signal) -> Signal:
    """The squared correlation over its mean at the neighbouring lags (a CFAR detector).

    So a tone, or two voices on one pitch, which fit at many lags, stand out at none. Nor does a
    buzz, whose peaks are sharp but lie in every cell.
    """
    cells = np.square(correlations).reshape(*correlations.shape[:-1], -1, CELL)
    means, peaks = cells.mean(axis=-1), cells.max(axis=-1)
    around = _neighbours(means.shape[-1])
    usual_peaks = np.partition(peaks[..., around], NEIGHBOURS)[..., NEIGHBOURS]
    is_buzz = usual_peaks > BUZZ_SHARE * peaks
    chance = np.maximum(means[..., around].mean(axis=-1), is_buzz * usual_peaks / CHANCE_PEAK)
    chance += FLOOR_SHARE * means.mean(axis=-1, keepdims=True) + 1e-20
    cells *= (1 / chance).astype(np.float32)[..., None]
    return cells.reshape(correlations.shape)


@cache
def _neighbours(cells: int) -> NDArray[np.int64]:
    return sliding_window_view(np.pad(np.arange(cells), NEIGHBOURS, "reflect"), 2 * NEIGHBOURS + 1)


def _low_band(signal: Signal) -> NDArray[np.complex64]:
    return fft.rfft(signal, 2 * BLOCK)[: BLOCK // STEP + 1].copy()


def gather(mic: DecimatedSignal, reference: DecimatedSignal, first_lag: int = 0) -> Matches:
    """All matches. The search begins around `first_lag`, in frames."""
    search = _Search(mic, reference)
    search.follow(search.starts, first_lag)
    searched = set[tuple[int, ...]]()
    while stretch := next((one for one in search.unexplained() if one not in searched), None):
        searched.add(stretch)
        search.probe(stretch)
    return search.matcher.matches()


class _Search:
    """Decides at which lags each block of the microphone is compared with the reference."""

    def __init__(self, mic: DecimatedSignal, reference: DecimatedSignal) -> None:
        self.starts = [at for at in range(0, mic.frames, BLOCK) if not mic.is_silent(at, BLOCK)]
        self.matcher, self._wide = _Matcher(mic, reference), WideSearch(mic, reference)
        self._mic, self._reference, self._pauses = mic, reference, 0
        self._pause_power = PAUSE_SHARE * reference.powers.mean()
        self._lags: dict[int, int] = {}  # of the blocks that have matched

    def follow(self, starts: Iterable[int], lag: int) -> None:
        """Go through these blocks from one lag, and through each jump of up to a minute."""
        recent, unexplained = deque[int](maxlen=RECENT_BLOCKS), deque[int](maxlen=REVISITED_BLOCKS)
        centres, explained = [lag], Counter[int]()  # the blocks that each lag has explained
        self._wide.follow(lag)
        for start in starts:
            recent.append(start)
            unexplained.append(start)
            found = [x for centre in centres if (x := self._match(start, centre)) is not None]
            for proposed in self._wide.propose(start) if self._is_open(start, centres[0]) else []:
                if all(abs(proposed - known) > REACH - PIECE // 2 for known in [*centres, *found]):
                    found.append(proposed)
                    for earlier in {*unexplained, *recent}:
                        self._match(earlier, proposed)
            if found:
                unexplained.clear()
                self._wide.follow(found[0])
                explained.update(one - one % EDGE for one in found)
                # The usual lag stays, or the repeats of a loop would crowd it out.
                latest = _apart([*found, *centres], REACH // 2)[:CENTRES]
                centres = _apart([*latest, explained.most_common(1)[0][0]], REACH // 2)

    def _is_open(self, start: int, lag: int) -> bool:
        """Whether a block gets the wide search. Those in the far end's pauses take turns at it."""
        if start in self._lags:
            return False
        first = (start - lag) // PIECE
        powers = self._reference.powers[max(first, 0) : max(first + BLOCK // PIECE, 0)]
        if not self._lags or not len(powers) or np.median(powers) > self._pause_power:
            return True
        self._pauses += 1
        return self._pauses < 2 * PATIENCE or self._pauses % LONGEST_REST < 2

    def unexplained(self) -> Iterator[tuple[int, ...]]:
        """The stretches of blocks in which a longer jump can hide: not between two like lags."""
        explained = [index for index, start in enumerate(self.starts) if start in self._lags]
        lags = [np.inf, *(self._lags[self.starts[index]] for index in explained), -np.inf]
        edges = pairwise([-1, *explained, len(self.starts)])
        for (before, after), step in zip(edges, abs(np.diff(lags)), strict=True):
            if step > WIDE_BLOCKS * BLOCK and after - before > 1:
                yield tuple(self.starts[before + 1 : after])

    def probe(self, stretch: tuple[int, ...]) -> None:
        """Look for the loudest blocks of a stretch in the whole reference, and follow a find."""
        if max(self._mic.frames, self._reference.frames) < WIDE_BLOCKS * BLOCK:
            return
        probes = min(MOST_PROBES, -(-len(stretch) // BLOCKS_A_PROBE))
        for part in np.array_split(stretch, probes):
            start = int(max(part, key=self._loudness))
            lowest = start - self._reference.frames
            for centre in range(lowest, start + WIDE_BLOCKS * BLOCK, 2 * WIDE_BLOCKS * BLOCK):
                self._wide.follow(centre)
                for lag in [*map(self._wide.propose, (start, start + BLOCK))][-1]:
                    if self._match(start, lag) is not None:
                        place = self.starts.index(start)
                        self.follow(self.starts[place:], lag)
                        self.follow(self.starts[place::-1], lag)
                        return

    def _loudness(self, start: int) -> float:
        return float(np.median(self._mic.powers[start // PIECE : (start + BLOCK) // PIECE]))

    def _match(self, start: int, centre: int) -> int | None:
        if (lag := self.matcher.match(start, centre)) is not None:
            self._lags.setdefault(start, lag)
        return lag


class _Matcher:
    def __init__(self, mic: DecimatedSignal, reference: DecimatedSignal) -> None:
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
