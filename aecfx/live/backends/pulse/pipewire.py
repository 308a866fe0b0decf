"""Where PipeWire's server differs from PulseAudio."""

from collections.abc import Callable
from typing import Any

from aecfx.live.backends.pulse.stream import PulsePort
from aecfx.live.port import CUSHION_S

# Its graph adds two cycles of its own to a call through the virtual devices.
CALL_CUSHION_S = 0.01
# Catching up after a stall, it loses count of what it has taken, and then stays dry for good.
MOST_DRY_REQUESTS = 20


class PipeWirePort(PulsePort):
    def __init__(self, *arguments: Any, is_in_a_settled_call: Callable[[], bool]) -> None:
        self._is_in_a_settled_call = is_in_a_settled_call
        self._is_dry, self._dry_requests = True, 0
        super().__init__(*arguments)

    @property
    def cushion_s(self) -> float:
        return CALL_CUSHION_S if self._is_in_a_settled_call() else CUSHION_S

    def _asked(self) -> None:
        super()._asked()
        self._dry_requests += self._is_dry and self.queued_frames() > 0
        self.is_lost |= self._dry_requests > MOST_DRY_REQUESTS

    def _ran_dry(self) -> None:
        super()._ran_dry()
        self._is_dry = True

    def _started(self) -> None:
        self._is_dry, self._dry_requests = False, 0
