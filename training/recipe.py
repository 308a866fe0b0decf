"""One random call: who talks and what plays, on which device, and through which plugins."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import soxr

import aecfx
from aecfx.lab.imperfections import envelope
from aecfx.lab.signals import Signal, rms
from aecfx_plugins import Align, AlternatingComb, BlockNlms, Kalman, Nlms
from training import device, sources
from training.acoustics import colour, room_response, through, unit
from training.corpus import Corpus
from training.dice import RATE_HZ, Dice

LEAD_FRAMES = RATE_HZ  # made and cut off, so that a call can open on an echo
FAR_ENDS = {
    "speech": 42,
    "handover": 16,
    "agent": 18,
    "music": 8,
    "tones": 8,
    "noise": 2,
    "mixed": 6,
}
SPEAKING_LEVEL = 0.08  # of the talker's RMS: a fainter stretch is a pause


class Call(NamedTuple):
    mic: Signal
    reference: Signal  # (speakers, frames)
    near: Signal  # all of the microphone but its echo
    speech: Signal  # the talker alone
    noise: Signal  # the background alone
    is_speaking: np.ndarray  # for each frame
    rate_hz: int
    plugins: list[aecfx.Plugin]  # in front of the suppressor


def draw_call(dice: Dice, corpus: Corpus, seconds: float) -> Call:
    frames, t60_s = round(seconds * RATE_HZ) + LEAD_FRAMES, dice.log_between(0.12, 0.7)
    t60_s = dice.between(0.7, 1.4) if dice.chance(0.12) else t60_s
    kind = dice.one_of(list(FAR_ENDS), list(FAR_ENDS.values()))
    reference, plugins = _far_end(dice, corpus, kind, frames), _plugins(dice)
    # Without an aligner, the echo must come within the canceller's tail.
    longest_delay_s = plugins[0].max_delay_ms / 1000 if isinstance(plugins[0], Align) else 0.08
    played = device.started_late(dice, reference) if kind == "agent" else reference
    echo = _echo(dice, played, t60_s, min(longest_delay_s, 1.0))
    speech_gain = dice.gain(-10, 8) if dice.chance(0.6) else dice.gain(-24, 22)
    dry = _near_speech(dice, corpus, frames)
    speech = speech_gain * _placed(dice, dry, t60_s)
    other = speech_gain * _placed(dice, _other_sound(dice, corpus, frames), t60_s)
    noise = _noise(dice, corpus, frames, min(speech_gain, 2.0))
    parts = device.microphone(dice, np.stack([echo, speech, other, noise]))[:, LEAD_FRAMES:]
    parts *= dice.gain(-42, -18) / (rms(parts.sum(axis=0)) or 1.0)
    mic = _converter(dice, parts)
    reference = reference[:, LEAD_FRAMES:] * dice.gain(-36, -16)

    is_speaking = (envelope(dry, 0.03, RATE_HZ) * rms(dry) > SPEAKING_LEVEL * _spoken_rms(dry))[
        LEAD_FRAMES:
    ]
    signals = [mic, reference, parts[1:].sum(axis=0), parts[1], parts[3]]
    step = 2 if dice.chance(0.04) else 1  # a telephone's rate
    mic, reference, near, speech, noise = (
        soxr.resample(x.T, 2, 1).T if step > 1 else x for x in signals
    )
    return Call(mic, reference, near, speech, noise, is_speaking[::step], RATE_HZ // step, plugins)


def _far_end(dice: Dice, corpus: Corpus, kind: str, frames: int) -> Signal:
    tracks = _far_tracks(dice, corpus, kind, frames)
    speakers = dice.one_of(
        [1, 2, 5], {"handover": [10, 80, 10], "agent": [90, 10, 0]}.get(kind, [52, 46, 2])
    )
    far = np.zeros((speakers, frames), np.float32)
    in_a_room = dice.chance(0.45 if kind == "handover" else 0.25)
    for track in tracks:
        track = through(track, colour(dice, dice.between(0, 4)))
        for channel in far:
            seat = (
                room_response(dice, dice.between(0.15, 0.5), dice.between(-3, 15))
                if in_a_room
                else np.ones(1)
            )
            channel += dice.between(0.2, 1) * through(track, seat / np.linalg.norm(seat))
    far[np.abs(far) < 1e-5 * np.abs(far).max()] = 0  # the rounding of a fast convolution
    far = unit(far)
    if kind == "agent":
        return far
    if dice.chance(0.55):
        far += dice.gain(-65, -22) * np.stack([sources.steady_noise(dice, frames) for _ in far])
    if dice.chance(0.08):
        far += dice.gain(-30, -5) * sources.recorded_noise(dice, corpus, frames)
    if speakers > 1 and dice.chance(0.3):
        far = 30 * aecfx.Chain([AlternatingComb()]).render(far / 30, RATE_HZ)
    return far


def _far_tracks(dice: Dice, corpus: Corpus, kind: str, frames: int) -> Signal:
    """One for each source. An agent says sentences; at a handover a new talker takes over."""
    start = dice.one_of(
        [dice.frames(-1, 1), LEAD_FRAMES, dice.frames(1, 2.5), dice.frames(1, 7)], [3, 1, 3, 3]
    )
    talkers = [sources.talker(dice, corpus) for _ in range(3)]
    turn_s: tuple[float, float]
    pause_s: tuple[float, float]
    if kind == "handover":
        start, turn_s, pause_s = min(start, 2 * LEAD_FRAMES), (2.5, 9), (0, dice.one_of([0, 0.6]))
        return sources.take_turns(
            dice, frames, start, talkers, _span(dice, turn_s), _span(dice, pause_s), in_order=True
        )
    talkers = talkers[: 1 if kind == "agent" else dice.one_of([1, 2, 3])]
    sounds = {
        "music": [sources.music(dice, corpus)],
        "tones": [sources.tones(dice)],
        "noise": [lambda n: sources.recorded_noise(dice, corpus, n)],
        "mixed": [*talkers, sources.tones(dice), sources.music(dice, corpus)],
    }.get(kind, talkers)
    if kind == "agent":
        turn_s, pause_s = (1.2, 5), (0.3, 3.5)
    elif dice.chance(0.7 if kind == "music" else 0.15):
        turn_s, pause_s = (3, 16), (0, 0)
    elif dice.chance(0.5 if kind == "tones" else 0.15):
        turn_s, pause_s = (0.25, 2), (1.5, 7)
    else:
        turn_s, pause_s = (1, 8), (0, 2)
    return sources.take_turns(
        dice, frames, start, sounds, _span(dice, turn_s), _span(dice, pause_s)
    )


def _span(dice: Dice, seconds: tuple[float, float]) -> Callable[[], int]:
    return lambda: dice.frames(*seconds)


def _echo(dice: Dice, reference: Signal, t60_s: float, longest_delay_s: float) -> Signal:
    frames = reference.shape[1]
    if dice.chance(0.11):  # a headset
        return np.zeros(frames, np.float32)
    sound = device.loudspeakers(dice, reference)
    if dice.chance(0.1):  # the loudspeaker is switched on, or off
        is_on = np.arange(frames) > dice.between(0.25, 0.85) * frames
        sound = sound * (is_on if dice.chance(0.75) else ~is_on)
    echo = device.echo_of(dice, sound, t60_s, longest_delay_s)
    return echo / _spoken_rms(echo)


def _near_speech(dice: Dice, corpus: Corpus, frames: int) -> Signal:
    if dice.chance(0.1):
        return np.zeros(frames, np.float32)
    talkers = [sources.talker(dice, corpus) for _ in range(dice.one_of([1, 2], [85, 15]))]
    is_chatty = dice.chance(0.3)
    return sources.take_turns(
        dice,
        frames,
        dice.one_of(
            [dice.frames(0, 1), dice.frames(1, 3), dice.frames(2, 6), dice.frames(4, 12)],
            [1, 5, 5, 3],
        ),
        talkers,
        lambda: (
            dice.frames(0.2, 0.8) if dice.chance(0.35) else dice.frames(1, 9 if is_chatty else 4)
        ),
        lambda: dice.frames(0.2, 1.5) if is_chatty else dice.frames(1, 6),
    ).sum(axis=0)


def _other_sound(dice: Dice, corpus: Corpus, frames: int) -> Signal:
    """It is kept like a talker, but is none."""
    if not dice.chance(0.2):
        return np.zeros(frames, np.float32)
    sound, longest_s = dice.one_of(
        [(sources.music(dice, corpus), 12), (sources.tones(dice), 2), (sources.knocks(dice), 2)],
        [4, 1, 4],
    )
    return sources.take_turns(
        dice,
        frames,
        dice.frames(1, 8),
        [sound],
        lambda: dice.frames(0.2, longest_s),
        lambda: dice.frames(1, 8),
    )[0]


def _placed(dice: Dice, dry: Signal, t60_s: float) -> Signal:
    """In the room, with an RMS of 1 while it sounds."""
    if not dry.any():
        return dry
    response = room_response(dice, t60_s * dice.between(0.4, 1), dice.between(-5, 20))
    wet = through(dry, through(response, colour(dice, dice.between(0, 5))))
    return wet / _spoken_rms(wet)


def _noise(dice: Dice, corpus: Corpus, frames: int, wanted_gain: float) -> Signal:
    gain = (
        wanted_gain * dice.gain(-45, -12)
        if dice.chance(0.5)
        else min(dice.gain(-60, -32), wanted_gain / 5)
    )
    noise = gain * sources.steady_noise(dice, frames)
    if dice.chance(0.3):
        noise += wanted_gain * dice.gain(-35, -6) * sources.recorded_noise(dice, corpus, frames)
    elif dice.chance(0.05):
        noise += wanted_gain * dice.gain(-30, -12) * sources.babble(dice, corpus, frames)
    return noise


def _converter(dice: Dice, parts: Signal) -> Signal:
    """The sum of the parts. If it clips, the parts are scaled to full scale with it."""
    if dice.fault(0.09):
        parts *= dice.gain(-16, -1) / (rms(parts.sum(axis=0)) or 1.0)
    elif (peak := np.abs(parts.sum(axis=0)).max()) > 1:
        parts /= peak
    mic, gain = parts.sum(axis=0).clip(-1, 1), dice.gain(-25, 0) if dice.chance(0.3) else 1.0
    parts *= gain  # a later volume control, which hides that it clipped
    return gain * mic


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


def _spoken_rms(audio: Signal) -> float:
    """Pauses left out; 1 for silence."""
    powers = np.square(audio[: len(audio) // 1600 * 1600]).reshape(-1, 1600).mean(axis=1)
    return float(np.sqrt(powers[powers >= 0.01 * powers.mean()].mean())) or 1.0
