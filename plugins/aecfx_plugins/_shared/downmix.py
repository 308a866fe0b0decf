"""Several channels as one, for estimators that need only to know what was played and when."""

import numpy as np

from aecfx import Audio
from aecfx_plugins._simd import ring
from aecfx_plugins._simd.jit import inline

NEXT_CHANNEL_GAIN = 0.7  # over the channel before, so that two in opposite phase do not cancel


@inline
def mix_down(audio: Audio, mix: ring.Samples) -> None:
    ring.clear(mix)
    for channel in range(len(audio)):
        mix_in(audio[channel], channel, mix)


@inline
def mix_in(samples: ring.Samples, channel: int, mix: ring.Samples) -> None:
    gain = np.float32(NEXT_CHANNEL_GAIN**channel)
    for n in range(len(samples)):
        mix[n] += gain * samples[n]
