"""The devices that there are, and the one that an option means."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from aecfx.errors import AecfxError, MissingDependencyError, ParameterError
from aecfx.live import pulse

Kind = Literal["input", "output"]
BRIDGE = "pulse"  # the ALSA device through which PortAudio reaches the sound server
SERVER_ALIASES = {BRIDGE, "default", "pipewire"}  # they would hide where the audio really goes
SERVER = "PulseAudio"
SERVER_LISTS: dict[Kind, str] = {"input": "sources", "output": "sinks"}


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
    _fed_by: str = field(default="", repr=False)  # the output that this input is a copy of


def portaudio() -> Any:
    """The sounddevice module, which cannot be imported where the library is missing."""
    try:
        import sounddevice
    except (OSError, ImportError) as error:
        raise MissingDependencyError(
            f"Live audio needs the PortAudio library ({error}). Install the package libportaudio2 "
            "(Debian, Ubuntu) or portaudio (Fedora, Arch). Commands on files work without it."
        ) from None
    return sounddevice


def devices() -> list[Device]:
    """Every input and output: the sound server's first, then those that PortAudio finds."""
    found = list(portaudio().query_devices())
    bridge = next((entry["index"] for entry in found if entry["name"] == BRIDGE), None)
    try:
        rows = [] if bridge is None else list(_of_server(bridge))
    except AecfxError:  # no pactl, or no server
        rows = []
    rows += _of_portaudio(found, beside_server=bool(rows))
    return [Device(number, *row) for number, row in enumerate(rows)]


def choose(known: Sequence[Device], kind: Kind, wanted: int | str | None, role: str) -> Device:
    """The device with that number, that name or that part of a name; the default for None."""
    choices = [device for device in known if device.kind == kind]
    if not choices:
        raise ParameterError(f"There is no audio {kind} for the {role}. Connect one.")
    text = str(wanted).casefold()
    if wanted is None:
        matches = [device for device in choices if device.default]
        problem = f"The default {kind} does not exist"
    else:
        matches = (
            [device for device in choices if str(device.number) == text]
            if text.isdecimal()
            else [device for device in choices if text in _names(device)]
            or [device for device in choices if any(text in name for name in _names(device))]
        )
        problem = f"{wanted!r} matches {'several' if matches else 'none'} of the {kind}s"
    if len(matches) == 1:
        return matches[0]
    listing = "; ".join(_label(device) for device in matches or choices)
    raise ParameterError(f"{problem}. Choose the {role} by number or name from: {listing}.")


def _names(device: Device) -> tuple[str, str]:
    return device.name.casefold(), device.description.casefold()


def _label(device: Device) -> str:
    return f"{device.number} {device.name} ({device.description or device.system})"


def _of_server(bridge: int) -> Iterator[tuple[Any, ...]]:
    defaults = pulse.defaults()
    for kind, listing in SERVER_LISTS.items():
        entries = {entry["Name"]: entry for entry in pulse.listed(listing)}
        for name, entry in entries.items():
            if form := re.search(r"(\d+)ch (\d+)Hz", entry["Sample Specification"]):
                facts = entry["Description"], int(form[1]), int(form[2]), name == defaults[kind]
                yield kind, name, *facts, SERVER, bridge, _origin(entry, entries)


def _origin(entry: pulse.Entry, entries: dict[str, pulse.Entry]) -> str:
    """The sink behind a monitor, or behind any filters that are stacked on a monitor."""
    for _ in entries:  # bounded, in case the masters form a circle
        entry = entries.get(entry["device.master_device"], entry)
    return entry["Monitor of Sink"].replace("n/a", "")


def _of_portaudio(found: Sequence[Any], beside_server: bool) -> Iterator[tuple[Any, ...]]:
    library = portaudio()
    for side, kind in enumerate(SERVER_LISTS):
        for entry in found:
            system = library.query_hostapis(entry["hostapi"])["name"]
            if beside_server and (entry["name"] in SERVER_ALIASES or system == SERVER):
                continue
            if channels := entry[f"max_{kind}_channels"]:
                default = not beside_server and entry["index"] == library.default.device[side]
                facts = channels, round(entry["default_samplerate"]), default
                yield kind, entry["name"], "", *facts, f"PortAudio {system}", entry["index"]
