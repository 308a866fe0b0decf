"""Short classical cancellers, and scenes that they can model."""

import numpy as np
import pytest

from aecfx import lab
from aecfx_plugins import BlockNlms, FastRls, MixedBand, Nlms, Projection

TAIL_MS = 20
CANCELLERS = [
    *(kind(tail_ms=TAIL_MS) for kind in (Nlms, Projection, BlockNlms, FastRls)),
    MixedBand(low_tail_ms=TAIL_MS, high_tail_ms=TAIL_MS),
]
every_canceller = pytest.mark.parametrize("canceller", CANCELLERS, ids=lambda plugin: plugin.name)


def room(speakers=2, mics=1, rate=16_000, seed=0):
    return lab.synthetic_room(speakers, mics, rate, t60_s=0.01, taps=rate // 70, seed=seed)


def noises(seconds, speakers=2, rate=16_000):
    return np.stack([lab.white_noise(seconds, rate, seed=seed) for seed in range(speakers)])
