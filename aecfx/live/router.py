"""Keeps each part of a run on a device: it opens, follows, sleeps, and waits for what has gone."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from queue import SimpleQueue

from aecfx.errors import RunError
from aecfx.live.device import Endpoint
from aecfx.live.plan import Plan
from aecfx.live.port import Backend, Desktop, Port
from aecfx.live.roles import FAR, MIC, OUTPUT, SPEAKERS
from aecfx.live.wiring import Preference

TICK_S, ASLEEP_TICK_S = 0.1, 0.5
# Counted in ticks, not by the clock, so that a pause of this process is not blamed on a device.
QUIET_TICKS, GONE_TICKS, DEAD_TICKS = 5, 20, 100  # until it is said; until a run ends, either way
MIC_LINGER_TICKS, PLAYBACK_LINGER_TICKS = 3, 20  # applications close and open again at once


class Router:
    """Only the audio thread calls it, and none of it waits for the system."""

    def __init__(self, plan: Plan, chosen: Mapping[str, Endpoint], backend: Backend) -> None:
        self._plan, self._devices, self._backend = plan, dict(chosen), backend
        self.bell, self.desktop, self.may_sleep = backend.bell, backend.desktop, plan.is_persistent
        self.ports: dict[str, Port] = {}
        self.notices: SimpleQueue[str] = SimpleQueue()  # a blocked terminal must not stop the audio
        self._preferences = {
            role: Preference(role, one, plan.wanted[role] is None) for role, one in chosen.items()
        }
        self._roles = [*chosen, *[FAR, OUTPUT] * plan.is_virtual]
        self._quiet_ticks, self._linger_ticks = Counter[str](), Counter[str]()
        self._failed: dict[str, str] = {}  # the device that is left alone until the next tick
        self._listed: Sequence[Endpoint] = []
        self._next_tick_s = 0.0

    @property
    def patience_s(self) -> float:
        """Until the next `update`. While it sleeps, the backend's news rings the bell."""
        return TICK_S if self._linger_ticks or self.desktop.outage else ASLEEP_TICK_S

    def is_down(self, role: str) -> bool:
        return self._quiet_ticks[role] >= QUIET_TICKS

    def acoustic_devices(self) -> tuple[str, ...]:
        """The names of those that the echo passes through."""
        return tuple(one.name for role, one in self._devices.items() if role not in (FAR, OUTPUT))

    def described_devices(self) -> dict[str, str]:
        return {role: one.description or one.name for role, one in self._devices.items()}

    def missing_devices(self) -> list[str]:
        return [role for role in self._devices if self.is_down(role)]

    @property
    def is_asleep(self) -> bool:
        """Whether the microphone is closed, because nobody records."""
        return not self._linger_ticks[MIC]

    def input_xruns(self) -> int:
        return sum([port.xruns for port in self.ports.values() if port.device.kind == "input"])

    def update(self, now_s: float) -> None:
        if not (is_tick := now_s >= self._next_tick_s) and not self.bell.has_news:
            return
        self.bell.has_news = False
        if (desktop := self._backend.desktop) is not self.desktop:
            self._note(desktop)
        if is_tick:
            self._next_tick_s, self._failed = now_s + TICK_S, {}
            self._linger_ticks -= Counter(self._roles)
        if desktop.is_recorded or not self.may_sleep:
            self._linger_ticks |= dict.fromkeys(self._awake_roles(), MIC_LINGER_TICKS)
        if desktop.is_played:
            self._linger_ticks |= dict.fromkeys((FAR, SPEAKERS), PLAYBACK_LINGER_TICKS)
        for role in self._roles:
            self._route(role)
            if is_tick:
                self._check(role)

    def close(self) -> None:
        for port in self.ports.values():
            port.close()

    def _awake_roles(self) -> Iterable[str]:
        """New streams start one by one, so on waking the microphone's go first."""
        mic = self.ports.get(MIC)
        has_woken = self._linger_ticks[SPEAKERS] or self.is_down(MIC) or (mic and mic.has_flowed)
        return self._roles if has_woken or not self.may_sleep else (MIC, OUTPUT)

    def _note(self, desktop: Desktop) -> None:
        if self._listed and desktop.outage != self.desktop.outage:
            gone, back = f"{desktop.outage} has gone.", f"{self.desktop.outage} is back."
            self.notices.put(gone if desktop.outage else back)
        if not desktop.outage:
            for preference in self._preferences.values():
                preference.note(self._listed, desktop.devices)
            self._listed = desktop.devices
        self.desktop = desktop

    def _route(self, role: str) -> None:
        port, preference = self.ports.get(role), self._preferences.get(role)
        if port and port.moved_to and preference:
            preference.prefer(port.moved_to)
        device = self._wanted(role) if self._linger_ticks[role] else None
        if port and not port.stays_on(device):
            self._failed[role] = "" if port.is_ready else port.device.name
            self.ports.pop(role).close()
        if device and role not in self.ports and device.name != self._failed.get(role):
            self._open(role, device, bool(preference and preference.follows))
        if device and preference:
            if device.name != self._devices[role].name:
                self.notices.put(f"Now using {device.name} as the {role}.")
            self._devices[role] = device

    def _wanted(self, role: str) -> Endpoint | None:
        if preference := self._preferences.get(role):
            return preference.pick(self.desktop.devices, self._devices, self._plan.is_virtual)
        return self.desktop.virtual.get(role)

    def _open(self, role: str, device: Endpoint, may_move: bool) -> None:
        try:
            if port := self._backend.open(role, device, may_move):
                self.ports[role] = port
        except RunError:
            if not self._plan.is_persistent:
                raise
            self._failed[role] = device.name

    def _check(self, role: str) -> None:
        port, was_down = self.ports.get(role), self.is_down(role)
        is_fine = not self._linger_ticks[role] or bool(port and port.has_flowed)
        self._quiet_ticks[role] = ticks = 0 if is_fine else self._quiet_ticks[role] + 1
        if port:
            port.has_flowed = False
        if role not in self._devices:  # a virtual one fails only in an outage
            return
        what = f"{role} ({self._devices[role].name})"
        cause = self._backend.SILENT_CAUSE if port else self._backend.GONE_CAUSE
        if ticks >= (DEAD_TICKS if port else GONE_TICKS) and not self._plan.is_persistent:
            raise RunError(f"Lost the {what}: {cause}. Start again when `aecfx devices` lists it.")
        if ticks == QUIET_TICKS:
            self.notices.put(f"Waiting for the {what}: {cause}.")
        elif was_down and is_fine and port:
            self.notices.put(f"Audio flows again through the {what}.")
