"""The recent past of a signal, inside kernels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aecfx.dsp.jit import inline, lean_kernel, view
from aecfx.processor import Audio

Samples = NDArray[np.float32]  # one channel


class Ring(NamedTuple):
    """Every frame is written twice, so that any stretch of the past is one contiguous slice."""

    samples: Audio  # (channels, 2 * capacity)
    written: NDArray[np.int64]  # [frames since the last wrap]


def new_ring(channels: int, hop: int, least_frames: int) -> Ring:
    capacity = -(-least_frames // hop) * hop
    return Ring(np.zeros((channels, 2 * capacity), np.float32), np.zeros(1, np.int64))


@inline
def copy(source: Samples, target: Samples) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@inline
def clear(target: Samples) -> None:
    for index in range(len(target)):
        target[index] = 0.0


@lean_kernel
def push(ring: Ring, hop: Audio) -> None:
    capacity, at = ring.samples.shape[1] // 2, ring.written[0]
    for channel in range(len(hop)):
        copy(hop[channel], ring.samples[channel, at:])
        copy(hop[channel], ring.samples[channel, at + capacity :])
    ring.written[0] = (at + hop.shape[1]) % capacity


@view
def recent(ring: Ring, channel: int, frames: int, ago: int) -> Samples:
    """The `frames` frames that ended `ago` frames before the newest did."""
    end = ring.samples.shape[1] // 2 + ring.written[0] - ago
    return ring.samples[channel, end - frames : end]


def history(ring: Ring) -> Audio:
    """From Python: a view of all that the ring holds, oldest first."""
    at = int(ring.written[0])
    return ring.samples[:, at : at + ring.samples.shape[1] // 2]


def overwrite(ring: Ring, past: Audio) -> None:
    """From Python: replace all that the ring holds."""
    ring.samples[:] = np.tile(past, 2)
    ring.written[0] = 0
