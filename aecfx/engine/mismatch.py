"""Why no echo is found in a microphone that plainly hears the loudspeakers.

A headset has no echo either, and is no fault. The difference is whether the microphone's level
keeps time with the reference's: at the same pace, or at that of another sample rate.
"""

import logging
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aecfx.core.processor import Findings

CHECKS_S, LONGEST_S = (10, 15, 20, 30, 45, 60, 90), 30  # from the first playback; of what is judged
COMMON_RATES_HZ = (8000, 11_025, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 96_000)
LARGEST_RATIO = 3.01
RANGE_DB = 40.0  # under a signal's loud hops; anything fainter is a pause
SYLLABLE_HOPS, PHRASE_HOPS, TURN_HOPS = 25, 200, 50
LEAST_PHRASES, MOST_PHRASES, LEAST_RATES = 3, 8, 3
LEAST_LEAD = 0.19  # of one rate's mean correlation over the usual one, which is chance
LEAST_TURN_CORRELATION, LEAST_TURN_CHANGES = 0.8, 4

Rates = tuple[int, int]  # that the reference has, and that it was taken to have
Levels = NDArray[np.float64]  # in dB, for each hop


class Mismatch(NamedTuple):
    rate_hz: int | None  # that the stream's reference seems to have; None if only its pauses match

    def explained(self, taken_hz: int) -> str:
        if self.rate_hz not in (None, taken_hz):
            return (
                f"No echo is removed: the stream's reference seems to be at {self.rate_hz} Hz, "
                f"and was taken to be at {taken_hz} Hz. Pass playback_rate_hz={self.rate_hz}."
            )
        return (
            "No echo is removed, though the microphone keeps time with the reference. Check that "
            "the reference is what is played, in its rate and channels, and within 1 s of its echo."
        )


class MismatchWatch:
    """Warns once, unless the echo is found first. It gives up on what must be a headset."""

    def __init__(self, playback_rate_hz: int) -> None:
        self.is_over, self._rate_hz = False, playback_rate_hz
        self._energies: list[tuple[float, float]] = []
        self._checks = list(CHECKS_S)

    def add(self, mic: float, reference: float, findings: Findings) -> None:
        """Take one hop's energies."""
        if findings.converged or findings.echo_present is None:  # all is well, or has no aligner
            self.is_over = True
        elif reference or self._energies:
            self._energies.append((mic, reference))
            if len(self._energies) == 100 * self._checks[0]:
                self._check(findings)

    def _check(self, findings: Findings) -> None:
        mic, reference = np.transpose(self._energies[-100 * LONGEST_S :])
        found = find_mismatch(mic, reference, self._rate_hz)
        if found and findings.echo_present and found.rate_hz in (None, self._rate_hz):
            found = None  # the echo is there, and only hard to cancel
        if found:
            logging.getLogger("aecfx").warning(found.explained(self._rate_hz))
        del self._checks[0]
        self.is_over = bool(found) or not self._checks


def find_mismatch(mic: ArrayLike, reference: ArrayLike, rate_hz: int) -> Mismatch | None:
    """From the energy of each hop of both. `rate_hz` is what the reference was taken to have."""
    pairs = [(true_hz, rate_hz) for true_hz in {*COMMON_RATES_HZ, rate_hz}]
    if found := find_rates(mic, reference, pairs):
        return Mismatch(found[0])
    return Mismatch(None) if _takes_the_same_turns(_levels(mic), _levels(reference)) else None


def find_rates(mic: ArrayLike, reference: ArrayLike, pairs: Iterable[Rates]) -> Rates | None:
    """The pair at whose ratio the two keep time, if one stands out. Of equal ones, the last."""
    mic_db, reference_db = _levels(mic), _levels(reference)
    by_pace = {one[0] / one[1]: one for one in pairs if max(one) / min(one) < LARGEST_RATIO}
    scores = {pace: _envelope_correlation(mic_db, reference_db, pace) for pace in by_pace}
    best, known = max(scores, key=scores.__getitem__), [*filter(None, scores.values())]
    is_clear = len(known) >= LEAST_RATES and scores[best] > np.median(known) + LEAST_LEAD
    return by_pace[best] if is_clear else None


def _levels(energies: ArrayLike) -> Levels:
    levels_db = 10 * np.log10(np.asarray(energies, float) + 1e-20)
    return np.maximum(levels_db - np.quantile(levels_db, 0.98), -RANGE_DB)


def _smoothed(levels_db: Levels, hops: int) -> Levels:
    return np.convolve(np.pad(levels_db, hops // 2, "edge"), np.ones(hops) / hops)[hops - 1 :][
        : len(levels_db)
    ]


def _envelope_correlation(mic_db: Levels, reference_db: Levels, pace: float) -> float:
    """The mean correlation of the reference's phrases with their best places in the microphone."""
    hops = np.arange(len(reference_db))
    played_db = np.interp(np.arange(0, len(hops), pace), hops, _smoothed(reference_db, 3))
    heard, played = (x - _smoothed(x, SYLLABLE_HOPS) for x in (_smoothed(mic_db, 3), played_db))
    whole = len(played) - len(played) % PHRASE_HOPS
    is_active = (played_db[:whole] > -RANGE_DB / 2).reshape(-1, PHRASE_HOPS).mean(axis=1) > 0.25
    phrases = played[:whole].reshape(-1, PHRASE_HOPS)[is_active][:MOST_PHRASES]
    if len(phrases) < LEAST_PHRASES:
        return 0.0
    size = 1 << len(heard).bit_length()
    products = np.fft.irfft(np.fft.rfft(heard, size) * np.fft.rfft(phrases, size).conj())
    # A swing of 1 dB is added to each, so that a steady level correlates with nothing.
    windows = np.cumsum(heard**2 + 1)
    sizes = np.sqrt(windows[PHRASE_HOPS:] - windows[:-PHRASE_HOPS])
    best = (products[:, 1 : len(sizes) + 1] / sizes).max(axis=1)
    return float(np.mean(best / np.sqrt((phrases**2 + 1).sum(axis=1))))


def _takes_the_same_turns(mic_db: Levels, reference_db: Levels) -> bool:
    mic_db, reference_db = (_smoothed(x, TURN_HOPS + 1) for x in (mic_db, reference_db))
    changes = np.count_nonzero(np.diff(reference_db > 1 - RANGE_DB))
    if changes < LEAST_TURN_CHANGES or not mic_db.std():
        return False
    return bool(np.corrcoef(mic_db, reference_db)[0, 1] > LEAST_TURN_CORRELATION)
