"""The devices that PortAudio finds."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from aecfx.live.backends.portaudio.cables import cable_of, mixed_from
from aecfx.live.backends.portaudio.library import library
from aecfx.live.device import Endpoint, Kind

ALSA, CORE_AUDIO, MME, WASAPI = "ALSA", "Core Audio", "MME", "Windows WASAPI"
SERVER_ALIASES = {"pulse", "default", "pipewire"}  # they would hide where the audio really goes
LOOPBACK_MARK = " [Loopback]"  # after an output's name, as PyAudioWPatch has it
MME_NAME_CHARACTERS = 31
KINDS: tuple[Kind, Kind] = ("input", "output")


@dataclass(frozen=True, kw_only=True)
class PortAudioDevice(Endpoint):
    host_api: str
    index: int  # of a loopback, its output's
    is_loopback: bool = False


def devices(beside_server: bool) -> Iterator[PortAudioDevice]:
    """Windows lists each device once for each host API, of which WASAPI is preferred."""
    sounddevice = library()
    host_apis, entries = sounddevice.query_hostapis(), list(sounddevice.query_devices())
    wasapi = next((api for api in host_apis if api["name"] == WASAPI and api["devices"]), None)
    whole_names = [entries[index]["name"] for index in wasapi["devices"]] if wasapi else []
    outputs = [one for one in entries if one["max_output_channels"]]
    output_names = [_whole_name(one["name"], whole_names) for one in outputs]
    for side, kind in enumerate(KINDS):
        default = wasapi[f"default_{kind}_device"] if wasapi else sounddevice.default.device[side]
        for entry in entries:
            host_api, name = host_apis[entry["hostapi"]]["name"], entry["name"]
            is_served = beside_server and (name in SERVER_ALIASES or host_api == "PulseAudio")
            if is_served or not entry[f"max_{kind}_channels"]:
                continue
            whole = _whole_name(name, whole_names) if host_api == MME else name
            cable = cable_of(whole, kind)
            mixed = mixed_from(whole, output_names) if kind == "input" else None
            yield PortAudioDevice(
                **_facts(entry, kind, host_api),
                kind=kind,
                name=name,
                default=not beside_server and entry["index"] == default,
                root=cable or mixed or whole,
                is_copy=kind == "input" and bool(cable or mixed),
                is_monitor=bool(mixed),
                is_preferred=not wasapi or host_api == WASAPI,
            )
    for entry in outputs:
        if wasapi and entry["index"] in wasapi["devices"]:
            yield PortAudioDevice(
                **_facts(entry, "output", WASAPI),
                kind="input",
                name=entry["name"] + LOOPBACK_MARK,
                default=False,
                root=cable_of(entry["name"], "output") or entry["name"],
                is_copy=True,
                is_monitor=True,
                is_loopback=True,
            )


def _facts(entry: dict[str, Any], side: Kind, host_api: str) -> dict[str, Any]:
    return {
        "number": entry["index"],
        "description": "",
        "channels": entry[f"max_{side}_channels"],
        "rate_hz": round(entry["default_samplerate"]),
        "system": f"PortAudio {host_api}",
        "host_api": host_api,
        "index": entry["index"],
    }


def _whole_name(name: str, whole_names: list[str]) -> str:
    """MME cuts names short."""
    by_start = {one[:MME_NAME_CHARACTERS].strip(): one for one in whole_names}
    return by_start.get(name.strip(), name)
