"""Which device plays which part in a run, at its start and as the desktop changes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from aecfx.core.processor import Setup
from aecfx.errors import ParameterError
from aecfx.live import catalog, virtual
from aecfx.live.device import Device, Kind

MIC, SPEAKERS, FAR = "microphone", "loudspeakers", "far end"
REFERENCE, OUTPUT = "reference", "output"
# The first may not be a copy of the second. Only the reference is meant to copy what is played.
LOOPS = [(MIC, SPEAKERS), (MIC, OUTPUT), (FAR, SPEAKERS), (FAR, OUTPUT), (REFERENCE, OUTPUT)]


@dataclass(frozen=True)
class Plan:
    setup: Setup
    wanted: Mapping[str, int | str | None]  # a device for each role; None follows the default
    is_virtual: bool
    is_persistent: bool  # it outlives its devices, and may sleep
    latency_s: float | None
    duration_s: float | None
    folder: Path | None  # to record into


def kind_of(role: str) -> Kind:
    return "output" if role in (SPEAKERS, OUTPUT) else "input"


def wire(wanted: Mapping[str, int | str | None], is_virtual: bool) -> dict[str, Device]:
    """Find a device for each role."""
    if (served := catalog.of_server()) is None and is_virtual:
        raise ParameterError(
            "--virtual needs a PulseAudio or PipeWire sound server, and none answers. Start it "
            "(and install libpulse0), or use virtual cables with --far-device and --output-device."
        )
    known = served or []
    if not all(catalog.matching(known, kind_of(role), name) for role, name in wanted.items()):
        known = catalog.with_portaudio(served)
    chosen: dict[str, Device] = {}
    for role, name in wanted.items():
        chosen[role] = device = catalog.choose(known, kind_of(role), name, role)
        if name is None and is_virtual and device._root in virtual.OWN:  # left by a killed run
            chosen[role] = Preference(role, None, True).pick(known, chosen, is_virtual) or device
    if problem := loop_in(chosen, is_virtual):
        raise ParameterError(
            f"{problem}, so aecfx would capture its own output. "
            "Choose another device; `aecfx devices` lists them."
        )
    return chosen


def loop_in(chosen: Mapping[str, Device], is_virtual: bool) -> str | None:
    for role in (MIC, SPEAKERS):
        if is_virtual and role in chosen and chosen[role]._root in virtual.OWN:
            return f"The {role} ({chosen[role].name}) leads to aecfx's virtual devices"
    for heard, played in LOOPS:
        if heard in chosen and played in chosen and chosen[heard]._fed_by == chosen[played]._root:
            copy, original = chosen[heard].name, chosen[played].name
            return f"The {heard} ({copy}) is a copy of the {played} ({original})"
    if OUTPUT in chosen and SPEAKERS in chosen and chosen[OUTPUT]._root == chosen[SPEAKERS]._root:
        return f"The clean signal would go to the loudspeakers ({chosen[OUTPUT].name})"
    return None


class Preference:
    """The devices that a role has been sent to, the latest last. A named one is the only one."""

    def __init__(self, role: str, name: str | None, follows: bool) -> None:
        self.role, self.follows, self._first = role, follows, name
        self._ranks = {name: 0}

    def prefer(self, name: str) -> None:
        if self.follows:
            self._ranks[name] = max(self._ranks.values()) + 1

    def note(self, before: Sequence[Device], after: Sequence[Device]) -> None:
        """Follow a new default. While aecfx itself is the default, follow what is plugged in."""
        earlier = {device.name: device for device in before}
        mine = [device for device in after if device.kind == kind_of(self.role)]
        is_ours = any(device.default and device.name in virtual.OWN for device in mine)
        for device in mine:
            old = earlier.get(device.name)
            if (device.default and not (old and old.default)) or (
                is_ours and device._is_pluggable and not old
            ):
                self.prefer(device.name)

    def pick(
        self, known: Sequence[Device], others: Mapping[str, Device], is_virtual: bool
    ) -> Device | None:
        """A monitor is never followed: it would send the desktop's sound into the call."""
        usable = [
            device
            for device in known
            if device.kind == kind_of(self.role)
            and (device.name == self._first or (self.follows and ".monitor" not in device.name))
            and not loop_in({**others, self.role: device}, is_virtual)
        ]
        return max(usable, key=lambda device: self._ranks.get(device.name, -1), default=None)
