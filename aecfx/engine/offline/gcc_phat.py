"""Finds how far apart two recordings started, which an aligner cannot: it sees only the past.

The method is cross-correlation of whitened signals (GCC-PHAT), summed over short pieces.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aecfx.engine.offline.block_reader import BlockReader
from aecfx.engine.sanitising import make_usable

LARGEST_OFFSET_S = 11  # either way: 10 s between the starts, and the echo's own delay
PIECE_S = 2  # short enough for drift not to smear the peak
SEARCH_RATE_HZ = 4000
CELL_FRAMES = 32  # 8 ms at that rate; the pieces' peaks are added cell by cell
WHITENING_BINS = 256  # about 10 Hz
LEAST_PEAK = 70.0  # correlation² over its variance, summed over pieces; chance reaches about 35
CHANCE_PEAK = 8.0  # what a cell's largest is by chance, taken off each piece
CLEAR_PEAK, CLEAR_LEAD = 300.0, 4.0  # a peak this high, and so far over the rest, ends the search
ROOM_CELLS = 25  # around the peak, for its reverberation
PLAUSIBLE_SHARE = 0.5  # of the best score, for a delay of 0 to 1 s to be preferred
NEXT_CHANNEL_GAIN = 0.7  # unequal, so that channels in opposite phase do not cancel
EARLY_FRAMES = np.arange(8, 120)  # 2 to 30 ms either side of the direct sound: early reflections

Signal = NDArray[np.float32]


class Match(NamedTuple):
    delay_frames: int  # of the echo; negative if it leads the reference
    tail_db: float  # energy just after the peak over that just before; a room only adds after it


def find_echo(
    mic: BlockReader,
    reference: BlockReader,
    rate_hz: int,
    start: int,
    end: int,
    reach_s: int = LARGEST_OFFSET_S,
) -> Match | None:
    """Look for the reference, within `reach_s` either way, between those microphone frames."""
    step = rate_hz // SEARCH_RATE_HZ
    piece = PIECE_S * rate_hz // step
    reach = -(-reach_s * rate_hz // (step * CELL_FRAMES)) * CELL_FRAMES
    size = 1 << (2 * reach + piece).bit_length()
    held = np.zeros(0, np.float32)  # from `reach` before the start
    scores = np.zeros((2 * reach // CELL_FRAMES, CELL_FRAMES))  # by delay, from −reach
    by_cell = np.zeros(len(scores))
    for index, at in enumerate(range(start, end, piece * step)):
        if mic.frames_before(at + 1) <= at or _stands_alone(by_cell):
            break
        while len(held) < (index + 1) * piece + 2 * reach:
            more = decimated(reference, start + (len(held) - reach) * step, piece, step)
            held = np.concatenate([held, more])
        around = held[index * piece :][: piece + 2 * reach]
        peaks = _peaks(decimated(mic, at, piece, step), around, size)[:0:-1].reshape(scores.shape)
        scores += peaks
        by_cell += np.maximum(peaks.max(axis=1) - CHANCE_PEAK, 0)
    if by_cell.max() < LEAST_PEAK:
        return None
    # Audio that repeats matches at several offsets.
    zero, best = reach // CELL_FRAMES, int(by_cell.argmax())
    usual = zero + int(by_cell[zero : zero + rate_hz // (step * CELL_FRAMES)].argmax())
    if by_cell[usual] > PLAUSIBLE_SHARE * by_cell[best]:
        best = usual
    peak = best * CELL_FRAMES + int(scores[best].argmax())
    after, before = (scores.take(peak + side * EARLY_FRAMES, mode="clip").sum() for side in (1, -1))
    return Match((peak - reach) * step, float(10 * np.log10(after / before)))


def _stands_alone(by_cell: NDArray[np.float64]) -> bool:
    best = int(by_cell.argmax())
    others = np.delete(by_cell, slice(max(best - ROOM_CELLS, 0), best + ROOM_CELLS))
    return bool(by_cell[best] > max(CLEAR_PEAK, CLEAR_LEAD * others.max()))


def decimated(reader: BlockReader, start: int, frames: int, step: int) -> Signal:
    """One channel at the search's rate. Both signals alias alike, so a mean is filter enough."""
    audio = reader.read(start, frames * step)
    make_usable(audio)
    gains = NEXT_CHANNEL_GAIN ** np.arange(len(audio), dtype=np.float32)
    return np.einsum("c,cn->n", gains, audio).reshape(frames, step).mean(axis=1)


def _peaks(mic: Signal, reference: Signal, size: int) -> NDArray[np.float64]:
    """The squared correlation at each position in `reference`, over what chance gives there."""
    mic, reference = whitened(mic, size), whitened(reference, size)
    positions = len(reference) - len(mic) + 1

    def correlation(short: Signal, long: Signal) -> NDArray[np.float64]:
        product = np.fft.rfft(long, size) * np.fft.rfft(short, size).conj()
        return np.fft.irfft(product, size)[:positions].astype(np.float64)

    variance = correlation(mic**2, reference**2)
    return correlation(mic, reference) ** 2 / (variance + 1e-2 * variance.max() + 1e-30)


def whitened(signal: Signal, size: int) -> Signal:
    """With an even spectrum, so that pitch does not pass for delay."""
    spectrum = np.fft.rfft(signal, size)[:-1].reshape(-1, WHITENING_BINS)
    level = np.abs(spectrum).mean(axis=1, keepdims=True)
    flat = spectrum / (level + 1e-3 * level.max() + 1e-20)
    return np.fft.irfft(flat.ravel(), size)[: len(signal)].astype(np.float32)
