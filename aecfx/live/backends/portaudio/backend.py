"""A run on devices that PortAudio reaches. It tells of no change, so they stay as chosen."""

from collections.abc import Sequence
from typing import Self

from aecfx.live.backends.portaudio.library import com_initialised
from aecfx.live.backends.portaudio.listing import PortAudioDevice
from aecfx.live.backends.portaudio.loopback import LoopbackPort
from aecfx.live.backends.portaudio.stream import PortAudioPort
from aecfx.live.device import Endpoint
from aecfx.live.plan import Plan
from aecfx.live.port import Backend, Bell, Desktop, Port


class PortAudio(Backend):
    def __init__(self, plan: Plan, chosen: Sequence[Endpoint], bell: Bell) -> None:
        super().__init__(bell, Desktop(chosen))
        self._plan, self._com = plan, com_initialised()

    def __enter__(self) -> Self:
        self._com.__enter__()
        return self

    def __exit__(self, *raised: object) -> None:
        self._com.__exit__(None, None, None)

    def open(self, role: str, device: Endpoint, may_move: bool) -> Port:
        assert isinstance(device, PortAudioDevice)
        kind = LoopbackPort if device.is_loopback else PortAudioPort
        return kind(device, self._plan.setup_of(role), self._plan.latency_s, self.bell)
