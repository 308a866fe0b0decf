"""At which lag a filter explains the microphone's recent past, if it does at any.

It works on the speech band alone, so that the cost hardly grows with the sample rate.
"""

import numpy as np
from numpy.typing import NDArray

from aecfx import Audio
from aecfx_plugins._shared.constants import SPEECH_BINS, TINY_POWER
from aecfx_plugins.kalman import tuning

PAST_HOPS = tuning.TRIAL_HOPS + tuning.MAIN_PARTITIONS + tuning.LAG_HOPS
SPAN_HOPS = PAST_HOPS + tuning.LAG_HOPS  # the reference goes on past the present
HOP = 2 * SPEECH_BINS  # of the search: twice as fine as its band needs
SIZE, BINS = SPAN_HOPS * HOP, SPAN_HOPS * SPEECH_BINS // 2
RADIANS = 2 * np.pi * np.arange(BINS) / SIZE  # of each bin, in one of those frames


def find_lag(candidates: Audio, mic: Audio, reference: Audio, least_match: float) -> float | None:
    """The lag in hops at which the first candidate clearly beats chance, and the second as it is.

    `candidates` is (2, partitions, speakers, 2, bins). `mic` is whole hops, and ends PAST_HOPS
    into `reference`, which is SPAN_HOPS long.
    """
    hop = reference.shape[1] // SPAN_HOPS
    window, lags = len(mic) // hop * HOP, tuning.LAG_HOPS * HOP
    mic_spectrum = np.fft.rfft(mic - mic.mean(), reference.shape[1])[:BINS]
    echoes = (_responses(candidates) * np.fft.rfft(reference)[:, :BINS]).sum(axis=1)
    # Whitening keeps a pitch period from passing for the lag, and a talker from hiding it.
    level = (np.abs(mic_spectrum) ** 2).reshape(tuning.WHITENING_BANDS, -1).mean(axis=1)
    flat = np.repeat(
        (level + tuning.WHITENING_FLOOR * level.max() + TINY_POWER) ** -0.5, BINS // len(level)
    )
    mic_spectrum, echoes = mic_spectrum * flat, echoes * flat
    cross = echoes * mic_spectrum.conj()
    size = np.abs(cross[0], dtype=np.float64)
    if size.sum() ** 2 <= tuning.LEAST_BANDWIDTH_SHARE * BINS * np.square(size).sum():
        return None

    start = PAST_HOPS * HOP - window  # where the echo begins if it has no lag
    starts = slice(start - lags, start + lags + 1)
    running = np.cumsum(np.fft.irfft(echoes, SIZE) ** 2, axis=1, dtype=np.float64)
    energy = (running[:, window - 1 :] - running[:, : SIZE - window + 1])[:, starts]
    energy += tuning.WHITENING_FLOOR * energy.max(axis=1, keepdims=True) + TINY_POWER
    mic_energy = 2 * float(np.sum(np.abs(mic_spectrum) ** 2)) / SIZE + TINY_POWER
    match, present = np.fft.irfft(cross, SIZE)[:, starts] / np.sqrt(energy * mic_energy)

    best = int(match.argmax())
    others = np.delete(match, slice(max(best - tuning.PEAK_FRAMES, 0), best + tuning.PEAK_FRAMES))
    if match[best] < max(least_match, tuning.LEAST_MATCH_LEAD * max(others.max(), present[lags])):
        return None
    return (start - _refined(cross[0], starts.start + best)) / HOP


def _responses(weights: Audio) -> NDArray[np.complexfloating]:
    """(filters, speakers, BINS)"""
    low = weights[..., 0, : SPEECH_BINS + 1] + 1j * weights[..., 1, : SPEECH_BINS + 1]
    taps = np.fft.irfft(low)[..., :SPEECH_BINS].swapaxes(1, 2)
    return np.fft.rfft(taps.reshape(*taps.shape[:2], -1), SIZE // 2)[..., :BINS]


def _refined(cross: NDArray[np.complexfloating], peak: float) -> float:
    """Newton's method on the correlation, between its samples."""
    for _ in range(2):
        turned = cross * np.exp(1j * RADIANS * peak)
        peak -= np.clip((RADIANS * turned.imag).sum() / (RADIANS**2 * turned.real).sum(), -1, 1)
    return float(peak)
