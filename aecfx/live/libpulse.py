"""A connection for audio streams, straight on libpulse: no binding has them without blocking."""

import ctypes
from ctypes import c_char_p, c_int, c_size_t, c_void_p
from functools import cache
from time import monotonic
from typing import Any

from aecfx.live.port import Bell

READY, CONTEXT_READY, NO_AUTOSPAWN = 2, 4, 1  # a state past a ready one is a failure
DONT_MOVE, ADJUST_LATENCY, EARLY_REQUESTS = 0x200, 0x2000, 0x4000
FLOAT32LE = 5
Notify = ctypes.CFUNCTYPE(None)  # the arguments that libpulse passes are of no use

# The result, and then the arguments: pointer, text, int or size.
_KINDS: dict[str, Any] = {
    "p": c_void_p,
    "t": c_char_p,
    "i": c_int,
    "z": c_size_t,
    "l": ctypes.c_int64,
}
_SIGNATURES = """mainloop_new:p mainloop_get_api:pp mainloop_prepare:ipi mainloop_poll:ip
    mainloop_dispatch:ip mainloop_iterate:ipip mainloop_wakeup:ip context_new:ppt
    context_connect:iptip
    context_set_state_callback:ippp context_get_state:ip context_disconnect:ip context_unref:ip
    channel_map_parse:ppt proplist_from_string:pt proplist_free:ip stream_new_with_proplist:pptppp
    stream_connect_playback:iptpipp stream_connect_record:iptpi stream_get_state:ip
    stream_get_device_name:tp stream_get_buffer_attr:pp stream_writable_size:zp stream_peek:ippp
    stream_drop:ip stream_write:ippzpli stream_disconnect:ip stream_unref:ip
    stream_set_state_callback:ippp stream_set_moved_callback:ippp
    stream_set_underflow_callback:ippp stream_set_read_callback:ippp
    stream_set_write_callback:ippp stream_set_started_callback:ippp"""


@cache
def library() -> Any:
    """Each function without its `pa_`. Only the one that waits gives up the interpreter lock."""
    quick = ctypes.PyDLL("libpulse.so.0")
    for name, kinds in (entry.split(":") for entry in _SIGNATURES.split()):
        function = (ctypes.CDLL(quick._name) if name == "mainloop_poll" else quick)[f"pa_{name}"]
        function.restype, *function.argtypes = (_KINDS[kind] for kind in kinds)
        setattr(quick, name, function)
    return quick


class Connection(Bell):
    """Waiting on it runs libpulse's loop, so every callback comes on the audio thread."""

    def __init__(self) -> None:
        super().__init__()
        self._pa, self._context = library(), None
        self._loop = self._pa.mainloop_new()
        self._on_state = Notify(lambda *_: self.ring(with_news=True))

    def context(self) -> int | None:
        """None until it is ready. A connection that has failed is made anew."""
        pa = self._pa
        if self._context is None or pa.context_get_state(self._context) > CONTEXT_READY:
            self.close()
            self._context = pa.context_new(pa.mainloop_get_api(self._loop), b"aecfx")
            pa.context_connect(self._context, None, NO_AUTOSPAWN, None)
            pa.context_set_state_callback(self._context, self._on_state, None)
        return self._context if pa.context_get_state(self._context) == CONTEXT_READY else None

    def ring(self, with_news: bool = False) -> None:
        self.has_news, self.has_audio = self.has_news or with_news, True
        self._pa.mainloop_wakeup(self._loop)

    def wait(self, timeout_s: float) -> None:
        """A message is read in several turns, and only a whole one is worth the caller's time."""
        pa, loop, end_s = self._pa, self._loop, monotonic() + timeout_s
        while True:
            left_s = 0 if self.has_news or self.has_audio else max(end_s - monotonic(), 0)
            pa.mainloop_prepare(loop, int(1e6 * left_s))
            pa.mainloop_poll(loop)
            pa.mainloop_dispatch(loop)
            if self.has_news or self.has_audio or not left_s:
                while pa.mainloop_iterate(loop, 0, None) > 0:
                    pass
                self.has_audio = False
                return

    def close(self) -> None:
        if self._context is not None:
            self._pa.context_disconnect(self._context)
            self._pa.context_unref(self._context)
            self._context = None
