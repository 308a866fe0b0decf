"""A random device: from the reference to its echo, and from the room's sounds to the microphone."""

import numpy as np
import scipy

from aecfx.lab.conversations import imperfections as faults
from aecfx.lab.conversations.acoustics import colour, room_response, through
from aecfx.lab.conversations.dice import RATE_HZ, Dice
from aecfx.lab.conversations.distortions import distorted
from aecfx.lab.signals import Signal

PAUSE_LEVEL = 0.002  # of the RMS: no gap within a sentence is as quiet
LATE_STARTS = 64  # a fixed number of draws, so that the rest of a call does not depend on its sound


def loudspeakers(dice: Dice, played: Signal) -> Signal:
    """All that comes after the reference is taken, and before the room."""
    if dice.fault(0.1):
        played = (
            faults.through_opus(played[:2], RATE_HZ, dice.between(0.85, 0.97))
            if len(played) <= 2
            else played
        )
    if dice.fault(0.15):
        played = played * dice.steps(
            played.shape[1], 10 ** (dice.random.uniform(-8, 8, 12) / 20), 1.5, 9
        )
    played = distorted(dice, played)
    if dice.chance(0.3) or dice.fault(0.6):
        played = faults.filtered(
            played, "highpass", dice.log_between(50, 900), RATE_HZ, dice.one_of([2, 4])
        )
    return played.astype(np.float32)


def started_late(dice: Dice, played: Signal) -> Signal:
    """Each sentence by a time of its own, as from a player that stops between them."""
    is_quiet = faults.envelope(played, 0.02, RATE_HZ) < PAUSE_LEVEL
    sentence = np.cumsum(np.diff(is_quiet.astype(int), prepend=0) > 0)
    draws = dice.random.integers(dice.frames(0.02, 0.12), size=LATE_STARTS)
    late_frames = draws.take(sentence, mode="wrap").astype(float)
    return np.stack([faults.warped(channel, late_frames) for channel in played])


def echo_of(dice: Dice, sound: Signal, t60_s: float, longest_delay_s: float) -> Signal:
    """The room, with whatever moves in it: 1-D."""
    frames, direct_db = (
        sound.shape[1],
        dice.between(-12, 8) if dice.chance(0.55) else dice.between(5, 25),
    )
    tone = colour(dice, dice.one_of([2, 5, 10]))

    def from_one_place() -> Signal:
        paths = [through(room_response(dice, t60_s, direct_db), tone) for _ in sound]
        return np.sum([through(*pair) for pair in zip(sound, paths, strict=True)], axis=0)

    echo, times_s = from_one_place(), np.arange(frames, dtype=np.float32) / RATE_HZ
    if dice.fault(0.12):  # a reflection from someone who moves
        late_frames = 100 + dice.log_between(0.5, 20) * dice.wander(
            frames, dice.log_between(0.3, 3)
        )
        echo = echo + dice.gain(-28, -4) * faults.warped(from_one_place(), late_frames)
    if dice.fault(0.17):
        angle = dice.log_between(0.05, 1) * dice.wander(frames, dice.log_between(0.4, 4))
        echo = np.cos(angle) * echo + np.sin(angle) * from_one_place()
    elif dice.event(0.3, "moved"):
        done = ((times_s - dice.between(2, times_s[-1])) / dice.log_between(0.002, 0.7)).clip(0, 1)
        angle = done * min(dice.between(0.4, 2.5), np.pi / 2)
        echo = np.cos(angle) * echo + np.sin(angle) * from_one_place() * dice.gain(-6, 6)
    if dice.chance(0.03, "second"):  # another loudspeaker, with a delay of its own
        later = np.pad(from_one_place(), (round(dice.log_between(0.015, 0.28) * RATE_HZ), 0))
        echo = echo + dice.gain(-8, 8) * later[:frames]
    if dice.fault(0.2):
        share = dice.gain(-30, -8) if dice.chance(0.65) else dice.gain(-8, 15)
        echo = echo + share * faults.scrambled(echo, RATE_HZ, dice.random)
    if dice.fault(0.12):  # a multiband compressor
        spectra = faults.to_spectra(echo, RATE_HZ)
        echo = faults.from_spectra(
            spectra * _patches(dice, spectra.shape, dice.between(2, 12)), frames
        )
    if dice.fault(0.03, "cancelled"):
        echo = _cancelled(dice, echo)
    return faults.warped(echo, _delay_frames(dice, frames, longest_delay_s))


def _cancelled(dice: Dice, echo: Signal) -> Signal:
    """What the device's own canceller leaves: patches of the echo, with little of its phase."""
    left = dice.gain(-20, 6) * echo + faults.scrambled(echo, RATE_HZ, dice.random)
    left = faults.filtered(left, "highpass", dice.log_between(100, 2000), RATE_HZ, 4)
    spectra = faults.to_spectra(through(left, colour(dice, dice.between(3, 14))), RATE_HZ)
    sizes = np.abs(spectra) / (np.abs(spectra).mean(axis=0) + 1e-20)
    opening = _patches(dice, spectra.shape, dice.between(4, 16)) * sizes ** dice.between(0, 1)
    opening *= _patches(dice, spectra.shape, dice.between(0, 20))[:, :1]  # all bands at once
    gain = np.minimum(opening * dice.gain(-20, 6), 1) + dice.gain(-60, -25)
    return faults.from_spectra(spectra * gain, len(echo))


def _delay_frames(dice: Dice, frames: int, longest_s: float) -> Signal:
    usual_s = (
        dice.log_between(0.001, min(0.3, longest_s))
        if dice.chance(0.8) and dice.topic != "late"
        else dice.between(0, min(dice.one_of([0.35, 1]), longest_s))
    )
    delay = np.full(frames, float(round(usual_s * RATE_HZ)))
    if dice.event(0.2, "jumps") and longest_s > 0.1:  # lost buffers, or a new route
        most_s = dice.one_of([0.04, 0.04, 0.2])
        jumps = np.rint(dice.random.uniform(-most_s, most_s, 6) * RATE_HZ)
        delay += dice.steps(frames, np.cumsum([0, *jumps]), 2, 4 if dice.topic else 12) + round(
            most_s * RATE_HZ
        )
    if dice.fault(0.15):
        delay += 60 + np.arange(frames) * dice.between(-2e-4, 2e-4)
    if dice.fault(0.08):  # a device that is carried about
        delay += 40 + dice.log_between(0.5, 15) * dice.wander(frames, dice.between(0.5, 3))
    if dice.chance(0.015):  # two tracks that were not started quite together
        return np.full(frames, -float(dice.frames(0, 0.005)))
    return np.maximum(delay, 0)


def microphone(dice: Dice, parts: Signal) -> Signal:
    """Whatever it does to the sum of echo, speech, other sound and noise, it does to each part."""
    frames, more = parts.shape[1], 0.35 * (dice.topic == "cancelled")  # such a device does more
    if dice.fault(0.2) or dice.chance(more):
        parts = _own_suppressor(dice, parts)
    if dice.fault(0.17):
        seconds = dice.log_between(0.08, 1)
        gain = faults.compressor_gain(
            parts.sum(axis=0),
            RATE_HZ,
            dice.between(-16, 0),
            dice.between(0.3, 0.9),
            seconds / dice.one_of([1, 10]),
            seconds,
        )
        parts = parts * gain
    if dice.chance(0.3):
        parts = faults.filtered(parts, "highpass", dice.between(40, 250), RATE_HZ)
    if dice.chance(0.25):
        cutoff_hz = dice.one_of([dice.between(3400, 7000), dice.between(7000, 7800)])
        parts = faults.filtered(parts, "lowpass", cutoff_hz, RATE_HZ, order=10)
    if dice.fault(0.06) or dice.chance(more):  # a noise gate
        level = faults.envelope(parts.sum(axis=0), dice.log_between(0.005, 0.05), RATE_HZ)
        parts = parts * np.minimum(level / dice.gain(-35, -12), 1) ** dice.between(0.5, 3)
    if dice.chance(0.05):  # it fades in
        parts = parts * np.minimum(np.arange(frames) / dice.frames(1.02, 1.5), 1) ** 60
    if dice.fault(0.03):
        start = dice.random.integers(frames) * dice.chance(0.5)
        parts[:, start : start + dice.frames(0.05, 1.5)] = 0  # muted
    return parts.astype(np.float32)


def _own_suppressor(dice: Dice, parts: Signal) -> Signal:
    """Many devices lower noise, and some echo, before anything else hears them."""
    spectra = faults.to_spectra(parts, RATE_HZ)
    powers = scipy.ndimage.uniform_filter1d(np.abs(spectra) ** 2, 3, axis=2)
    unwanted = powers[-1].mean(axis=0) * dice.gain(0, 16) ** 2 + np.zeros_like(powers[0])
    if dice.chance(0.4):
        unwanted += powers[0] * (dice.gain(-10, 0) * _patches(dice, powers[0].shape, 8)) ** 2
    wiener = (1 - unwanted / (powers.sum(axis=0) + 1e-20)).clip(dice.gain(-45, -10), 1)
    smoothing = dice.between(0, 0.6)
    gain = scipy.signal.lfilter([1 - smoothing], [1, -smoothing], wiener, axis=0).astype(np.float32)
    return faults.from_spectra(spectra * gain, parts.shape[1])


def _patches(dice: Dice, shape: tuple[int, ...], spread_db: float) -> Signal:
    """Random gains over frames and bins, each of which holds for a patch."""
    size = dice.between(3, 20), dice.between(8, 60)
    coarse = dice.noise(int(shape[0] / size[0]) + 2, int(shape[1] / size[1]) + 2)
    return 10 ** (
        spread_db / 20 * scipy.ndimage.zoom(coarse, size, order=1)[: shape[0], : shape[1]]
    )
