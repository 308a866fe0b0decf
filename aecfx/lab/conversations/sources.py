"""What is said and played: turns of speech, music, tones, knocks and noise."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
import soxr

from aecfx.lab.conversations.acoustics import unit
from aecfx.lab.conversations.dice import RATE_HZ, Dice
from aecfx.lab.conversations.imperfections import envelope, filtered
from aecfx.lab.signals import Signal

Turn = Callable[[int], Signal]  # gives a sound of so many frames
FADE_IN_FRAMES, FADE_OUT_FRAMES = 160, 600
LONGEST_TALKER_FRAMES = 14 * RATE_HZ
TRIES = 6  # to find a piece that is mostly speech


class Corpus(NamedTuple):
    """Recordings are 1-D, at `RATE_HZ`, with an RMS of 1."""

    speech: list[list[Signal]]  # by collection
    speech_shares: list[float]
    noise: list[Signal]
    music: list[Signal]
    solos: Sequence[Signal] = ()  # of one singer or instrument


def excerpt(dice: Dice, recording: Signal, frames: int) -> Signal:
    """It goes round if the recording is too short."""
    start = dice.random.integers(max(len(recording) - frames, 1))
    return np.resize(recording[start : start + frames], frames)


def talker(dice: Dice, corpus: Corpus) -> Turn:
    """A change of pace makes another voice of the same recording."""
    recording = dice.one_of(dice.one_of(corpus.speech, corpus.speech_shares))
    speech = excerpt(dice, recording, min(len(recording), LONGEST_TALKER_FRAMES))
    if dice.chance(0.6):
        speech = soxr.resample(speech, RATE_HZ, RATE_HZ * dice.log_between(0.85, 1.25), "LQ")
    speech = unit(speech)

    def turn(frames: int) -> Signal:
        pieces = [excerpt(dice, speech, frames) for _ in range(TRIES if dice.chance(0.8) else 1)]
        return max(pieces, key=lambda piece: np.mean(np.abs(piece[::16]) > 0.3))

    return turn


def take_turns(
    dice: Dice,
    frames: int,
    start: int,
    sounds: list[Turn],
    turn_frames: Callable[[], int],
    pause_frames: Callable[[], int],
    in_order: bool = False,
) -> Signal:
    """(sounds, frames), with silence between the turns. A negative `start` is in mid-turn."""
    lead = max(-start, 0)
    tracks, at = np.zeros((len(sounds), lead + frames), np.float32), start + lead
    who = -1
    while at < tracks.shape[1]:
        who = (who + 1) % len(sounds) if in_order else int(dice.random.integers(len(sounds)))
        piece = sounds[who](turn_frames()) * dice.gain(-3, 3)
        if dice.chance(0.8):
            piece[:FADE_IN_FRAMES] *= np.linspace(0, 1, FADE_IN_FRAMES)
        piece[-FADE_OUT_FRAMES:] *= np.linspace(1, 0, FADE_OUT_FRAMES)
        tracks[who, at : at + len(piece)] = piece[: tracks.shape[1] - at]
        at += len(piece) + pause_frames()
    return tracks[:, lead:]


def tones(dice: Dice) -> Turn:
    """Beeps, chimes or a ring tone."""
    pitches_hz = [dice.log_between(250, 2500) for _ in range(dice.one_of([1, 1, 2, 4]))]
    if dice.chance(0.5):
        pitches_hz = [100 * round(hz / 100) for hz in pitches_hz]
    partials = dice.one_of([(1.0,), (1, 2), (1, 1.5, 2), (1, 2, 3), (1, 1.26), (1, 2.76)])
    period_s, duty = dice.log_between(0.15, 1.5), dice.between(0.3, 1.0)
    decay_per_s = dice.between(2, 20) * dice.chance(0.5)

    def turn(frames: int) -> Signal:
        notes, ages_s = np.divmod(np.arange(frames) / RATE_HZ, period_s)
        phase = 2 * np.pi * np.take(pitches_hz, notes.astype(int), mode="wrap") * ages_s
        gate = (np.minimum(ages_s, duty * period_s - ages_s) / 0.005).clip(0, 1)
        sound = sum(np.sin(ratio * phase) / ratio**2 for ratio in partials)
        return unit(sound * gate * np.exp(-decay_per_s * ages_s))

    return turn


def music(dice: Dice, corpus: Corpus) -> Turn:
    piece, pace = dice.one_of(corpus.music), dice.log_between(0.6, 1.3)

    def turn(frames: int) -> Signal:
        faster = soxr.resample(excerpt(dice, piece, round(frames / pace) + 8), 1, pace, "LQ")
        return unit(scipy.signal.lfilter([1, -dice.between(0, 0.95)], [1], faster[:frames]))

    return turn


def knocks(dice: Dice) -> Turn:
    """Taps, keys and handling."""
    cutoff_hz, decay_s = dice.log_between(80, 6000), dice.log_between(0.003, 0.08)

    def turn(frames: int) -> Signal:
        strikes = (dice.random.random(frames) < dice.between(1, 8) / RATE_HZ) * dice.noise(frames)
        ringing = envelope(strikes, decay_s, RATE_HZ) * strikes.any()
        return unit(filtered(ringing * dice.noise(frames), "lowpass", cutoff_hz, RATE_HZ))

    return turn
