"""Devices without a sound server. Their callbacks only copy, and ring the bell."""

import atexit
import ctypes
from collections.abc import Iterator
from contextlib import suppress
from threading import Thread
from typing import Any

import numpy as np

from aecfx.core.limits import MAX_RATE_HZ, MIN_RATE_HZ
from aecfx.core.processor import Audio, Setup
from aecfx.errors import MissingDependencyError, RunError
from aecfx.live.device import SERVER, Device
from aecfx.live.port import Bell, Port

BUFFER_S = 0.06  # the device's own, unless a latency is given
CLOSING_S = 0.3  # a stream whose server has died may never close
SERVER_ALIASES = {"pulse", "default", "pipewire"}  # they would hide where the audio really goes
# ALSA has the rear pair before centre and subwoofer, and files have it after.
ALSA_ORDER = {5: [0, 1, 3, 4, 2], 6: [0, 1, 4, 5, 2, 3], 8: [0, 1, 4, 5, 2, 3, 6, 7]}


def library() -> Any:
    try:
        import sounddevice
    except (OSError, ImportError) as error:
        raise MissingDependencyError(
            f"No sound server answers, and the PortAudio library is missing ({error}). Start "
            "PulseAudio or PipeWire, or install libportaudio2 (Debian, Ubuntu) or portaudio."
        ) from None
    except Exception as error:  # PortAudioError, which cannot be named without the module
        raise RunError(
            f"PortAudio could not start ({error}). Check that the sound system is running."
        ) from None
    return sounddevice


def listed(beside_server: bool) -> Iterator[tuple[Any, ...]]:
    """The fields of each `Device` but its number."""
    found = library()
    for side, kind in enumerate(("input", "output")):
        for entry in found.query_devices():
            system = found.query_hostapis(entry["hostapi"])["name"]
            if beside_server and (entry["name"] in SERVER_ALIASES or system == SERVER):
                continue
            if channels := entry[f"max_{kind}_channels"]:
                default = not beside_server and entry["index"] == found.default.device[side]
                facts = channels, round(entry["default_samplerate"]), default
                yield kind, entry["name"], "", *facts, f"PortAudio {system}", entry["index"]


class PortAudioPort(Port):
    """At the device's own rate. Each direction is a stream: a duplex one can die at its start."""

    def __init__(self, device: Device, setup: Setup, buffer_s: float | None, bell: Bell) -> None:
        from aecfx.live.ring import Ring, Tap  # listing the devices does not need numba

        super().__init__(device)
        found, is_input = library(), device.kind == "input"
        rate_hz = min(max(device.rate_hz, MIN_RATE_HZ), 2 * MAX_RATE_HZ)
        self._ring = Ring(setup.channels, rate_hz if is_input else setup.rate_hz)
        self._tap, self._bell = Tap(self._ring, setup.rate_hz if is_input else rate_hz), bell
        is_alsa_output = (device.system, is_input) == ("PortAudio ALSA", False)
        self._order = (is_alsa_output and ALSA_ORDER.get(setup.channels)) or slice(None)
        self._is_dry = True
        with suppress(OSError):  # ALSA prints each xrun, and a blocked terminal would stop it
            harmless = ctypes.CDLL("libc.so.6").getpid
            ctypes.CDLL("libasound.so.2").snd_lib_error_set_handler(harmless)
        try:
            self._stream = (found.InputStream if is_input else found.OutputStream)(
                *(rate_hz, rate_hz // 100, device._portaudio_index, setup.channels, "float32"),
                latency=buffer_s or BUFFER_S,
                callback=self._capture if is_input else self._play,
                finished_callback=lambda: setattr(self, "is_lost", True),
            )
            self._stream.start()
        except found.PortAudioError as error:
            raise RunError(
                f"{device.name} could not be opened with {setup.channels} channel(s): {error}. "
                "Close any program that holds it, or choose another from `aecfx devices`."
            ) from None

    def read(self) -> Audio | None:
        return self._tap.read(frames) if (frames := self._tap.available) > 0 else None

    def write(self, audio: Audio) -> None:
        self._ring.write(audio)

    def queued_frames(self) -> int:
        return self._tap.available * self._ring.rate_hz // self._tap.rate_hz

    def close(self) -> None:
        closer = Thread(target=self._stream.close, daemon=True)
        closer.start()
        closer.join(CLOSING_S)
        if closer.is_alive():
            atexit.unregister(library()._exit_handler)  # it would wait for the same stream

    def _capture(self, frames: Audio, _count: int, _time: Any, flags: Any) -> None:
        self._ring.write(frames.T)
        self._called(bool(flags))

    def _play(self, frames: Audio, count: int, _time: Any, flags: Any) -> None:
        was_dry, self._is_dry = self._is_dry, self._tap.available < count
        audio = self._tap.read(count)
        frames[:] = 0 if self._is_dry else np.clip(audio[self._order].T, -1, 1)
        self._called(bool(flags) or (self._is_dry and not was_dry))

    def _called(self, is_xrun: bool) -> None:
        self.is_ready = True
        self.xruns += is_xrun
        self._bell.ring()
