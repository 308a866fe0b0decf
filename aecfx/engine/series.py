"""Plugins one after another, and the change to others while they run."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aecfx.core.plugin import CapturePlugin, Plugin, walk
from aecfx.core.processor import Audio, Capture, CaptureProcessor, Commit, Setup
from aecfx.core.room import Room
from aecfx.engine.faults import Fault
from aecfx.engine.switching.matching import has_same_values, matched
from aecfx.engine.switching.slot import Slot
from aecfx.engine.switching.switch import Switch


class Change(NamedTuple):
    """Opened and checked. Nothing has happened until `commit` is called, between two hops."""

    switches: list[Switch]
    commit: Commit

    @property
    def latency(self) -> int:
        return sum(switch.latency for switch in self.switches)


class Series(CaptureProcessor):
    """Adds up its stages' latencies, and keeps the reference and the echo in step with them."""

    def __init__(self, plugins: Sequence[Plugin], setup: Setup, faults: list[Fault]) -> None:
        self.block: int | None = None  # of which it is given multiples, if not hops
        self._setup, self._faults = setup, faults
        self._slots = [Slot(setup, Switch(plugin, setup, faults)) for plugin in plugins]
        self.settle()

    @property
    def switches(self) -> list[Switch]:
        return [slot.wanted for slot in self._slots if slot.wanted]

    def process(self, capture: Capture) -> None:
        for step in self._steps:
            step(capture)
        if self._is_changing:
            self._wire()

    def slots(self, depth: int = 0) -> Iterator[tuple[Slot, Switch, int]]:
        """Of its stages and of those in their branches, each with how deep it lies."""
        for slot in self._slots:
            if slot.wanted:
                yield slot, slot.wanted, depth
                for branch in getattr(slot.wanted.runner.processor, "_aecfx_branches", ()):
                    yield from branch.slots(depth + 1)

    def settle(self) -> None:
        """Skip every fade."""
        for slot in self._slots:
            slot.settle()
        self._wire()

    def rewire(self) -> None:
        """After a change to any slot's tap."""
        for slot in self._slots:
            for branch in getattr(
                slot.wanted and slot.wanted.runner.processor, "_aecfx_branches", ()
            ):
                branch.rewire()
        self._steps = [slot.step for slot in self._slots]

    def _wire(self) -> None:
        self._slots = [slot for slot in self._slots if slot.wanted or not slot.is_settled]
        switches = self.switches
        for index, switch in enumerate(switches):
            switch.keep_in_step(any(one.runner.needs_reference for one in switches[index + 1 :]))
        self.latency = sum(switch.latency for switch in switches)
        self._steps = [slot.step for slot in self._slots]
        self._is_changing = any(s.is_fading for s in switches) or not all(
            slot.is_settled for slot in self._slots
        )

    def prepare(self, plugins: Sequence[Plugin], room: Room | None = None) -> Change:
        """It may run beside `process`. With `room`, the stages that learn start anew from it."""
        slots = self._slots
        old = [slot.wanted for slot in slots]
        pairs = matched([switch.plugin if switch else None for switch in old], plugins)
        spare = [switch for i, j in pairs if i is not None and j is None and (switch := old[i])]
        places: list[tuple[Slot, Switch | None]] = []
        commits: list[Commit] = []
        for i, j in pairs:
            slot, switch = (Slot(self._setup), None) if i is None else (slots[i], old[i])
            if j is None:
                switch = None
            elif room and any(isinstance(one, CapturePlugin) for one in walk([plugins[j]])):
                switch = Switch(plugins[j], self._setup, self._faults)
                room = switch.start_from(room, is_urgent=True)
            else:
                switch = self._carried_on(switch or _moved(spare, plugins[j]), plugins[j], commits)
            places.append((slot, switch))
        switches = [switch for _, switch in places if switch]
        return Change(switches, partial(self._commit, places, commits))

    def _carried_on(self, old: Switch | None, plugin: Plugin, commits: list[Commit]) -> Switch:
        if old and type(old.plugin) is type(plugin):
            is_same = has_same_values(old.plugin, plugin)
            if (commit := None if is_same else old.runner.prepare_change(plugin)) or is_same:
                commits += [*filter(None, [commit]), partial(old.take, plugin)]
                return old
        new = Switch(plugin, self._setup, self._faults, self.block)
        if old and old.room:
            new.start_from(old.room)
        return new

    def _commit(self, places: list[tuple[Slot, Switch | None]], commits: list[Commit]) -> None:
        for commit in commits:
            commit()
        for slot, switch in places:
            slot.wanted = switch
        self._slots = [slot for slot, _ in places]
        self._wire()

    def echo_paths(self) -> Audio | None:
        found = (switch.runner.echo_paths() for switch in self.switches)
        return next((paths for paths in found if paths is not None), None)

    def path_covariance(self) -> NDArray[np.complex64] | None:
        cancellers = (one.runner for one in self.switches if one.runner.echo_paths() is not None)
        return next((runner.path_covariance() for runner in cancellers), None)

    def start_from(self, room: Room) -> Room:
        for switch in self.switches:
            room = switch.start_from(room)
        return room


def _moved(spare: list[Switch], plugin: Plugin) -> Switch | None:
    for switch in spare:
        if has_same_values(switch.plugin, plugin):
            spare.remove(switch)
            return switch
    return None
