"""Finished recordings through the engine, in constant memory, with the latency taken out."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from aecfx import limits
from aecfx.dsp.buffers import Fifo
from aecfx.engine.sides import PlaybackSide
from aecfx.engine.stats import Stats
from aecfx.errors import PluginError
from aecfx.processor import Audio, Setup

if TYPE_CHECKING:
    from aecfx.chain import Chain


class Cancellation:
    """Iterate over it for the clean signal: the microphone's frames, aligned to the sample.

    The sources give (channels, frames) float32 blocks of any size, both at `rate_hz`.
    """

    def __init__(
        self,
        chain: "Chain",
        mic: Iterable[Audio],
        reference: Iterable[Audio],
        rate_hz: int,
        *,
        mics: int,
        speakers: int,
        two_pass: bool = False,
    ) -> None:
        self._hop = limits.checked_rate_hz(rate_hz) // 100
        self._stream = chain.stream(rate_hz, speakers=speakers, mics=mics, block=self._hop)
        self._mic, self._reference = mic, iter(reference)

    @property
    def stats(self) -> Stats:
        """As of the last block. `delay_ms` is negative if the microphone leads the reference."""
        return self._stream.stats

    def __iter__(self) -> Iterator[Audio]:
        stream = self._stream
        queue = Fifo(stream.speakers)

        def step(mic: Audio) -> Audio:
            while len(queue) < mic.shape[1] and (more := next(self._reference, None)) is not None:
                queue.push(more)
            clean = stream.cancel(mic, queue.pop(mic.shape[1]))
            _raise_faults(stream.stats.faults)
            return clean

        return _in_time(step, self._mic, stream.mics, self._hop, stream.capture_latency)


def rendered(chain: "Chain", far: Iterable[Audio], rate_hz: int, speakers: int) -> Iterator[Audio]:
    """The playback side's output, not limited to full scale."""
    speakers = limits.checked_channels(speakers, "loudspeakers")
    setup = Setup(limits.checked_rate_hz(rate_hz), speakers, speakers)
    limits.check_state_bytes(sum(plugin.state_bytes(setup) for plugin in chain.playback))
    faults: list[str] = []
    side = PlaybackSide(chain.playback, setup, setup.hop, faults)

    def step(block: Audio) -> Audio:
        played = side.process(block)
        _raise_faults(faults)
        return played

    return _in_time(step, far, speakers, setup.hop, side.latency)


def _in_time(step, blocks, channels, hop, latency):
    queue, chunk, owed = Fifo(channels), 25 * hop, 0
    blocks, ended = iter(blocks), False
    while True:
        while len(queue) < chunk and not ended:
            block = next(blocks, None)
            ended = block is None
            if not ended:
                queue.push(block)
                owed += block.shape[1]
        if ended and not owed:
            return
        done = step(queue.pop(chunk))[:, latency:][:, :owed]
        latency = max(0, latency - chunk)
        owed -= done.shape[1]
        if done.shape[1]:
            yield done


def _raise_faults(faults: Iterable[str]) -> None:
    for fault in faults:
        cause = fault.replace(" and is bypassed", "", 1)
        raise PluginError(f"{cause}. Take it out of the chain, or report this to its author.")


def joined(blocks: Iterable[Audio], channels: int) -> Audio:
    return np.concatenate([np.zeros((channels, 0), np.float32), *blocks], axis=1)
