"""Which device plays which part in a run, at its start and as the desktop changes."""

import logging
from collections.abc import Mapping, Sequence

from aecfx.errors import ParameterError
from aecfx.live import backends, catalog
from aecfx.live.device import Endpoint
from aecfx.live.plan import Plan
from aecfx.live.roles import FAR, MIC, OUTPUT, REFERENCE, SPEAKERS, kind_of

# The first may not be a copy of the second. Only the reference is meant to copy what is played.
LOOPS = [(MIC, SPEAKERS), (MIC, OUTPUT), (FAR, SPEAKERS), (FAR, OUTPUT), (REFERENCE, OUTPUT)]

log = logging.getLogger("aecfx")


def wire(plan: Plan) -> dict[str, Endpoint]:
    """Find a device for each role."""
    for known in backends.listings(plan.is_virtual):
        if all(catalog.matching(known, role, name) for role, name in plan.wanted.items()):
            break
    chosen: dict[str, Endpoint] = {}
    for role, name in plan.wanted.items():
        chosen[role] = device = catalog.choose(known, role, name)
        if name is None and plan.is_virtual and device.is_ours:  # left by a killed run
            chosen[role] = Preference(role, None, True).pick(known, chosen, True) or device
    if problem := loop_in(chosen, plan.is_virtual):
        raise ParameterError(
            f"{problem}, so aecfx would capture its own output. "
            "Choose another device; `aecfx devices` lists them."
        )
    for heard, played in (pair for pair in LOOPS if {*pair} <= {*chosen} - {MIC}):
        if chosen[heard].name == chosen[played].name:
            log.warning(
                f"{chosen[heard].name} is both the {heard} and the {played}. If it is a virtual "
                "cable, aecfx will capture its own output: use one cable for each direction."
            )
    return chosen


def loop_in(chosen: Mapping[str, Endpoint], is_virtual: bool) -> str | None:
    for role in (MIC, SPEAKERS):
        if is_virtual and role in chosen and chosen[role].is_ours:
            return f"The {role} ({chosen[role].name}) leads to aecfx's virtual devices"
    for heard, played in LOOPS:
        copy, original = chosen.get(heard), chosen.get(played)
        if copy and original and copy.is_copy and copy.root == original.root:
            return f"The {heard} ({copy.name}) is a copy of the {played} ({original.name})"
    if OUTPUT in chosen and SPEAKERS in chosen and chosen[OUTPUT].root == chosen[SPEAKERS].root:
        return f"The clean signal would go to the loudspeakers ({chosen[OUTPUT].name})"
    return None


class Preference:
    """The devices that a role has been sent to, the latest last. A named one is the only one."""

    def __init__(self, role: str, first: Endpoint | None, follows: bool) -> None:
        self.role, self.follows, self._system = role, follows, first and first.system
        self._first = first and first.name
        self._ranks, self._sent_to = {self._first: 0}, self._first

    def prefer(self, name: str) -> None:
        """It has become the default, or the system has moved the stream there."""
        self._sent_to = name
        self._put_first(name)

    def note(self, before: Sequence[Endpoint], after: Sequence[Endpoint]) -> None:
        """Follow a new default. While aecfx itself is the default, follow what is plugged in.

        PipeWire drops the news of a default if a client connects just then. Only the move shows it.
        """
        earlier = {device.name: device for device in before}
        mine = [device for device in after if device.kind == kind_of(self.role)]
        for device in mine:
            if device.default and not ((old := earlier.get(device.name)) and old.default):
                self.prefer(device.name)
        if any(one.is_ours and (one.default or one.name == self._sent_to) for one in mine):
            for device in mine:
                if device.is_pluggable and device.name not in earlier:
                    self._put_first(device.name)

    def pick(
        self, known: Sequence[Endpoint], others: Mapping[str, Endpoint], is_virtual: bool
    ) -> Endpoint | None:
        """A monitor is never followed: it would send the desktop's sound into the call."""
        usable = [
            device
            for device in known
            if device.kind == kind_of(self.role)
            and self._system in (None, device.system)
            and (device.name == self._first or (self.follows and not device.is_monitor))
            and not loop_in({**others, self.role: device}, is_virtual)
        ]
        return max(usable, key=lambda device: self._ranks.get(device.name, -1), default=None)

    def _put_first(self, name: str) -> None:
        if self.follows:
            self._ranks[name] = max(self._ranks.values()) + 1
