"""RNNoise (Valin, 2018)."""

from ctypes import POINTER, c_float
from typing import ClassVar
from weakref import finalize

import numpy as np
from pydantic import Field

from aecfx import Audio, Effect, Processor, Setup
from aecfx.dsp import Delay
from aecfx_plugins.peers.libraries import FULL_SCALE, imported

LATENCY_FRAMES = 960  # as measured: one frame of overlap, and one of look-ahead


class RnNoise(Effect):
    """RNNoise, a network that lowers noise, for behind a canceller. It needs the peers extra."""

    name: ClassVar[str] = "rnnoise"
    interface: ClassVar[int] = 3
    rates_hz: ClassVar[tuple[int, ...]] = (48_000,)

    noise_reduction_db: float = Field(
        12.0, ge=0, le=100, description="The most that it takes away: so much input is mixed in."
    )

    def open(self, setup: Setup) -> Processor:
        return _Processor(setup.channels, 10 ** (-self.noise_reduction_db / 20))


class _Processor(Processor):
    latency = LATENCY_FRAMES

    def __init__(self, channels: int, dry_share: float) -> None:
        self._library = imported("pyrnnoise.rnnoise", "pyrnnoise", "rnnoise").lib
        self._states = [self._library.rnnoise_create(None) for _ in range(channels)]
        for state in self._states:
            finalize(self, self._library.rnnoise_destroy, state)
        self._dry, self._dry_share = Delay(channels, LATENCY_FRAMES), np.float32(dry_share)

    def process(self, audio: Audio) -> Audio:
        wet = audio * np.float32(FULL_SCALE)
        for state, channel in zip(self._states, wet, strict=True):
            samples = channel.ctypes.data_as(POINTER(c_float))
            self._library.rnnoise_process_frame(state, samples, samples)
        return wet * ((1 - self._dry_share) / FULL_SCALE) + self._dry_share * self._dry(audio)
