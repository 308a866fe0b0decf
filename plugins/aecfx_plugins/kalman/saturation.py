"""The curve of an overdriven loudspeaker: x + Σ aⱼ·φⱼ(x), where each φⱼ bends at its own level."""

from typing import NamedTuple

import numpy as np

from aecfx.dsp.jit import inline
from aecfx.dsp.lanes import WIDTH, Lanes, Rows, load, sqrt, store
from aecfx.dsp.scalars import Scalars

KNEES = (0.1, 0.3, 0.9)  # as shares of the reference's peak


class Curve(NamedTuple):
    depths: Rows  # aⱼ
    now: Scalars


def new_curve() -> Curve:
    return Curve(np.zeros(len(KNEES), np.float32), Scalars(peak=1e-6, in_use=False))


@inline
def term(curve: Curve, index: int, x: Lanes) -> Lanes:
    """φⱼ: what a soft limiter takes from x."""
    over_knee = x * (1 / (KNEES[index] * curve.now.peak))
    return x / sqrt(1 + over_knee * over_knee) - x


@inline
def bend(curve: Curve, frame: Rows) -> None:
    if curve.now.in_use:
        for n in range(0, len(frame), WIDTH):
            x = bent = load(frame, n)
            for index in range(len(KNEES)):
                bent += curve.depths[index] * term(curve, index, x)
            store(frame, n, bent)
