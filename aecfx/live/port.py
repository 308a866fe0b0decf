"""The one interface that the audio loop has to devices, whichever library reaches them."""

from math import inf
from threading import Event

from aecfx.core.processor import Audio
from aecfx.live.device import Device


class Port:
    """One direction of one device, at the session's rate. No method waits."""

    is_clocked = True  # the device takes audio at its own pace, so an output needs a buffer

    def __init__(self, device: Device) -> None:
        self.device, self.xruns = device, 0
        self.is_ready = self.is_lost = self.has_flowed = False
        self.asked_s = inf  # when an output last asked for audio, if that did not ring the bell
        self.rings_for_room = False
        self.moved_to: str | None = None  # by a sound server; no audio passes until that is settled

    def stays_on(self, device: Device | None) -> bool:
        """Whether it can go on as the port of `device`. If so, any move to there is settled."""
        if device is None or self.is_lost or device.name != (self.moved_to or self.device.name):
            return False
        if device._positions != self.device._positions:
            return False
        self.device, self.moved_to = device, None
        return True

    def read(self) -> Audio | None:
        """The next piece that has arrived."""
        raise NotImplementedError

    def write(self, audio: Audio) -> None:
        raise NotImplementedError

    def queued_frames(self) -> int:
        """Written, less taken. A dry device takes silence, and skips what comes too late."""
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError


class Bell:
    """What the audio thread waits on. Any thread may ring it."""

    def __init__(self) -> None:
        self.has_news, self.has_audio = True, False  # news is of devices
        self._rung = Event()

    def ring(self, with_news: bool = False) -> None:
        self.has_news |= with_news
        self._rung.set()

    def wait(self, timeout_s: float) -> None:
        self._rung.wait(timeout_s)
        self._rung.clear()

    def close(self) -> None:
        pass
