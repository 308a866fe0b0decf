"""One side of a chain at work, and its replacement without a click."""

from collections.abc import Callable
from queue import SimpleQueue

from aecfx.chain import Chain
from aecfx.core.processor import Audio, Setup
from aecfx.dsp.resampling import Resampler
from aecfx.engine.rehearsal import rehearse
from aecfx.engine.sanitising import energy_of
from aecfx.engine.stream import Stream, hold_warnings
from aecfx.live.playout import crossfade

FADE_HOPS = 5
# A new canceller runs unheard until it has converged and leaves little more than the old, or 3 s.
LONGEST_LEARNING_HOPS = 300
LITTLE_MORE = 2.0  # in energy
ENERGY_KEPT = 0.9  # a hop


class HotSwap:
    """Runs `stream`. One that is offered runs beside it until it is ready, and is faded in."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.offers: SimpleQueue[Stream] = SimpleQueue()
        self._next: Stream | None = None
        self._hops_run = self._hops_faded = 0
        self._excess_energy = 0.0

    def process(self, step: Callable[[Stream], Audio]) -> Audio:
        """`step` takes one hop through the stream that it is given."""
        while not self._hops_faded and not self.offers.empty():
            self._next, self._hops_run, self._excess_energy = self.offers.get(), 0, 0.0
        old = step(self.stream)
        if self._next is None:
            return old
        new = step(self._next)
        self._hops_run += 1
        self._excess_energy *= ENERGY_KEPT
        self._excess_energy += energy_of(new) - LITTLE_MORE * energy_of(old)
        if not self._hops_faded and not self._ready(self._next, old.shape[1]):
            return old
        self._hops_faded += 1
        part = (self._hops_faded - 1) / FADE_HOPS, self._hops_faded / FADE_HOPS
        if self._hops_faded == FADE_HOPS:
            self.stream, self._next, self._hops_faded = self._next, None, 0
        return crossfade(old, new, *part)

    def _ready(self, new: Stream, hop: int) -> bool:
        # Twice its latency: by then even the ringing of its own start has come out.
        if (self._hops_run - FADE_HOPS) * hop < 2 * (new.playback_latency + new.capture_latency):
            return False
        learned = new.stats.converged and self._excess_energy <= 0
        return learned or not self.stream.stats.converged or self._hops_run > LONGEST_LEARNING_HOPS


def opened(chain: Chain, setup: Setup) -> Stream:
    stream = chain.stream(
        setup.rate_hz, speakers=setup.speakers, mics=setup.channels, block=setup.hop
    )
    hold_warnings(stream)  # the reference is the loop's own, and a terminal may block
    return stream


def warm_up(chain: Chain, setup: Setup) -> None:
    Resampler(1, 2, 1)  # compiles the kernel that outputs are steered with
    rehearse(chain.stream(setup.rate_hz, speakers=setup.speakers, mics=setup.channels))
