"""Conversations as scenes, which `simulate` runs like any other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aecfx.core import limits
from aecfx.errors import AudioError
from aecfx.lab import signals
from aecfx.lab.conversations import sources
from aecfx.lab.conversations.acoustics import unit
from aecfx.lab.conversations.calls import (
    LEAD_FRAMES,
    TALKING,
    Call,
    FarEnd,
    draw_call,
    draw_far_end,
)
from aecfx.lab.conversations.dice import RATE_HZ, Dice
from aecfx.lab.conversations.imperfections import envelope
from aecfx.lab.conversations.sources import Corpus
from aecfx.lab.scene import Recording, Scene
from aecfx.lab.signals import Signal

FAR_VOICES, NEAR_VOICES, VOICE_S = (0, 1), (2, 3), 8.0
FAR_DRAWS, NEAR_DRAWS, SOUND_DRAWS = range(3)  # keep the random numbers of one seed apart
LONGEST_DELAY_S = 0.5
HIGHEST_PEAK = 0.5  # of the far end, which leaves room for what a decorrelator adds
TALK_FRAME_S, TALK_SHARE_OF_RMS = 0.05, 0.03  # a talker is present down to 30 dB under the mean
LEAST_TURN_S = 1.0  # of echo alone, and of double talk
SHORTEST_S, LONGEST_S = 4, 3600
ATTEMPTS = 200  # even at 4 s, about one draw in six will do


@dataclass(frozen=True, eq=False, kw_only=True)
class Conversation(Scene):
    """Its device is not linear, so it has no true paths, and none of a scene's conditions."""

    far_end: FarEnd
    near_corpus: Corpus
    attempt: int
    _is_linear = False

    def record(self, played: Signal | None = None) -> Recording:
        call = self._call(self.far if played is None else played)
        parts = call.mic, call.echo, call.speech, call.noise
        return Recording(*(part[None].astype(np.float32) for part in parts))

    def has_every_figure(self) -> bool:
        """A chime or a knock would be scored as a talker, so the call must have none."""
        call = self._call(self.far)
        far, near = is_talking(call.echo), is_talking(call.speech)
        shortest = min(np.sum(far & ~near), np.sum(far & near))
        return shortest >= LEAST_TURN_S * RATE_HZ and not call.other.any()

    def _call(self, played: Signal) -> Call:
        audio = np.hstack([self.far_end.audio[:, :LEAD_FRAMES], played])
        far_end = self.far_end._replace(audio=unit(audio))
        dice = Dice(self.seed, NEAR_DRAWS, self.attempt)
        return draw_call(dice, self.near_corpus, far_end, LONGEST_DELAY_S)


def conversation(
    seed: int = 0,
    seconds: float = 20.0,
    far_speech: Sequence[Signal] = (),
    near_speech: Sequence[Signal] = (),
) -> Conversation:
    """A random call on an imperfect device. The speech is a list of talkers, each 1-D at 16 kHz.

    Where none is given, the bundled voices talk.
    """
    seed = limits.whole_number(seed, "The seed", 0, 2**128, "Give a number of 0 or more.")
    limits.number(seconds, "A conversation's length in s", SHORTEST_S, LONGEST_S)
    for talker in (*far_speech, *near_speech):
        if np.size(talker) < RATE_HZ // 10 or not np.any(talker) or not np.isfinite(talker).all():
            raise AudioError("A talker is silent, damaged or too short. Pass a list of recordings.")
    far_corpus, near_corpus = _corpus(far_speech, FAR_VOICES), _corpus(near_speech, NEAR_VOICES)
    for attempt in range(ATTEMPTS):
        kind, audio, _ = draw_far_end(Dice(seed, FAR_DRAWS, attempt), far_corpus, seconds, TALKING)
        peak = np.abs(audio).max() or 1
        audio *= min(signals.amplitude(signals.TALKER_DBFS), HIGHEST_PEAK / peak)
        drawn = Conversation(
            audio[:, LEAD_FRAMES:],
            np.ones((1, len(audio), 1), np.float32),
            RATE_HZ,
            seed=seed,
            far_end=FarEnd(kind, audio),
            near_corpus=near_corpus,
            attempt=attempt,
        )
        if drawn.has_every_figure():
            return drawn
    raise AudioError(
        "The speech is too sparse for a conversation. Give files with more talk in them."
    )


def is_talking(part: Signal) -> np.ndarray:
    """For each frame."""
    return envelope(part, TALK_FRAME_S, RATE_HZ) > TALK_SHARE_OF_RMS


def _corpus(speech: Sequence[Signal], voices: Sequence[int]) -> Corpus:
    """No noise or music is bundled, so both are synthetic."""
    talkers = speech or [signals.speech(voice, VOICE_S) for voice in voices]
    dice, frames = Dice(SOUND_DRAWS), round(VOICE_S * RATE_HZ)
    music = unit(np.sum([sources.tones(dice)(frames) for _ in range(3)], axis=0))
    return Corpus([[unit(x.ravel()) for x in talkers]], [1], [dice.noise(frames)], [music])
