"""The playback side alone, on a finished signal."""

from collections.abc import Iterable, Iterator, Sequence

from aecfx.core import limits
from aecfx.core.plugin import Plugin, state_bytes
from aecfx.core.processor import Audio, Setup
from aecfx.engine.faults import Fault, raise_first
from aecfx.engine.offline.block_reader import BlockReader, in_time
from aecfx.engine.sides import PlaybackSide


def rendered(
    plugins: Sequence[Plugin], far: Iterable[Audio], rate_hz: int, speakers: int
) -> Iterator[Audio]:
    """The playback side's output, not limited to full scale."""
    speakers = limits.checked_channels(speakers, "loudspeakers")
    setup = Setup(limits.checked_rate_hz(rate_hz), speakers, speakers)
    limits.check_state_bytes(state_bytes(plugins, setup))
    faults: list[Fault] = []
    side, reader = PlaybackSide(plugins, setup, setup.hop, faults), BlockReader(far, speakers)

    def step(start: int, frames: int) -> Audio:
        played = side.process(reader.read(start, frames))
        raise_first(faults)
        return played

    return in_time(step, reader, setup.hop, side.latency)
