"""How well a filter explains the microphone's recent past, at each lag."""

from functools import reduce

import numpy as np

from aecfx import Audio

TRIAL_HOPS = 16  # of microphone
TAIL_HOPS = 8  # the part of the paths that is tried, with nine tenths of their energy
LAG_HOPS = 4  # either way; the aligner takes larger jumps
NEEDED_HOPS = TRIAL_HOPS + TAIL_HOPS + 2 * LAG_HOPS + 1
FINE_LAGS = np.linspace(-1, 1, 65)  # frames around the best whole lag
SINC_FRAMES = 24  # either way


def matches(filters: Audio, heard: Audio, played: Audio, hop: int, thinning: int = 1) -> Audio:
    """Normalised correlations, (filters, lags), with no lag in the middle.

    `filters` is (filters, speakers, taps), and the signals are NEEDED_HOPS long.
    Thinning by a divisor of the hop is quick but rough.
    """
    filters, heard, played = (_thinned(x, thinning) for x in (filters, heard, played))
    hop //= thinning
    size, trial, lags = (NEEDED_HOPS - 1) * hop, TRIAL_HOPS * hop, LAG_HOPS * hop
    # First differences flatten speech, so that a pitch period does not pass for the lag.
    reference = np.fft.rfft(np.diff(played[:, -size - 1 :]))
    # It ends early, because a negative lag needs echo from after it.
    mic = np.diff(heard[-trial - lags - 1 : -lags])
    echoes = (np.fft.rfft(filters, size) * reference).sum(axis=1)
    valid = slice(size - trial - 2 * lags, size - trial + 1)
    correlation = np.fft.irfft(echoes * np.fft.rfft(mic, size).conj(), size)[:, valid]
    running = np.cumsum(np.pad(np.fft.irfft(echoes, size) ** 2, ((0, 0), (1, 0))), 1, np.float64)
    energy = (running[:, trial:] - running[:, :-trial])[:, valid]
    return (correlation / np.sqrt(energy * float(np.sum(mic**2)) + 1e-30)).astype(np.float32)[
        :, ::-1
    ]


def best_lag_frames(match: Audio) -> float:
    """The peak of one filter's match, between samples."""
    best = int(match.argmax())
    near = np.arange(max(best - SINC_FRAMES, 0), min(best + SINC_FRAMES + 1, len(match)))
    distance = best + FINE_LAGS[:, None] - near
    taper = np.cos(np.pi / 2 * distance / (SINC_FRAMES + 1)) ** 2
    fraction = FINE_LAGS[((np.sinc(distance) * taper) @ match[near]).argmax()]
    return float(best + fraction - len(match) // 2)


def _thinned(audio: Audio, step: int) -> Audio:
    return reduce(np.add, (audio[..., first::step] for first in range(step)))
