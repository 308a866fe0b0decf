"""What is known of a device before it is opened."""

from dataclasses import dataclass, field
from typing import Literal

Kind = Literal["input", "output"]
SERVER = "PulseAudio"


@dataclass(frozen=True)
class Device:
    """A row of `aecfx devices`."""

    number: int
    kind: Kind
    name: str
    description: str
    channels: int
    rate_hz: int
    default: bool
    system: str  # PulseAudio, or one of PortAudio's host interfaces
    _portaudio_index: int = field(repr=False)
    _fed_by: str = field(default="", repr=False)  # the device under a monitor or a filter
    _positions: tuple[str, ...] = field(default=(), repr=False)  # a server's channel map
    _is_pluggable: bool = field(default=False, repr=False)
    _is_on_pipewire: bool = field(default=False, repr=False)

    @property
    def _root(self) -> str:
        return self._fed_by or self.name
