"""A run with some or all of its devices on the server."""

from collections.abc import Callable
from dataclasses import replace
from threading import Event
from typing import Self

from aecfx.live.backends.pulse.connection import Connection
from aecfx.live.backends.pulse.pipe import PipePort
from aecfx.live.backends.pulse.pipewire import PipeWirePort
from aecfx.live.backends.pulse.server import ServedDevice, ServerWatch
from aecfx.live.backends.pulse.stream import PulsePort
from aecfx.live.device import Endpoint
from aecfx.live.plan import Plan
from aecfx.live.port import Backend, Bell, Desktop, Port
from aecfx.live.roles import OUTPUT

NO_SERVER = Desktop([], outage="The sound server")


class Pulse(Backend):
    GONE_CAUSE = f"{Backend.GONE_CAUSE}, or the sound server went away"
    SILENT_CAUSE = f"{Backend.SILENT_CAUSE}, or the sound server stalls"

    def __init__(self, plan: Plan, others: Callable[[Bell], Backend]) -> None:
        """`others` makes the backend for the devices that the server does not have."""
        self._plan, self._connection = plan, Connection()
        super().__init__(self._connection, NO_SERVER)
        self._others = others(self.bell)
        self._publish(None)

    def __enter__(self) -> Self:
        self._others.__enter__()
        return self

    def __exit__(self, *raised: object) -> None:
        self._connection.close()
        self._others.__exit__(*raised)

    def watch(self, ended: Event) -> None:
        ServerWatch(self._plan.setup if self._plan.is_virtual else None, self._publish).run(ended)

    def open(self, role: str, device: Endpoint, may_move: bool) -> Port | None:
        if not isinstance(device, ServedDevice):
            return self._others.open(role, device, may_move)
        if role == OUTPUT and device.pipe:
            try:
                return PipePort(device, device.pipe)
            except FileNotFoundError:  # the server has removed it since the last look
                return None
        if not self._connection.context():
            return None
        arguments = device, self._plan.setup_of(role), role, may_move, self._connection
        if device.is_on_pipewire:
            return PipeWirePort(*arguments, is_in_a_settled_call=self._is_in_a_settled_call)
        return PulsePort(*arguments)

    def _is_in_a_settled_call(self) -> bool:
        return self._plan.is_virtual and self.has_settled

    def _publish(self, served: Desktop | None) -> None:
        served = served or NO_SERVER
        self.desktop = replace(served, devices=[*served.devices, *self._others.desktop.devices])
        self.bell.ring(with_news=True)
