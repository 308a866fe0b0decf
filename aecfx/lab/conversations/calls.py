"""One random call: who talks and what plays, and on which device."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from aecfx.lab.conversations import device, noises, sources
from aecfx.lab.conversations.acoustics import colour, room_response, through, unit
from aecfx.lab.conversations.dice import RATE_HZ, Dice
from aecfx.lab.conversations.imperfections import envelope, filtered
from aecfx.lab.conversations.sources import Corpus
from aecfx.lab.signals import Signal, rms

LEAD_FRAMES = RATE_HZ  # made and cut off, so that a call can open on an echo
# The kinds of far end, and how often each is drawn.
TALKING = {"speech": 42, "handover": 16, "agent": 18}
ALL_SOUNDS = {**TALKING, "music": 8, "tones": 8, "noise": 2, "mixed": 6}
# By topic: how often the talker starts before the call, at once, soon or late.
START_SHARES = {
    "": [1, 5, 5, 3],
    "headset": [2, 5, 2, 0],
    "known": [5, 3, 0, 0],
    "reply": [1, 5, 0, 0],
    "rough": [1, 5, 5, 1],
    "handover": [0, 1, 4, 7],
    "chimes": [0, 1, 2, 7],
}
SPEAKING_LEVEL = 0.08  # of the talker's RMS: a fainter stretch is a pause


class FarEnd(NamedTuple):
    kind: str
    audio: Signal  # (speakers, frames), with the lead, and an RMS of about 1
    is_heard: bool = True  # False for a headset


class Talker(NamedTuple):
    """1-D, with the lead."""

    dry: Signal
    heard: Signal  # at the microphone, with an RMS of 1 while it sounds
    gain: float  # over the echo


class Call(NamedTuple):
    """Each signal is 1-D, without the lead. The parts add up to `mic`, unless that clips."""

    mic: Signal
    echo: Signal
    speech: Signal
    other: Signal  # near-end sound that is wanted, but is no voice
    noise: Signal
    is_speaking: np.ndarray  # for each frame


def draw_far_end(dice: Dice, corpus: Corpus, seconds: float, kinds: Mapping[str, int]) -> FarEnd:
    kind = dice.one_of(list(kinds), list(kinds.values()))
    frames = round(seconds * RATE_HZ) + LEAD_FRAMES
    return played(dice, corpus, kind, _far_tracks(dice, corpus, kind, frames))


def draw_call(
    dice: Dice,
    corpus: Corpus,
    far_end: FarEnd,
    longest_delay_s: float,
    talker: Talker | None = None,
) -> Call:
    """The same dice give the same device, room and talker, whatever the far end's audio."""
    sound, frames = far_end.audio * far_end.is_heard, far_end.audio.shape[1]
    t60_s = dice.between(0.7, 1.4) if dice.chance(0.12, "hall") else dice.log_between(0.12, 0.7)
    if far_end.kind == "agent":
        sound = device.started_late(dice, sound)
    echo = _echo(dice, sound, t60_s, longest_delay_s)
    dry, heard, speech_gain = talker or seated(dice, near_speech(dice, corpus, frames), t60_s)
    speech = speech_gain * heard
    sound = other_sound(dice, corpus, frames) if dice.event(0.2, "chimes") else 0 * dry
    other = speech_gain * seated(dice, sound, t60_s).heard
    noise = _noise(dice, corpus, frames, min(speech_gain, 2.0))
    parts = device.microphone(dice, np.stack([echo, speech, other, noise]))[:, LEAD_FRAMES:]
    parts *= dice.gain(-42, -18) / (rms(parts.sum(axis=0)) or 1.0)
    mic = _converter(dice, parts)
    return Call(mic, parts[0], parts[1], parts[2], parts[3], is_speaking(dry)[LEAD_FRAMES:])


def is_speaking(dry: Signal) -> np.ndarray:
    """For each frame."""
    return envelope(dry, 0.03, RATE_HZ) * rms(dry) > SPEAKING_LEVEL * _spoken_rms(dry)


def played(dice: Dice, corpus: Corpus, kind: str, tracks: Signal) -> FarEnd:
    """Each track gets a place among the loudspeakers."""
    frames = tracks.shape[1]
    speakers = dice.one_of(
        [1, 2, 5], {"handover": [5, 85, 10], "agent": [90, 10, 0]}.get(kind, [52, 46, 2])
    )
    far = np.zeros((speakers, frames), np.float32)
    in_a_room = dice.chance(0.6 if dice.topic == "handover" else 0.25)
    pans = dice.random.uniform(0.2, 1, (len(tracks), speakers))
    if kind == "handover" and speakers == 2:  # far enough apart to be new to a canceller
        angles = dice.random.uniform(0, 0.7, len(tracks))
        angles[1::2] = np.pi / 2 - angles[1::2]
        pans = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)
    for track, pan in zip(tracks, pans, strict=True):
        track = through(track, colour(dice, dice.between(0, 4)))
        for channel, gain in zip(far, pan, strict=True):
            seat = (
                room_response(dice, dice.between(0.15, 0.5), dice.between(-3, 15))
                if in_a_room
                else np.ones(1)
            )
            channel += gain * through(track, seat / np.linalg.norm(seat))
    far[np.abs(far) < 1e-5 * np.abs(far).max()] = 0  # the rounding of a fast convolution
    far = unit(far)
    if kind == "agent" or (dice.is_quiet and dice.chance(0.7)):
        return FarEnd(kind, far)
    if dice.chance(0.55):
        far += dice.gain(-65, -22 if dice.chance(0.85) else -6) * np.stack(
            [noises.steady(dice, frames) for _ in far]
        )
    if dice.chance(0.08):
        far += dice.gain(-30, -5) * noises.unsteady(dice, corpus, frames)
    return FarEnd(kind, far)


def _far_tracks(dice: Dice, corpus: Corpus, kind: str, frames: int) -> Signal:
    """One for each source. An agent says sentences; at a handover a new talker takes over."""
    start = dice.one_of(
        [dice.frames(-1, 1), LEAD_FRAMES, dice.frames(1, 2.5), dice.frames(1, 7)], [3, 1, 3, 3]
    )
    if dice.topic == "reply":  # to a talker who has spoken first
        start = dice.frames(3, 6)
    elif dice.topic:  # the call is short
        start = min(start, dice.one_of([LEAD_FRAMES, dice.frames(1, 2)]))
    talkers = [sources.talker(dice, corpus) for _ in range(3)]
    turn_s: tuple[float, float]
    pause_s: tuple[float, float]
    if kind == "handover":
        start, turn_s, pause_s = min(start, 2 * LEAD_FRAMES), (3, 6), (0, dice.one_of([0, 0.6]))
        return sources.take_turns(
            dice, frames, start, talkers, _span(dice, turn_s), _span(dice, pause_s), in_order=True
        )
    talkers = talkers[: 1 if kind == "agent" else dice.one_of([1, 2, 3])]
    sounds = {
        "music": [sources.music(dice, corpus)],
        "tones": [sources.tones(dice)],
        "noise": [lambda n: noises.unsteady(dice, corpus, n)],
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
    layers = dice.one_of([1, 2]) if kind == "music" else 1  # two are a true stereo mix
    spans = _span(dice, turn_s), _span(dice, pause_s)
    return np.vstack(
        [sources.take_turns(dice, frames, start, sounds, *spans) for _ in range(layers)]
    )


def _span(dice: Dice, seconds: tuple[float, float]) -> Callable[[], int]:
    return lambda: dice.frames(*seconds)


def _echo(dice: Dice, reference: Signal, t60_s: float, longest_delay_s: float) -> Signal:
    frames = reference.shape[1]
    if dice.event(0.1, "headset") or not reference.any():
        return np.zeros(frames, np.float32)
    sound = device.loudspeakers(dice, reference)
    if dice.event(0.1, "switched"):  # the loudspeaker is switched on, off, or off and on
        times, at = np.arange(frames), dice.between(0.25, 0.85) * frames
        is_back = (times > at) | (times < at - dice.frames(0.5, 4))
        sound = sound * dice.one_of([times > at, times < at, is_back], [5, 1, 4])
    echo = device.echo_of(dice, sound, t60_s, longest_delay_s)
    return echo / _spoken_rms(echo)


def near_speech(dice: Dice, corpus: Corpus, frames: int) -> Signal:
    if dice.chance(0.1):
        return np.zeros(frames, np.float32)
    talkers = [sources.talker(dice, corpus) for _ in range(dice.one_of([1, 2], [85, 15]))]
    is_chatty = dice.chance(0.3)
    starts = [dice.frames(0, 1), dice.frames(1, 3), dice.frames(2, 6), dice.frames(4, 12)]
    return sources.take_turns(
        dice,
        frames,
        dice.one_of(starts, START_SHARES.get(dice.topic, [1, 2, 5, 5])),
        talkers,
        lambda: (
            dice.frames(0.2, 0.8)
            if dice.chance(0.35, "limiter")
            else dice.frames(1, 9 if is_chatty else 4)
        ),
        lambda: dice.frames(0.2, 1.5) if is_chatty else dice.frames(1, 6),
    ).sum(axis=0)


def other_sound(dice: Dice, corpus: Corpus, frames: int) -> Signal:
    """It is kept like a talker, but is none."""
    sound, longest_s = dice.one_of(
        [(sources.music(dice, corpus), 12), (sources.tones(dice), 2), (sources.knocks(dice), 2)],
        [1, 8, 1] if dice.topic == "chimes" else [4, 1, 4],
    )
    return sources.take_turns(
        dice,
        frames,
        dice.frames(1, 4 if dice.topic else 8),
        [sound],
        lambda: dice.frames(0.2, longest_s),
        lambda: dice.frames(0.5, 2 if dice.topic else 8),
    )[0]


def seated(dice: Dice, dry: Signal, t60_s: float = 0.5) -> Talker:
    gain = dice.gain(-10, 8) if dice.chance(0.6) else dice.gain(-24, 22)
    if not dry.any():
        return Talker(dry, dry, gain)
    response = room_response(dice, t60_s * dice.between(0.4, 1), dice.between(-5, 20))
    wet = through(dry, through(response, colour(dice, dice.between(0, 5))))
    return Talker(dry, wet / _spoken_rms(wet), gain)


def _noise(dice: Dice, corpus: Corpus, frames: int, wanted_gain: float) -> Signal:
    if dice.is_quiet:
        return min(dice.gain(-62, -38), wanted_gain / 10) * noises.steady(dice, frames)
    gain = (
        wanted_gain * dice.gain(-45, -12)
        if dice.chance(0.5)
        else min(dice.gain(-60, -32), wanted_gain / 5)
    )
    noise = gain * noises.steady(dice, frames)
    if dice.chance(0.3):
        noise += wanted_gain * dice.gain(-35, -6) * noises.unsteady(dice, corpus, frames)
    elif dice.chance(0.05):
        noise += wanted_gain * dice.gain(-30, -12) * noises.babble(dice, corpus, frames)
    return noise


def _converter(dice: Dice, parts: Signal) -> Signal:
    """The sum of the parts. They get whatever gain and filter it gets, but not its clipping."""
    is_overloaded = dice.fault(0.1, "overloaded")
    if is_overloaded:
        parts *= dice.gain(-20, 2) / (rms(parts.sum(axis=0)) or 1.0)
    elif (peak := np.abs(parts.sum(axis=0)).max()) > 1:
        parts /= peak
    mic, gain = parts.sum(axis=0), dice.gain(-25, 0) if dice.chance(0.3) else 1.0
    if is_overloaded and dice.chance(0.3):  # its amplifier gives way first
        mic = mic / (1 + np.abs(mic) ** (order := dice.between(2, 6))) ** (1 / order)
    mic = mic.clip(-1, dice.between(0.7, 1) if is_overloaded and dice.chance(0.3) else 1)
    if is_overloaded and dice.chance(0.6):  # a filter, which hides that it clipped
        tone = filtered(colour(dice, dice.between(0, 6)), "lowpass", 7400, RATE_HZ, order=6)
        tone /= 2 * np.linalg.norm(tone)
        mic, parts[:] = through(mic, tone), [through(part, tone) for part in parts]
    parts *= gain  # so does a later volume control
    return gain * mic


def _spoken_rms(audio: Signal) -> float:
    """Pauses left out; 1 for silence."""
    powers = np.square(audio[: len(audio) // 1600 * 1600]).reshape(-1, 1600).mean(axis=1)
    return float(np.sqrt(powers[powers >= 0.01 * powers.mean()].mean())) or 1.0
