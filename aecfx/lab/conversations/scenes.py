"""Conversations as scenes, which `simulate` runs like any other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aecfx.lab import signals
from aecfx.lab.conversations import sources
from aecfx.lab.conversations.acoustics import unit
from aecfx.lab.conversations.calls import LEAD_FRAMES, TALKING, FarEnd, draw_call, draw_far_end
from aecfx.lab.conversations.dice import RATE_HZ, Dice
from aecfx.lab.conversations.sources import Corpus
from aecfx.lab.scene import Recording, Scene
from aecfx.lab.signals import Signal

FAR_VOICES, NEAR_VOICES, VOICE_S = (0, 1), (2, 3), 8.0
FAR_DRAWS, NEAR_DRAWS, SOUND_DRAWS = range(3)  # keep the random numbers of one seed apart
LONGEST_DELAY_S = 0.5
HIGHEST_PEAK = 0.5  # of the far end, which leaves room for what a decorrelator adds


@dataclass(frozen=True, eq=False, kw_only=True)
class Conversation(Scene):
    """Its device is not linear, so it has no true paths, and none of a scene's conditions."""

    far_end: FarEnd
    near_corpus: Corpus
    _is_linear = False

    def record(self, played: Signal | None = None) -> Recording:
        lead = self.far_end.audio[:, :LEAD_FRAMES]
        audio = np.hstack([lead, self.far if played is None else played])
        far_end = self.far_end._replace(audio=unit(audio))
        call = draw_call(Dice(self.seed, NEAR_DRAWS), self.near_corpus, far_end, LONGEST_DELAY_S)
        parts = call.mic, call.echo, call.speech + call.other, call.noise
        return Recording(*(part[None].astype(np.float32) for part in parts))


def conversation(
    seed: int, seconds: float, far_speech: Sequence[Signal] = (), near_speech: Sequence[Signal] = ()
) -> Conversation:
    """The speech is at 16 kHz. Where none is given, the bundled voices talk."""
    corpus = _corpus(far_speech, FAR_VOICES)
    kind, audio = draw_far_end(Dice(seed, FAR_DRAWS), corpus, seconds, TALKING)
    audio *= min(signals.amplitude(signals.TALKER_DBFS), HIGHEST_PEAK / (np.abs(audio).max() or 1))
    return Conversation(
        audio[:, LEAD_FRAMES:],
        np.ones((1, len(audio), 1), np.float32),
        RATE_HZ,
        seed=seed,
        far_end=FarEnd(kind, audio),
        near_corpus=_corpus(near_speech, NEAR_VOICES),
    )


def _corpus(speech: Sequence[Signal], voices: Sequence[int]) -> Corpus:
    """No noise or music is bundled, so both are synthetic."""
    talkers = speech or [signals.speech(voice, VOICE_S) for voice in voices]
    dice, frames = Dice(SOUND_DRAWS), round(VOICE_S * RATE_HZ)
    music = unit(np.sum([sources.tones(dice)(frames) for _ in range(3)], axis=0))
    return Corpus([[unit(x.ravel()) for x in talkers]], [1], [dice.noise(frames)], [music])
