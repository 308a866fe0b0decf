"""The playback side alone, on a finished signal."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from aecfx import limits
from aecfx.engine.sides import PlaybackSide
from aecfx.offline.tape import Tape, in_time, raise_faults
from aecfx.processor import Audio, Setup

if TYPE_CHECKING:
    from aecfx.chain import Chain


def rendered(chain: "Chain", far: Iterable[Audio], rate_hz: int, speakers: int) -> Iterator[Audio]:
    """The playback side's output, not limited to full scale."""
    speakers = limits.checked_channels(speakers, "loudspeakers")
    setup = Setup(limits.checked_rate_hz(rate_hz), speakers, speakers)
    limits.check_state_bytes(sum(plugin.state_bytes(setup) for plugin in chain.playback))
    faults: list[str] = []
    side, tape = PlaybackSide(chain.playback, setup, setup.hop, faults), Tape(far, speakers)

    def step(start: int, frames: int) -> Audio:
        played = side.process(tape.read(start, frames))
        raise_faults(faults)
        return played

    return in_time(step, tape, setup.hop, side.latency)
