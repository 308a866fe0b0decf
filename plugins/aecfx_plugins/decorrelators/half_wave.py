"""Benesty, Morgan, Hall and Sondhi's non-linearity."""

import numpy as np
from pydantic import Field

from aecfx import ANY_SIZE, Audio, Processor, Setup
from aecfx.dsp import Delay
from aecfx_plugins.decorrelators.base import PairwiseDecorrelator

PAIR_LAG_MS = 0.7  # between the rectified signals of successive pairs: about a formant's period


class HalfWave(PairwiseDecorrelator):
    """Adds the positive half-waves to one channel and the negative to the other (Benesty et al.).

    The output is x + alpha·(x ± |x|)/2. That raises the level by 1 + alpha/2 and adds DC; peaks
    that would pass full scale are limited. Each further pair takes |x| from 0.7 ms earlier.
    """

    name = "half-wave"

    alpha: float = Field(0.5, ge=0, le=2, description="How much of the half-wave is added.")
    gain: float = Field(
        1.0, gt=0, le=4, description="Scales the result. 1 / (1 + alpha) keeps the peak level."
    )

    def _open_channels(self, setup: Setup) -> Processor:
        return _Rectifier(self, setup)


class _Rectifier(Processor):
    hop = ANY_SIZE

    def __init__(self, plugin: HalfWave, setup: Setup) -> None:
        lag = round(PAIR_LAG_MS * setup.rate_hz / 1000)
        self._lags = [Delay(1, channel // 2 * lag) for channel in range(setup.channels)]
        self._direct = plugin.gain * (1 + plugin.alpha / 2)
        self._rectified = plugin.gain * plugin.alpha / 2

    def process(self, audio: Audio) -> Audio:
        magnitude = np.concatenate(
            [lag(abs(x)[None]) for lag, x in zip(self._lags, audio, strict=True)]
        )
        magnitude[1::2] *= -1
        return self._direct * audio + self._rectified * magnitude
