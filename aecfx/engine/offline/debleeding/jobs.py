"""The pieces of the work, each whole enough to send to another process."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from aecfx.core.plugin import Plugin
from aecfx.core.processor import Audio
from aecfx.engine.offline.alignment import LEAST_DELAY_S
from aecfx.engine.offline.audit import Spans, spans_of
from aecfx.engine.offline.audit.judging import Judge
from aecfx.engine.offline.audit.readings import Readings
from aecfx.engine.offline.block_reader import Recording, SideBySide
from aecfx.engine.offline.cleaning import Cleaning
from aecfx.engine.offline.debleeding.bleed import Bleed, BleedMeter
from aecfx.engine.offline.debleeding.voices import Moved, Voice
from aecfx.engine.offline.delay_map import DelayMap, Kind, Stretch
from aecfx.engine.offline.mapping.sketch import RATE_HZ
from aecfx.engine.offline.survey import Survey, survey

Progress = Callable[[float], None]  # gets the share of a job that is done
Sink = Callable[[Iterable[Audio]], Any]


class Job(Protocol):
    def run(self, on_progress: Progress) -> Any: ...


@dataclass(frozen=True)
class Mapping:
    voice: Voice
    other: Voice
    offset_s: float  # the most by which they may have started apart
    around_s: float = 0.0

    def run(self, on_progress: Progress) -> Survey:
        mic, reference = (one.mono(RATE_HZ).blocks for one in (self.voice, self.other))
        return survey(mic, reference, RATE_HZ, offset_s=self.offset_s, around_s=self.around_s)


class Cleaned(NamedTuple):
    delivered: Any  # by the sink
    readings: Readings
    bleeds: list[Bleed | None]
    speech_lost_s: Spans


@dataclass(frozen=True)
class Removal:
    """One track without the others, each of which is laid out by its own map."""

    plugins: Sequence[Plugin]
    voice: Voice
    duration_s: float
    others: Sequence[tuple[Voice, DelayMap]]
    sink: Sink

    def run(self, on_progress: Progress) -> Cleaned:
        cleaning, rate_hz = self._cleaning(), self.voice.rate_hz
        meter = BleedMeter(rate_hz, cleaning.alignment.delay_frames, len(self.others))

        def blocks() -> Iterator[Audio]:
            frames = 0
            for block in cleaning.warmed():
                meter.add(block)
                frames += block.clean.shape[1]
                on_progress(min(frames / rate_hz / self.duration_s, 1))
                yield block.clean

        delivered, readings = self.sink(blocks()), meter.readings()
        lost_s: Spans = []
        if self.others and readings.mic.any():
            judge = Judge(readings, np.ones(len(readings.mic), bool))
            lost_s = spans_of(np.append(0, readings.end_s), judge.lost_speech())
        return Cleaned(delivered, readings, meter.bleeds(), lost_s)

    def _cleaning(self) -> Cleaning:
        rate_hz, stretches = self.voice.rate_hz, [Stretch(0, self.duration_s, Kind.NO_ECHO)]
        moved = [
            Recording(Moved(other.mono(rate_hz), rate_hz, _sooner(delay_map)), 1)
            for other, delay_map in self.others
        ]
        if self.others:
            first_s = min(one.of_kind(Kind.ECHO)[0].start_s for _, one in self.others)
            stretches = [
                Stretch(0, first_s, Kind.NO_ECHO, LEAST_DELAY_S),
                Stretch(first_s, self.duration_s, Kind.ECHO, LEAST_DELAY_S),
            ]
        reference = Recording(SideBySide(moved), max(len(moved), 1))
        return Cleaning(
            self.plugins, self.voice.recording, reference, rate_hz, DelayMap(tuple(stretches))
        )


def _sooner(delay_map: DelayMap) -> DelayMap:
    """So that each voice comes just before its bleed."""
    stretches = (one._replace(lag_s=one.lag_s - LEAST_DELAY_S) for one in delay_map.stretches)
    return replace(delay_map, stretches=tuple(stretches))
