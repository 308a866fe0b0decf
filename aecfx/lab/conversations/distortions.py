"""Random nonlinear systems, by family: what processing and small loudspeakers do to playback.

Each takes (channels, frames) with an RMS of 1.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from aecfx.lab.conversations import imperfections as faults
from aecfx.lab.conversations.acoustics import colour, through, unit
from aecfx.lab.conversations.dice import RATE_HZ, Dice
from aecfx.lab.signals import Signal, rms

KNOTS = np.geomspace(0.02, 40, 12)  # of a curve, over the RMS
SHAPES: list[Callable[[Signal], Signal]] = [
    np.tanh,
    np.abs,
    lambda x: np.square(x.clip(-4, 4)),
    lambda x: x - np.tanh(x),
    lambda x: (x - 1).clip(0),
    lambda x: np.sin(x.clip(-6, 6)),
    lambda x: x / (np.abs(x) + 0.1),
]


def distorted(dice: Dice, played: Signal) -> Signal:
    """Through some of the families, in any order. The level stays."""
    families = HELD_OUT_FAMILIES if dice.is_held_out else FAMILIES
    level = rms(played)
    for index in dice.random.permutation(len(families)):
        family, probability, topic = families[index]
        if dice.fault(probability, topic):
            played = level * unit(family(dice, unit(played)))
    return played


def _curve(dice: Dice, x: Signal) -> Signal:
    """No memory: a rising curve, whose slope falls off past a knee, unequally on its two sides."""
    knee, order, sides = dice.gain(0, 16), dice.log_between(0.7, 8), []
    for side_knee in (knee, knee * dice.gain(-4, 4) ** dice.chance(0.5)):
        slopes = np.exp(dice.between(0, 0.15) * dice.noise(len(KNOTS)))
        slopes /= 1 + (KNOTS / side_knee / 1.5) ** order
        sides.append(np.cumsum(slopes * np.diff(KNOTS, prepend=0)))
    return np.interp(x, np.r_[-KNOTS[::-1], KNOTS], np.r_[-sides[0][::-1], sides[1]])


def _branch(dice: Dice, x: Signal, below_hz: float) -> Signal:
    """Wiener-Hammerstein: a filter, a curve and another filter. Only what is not linear is kept."""
    drive = unit(faults.filtered(x, "lowpass", below_hz, RATE_HZ, dice.one_of([1, 2, 4])))
    bent = dice.one_of(SHAPES)(drive * dice.gain(-8, 10))
    bent = faults.filtered(bent - drive * np.mean(bent * drive), "highpass", 60, RATE_HZ)
    tone = colour(dice, dice.between(0, 8))
    return unit(np.stack([through(channel, tone) for channel in bent]))


def _branches(dice: Dice, x: Signal) -> Signal:
    count = dice.one_of([1, 2, 3])
    bent = sum(_branch(dice, x, dice.log_between(120, 7000)) for _ in range(count))
    return x + dice.gain(-34, -9) * bent / count**0.5


def _virtual_bass(dice: Dice, x: Signal) -> Signal:
    """What a small loudspeaker cannot play is replaced by its overtones."""
    hz = dice.log_between(90, 450)
    overtones = faults.filtered(_branch(dice, x, hz), "highpass", hz, RATE_HZ, 4)
    overtones = faults.filtered(overtones, "lowpass", hz * dice.between(3, 8), RATE_HZ)
    return faults.filtered(x, "highpass", hz, RATE_HZ, 4) + dice.gain(-22, -3) * unit(overtones)


def _intermodulation(dice: Dice, x: Signal) -> Signal:
    """The further out the cone is, the less force drives it."""
    travel = unit(faults.filtered(x, "lowpass", dice.log_between(100, 900), RATE_HZ))
    return x / (1 + (dice.log_between(0.04, 0.35) * (travel - dice.between(-2, 2))) ** 2)


def _multiband(dice: Dice, x: Signal) -> Signal:
    """A compressor for each band."""
    edges_hz = sorted(dice.log_between(150, 5000) for _ in range(dice.one_of([1, 2, 3])))
    lows = [0 * x, *(faults.filtered(x, "lowpass", hz, RATE_HZ) for hz in edges_hz), x]
    bands = [upper - lower for lower, upper in pairwise(lows)]
    return np.sum([_compressor(dice, band, least_slope=0) for band in bands], axis=0)


def _compressor(dice: Dice, x: Signal, least_slope: float = 0.3) -> Signal:
    attack_s, release_s = dice.log_between(0.001, 0.03), dice.log_between(0.02, 0.3)
    threshold_db, slope = dice.between(-12, 6), dice.between(least_slope, 1)
    return x * faults.compressor_gain(x, RATE_HZ, threshold_db, slope, attack_s, release_s)


def _rattle(dice: Dice, x: Signal) -> Signal:
    """Loud bass sets it off."""
    drive = faults.envelope(faults.filtered(x, "lowpass", 500, RATE_HZ), 0.005, RATE_HZ)
    rattle = through(dice.noise(x.shape[1]), colour(dice, 10)) * drive ** dice.between(1, 2.5)
    return x + unit(rattle) * dice.gain(-30, -10)


def _doppler(dice: Dice, x: Signal) -> Signal:
    """The bass moves the cone that plays the treble."""
    travel = unit(faults.filtered(x, "lowpass", dice.log_between(150, 900), RATE_HZ))
    depth_frames = dice.log_between(0.05, 1)
    return np.stack([faults.warped(*pair) for pair in zip(x, depth_frames * travel, strict=True)])


def _dead_zone(dice: Dice, x: Signal) -> Signal:
    width = dice.gain(-26, -8)
    return x - x.clip(-width, width)


def _sagging_supply(dice: Dice, x: Signal) -> Signal:
    """An amplifier whose rails give way under load."""
    rail = dice.gain(6, 16) / (1 + faults.envelope(x, dice.log_between(0.003, 0.05), RATE_HZ))
    return x.clip(-rail, rail)


# With its probability, and the topic that makes it certain.
Family = tuple[Callable[[Dice, Signal], Signal], float, str | None]
FAMILIES: list[Family] = [
    (_compressor, 0.28, "limiter"),
    (_curve, 0.28, None),
    (_branches, 0.25, None),
    (_virtual_bass, 0.07, "processed"),
    (_intermodulation, 0.12, None),
    (_multiband, 0.12, None),
    (_rattle, 0.1, None),
]
HELD_OUT_FAMILIES: list[Family] = [  # a network that is judged on these has not learned them
    (_doppler, 0.35, "processed"),
    (_dead_zone, 0.3, None),
    (_sagging_supply, 0.4, "limiter"),
]
