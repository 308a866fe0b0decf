"""Time-domain audio inside kernels: a ring buffer of the recent past, copies, and a downmix."""

import numpy as np
from numpy.typing import NDArray

from aecfx import Audio
from aecfx_plugins._simd.jit import inline, lean_kernel, view
from aecfx_plugins._simd.struct import Struct

Samples = NDArray[np.float32]  # one channel
LONGEST_READ_HOPS = 2

NEXT_CHANNEL_GAIN = 0.7  # over the channel before, so that two in opposite phase do not cancel


class SampleRing(Struct):
    """A ring buffer that holds the recent past of a signal.

    Its first frames are repeated behind its last, so that a short stretch is always one slice.
    """

    def __init__(self, channels: int, hop: int, least_frames: int) -> None:
        self.capacity = max(-(-least_frames // hop), LONGEST_READ_HOPS) * hop
        self.samples = np.zeros((channels, self.capacity + LONGEST_READ_HOPS * hop), np.float32)
        self.written = 0  # frames since the last wrap


@inline
def copy(source: NDArray[np.floating], target: NDArray[np.floating]) -> None:
    """Copy an array. This is several times as fast as slice assignment, to compile and to run."""
    for index in range(len(source)):
        target[index] = source[index]


@inline
def clear(target: Samples) -> None:
    for index in range(len(target)):
        target[index] = 0.0


@inline
def is_silent(samples: Samples) -> bool:
    for index in range(len(samples)):  # noqa: SIM110 (numba has no generators here)
        if samples[index] != 0:
            return False
    return True


@lean_kernel
def push(ring: SampleRing, hop: Audio) -> None:
    at = ring.written
    for channel in range(len(hop)):
        copy(hop[channel], ring.samples[channel, at:])
        if at + ring.capacity < ring.samples.shape[1]:
            copy(hop[channel], ring.samples[channel, at + ring.capacity :])
    ring.written = (at + hop.shape[1]) % ring.capacity


@view
def recent(ring: SampleRing, channel: int, frames: int, ago: int) -> Samples:
    """Return the `frames` frames that ended `ago` frames before the newest did."""
    start = (ring.written - ago - frames) % ring.capacity
    return ring.samples[channel, start : start + frames]


def history(ring: SampleRing, frames: int, ago: int = 0) -> Audio:
    """As `recent`, for Python: return a copy of any length, silent before what the ring holds."""
    past = np.zeros((len(ring.samples), frames), np.float32)
    held = max(min(frames, ring.capacity - ago), 0)
    start = (ring.written - ago - held) % ring.capacity
    before_wrap = min(held, ring.capacity - start)
    past[:, frames - held :][:, :before_wrap] = ring.samples[:, start : start + before_wrap]
    past[:, frames - held + before_wrap :] = ring.samples[:, : held - before_wrap]
    return past


def overwrite(ring: SampleRing, past: Audio) -> None:
    """Replace all `capacity` frames. It is called from Python."""
    ring.samples[:, : ring.capacity] = past
    ring.samples[:, ring.capacity :] = past[:, : ring.samples.shape[1] - ring.capacity]
    ring.written = 0


@inline
def mix_down(audio: Audio, mix: Samples) -> None:
    """Mix the channels into one, for estimators that need to know only what played, and when."""
    clear(mix)
    for channel in range(len(audio)):
        mix_in(audio[channel], channel, mix)


@inline
def mix_in(samples: Samples, channel: int, mix: Samples) -> None:
    gain = np.float32(NEXT_CHANNEL_GAIN**channel)
    for n in range(len(samples)):
        mix[n] += gain * samples[n]
