"""Branches at work side by side, each delayed to the latency of the slowest."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, Protocol

import numpy as np

from aecfx.core.arrays import checked
from aecfx.core.plugin import Canceller, CapturePlugin, Plugin, any_aligns, walk
from aecfx.core.processor import (
    ANY_SIZE,
    Audio,
    Capture,
    CaptureProcessor,
    Commit,
    Processor,
    Setup,
)
from aecfx.core.room import Room
from aecfx.dsp.buffers import Delay
from aecfx.engine.faults import Fault
from aecfx.engine.rooms import without_paths
from aecfx.engine.series import Series
from aecfx.engine.switching.scope import OF_THE_REFERENCE, Scope

Split = Callable[[Audio], list[Audio]]
Join = Callable[[list[Audio]], Audio]
Branches = Sequence[Sequence[Plugin]]
KINDS = CapturePlugin, Canceller


class Router(Protocol):
    """How audio goes into the branches and comes out of them. Each call gives fresh state."""

    split_latency: int
    join_latency: int

    def split(self, channels: int) -> Split: ...

    def join(self, channels: int) -> Join: ...

    def around(self, channels: int, branch_latency: int) -> tuple[Split, Join]:
        """For the signal, which must come through empty branches unchanged."""

    def prepare_change(self, other: Any) -> Commit | None:
        """To route as another of its kind does, if that can be done in place."""

    def joined_paths(self, paths: list[Audio]) -> Audio:
        """One estimate of the echo paths from those of the branches, all of one shape."""


def delayed(channels: int, frames: int) -> Callable[[Audio], Audio]:
    return Delay(channels, frames) if frames else lambda audio: audio


def _kinds_in(branches: Branches) -> list[tuple[bool, ...]]:
    return [
        (
            any_aligns(branch),
            *(any(isinstance(one, kind) for one in walk(branch)) for kind in KINDS),
        )
        for branch in branches
    ]


class _Parallel:
    hop: int | None

    def __init__(
        self, branches: Branches, router: Router, setup: Setup, faults: list[Fault]
    ) -> None:
        self._setup, self._router, self._kinds = setup, router, _kinds_in(branches)
        # The engine looks for a container's stages under this name.
        self._aecfx_branches = [Series(branch, setup, faults) for branch in branches]
        slowest = max(series.latency for series in self._aecfx_branches)
        self._waits = [slowest - series.latency for series in self._aecfx_branches]
        self._delays = [delayed(setup.channels, frames) for frames in self._waits]
        self._split, self._join = router.around(setup.channels, slowest)
        self.latency = router.split_latency + slowest + router.join_latency

    def prepare_change(self, plugin: Any) -> Commit | None:
        """In place, if each branch keeps its latency and its part in the cancelling."""
        branches, own = self._completed(plugin._branches()), self._aecfx_branches
        retune = self._router.prepare_change(plugin._router(self._setup))
        if retune is None or _kinds_in(branches) != self._kinds:
            return None
        changes = [series.prepare(branch) for series, branch in zip(own, branches, strict=True)]
        needs_hops = any(not one.runner.takes_any_size for c in changes for one in c.switches)
        if [c.latency for c in changes] != [s.latency for s in own] or (self.hop and needs_hops):
            return None

        def commit() -> None:
            retune()
            for change in changes:
                change.commit()

        return commit

    def _completed(self, branches: Branches) -> Branches:
        return branches

    def _joined(self, records: list[Capture]) -> Audio:
        return self._join([wait(r.signal) for wait, r in zip(self._delays, records, strict=True)])


class EffectParallel(_Parallel, Processor):
    """Branches that hold only effects."""

    def __init__(
        self, branches: Branches, router: Router, setup: Setup, faults: list[Fault]
    ) -> None:
        super().__init__(branches, router, setup, faults)
        if all(x.runner.takes_any_size for one in self._aecfx_branches for x in one.switches):
            self.hop = ANY_SIZE

    def process(self, audio: Audio) -> Audio:
        audio = checked(audio, self._setup.channels, None if self.hop else self._setup.hop)
        records = [Capture(part, part) for part in self._split(audio)]
        for series, record in zip(self._aecfx_branches, records, strict=True):
            series.process(record)
        return self._joined(records)


class CaptureParallel(_Parallel, CaptureProcessor):
    """Branches that see the reference. Their echo estimates are joined as their signals are."""

    def __init__(
        self, branches: Branches, router: Router, setup: Setup, faults: list[Fault]
    ) -> None:
        super().__init__(self._completed(branches), router, setup, faults)
        self._split_reference = router.split(setup.speakers)
        self._split_echo, self._join_echo = (
            router.split(setup.channels),
            router.join(setup.channels),
        )
        self._echo_delays = [delayed(setup.channels, frames) for frames in self._waits]
        self._cancels = any(isinstance(p, Canceller) for branch in branches for p in walk(branch))
        self._scopes = [_Scope(branch) for branch in branches]

    def process(self, capture: Capture) -> None:
        records = self._records(capture)
        for scope, series, record in zip(self._scopes, self._aecfx_branches, records, strict=True):
            scope.run(series, record, filtered=self._router.split_latency > 0)
        capture.signal, capture.residual_power = self._joined(records), None
        if self._cancels:
            silence = np.zeros_like(capture.signal)
            echoes = [silence if record.echo is None else record.echo for record in records]
            waited = [wait(echo) for wait, echo in zip(self._echo_delays, echoes, strict=True)]
            capture.echo = self._join_echo(waited)
            capture.findings.cancelled = capture.signal, capture.echo

    def _completed(self, branches: Branches) -> Branches:
        return [[*branch, End()] for branch in branches]

    def _records(self, capture: Capture) -> list[Capture]:
        records, setup = [copy(capture) for _ in self._aecfx_branches], self._setup
        signals = self._split(checked(capture.signal, setup.channels, setup.hop, "signal"))
        references = self._split_reference(
            checked(capture.reference, setup.speakers, setup.hop, "reference")
        )
        for record, signal, reference in zip(records, signals, references, strict=True):
            record.signal, record.reference = signal, reference
            if self._router.split_latency:
                record.residual_power = None
        if capture.echo is not None:
            for record, echo in zip(records, self._split_echo(capture.echo), strict=True):
                record.echo = echo
        return records

    def start_from(self, room: Room) -> Room:
        for series in self._aecfx_branches:
            series.start_from(room)
        return without_paths(room) if self._cancels else room

    def echo_paths(self) -> Audio | None:
        found = [
            s.echo_paths(series)
            for s, series in zip(self._scopes, self._aecfx_branches, strict=True)
        ]
        known = [paths for paths in found if paths is not None]
        if not known:
            return None
        padded = np.zeros((len(found), *max(paths.shape for paths in known)), np.float32)
        for target, paths in zip(padded, found, strict=True):
            if paths is not None:
                target[..., : paths.shape[-1]] = paths
        return self._router.joined_paths(list(padded))


class End(CapturePlugin):
    """Closes a branch. A series keeps the echo in step only for a later stage that may read it."""

    name = "end of a branch"

    def open(self, setup: Setup) -> CaptureProcessor:
        return _Idle()


class _Idle(CaptureProcessor):
    def process(self, capture: Capture) -> None:
        pass


class _Scope:
    """Keeps to one branch the findings that describe its own reference and its own canceller."""

    def __init__(self, branch: Sequence[Plugin]) -> None:
        self._scope = Scope(["cancelled", *OF_THE_REFERENCE * any_aligns(branch)])

    def run(self, series: Series, record: Capture, *, filtered: bool) -> None:
        shared = record.findings
        past_reference = shared.past_reference
        if filtered:
            shared.past_reference = None  # it is the past of the whole band
        self._scope.swap(shared)
        series.process(record)
        self._scope.swap(shared)
        shared.past_reference = past_reference

    def echo_paths(self, series: Series) -> Audio | None:
        paths, held_frames = series.echo_paths(), round(self._scope.own.reference_delay_frames)
        return None if paths is None else np.pad(paths, ((0, 0), (0, 0), (held_frames, 0)))
