"""The level and the cost of each stage of a stream."""

from dataclasses import dataclass
from math import exp, log10

from aecfx.core.processor import Audio
from aecfx.core.stage import is_bypassed, label_of
from aecfx.engine.containers.parallel import End
from aecfx.engine.sanitising import energy_of
from aecfx.engine.series import Series

MEMORY_S, FLOOR_DB = 0.3, -120.0


@dataclass(frozen=True, slots=True)
class Meter:
    """One stage in `Stream.meters`. A container is followed by the stages in its branches."""

    side: str  # "playback" or "capture"
    depth: int  # of containers around it
    plugin: str
    label: str | None
    bypass: bool
    latency_ms: float
    # Over the last 0.3 s. Both are None until audio has passed since the meters were first read.
    level_db: float | None  # of its output, re full scale
    load: float | None  # its processing time, as a share of the audio's


class _Gauge:
    def __init__(self, rate_hz: int, memory_s: float) -> None:
        self._memory_s = memory_s
        self._rate_hz, self._frames, self._energy, self._busy_s = rate_hz, 0.0, 0.0, 0.0

    def __call__(self, audio: Audio, busy_s: float) -> None:
        smoothing = exp(-audio.shape[1] / self._rate_hz / self._memory_s)
        self._frames = smoothing * self._frames + audio.shape[1]
        self._energy = smoothing * self._energy + energy_of(audio) / len(audio)
        self._busy_s = smoothing * self._busy_s + busy_s

    def read(self) -> tuple[float | None, float | None]:
        if not self._frames:
            return None, None
        power = self._energy / self._frames + 10 ** (FLOOR_DB / 10)
        return 10 * log10(power), self._busy_s * self._rate_hz / self._frames


def meters_of(series: Series, side: str, rate_hz: int, memory_s: float = MEMORY_S) -> list[Meter]:
    """A stage that has no gauge gets one."""
    meters = []
    for slot, switch, depth in series.slots():
        if isinstance(switch.plugin, End):
            continue
        if not isinstance(slot.tap, _Gauge):
            slot.tap = _Gauge(rate_hz, memory_s)
        plugin, latency_ms = switch.plugin, 1000 * switch.latency / rate_hz
        described = plugin.name, label_of(plugin), is_bypassed(plugin), latency_ms
        meters.append(Meter(side, depth, *described, *slot.tap.read()))
    series.rewire()
    return meters


def remove_gauges(series: Series) -> None:
    for slot, _, _ in series.slots():
        slot.tap = None
    series.rewire()
