"""Streams on a PulseAudio or pipewire-pulse server, which converts the rate."""

import os
import select
from contextlib import suppress
from ctypes import POINTER, c_size_t, c_uint32, c_void_p, cast, string_at
from pathlib import Path
from time import perf_counter

import numpy as np

from aecfx.core.processor import Audio, Setup
from aecfx.live import libpulse
from aecfx.live.device import Device
from aecfx.live.port import Port

ROOM_S = 1  # of an output's queue in the server. It is never filled: we choose the level
EVENTS = ("state", "moved", "underflow", "started", "read", "write")
# Catching up after a stall, PipeWire loses count of what it has taken, and then stays dry for good.
MOST_DRY_REQUESTS = 20
UNSET = 2**32 - 1
_FRONT, _REAR = "front-left,front-right", "rear-left,rear-right"
_FULL, _SIDE = f"{_FRONT},front-center,lfe", "side-left,side-right"
# The channels of a WAV file, by their number. A server's own default is another.
WAV_MAPS = {
    1: "mono",
    2: _FRONT,
    3: f"{_FRONT},front-center",
    4: f"{_FRONT},{_REAR}",
    5: f"{_FRONT},front-center,{_REAR}",
    6: f"{_FULL},{_REAR}",
    7: f"{_FULL},rear-center,{_SIDE}",
    8: f"{_FULL},{_REAR},{_SIDE}",
}


def layout(device: Device, channels: int, is_mic: bool) -> tuple[str, Audio | None]:
    """The stream's channel map, and any matrix (theirs, ours) to apply on this side.

    A server mixes by position. Where positions mean nothing, channels are taken in their order.
    """
    is_unplaced = any(position.startswith("aux") for position in device._positions)
    if not is_unplaced and not (is_mic and channels > 1):
        return WAV_MAPS[channels], None
    matrix = np.zeros((device.channels, channels), np.float32)
    matrix[np.arange(channels) % device.channels, np.arange(channels)] = 1
    if channels == 1:  # as from or to a stereo pair
        matrix[:2] = 1
    matrix /= np.maximum(matrix.sum(axis=int(device.kind == "output"), keepdims=True), 1)
    return ",".join(device._positions), matrix


class PulsePort(Port):
    def __init__(
        self,
        device: Device,
        setup: Setup,
        role: str,
        may_move: bool,
        context: int,
        bell: libpulse.Connection,
    ) -> None:
        super().__init__(device)
        self._pa = pa = libpulse.library()
        positions, self._matrix = layout(device, setup.channels, role == "microphone")
        self._channels, self._bell, self._room_bytes = positions.count(",") + 1, bell, 0
        self._data, self._size, self._has_audio = (c_void_p * 1)(), (c_size_t * 1)(), False
        spec = (c_uint32 * 3)(libpulse.FLOAT32LE, setup.rate_hz, self._channels)
        channel_map = (c_uint32 * 33)()
        pa.channel_map_parse(channel_map, positions.encode())
        marks = f"aecfx.role='{role}' module-stream-restore.id='aecfx {role}'"
        properties = pa.proplist_from_string(marks.encode())
        self._stream = stream = pa.stream_new_with_proplist(
            context, role.encode(), spec, channel_map, properties
        )
        pa.proplist_free(properties)
        self._is_dry, self._dry_requests = device._is_on_pipewire, 0
        changed = self._changed
        handlers = changed, changed, self._ran_dry, self._started, self._arrived, self._asked
        self._callbacks = dict(zip(EVENTS, map(libpulse.Notify, handlers), strict=True))
        for event, callback in self._callbacks.items():
            getattr(pa, f"stream_set_{event}_callback")(stream, callback, None)
        hop_bytes, name = 4 * self._channels * setup.hop, device.name.encode()
        # maxlength, tlength, prebuf, minreq, fragsize. Without prebuf, a dry stream runs on.
        sizes = (c_uint32 * 5)(UNSET, 100 * ROOM_S * hop_bytes, 0, hop_bytes, hop_bytes)
        flags = 0 if may_move else libpulse.DONT_MOVE
        if device.kind == "input":
            failed = pa.stream_connect_record(stream, name, sizes, flags | libpulse.ADJUST_LATENCY)
        else:
            flags |= libpulse.EARLY_REQUESTS
            failed = pa.stream_connect_playback(stream, name, sizes, flags, None, None)
        self.is_lost = bool(failed)

    def read(self) -> Audio | None:
        pa, data, size = self._pa, self._data, self._size
        if not self._has_audio or pa.stream_peek(self._stream, data, size) or not size[0]:
            self._has_audio = False
            return None
        is_heard = data[0] and self.moved_to is None  # the new place may be our own output
        raw = string_at(data[0] or 0, size[0]) if is_heard else bytes(size[0])
        pa.stream_drop(self._stream)
        audio = np.frombuffer(raw, np.float32).reshape(-1, self._channels).T
        return audio if self._matrix is None else self._matrix.T @ audio

    def write(self, audio: Audio) -> None:
        audio = audio if self._matrix is None else self._matrix @ audio
        raw = audio.T.tobytes() if self.moved_to is None else bytes(audio.nbytes)
        self._pa.stream_write(self._stream, raw, len(raw), None, 0, 0)

    def queued_frames(self) -> int:
        queued_bytes = self._room_bytes - self._pa.stream_writable_size(self._stream)
        return queued_bytes // (4 * self._channels)

    def close(self) -> None:
        for event in EVENTS:
            getattr(self._pa, f"stream_set_{event}_callback")(self._stream, None, None)
        self._pa.stream_disconnect(self._stream)
        self._pa.stream_unref(self._stream)

    def _changed(self) -> None:
        state = self._pa.stream_get_state(stream := self._stream)
        self.is_ready, self.is_lost = state == libpulse.READY, state > libpulse.READY
        if self.is_ready:
            self._room_bytes = cast(self._pa.stream_get_buffer_attr(stream), POINTER(c_uint32))[1]
            place = (self._pa.stream_get_device_name(stream) or b"").decode(errors="replace")
            self.moved_to = None if place == self.device.name else place
        self._bell.ring(with_news=True)

    def _arrived(self) -> None:
        self._bell.has_audio = self._has_audio = True

    def _asked(self) -> None:
        self.asked_s = perf_counter()
        self._bell.has_audio |= self.rings_for_room
        self._dry_requests += self._is_dry and self.queued_frames() > 0
        self.is_lost |= self._dry_requests > MOST_DRY_REQUESTS

    def _ran_dry(self) -> None:
        self.xruns += 1
        self._is_dry = self.device._is_on_pipewire  # PulseAudio does not say when that ends

    def _started(self) -> None:
        self._is_dry, self._dry_requests = False, 0


class PipePort(Port):
    """The pipe of PulseAudio's module-pipe-source, which passes on what it gets at once."""

    is_clocked = False

    def __init__(self, device: Device, path: Path) -> None:
        super().__init__(device)
        self._pipe, self.is_ready = os.open(path, os.O_RDWR | os.O_NONBLOCK), True
        with suppress(BlockingIOError):
            os.read(self._pipe, 1 << 20)  # what the last call has left in it

    def stays_on(self, device: Device | None) -> bool:
        return device is not None and os.fstat(self._pipe).st_nlink > 0

    def write(self, audio: Audio) -> None:
        raw, self.has_flowed = audio.T.tobytes(), True
        with suppress(BlockingIOError):  # nobody records. A piece this small goes whole, or not
            for start in range(0, len(raw), select.PIPE_BUF):
                os.write(self._pipe, raw[start : start + select.PIPE_BUF])

    def close(self) -> None:
        os.close(self._pipe)
