"""Backgrounds. Recorded noise is scarce, so most kinds are synthesised. Each has an RMS of 1."""

import numpy as np
import scipy
import soxr

from aecfx.lab.conversations import imperfections as faults
from aecfx.lab.conversations.acoustics import colour, room_response, through, unit
from aecfx.lab.conversations.dice import RATE_HZ, Dice
from aecfx.lab.conversations.sources import Corpus, excerpt, talker
from aecfx.lab.signals import Signal


def steady(dice: Dice, frames: int) -> Signal:
    noise = _coloured(dice, frames)
    if dice.chance(0.2):  # mains hum, or a whine
        hz = dice.one_of([50, 60, 100, dice.log_between(100, 7000)])
        phase = 2 * np.pi * hz / RATE_HZ * np.arange(frames)
        noise += dice.gain(-20, 3) * np.sin(phase) + dice.gain(-30, -5) * np.sin(phase) ** 3
    if dice.chance(0.2):
        rumble = faults.filtered(dice.noise(frames), "lowpass", dice.log_between(40, 200), RATE_HZ)
        noise += dice.gain(-5, 12) * unit(rumble)
    return unit(noise)


def unsteady(dice: Dice, corpus: Corpus, frames: int) -> Signal:
    """A few kinds at once, in a room."""
    sounds = []
    for _ in range(dice.one_of([1, 2, 3], [4, 4, 2])):
        kind = dice.one_of([None, _gusts, _crackle, _clatter, _engine, _chirps], [7, 5, 3, 2, 2, 1])
        sound = kind(dice, frames) if kind else recorded(dice, corpus, frames)
        sounds.append(dice.gain(-10, 0) * unit(sound))
    room = room_response(dice, dice.log_between(0.05, 0.8), dice.between(-8, 20))
    return unit(through(np.sum(sounds, axis=0), room))


def recorded(dice: Dice, corpus: Corpus, frames: int) -> Signal:
    pace = dice.log_between(0.5, 2)
    sound = excerpt(dice, dice.one_of(corpus.noise), round(frames / pace) + 8)
    return unit(through(soxr.resample(sound, 1, pace, "LQ")[:frames], colour(dice, 5)))


def babble(dice: Dice, corpus: Corpus, frames: int) -> Signal:
    return unit(np.sum([talker(dice, corpus)(frames) for _ in range(10)], axis=0))


def _coloured(dice: Dice, frames: int) -> Signal:
    pole = dice.one_of([0, 0.5, 0.8, 0.9, 0.95, 0.99])
    noise = scipy.signal.lfilter([1], [1, -pole], dice.noise(frames)).astype(np.float32)
    return unit(through(noise, colour(dice, dice.between(0, 7))))


def _swell(dice: Dice, frames: int, most_db: float) -> Signal:
    return 10 ** (dice.between(0, most_db) / 20 * dice.wander(frames, dice.log_between(0.3, 4)))


def _gusts(dice: Dice, frames: int) -> Signal:
    """Wind, surf or traffic: each colour swells by itself."""
    return np.sum([_coloured(dice, frames) * _swell(dice, frames, 7) for _ in range(2)], axis=0)


def _struck(dice: Dice, strikes: Signal) -> Signal:
    decay_frames = dice.log_between(0.0003, 0.03) * RATE_HZ
    ringing = dice.noise(round(5 * decay_frames))
    ringing *= np.exp(-np.arange(len(ringing)) / decay_frames)
    return unit(through(through(strikes.astype(np.float32), ringing), colour(dice, 8)))


def _crackle(dice: Dice, frames: int) -> Signal:
    """Fire, rain or keys: random strikes, of which a few are far louder."""
    sounds = []
    for _ in range(3):
        is_struck = dice.random.random(frames) < dice.log_between(0.7, 150) / RATE_HZ
        sounds.append(
            _struck(dice, is_struck * np.exp(dice.between(0.3, 1.3) * dice.noise(frames)))
        )
    return np.sum(sounds, axis=0) + dice.gain(-15, 10) * _coloured(dice, frames)


def _clatter(dice: Dice, frames: int) -> Signal:
    """Wheels or a machine: a pattern that repeats."""
    period = round(dice.log_between(0.06, 2) * RATE_HZ)
    pattern = np.zeros(period)
    pattern[dice.random.integers(period, size=4)] = dice.random.random(4) ** 2
    strikes = np.resize(pattern, frames)
    pulsing = faults.envelope(strikes, dice.log_between(0.01, 0.15), RATE_HZ)
    hiss = _coloured(dice, frames) * (pulsing + dice.between(0, 2))
    return _struck(dice, strikes) * dice.gain(-15, 3) + unit(hiss)


def _engine(dice: Dice, frames: int) -> Signal:
    hz = dice.log_between(15, 140) * _swell(dice, frames, 0.5)
    firings = np.diff(np.floor(np.cumsum(hz / RATE_HZ, dtype=float)), prepend=0)
    tone = faults.filtered(_struck(dice, firings), "lowpass", dice.log_between(150, 3000), RATE_HZ)
    return (unit(tone) + dice.gain(-15, 5) * _coloured(dice, frames)) * _swell(dice, frames, 4)


def _chirps(dice: Dice, frames: int) -> Signal:
    """Birds, brakes or hinges."""
    sweep = dice.between(0, 0.2) * dice.wander(frames, dice.log_between(0.02, 1))
    hz = (dice.log_between(1200, 6000) * np.exp(sweep)).clip(0, 7800)
    gate = (dice.wander(frames, dice.log_between(0.05, 1)) - dice.between(0, 1)).clip(0)
    return gate * np.sin(2 * np.pi * np.cumsum(hz / RATE_HZ, dtype=float))
