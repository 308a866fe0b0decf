"""A look-ahead peak limiter that leaves audio under its ceiling untouched."""

import numpy as np
from numpy.typing import NDArray

from aecfx import Audio
from aecfx.dsp import checked
from aecfx_plugins._simd.jit import lean_kernel

CEILING = 0.99  # just under full scale, so that rounding to integers does not clip either
LOOK_AHEAD_MS = 1.0  # the gain falls over this time: smooth, at little latency
HOLD_MS = 20.0  # a period of the lowest pitch, so that the gain does not follow the waveform
RELEASE_PER_S = 4.0  # the gain climbs back at 35 dB a second


class Limiter:
    """Turns all channels down together, so the stereo image stays. Takes blocks of any size."""

    def __init__(self, channels: int, rate_hz: int) -> None:
        self.latency = round(LOOK_AHEAD_MS * rate_hz / 1000)
        self._hold_frames = self.latency + round(HOLD_MS * rate_hz / 1000)
        self._release = RELEASE_PER_S / rate_hz
        self._waiting = np.zeros((channels, self.latency), np.float32)
        self._state = np.array([1.0, 1.0, 0.0, 0.0, 0.0])  # as `_limit` unpacks it

    def __call__(self, audio: Audio) -> Audio:
        audio = checked(audio, len(self._waiting))
        limited = np.empty(audio.shape, np.float32)
        _limit(audio, self._waiting, self._state, self._hold_frames, self._release, limited)
        return limited


@lean_kernel
def _limit(
    audio: Audio,
    waiting: Audio,
    state: NDArray[np.float64],
    hold_frames: int,
    release: float,
    limited: Audio,
) -> None:
    """`waiting` is a ring, whose oldest frame is at `place`. The gain falls by `fall` a frame."""
    (channels, ahead), frames = waiting.shape, audio.shape[1]
    gain, target, fall, held, place = state[0], state[1], state[2], state[3], int(state[4])
    for frame in range(frames):
        peak = 0.0
        for channel in range(channels):
            peak = max(peak, abs(audio[channel, frame]))
        if peak > CEILING:
            # Fall fast enough to be down by the time this peak comes out.
            fall = max(fall, (gain - CEILING / peak) / ahead)
            target = min(target, CEILING / peak)
            if peak * gain > CEILING * (1 - release * hold_frames):
                held = hold_frames
        if gain > target:
            gain = max(gain - fall, target)
        elif held > 0:
            held, fall = held - 1, 0.0
        else:
            gain = target = min(gain * (1 + release), 1.0)
        for channel in range(channels):
            limited[channel, frame] = gain * waiting[channel, place]
            waiting[channel, place] = audio[channel, frame]
        place = place + 1 if place + 1 < ahead else 0
    state[0], state[1], state[2], state[3], state[4] = gain, target, fall, held, place
