"""Looks for a block of the microphone anywhere in minutes of the reference."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from aecfx.engine.offline.mapping.sketch import PIECE, RATE_HZ, Signal, Sketch

LONGEST_JUMP_S = 60
BLOCK = 8 * PIECE  # 2 s: short enough for drift not to smear the peak
STEP = 2  # it uses the lower half of the band, which drift smears least
CELL = 128  # lags, whose best is added up from block to block
NEIGHBOURS = 4  # cells on either side, whose mean is what chance gives
FLOOR_SHARE = 0.1  # of the mean over all lags, for where the reference is silent
CHANCE_PEAK, LEAST_SUM = 10.0, 30.0  # a cell's best is about 7 by chance
SUM_SMOOTHING = 0.9
RIVAL_SHARE, MOST_PROPOSALS = 0.5, 3  # a passage that is repeated matches in several places
ROOM_CELLS = 12  # 0.4 s around a proposal
PATIENCE, LONGEST_REST = 6, 16  # blocks: as searches stay vain, as on a headset, they grow rarer


class WideSearch:
    def __init__(self, mic: Sketch, reference: Sketch, lag: int, reach_s: float) -> None:
        self._mic, self._reference = mic, reference
        self._spectrum = lru_cache(2 * _blocks(LONGEST_JUMP_S) + 4)(self._transformed)
        self.follow(lag, reach_s)

    def follow(self, lag: int, reach_s: float) -> None:
        """Search around this lag from now on."""
        centre = round(lag / BLOCK)
        self._lags = range(centre - _blocks(reach_s), centre + _blocks(reach_s) + 1)  # in blocks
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

    So a tone, or two voices on one pitch, which fit at many lags, stand out at none.
    """
    cells = np.square(correlations).reshape(*correlations.shape[:-1], -1, CELL)
    means = cells.mean(axis=-1)
    edges = [(0, 0)] * (means.ndim - 1) + [(NEIGHBOURS + 1, NEIGHBOURS)]
    sums = np.pad(means, edges, "reflect").cumsum(axis=-1, dtype=float)
    chance = (sums[..., 2 * NEIGHBOURS + 1 :] - sums[..., : -2 * NEIGHBOURS - 1]) / (
        2 * NEIGHBOURS + 1
    )
    chance += FLOOR_SHARE * means.mean(axis=-1, keepdims=True) + 1e-20
    cells *= (1 / chance).astype(np.float32)[..., None]
    return cells.reshape(correlations.shape)


def _low_band(signal: Signal) -> NDArray[np.complex64]:
    return fft.rfft(signal, 2 * BLOCK)[: BLOCK // STEP + 1].copy()


def _blocks(seconds: float) -> int:
    return int(seconds * RATE_HZ) // BLOCK + 2
