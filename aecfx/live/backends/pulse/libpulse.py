"""The part of libpulse that audio streams need: no binding has them without blocking."""

import ctypes
from ctypes import (
    POINTER,
    Structure,
    c_char_p,
    c_int,
    c_int64,
    c_size_t,
    c_uint8,
    c_uint32,
    c_void_p,
)
from functools import cache
from typing import Any

STREAM_READY, CONTEXT_READY, NO_AUTOSPAWN = 2, 4, 1  # a state past a ready one is a failure
DONT_MOVE, ADJUST_LATENCY, EARLY_REQUESTS = 0x200, 0x2000, 0x4000
FLOAT32LE, SEEK_RELATIVE, SERVERS_CHOICE = 5, 0, 2**32 - 1
STREAM_EVENTS = ("state", "moved", "underflow", "started", "read", "write")
Notify = ctypes.CFUNCTYPE(None)  # the arguments that libpulse passes are of no use


class SampleSpec(Structure):
    _fields_ = (("format", c_int), ("rate", c_uint32), ("channels", c_uint8))


class ChannelMap(Structure):
    _fields_ = (("channels", c_uint8), ("map", c_int * 32))


class BufferAttr(Structure):
    """In bytes."""

    _fields_ = tuple(
        (name, c_uint32) for name in ("maxlength", "tlength", "prebuf", "minreq", "fragsize")
    )


Loop = Context = Stream = Proplist = Pointer = c_void_p
_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, and then the arguments
    "mainloop_new": (Loop,),
    "mainloop_free": (None, Loop),
    "mainloop_get_api": (Pointer, Loop),
    "mainloop_prepare": (c_int, Loop, c_int),
    "mainloop_poll": (c_int, Loop),
    "mainloop_dispatch": (c_int, Loop),
    "mainloop_iterate": (c_int, Loop, c_int, Pointer),
    "mainloop_wakeup": (None, Loop),
    "context_new": (Context, Pointer, c_char_p),
    "context_connect": (c_int, Context, c_char_p, c_int, Pointer),
    "context_set_state_callback": (None, Context, Pointer, Pointer),
    "context_get_state": (c_int, Context),
    "context_disconnect": (None, Context),
    "context_unref": (None, Context),
    "channel_map_parse": (Pointer, POINTER(ChannelMap), c_char_p),
    "proplist_from_string": (Proplist, c_char_p),
    "proplist_free": (None, Proplist),
    "stream_new_with_proplist": (
        *(Stream, Context, c_char_p),
        *(POINTER(SampleSpec), POINTER(ChannelMap), Proplist),
    ),
    "stream_connect_playback": (
        *(c_int, Stream, c_char_p),
        *(POINTER(BufferAttr), c_int, Pointer, Stream),
    ),
    "stream_connect_record": (c_int, Stream, c_char_p, POINTER(BufferAttr), c_int),
    "stream_get_state": (c_int, Stream),
    "stream_get_device_name": (c_char_p, Stream),
    "stream_get_buffer_attr": (POINTER(BufferAttr), Stream),
    "stream_writable_size": (c_size_t, Stream),
    "stream_peek": (c_int, Stream, POINTER(Pointer), POINTER(c_size_t)),
    "stream_drop": (c_int, Stream),
    "stream_write": (c_int, Stream, Pointer, c_size_t, Pointer, c_int64, c_int),
    "stream_disconnect": (c_int, Stream),
    "stream_unref": (None, Stream),
    **{f"stream_set_{event}_callback": (None, Stream, Pointer, Pointer) for event in STREAM_EVENTS},
}


@cache
def library() -> Any:
    """Each function without its `pa_`. Only the one that waits gives up the interpreter lock."""
    quick = ctypes.PyDLL("libpulse.so.0")
    for name, kinds in _SIGNATURES.items():
        function = (ctypes.CDLL(quick._name) if name == "mainloop_poll" else quick)[f"pa_{name}"]
        function.restype, *function.argtypes = kinds
        setattr(quick, name, function)
    return quick
