"""A speaker and a microphone named "aecfx" on the sound server, for a call application to pick."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from aecfx.core.processor import Setup
from aecfx.errors import ParameterError
from aecfx.live.backends.pulse.channel_maps import WAV_MAPS

SPEAKER, FEED, MICROPHONE = OWN = "aecfx_speaker", "aecfx_feed", "aecfx_mic"
CLIENT = "aecfx virtual devices"  # the name of the connection that keeps them


def claim(pulse: Any) -> None:
    """Remove the devices of a run that was killed; refuse to take those of one that is not."""
    if sum(client.name == CLIENT for client in pulse.client_list()) > 1:
        raise ParameterError(
            "Another `aecfx live --virtual` is running. End it first; if it is the service, "
            "with `aecfx service remove`."
        )
    remove(pulse)


def provide(pulse: Any, setup: Setup) -> Path | None:
    """Make them, unless they are there. Return the pipe that feeds MICROPHONE, if FEED does not."""
    folder = os.environ.get("XDG_RUNTIME_DIR")
    pipe = Path(folder or "", "aecfx_mic.fifo")
    loaded = _modules(pulse).keys()
    if not ({SPEAKER, MICROPHONE} <= loaded and (FEED in loaded or pipe.is_fifo())):
        remove(pulse)
        mic = f"source_name={MICROPHONE} source_properties=device.description=aecfx"
        form = _form(setup.rate_hz, setup.channels)
        # PipeWire's pipe has no buffer to speak of, and PulseAudio's cuts frames of other sizes.
        if folder and setup.channels in (1, 2, 4, 8) and not is_pipewire(pulse.server_info()):
            with suppress(Exception):  # a server in another container, which has no such folder
                pulse.module_load("module-pipe-source", f"{mic} {form} file='{pipe}'")
        if not (pipe.is_fifo() and MICROPHONE in _modules(pulse)):
            remove(pulse)
            _add_sink(pulse, FEED, "aecfx-internal", form)
            # Call applications hide monitors, so this one is dressed as a source.
            pulse.module_load("module-remap-source", f"{mic} {form} master={FEED}.monitor")
        _add_sink(pulse, SPEAKER, "aecfx", _form(setup.rate_hz, setup.speakers))
    return None if FEED in _modules(pulse) else pipe


def remove(pulse: Any) -> None:
    for index in sorted(_modules(pulse).values(), reverse=True):
        pulse.module_unload(index)


def is_pipewire(server_facts: Any) -> bool:
    return "PipeWire" in server_facts.server_name


def _form(rate_hz: int, channels: int) -> str:
    return f"format=float32le rate={rate_hz} channels={channels} channel_map={WAV_MAPS[channels]}"


def _add_sink(pulse: Any, name: str, description: str, form: str) -> None:
    # With rewinds, the monitor would hand over audio that the sink later takes back.
    described = f"sink_name={name} sink_properties=device.description={description}"
    pulse.module_load("module-null-sink", f"{described} {form} norewinds=1")


def _modules(pulse: Any) -> dict[str, int]:
    return {
        name: module.index
        for module in pulse.module_list()
        for name in OWN
        if {f"sink_name={name}", f"source_name={name}"} & set((module.argument or "").split())
    }
