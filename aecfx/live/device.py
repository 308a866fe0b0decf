"""What is known of a device before it is opened."""

from dataclasses import InitVar, dataclass, fields
from typing import Literal

Kind = Literal["input", "output"]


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
    # Arguments that a released constructor took. They are not kept.
    _portaudio_index: InitVar[object] = None
    _fed_by: InitVar[object] = None
    _positions: InitVar[object] = None
    _is_pluggable: InitVar[object] = None
    _is_on_pipewire: InitVar[object] = None


@dataclass(frozen=True, kw_only=True)
class Endpoint(Device):
    """A device, with what the routing needs. Each backend adds its own facts in a subclass."""

    root: str  # equal for all devices that carry the same sound, such as an output and its monitor
    is_copy: bool = False  # of the root: a monitor, a filter, or the far end of a cable
    is_monitor: bool = False  # it gives what an output plays
    is_ours: bool = False  # it leads to one of aecfx's virtual devices
    is_pluggable: bool = False
    is_preferred: bool = True  # where the system lists one device several times
    positions: tuple[str, ...] = ()  # of its channels, if the system tells them

    def public(self) -> Device:
        return Device(*(getattr(self, field.name) for field in fields(Device)))
