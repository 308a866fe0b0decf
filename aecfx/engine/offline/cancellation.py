"""The capture side on a finished recording: evidence, a delay map, a plain stream, an audit."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from aecfx.core import limits
from aecfx.core.plugin import CapturePlugin, Plugin, any_aligns, state_bytes, walk
from aecfx.core.processor import Audio, Setup
from aecfx.engine.offline.audit import Audit, Verdict
from aecfx.engine.offline.block_reader import BlockReader, Recording
from aecfx.engine.offline.cleaning import Block, Cleaning
from aecfx.engine.offline.delay_map import DelayMap, Kind
from aecfx.engine.offline.survey import Survey, survey
from aecfx.engine.offline.unmixing import Unmixed
from aecfx.engine.stream import Engine

LEAST_ROUND_TRIP_S = 0.003  # anything nearer is what is left of the talker


class Cancellation:
    """Iterate over it, once, for the microphone's frames, aligned to the sample."""

    def __init__(
        self,
        plugins: Sequence[Plugin],
        mic: Recording,
        reference: Recording,
        rate_hz: int,
        *,
        two_pass: bool = False,
        surveyed: Survey | None = None,
        shows_stages: bool = False,
        on_open: Callable[[Engine], None] | None = None,
    ) -> None:
        check_limits(plugins, mic.channels, reference.channels, rate_hz)
        rate_hz = int(rate_hz)
        surveyed = surveyed or survey(mic.blocks, reference.blocks, rate_hz)
        self._given = Cleaning(plugins, mic, reference, rate_hz, surveyed.delay_map)
        delay_map, far_end = surveyed.delay_map, None
        if delay_map.returns_talk and not delay_map.has_echo:
            delay_map, far_end = _with_hidden_echo(self._given)
        self.survey = replace(surveyed, delay_map=delay_map)
        self._is_headset = delay_map.returns_talk and not delay_map.has_echo
        if self._is_headset:
            reference = Recording([], reference.channels)
        elif delay_map.returns_talk:
            reference = far_end or _without_talker(self._given)
        followed = delay_map.relabelled(Kind.RETURNED_TALK, Kind.NO_ECHO)  # and so is not muted
        followed = followed if any_aligns(plugins) else followed.unshifted()
        self._cleaning = Cleaning(
            plugins, mic, reference, rate_hz, followed, shows_stages=shows_stages, on_open=on_open
        )
        self._two_pass = two_pass
        self._audit = Audit(self.survey, rate_hz, self._cleaning.alignment.delay_frames)

    def __iter__(self) -> Iterator[Block]:
        for block in self._cleaning.warmed() if self._two_pass else self._cleaning:
            self._audit.add(block)
            yield block

    def far_end(self, block: Block) -> Audio:
        """What the far end said during a block. Ask for every block, or for none."""
        return self._unheard.take(block.clean.shape[1]) if self._is_headset else block.reference

    @cached_property
    def _unheard(self) -> BlockReader:
        return BlockReader(*_without_talker(self._given))

    def verdict(self) -> Verdict:
        """After the last block."""
        return self._audit.verdict()


def check_limits(plugins: Sequence[Plugin], mics: int, speakers: int, rate_hz: int) -> None:
    """Before a long recording is read."""
    setup = Setup(
        limits.checked_rate_hz(rate_hz),
        limits.checked_channels(speakers, "loudspeakers"),
        limits.checked_channels(mics, "microphones"),
    )
    limits.check_state_bytes(state_bytes(plugins, setup))


def _without_talker(given: Cleaning) -> Recording:
    """In the reference, the talker is an echo of the microphone, which the chain can remove."""
    plugins = [p for p in given.plugins if any(isinstance(x, CapturePlugin) for x in walk([p]))]
    reverse = Cleaning(
        plugins, given.reference, given.mic, given.rate_hz, given.delay_map.reversed()
    )
    return Recording(_Clean(reverse.warmed()), given.reference.channels)


def _with_hidden_echo(given: Cleaning) -> tuple[DelayMap, Recording | None]:
    """A reference that holds the whole microphone matches best there, which hides the echo."""
    known, returned = given.delay_map, given.delay_map.reversed()
    first = returned.of_kind(Kind.ECHO)[0]
    if returned.jumps or first.drift_ppm:  # so it is no plain mix
        return known, None
    rest = Unmixed(given.reference, given.mic, given.rate_hz, first.lag_s)
    again = survey(given.mic.blocks, rest, given.rate_hz).delay_map
    again = again.relabelled(Kind.LOST_REFERENCE, Kind.NO_ECHO)  # its gaps are our own
    both = replace(known, stretches=again.stretches)
    if both.has_echo and both.round_trip_s > LEAST_ROUND_TRIP_S:
        return both, Recording(rest, given.reference.channels)
    return known, None


@dataclass(frozen=True)
class _Clean:
    cleaning: Cleaning

    def __iter__(self) -> Iterator[Audio]:
        return (block.clean for block in self.cleaning)
