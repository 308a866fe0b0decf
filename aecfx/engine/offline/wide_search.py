"""Looks for a piece of the microphone anywhere in two minutes of the reference.

Each piece of the reference is whitened and transformed once, and then serves every search.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aecfx.engine.offline.block_reader import BlockReader
from aecfx.engine.offline.gcc_phat import CELL_FRAMES, EARLY_FRAMES, Signal, decimated, whitened

PIECE = 8192  # frames at the search's rate: about 2 s
SILENT_POWER = 1e-11


class Piece(NamedTuple):
    white: Signal
    cells: Signal  # its energy in each
    is_silent: bool


class Pieces:
    """A signal at the search's rate. It is read on demand, and held until it is released."""

    def __init__(self, reader: BlockReader, step: int) -> None:
        self._reader, self._step = reader, step
        self._pieces: dict[int, Piece] = {}
        self._pairs: dict[int, tuple[NDArray[Any], Signal]] = {}
        self._next = 0

    def has(self, index: int) -> bool:
        return (
            self._reader.frames_before(index * PIECE * self._step + 1) > index * PIECE * self._step
        )

    def __getitem__(self, index: int) -> Piece:
        while self._next <= index and self.has(self._next):
            signal = decimated(self._reader, self._next * PIECE * self._step, PIECE, self._step)
            # Levels are evened out between pieces, but pauses within one stay pauses.
            white = whitened(signal, 2 * PIECE)
            cells = np.square(white).reshape(-1, CELL_FRAMES).sum(axis=1)
            self._pieces[self._next] = Piece(white, cells, signal.var() < SILENT_POWER)
            self._next += 1
            self._reader.release(self._next * PIECE * self._step)
        return self._pieces.get(index, NOTHING)

    def pair(self, index: int) -> tuple[NDArray[Any], Signal]:
        """The spectrum and the cells of this piece and the next, together."""
        if index not in self._pairs:
            one, other = self[index], self[index + 1]
            spectrum = np.fft.rfft(np.concatenate([one.white, other.white]))
            self._pairs[index] = spectrum, np.concatenate([one.cells, other.cells])
        return self._pairs[index]

    def read(self, start: int, end: int) -> Signal:
        pieces = [self[index].white for index in range(start // PIECE, end // PIECE + 1)]
        return np.concatenate(pieces)[start % PIECE :][: end - start]

    def release(self, index: int) -> None:
        for held in (self._pieces, self._pairs):
            for old in [one for one in held if one < index]:
                del held[old]


NOTHING = Piece(np.zeros(PIECE, np.float32), np.zeros(PIECE // CELL_FRAMES, np.float32), True)


def peaks(mic: Piece, reference: Pieces, indices: Iterable[int]) -> Signal:
    """For each start within those pieces, the squared correlation over what chance gives there."""
    spectrum = np.fft.rfft(mic.white, 2 * PIECE).conj()
    products, variances = list[NDArray[Any]](), list[NDArray[Any]]()
    for index in indices:
        if reference[index].is_silent and reference[index + 1].is_silent:
            products.append(NOTHING.white)
            variances.append(NOTHING.cells)
        else:
            theirs, cells = reference.pair(index)
            products.append(np.fft.irfft(theirs * spectrum)[:PIECE])
            variances.append(np.correlate(cells, mic.cells)[:-1] / CELL_FRAMES)
    variance = np.concatenate(variances)
    variance += 0.05 * variance.max() + 1e-30
    return (np.square(products).reshape(-1, CELL_FRAMES) / variance[:, None]).ravel()


def is_room_like(scores: Signal, start: int) -> bool:
    """A room adds sound only after the direct one, which is an earlier start in the reference."""
    after, before = (
        scores.take(start - side * EARLY_FRAMES, mode="clip").sum() for side in (1, -1)
    )
    return bool(after > before)
