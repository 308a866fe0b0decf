"""What each stage of a series gives, as late as the last one gives it."""

from functools import partial

from aecfx.core.processor import Audio
from aecfx.dsp.buffers import Fifo
from aecfx.engine.series import Series


def _keep(queue: Fifo, audio: Audio, _busy_s: float) -> None:
    queue.push(audio.copy())


class StageOutputs:
    def __init__(self, series: Series, channels: int) -> None:
        self._queues: list[Fifo] = []
        left = series.latency
        for slot, switch, depth in series.slots():
            if depth == 0:
                left -= switch.latency
                self._queues.append(queue := Fifo(channels, left))
                slot.tap = partial(_keep, queue)
        series.rewire()

    def take(self, frames: int) -> list[Audio]:
        return [queue.pop(frames) for queue in self._queues]
