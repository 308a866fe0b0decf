"""Keeps each part of a run on a device: it opens, follows, sleeps, and waits for what has gone."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from queue import SimpleQueue

from aecfx.errors import RunError
from aecfx.live import virtual
from aecfx.live.device import SERVER, Device
from aecfx.live.libpulse import Connection
from aecfx.live.port import Bell, Port
from aecfx.live.portaudio import PortAudioPort
from aecfx.live.pulse_port import PipePort, PulsePort
from aecfx.live.server import Desktop, ServerWatch
from aecfx.live.wiring import FAR, MIC, OUTPUT, SPEAKERS, Plan, Preference, wire

TICK_S, ASLEEP_TICK_S = 0.1, 0.5
# Counted in ticks, not by the clock, so that a pause of this process is not blamed on a device.
QUIET_TICKS, GONE_TICKS, DEAD_TICKS = 5, 20, 100  # until it is said; until a run ends, either way
MIC_LINGER_TICKS, PLAYBACK_LINGER_TICKS = 3, 20  # applications close and open again at once
NOWHERE = Desktop([])


class Router:
    """Only the audio thread calls it, and none of it waits for the server."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._devices = plan, wire(plan.wanted, plan.is_virtual)
        self._unserved = [device for device in self._devices.values() if device.system != SERVER]
        self.is_served = plan.is_virtual or len(self._unserved) < len(self._devices)
        self.is_on_pipewire = any(device._is_on_pipewire for device in self._devices.values())
        self.bell = Connection() if self.is_served else Bell()
        self.watch = ServerWatch(plan.setup if plan.is_virtual else None, self.bell)
        self.ports: dict[str, Port] = {}
        self.notices: SimpleQueue[str] = SimpleQueue()  # a blocked terminal must not stop the audio
        self.may_sleep, self.desktop = plan.is_persistent, NOWHERE
        self._preferences = {
            role: Preference(role, one.name, plan.wanted[role] is None and one.system == SERVER)
            for role, one in self._devices.items()
        }
        if plan.is_virtual:
            for role, name in {FAR: f"{virtual.SPEAKER}.monitor", OUTPUT: virtual.FEED}.items():
                self._preferences[role] = Preference(role, name, follows=False)
        self._quiet_ticks, self._linger_ticks = Counter[str](), Counter[str]()
        self._failed: dict[str, str] = {}  # the device that is left alone until the next tick
        self._listed: list[Device] = []
        self._next_tick_s = 0.0

    @property
    def patience_s(self) -> float:
        """Until the next `update`. While it sleeps, the server's news rings the bell."""
        return TICK_S if self._linger_ticks or self.desktop is NOWHERE else ASLEEP_TICK_S

    def is_down(self, role: str) -> bool:
        return self._quiet_ticks[role] >= QUIET_TICKS

    def input_xruns(self) -> int:
        return sum([port.xruns for port in self.ports.values() if port.device.kind == "input"])

    def update(self, now_s: float) -> None:
        if not (is_tick := now_s >= self._next_tick_s) and not self.bell.has_news:
            return
        self.bell.has_news = False
        if (desktop := self.watch.desktop or NOWHERE) is not self.desktop:
            self._note(desktop)
        if is_tick:
            self._next_tick_s, self._failed = now_s + TICK_S, {}
            self._linger_ticks -= Counter(self._preferences.keys())
        if desktop.is_recorded or not self.may_sleep:
            self._linger_ticks |= dict.fromkeys(self._awake_roles(), MIC_LINGER_TICKS)
        if desktop.is_played:
            self._linger_ticks |= dict.fromkeys((FAR, SPEAKERS), PLAYBACK_LINGER_TICKS)
        for role in self._preferences:
            self._route(role)
            if is_tick:
                self._check(role)

    def close(self) -> None:
        for port in self.ports.values():
            port.close()
        self.bell.close()

    def _awake_roles(self) -> Iterable[str]:
        """A server links new streams one by one, so on waking the microphone's go first."""
        mic = self.ports.get(MIC)
        has_woken = self._linger_ticks[SPEAKERS] or self.is_down(MIC) or (mic and mic.has_flowed)
        return self._preferences if has_woken or not self.may_sleep else (MIC, OUTPUT)

    def _note(self, desktop: Desktop) -> None:
        if self._listed and NOWHERE in (self.desktop, desktop):
            self.notices.put(f"The sound server {'has gone' if desktop is NOWHERE else 'is back'}.")
        for preference in self._preferences.values():
            preference.note(self._listed, desktop.devices)
        self.desktop, self._listed = desktop, desktop.devices or self._listed

    def _route(self, role: str) -> None:
        port, preference = self.ports.get(role), self._preferences[role]
        if port and port.moved_to:
            preference.prefer(port.moved_to)
        known, device = [*self.desktop.devices, *self._unserved], None
        if self._linger_ticks[role]:
            device = preference.pick(known, self._devices, self._plan.is_virtual)
            if role == OUTPUT and self.desktop.pipe:
                device = next((one for one in known if one.name == virtual.MICROPHONE), None)
        if port and not port.stays_on(device):
            self._failed[role] = "" if port.is_ready else port.device.name
            self.ports.pop(role).close()
        if device and role not in self.ports and device.name != self._failed.get(role):
            self._open(role, device)
        if device and role in self._devices:
            if device.name != self._devices[role].name:
                self.notices.put(f"Now using {device.name} as the {role}.")
            self._devices[role] = device

    def _open(self, role: str, device: Device) -> None:
        setup, bell = self._plan.setup, self.bell
        setup = setup if role in (MIC, OUTPUT) else replace(setup, channels=setup.speakers)
        if device.system != SERVER:
            try:
                self.ports[role] = PortAudioPort(device, setup, self._plan.latency_s, bell)
            except RunError:
                if not self._plan.is_persistent:
                    raise
                self._failed[role] = device.name
        elif role == OUTPUT and self.desktop.pipe:
            try:
                self.ports[role] = PipePort(device, self.desktop.pipe)
            except FileNotFoundError:  # the server has removed it since the last look
                self._failed[role] = device.name
        elif isinstance(bell, Connection) and (context := bell.context()):
            may_move = self._preferences[role].follows
            self.ports[role] = PulsePort(device, setup, role, may_move, context, bell)

    def _check(self, role: str) -> None:
        port, was_down = self.ports.get(role), self.is_down(role)
        is_fine = not self._linger_ticks[role] or bool(port and port.has_flowed)
        self._quiet_ticks[role] = ticks = 0 if is_fine else self._quiet_ticks[role] + 1
        if port:
            port.has_flowed = False
        if role not in self._devices:  # a virtual one fails only with the server
            return
        what = f"{role} ({self._devices[role].name})"
        cause = "the device was removed, or the sound server went away"
        cause = "the device is suspended, or the sound server stalls" if port else cause
        if ticks >= (DEAD_TICKS if port else GONE_TICKS) and not self._plan.is_persistent:
            raise RunError(f"Lost the {what}: {cause}. Start again when `aecfx devices` lists it.")
        if ticks == QUIET_TICKS:
            self.notices.put(f"Waiting for the {what}: {cause}.")
        elif was_down and is_fine and port:
            self.notices.put(f"Audio flows again through the {what}.")
