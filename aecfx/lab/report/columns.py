"""Curves and spectrograms of any length, in a fixed number of columns."""

import numpy as np

from aecfx.lab.signals import Signal

CAPACITY = 1024  # about one column a pixel
STEPS_A_SECOND = 50
BANDS = 160
SILENT_POWER = 1e-14


class Columns:
    """Means of one row of values a step. When it is full, neighbouring columns are merged."""

    def __init__(self, width: int, rate_hz: int) -> None:
        self._sums = np.zeros((CAPACITY, width))
        self._counts = np.zeros((CAPACITY, width))
        self._step_s = step_frames(rate_hz) / rate_hz
        self._steps, self._steps_a_column = 0, 1

    def add(self, rows: Signal) -> None:
        """Take (steps, width). NaN is 'not known', and counts for nothing."""
        while self._steps + len(rows) > CAPACITY * self._steps_a_column:
            self._steps_a_column *= 2
            for store in (self._sums, self._counts):
                store[: CAPACITY // 2] = store[::2] + store[1::2]
                store[CAPACITY // 2 :] = 0
        places = np.arange(self._steps, self._steps + len(rows)) // self._steps_a_column
        columns, starts = np.unique(places, return_index=True)
        known = np.isfinite(rows)
        self._sums[columns] += np.add.reduceat(np.where(known, rows, 0), starts)
        self._counts[columns] += np.add.reduceat(known, starts, dtype=int)
        self._steps += len(rows)

    @property
    def times_s(self) -> Signal:
        """The middle of each column."""
        return (np.arange(self._used) + 0.5) * self._steps_a_column * self._step_s

    @property
    def means(self) -> Signal:
        """(width, columns)"""
        counts = self._counts[: self._used]
        return (self._sums[: self._used] / np.where(counts, counts, np.nan)).T

    @property
    def _used(self) -> int:
        return -(-self._steps // self._steps_a_column)


def step_frames(rate_hz: int) -> int:
    return rate_hz // STEPS_A_SECOND


def in_steps(audio: Signal, rate_hz: int) -> Signal:
    """(channels, steps, frames); the last step is filled up with silence."""
    step = step_frames(rate_hz)
    return np.pad(audio, ((0, 0), (0, -audio.shape[1] % step))).reshape(len(audio), -1, step)


def band_powers(audio: Signal, rate_hz: int) -> Signal:
    """Of the first channel: (steps, BANDS). Frequency goes with the band's number squared."""
    steps = in_steps(audio[:1], rate_hz)[0]
    window = np.hanning(steps.shape[1]).astype(np.float32)
    spectra = np.fft.rfft(steps * (window / window.sum()))
    bins = np.rint(np.linspace(0, 1, BANDS) ** 2 * (spectra.shape[1] - 1)).astype(int)
    return np.square(np.abs(spectra[:, bins]), dtype=np.float64)


def decibels(power: Signal) -> Signal:
    return 10 * np.log10(np.maximum(power, SILENT_POWER))
