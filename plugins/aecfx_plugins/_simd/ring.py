"""The recent past of a signal, inside kernels."""

import numpy as np
from numpy.typing import NDArray

from aecfx import Audio
from aecfx_plugins._simd.jit import inline, lean_kernel, view
from aecfx_plugins._simd.struct import Struct

Samples = NDArray[np.float32]  # one channel
LONGEST_READ_HOPS = 2


class Ring(Struct):
    """Its first frames are repeated behind its last, so that a short stretch is one slice."""

    def __init__(self, channels: int, hop: int, least_frames: int) -> None:
        self.capacity = max(-(-least_frames // hop), LONGEST_READ_HOPS) * hop
        self.samples = np.zeros((channels, self.capacity + LONGEST_READ_HOPS * hop), np.float32)
        self.written = 0  # frames since the last wrap


@inline
def copy(source: NDArray[np.floating], target: NDArray[np.floating]) -> None:
    """Several times as fast as numba's slice assignment, to compile and to run."""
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
def push(ring: Ring, hop: Audio) -> None:
    at = ring.written
    for channel in range(len(hop)):
        copy(hop[channel], ring.samples[channel, at:])
        if at + ring.capacity < ring.samples.shape[1]:
            copy(hop[channel], ring.samples[channel, at + ring.capacity :])
    ring.written = (at + hop.shape[1]) % ring.capacity


@view
def recent(ring: Ring, channel: int, frames: int, ago: int) -> Samples:
    """The `frames` frames that ended `ago` frames before the newest did."""
    start = (ring.written - ago - frames) % ring.capacity
    return ring.samples[channel, start : start + frames]


def history(ring: Ring, frames: int, ago: int = 0) -> Audio:
    """From Python: as `recent`, but a copy of any length, silent before what the ring holds."""
    past = np.zeros((len(ring.samples), frames), np.float32)
    held = max(min(frames, ring.capacity - ago), 0)
    start = (ring.written - ago - held) % ring.capacity
    before_wrap = min(held, ring.capacity - start)
    past[:, frames - held :][:, :before_wrap] = ring.samples[:, start : start + before_wrap]
    past[:, frames - held + before_wrap :] = ring.samples[:, : held - before_wrap]
    return past


def overwrite(ring: Ring, past: Audio) -> None:
    """From Python: replace all `capacity` frames."""
    ring.samples[:, : ring.capacity] = past
    ring.samples[:, ring.capacity :] = past[:, : ring.samples.shape[1] - ring.capacity]
    ring.written = 0
