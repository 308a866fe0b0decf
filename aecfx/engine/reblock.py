"""Fixed hops from blocks of another size."""

from collections.abc import Callable
from math import gcd

from aecfx.core.processor import Audio
from aecfx.dsp.buffers import Fifo


class Reblocker:
    """Calls `step` with `hop` frames at a time, given blocks that are multiples of `block`."""

    def __init__(self, hop: int, block: int, inputs: int, outputs: int) -> None:
        # The most frames that can be left waiting for their hop to fill.
        self.latency = hop - gcd(hop, block)
        self._hop = hop
        self._waiting = Fifo(inputs)
        self._done = Fifo(outputs, self.latency)

    @property
    def waiting_frames(self) -> int:
        return len(self._waiting)

    def __call__(self, step: Callable[[Audio], Audio], audio: Audio) -> Audio:
        """`step` is not kept: that circle would hold a finished stream's memory."""
        self._waiting.push(audio)
        while len(self._waiting) >= self._hop:
            self._done.push(step(self._waiting.pop(self._hop)).copy())
        if left := len(self._waiting):
            self._waiting.push(self._waiting.pop(left))  # a copy: the caller may reuse `audio`
        return self._done.pop(audio.shape[1])
