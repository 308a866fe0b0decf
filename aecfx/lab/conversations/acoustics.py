"""Random rooms, and random colourings such as loudspeakers and microphones have."""

import numpy as np
import scipy

from aecfx.lab.conversations.dice import RATE_HZ, Dice
from aecfx.lab.signals import Signal, rms

COLOUR_TAPS = 256
LONGEST_RESPONSE_S = 1.2


def unit(audio: Signal) -> Signal:
    """With an RMS of 1, unless it is silent."""
    return (audio / (rms(audio) or 1.0)).astype(np.float32)


def through(audio: Signal, response: Signal) -> Signal:
    return scipy.signal.oaconvolve(audio, response.astype(np.float32))[: len(audio)]


def colour(dice: Dice, spread_db: float) -> Signal:
    """A minimum-phase response, whose gains scatter by so much."""
    knots = round(dice.between(5, 16))
    places = np.linspace(0, (COLOUR_TAPS / 2) ** 0.5, knots) ** 2
    gains_db = np.interp(np.arange(COLOUR_TAPS // 2 + 1), places, spread_db * dice.noise(knots))
    cepstrum = np.fft.irfft(gains_db * np.log(10) / 20)
    cepstrum[1 : COLOUR_TAPS // 2] *= 2
    cepstrum[COLOUR_TAPS // 2 + 1 :] = 0
    return np.fft.irfft(np.exp(np.fft.rfft(cepstrum)))


def room_response(dice: Dice, t60_s: float, direct_db: float) -> Signal:
    """The direct sound, a few early reflections, and a tail whose highs decay sooner."""
    times_s = np.arange(round((0.02 + min(1.1 * t60_s, LONGEST_RESPONSE_S)) * RATE_HZ)) / RATE_HZ
    white = dice.noise(len(times_s))
    low = scipy.signal.lfilter([0.3], [1, -0.7], white)
    high_t60_s = t60_s * dice.between(0.5, 1.0)
    tail = low * 10 ** (-3 * times_s / t60_s) + (white - low) * 10 ** (-3 * times_s / high_t60_s)
    tail *= np.minimum(times_s / dice.between(0.002, 0.02), 1) / (np.linalg.norm(tail) + 1e-9)
    reflections = round(dice.between(0, 10))
    places = dice.random.integers(10, round(0.02 * RATE_HZ), reflections)
    tail[places] += dice.between(0, 0.35) * dice.noise(reflections)
    tail *= 10 ** (-direct_db / 20) / np.linalg.norm(tail)
    tail[dice.random.integers(10)] += 1
    return tail
