"""One training call: a simulated conversation, its sample rate, and the plugins that it meets."""

from typing import NamedTuple

import numpy as np
import soxr

import aecfx
from aecfx.lab.conversations.calls import ALL_SOUNDS, LEAD_FRAMES, TALKING, draw_call, draw_far_end
from aecfx.lab.conversations.dice import RATE_HZ, Dice
from aecfx.lab.conversations.sources import Corpus
from aecfx.lab.signals import Signal
from aecfx_plugins import Align, AlternatingComb, BlockNlms, Kalman, Nlms

# What is rare in a call but grave when it goes wrong, and how many of the hard calls each gets.
HARD_TOPICS = {
    "handover": 26,
    "moved": 16,
    "hall": 10,
    "late": 8,
    "headset": 6,
    "switched": 4,
    "reply": 8,
    "limiter": 12,
    "rough": 10,
}
SYNTHETIC_SHARE = 0.2  # of the hard calls have only synthetic voices, which are much alike
HEADROOM = 30  # takes an RMS of 1 to a level that plugins expect
UNALIGNED_DELAY_S = 0.08  # without an aligner, the echo must come within the canceller's tail


class Example(NamedTuple):
    mic: Signal
    reference: Signal  # (speakers, frames)
    near: Signal  # all of the microphone but its echo
    speech: Signal  # the talker alone
    noise: Signal  # the background alone
    is_speaking: np.ndarray  # for each frame
    rate_hz: int
    plugins: list[aecfx.Plugin]  # in front of the suppressor


def draw_example(dice: Dice, corpus: Corpus, seconds: float) -> Example:
    kinds = {"": ALL_SOUNDS, "handover": {"handover": 1}}.get(dice.topic, TALKING)
    if dice.topic and dice.chance(SYNTHETIC_SHARE):
        corpus = corpus._replace(speech=corpus.speech[-1:], speech_shares=[1])
    far_end, plugins = draw_far_end(dice, corpus, seconds, kinds), _plugins(dice)
    if len(far_end.audio) > 1 and dice.chance(0.3):
        comb = aecfx.Chain([AlternatingComb(back_off=False)])
        combed = comb.render(far_end.audio / HEADROOM, RATE_HZ)
        far_end = far_end._replace(audio=HEADROOM * combed)
    reach_s = plugins[0].max_delay_ms / 1000 if isinstance(plugins[0], Align) else UNALIGNED_DELAY_S
    call = draw_call(dice, corpus, far_end, min(reach_s, 1.0))
    reference = far_end.audio[:, LEAD_FRAMES:] * dice.gain(-36, -16)
    signals = [call.mic, reference, call.speech + call.other + call.noise, call.speech, call.noise]
    step = 2 if dice.chance(0.04) else 1  # a telephone's rate
    mic, reference, near, speech, noise = (
        soxr.resample(x.T, step, 1).T if step > 1 else x for x in signals
    )
    is_speaking = call.is_speaking[::step]
    return Example(mic, reference, near, speech, noise, is_speaking, RATE_HZ // step, plugins)


def _plugins(dice: Dice) -> list[aecfx.Plugin]:
    align = Align(max_delay_ms=dice.one_of([1000, 300, 3000], [90, 5, 5]))
    choices: list[list[aecfx.Plugin]] = [
        [align, Kalman()],
        [align, Kalman(tail_ms=dice.one_of([100, 300]))],
        [Kalman()],
        [align, Nlms()],
        [align, BlockNlms()],
        [Nlms()],
        [align],
    ]
    return dice.one_of(choices, [82, 5, 3, 3, 2, 4, 1])
