"""SpeexDSP's echo canceller."""

import ctypes
import ctypes.util
from ctypes import c_int, c_void_p
from functools import cache
from typing import Any, ClassVar
from weakref import finalize

import numpy as np
from pydantic import Field

from aecfx import Audio, Canceller, Capture, CaptureProcessor, MissingDependencyError, Setup
from aecfx_plugins.peers.libraries import from_pcm, to_pcm

ECHO_SET_SAMPLING_RATE = PREPROCESS_SET_ECHO_STATE = 24
BYTES_A_TAP = 32  # two filters and the reference's spectra, as floats


class Speex(Canceller):
    """SpeexDSP's multidelay filter and preprocessor. It needs the library libspeexdsp.

    It has no delay search, so the echo must come within its tail, or behind `align`.
    """

    name: ClassVar[str] = "speex"
    interface: ClassVar[int] = 3

    tail_ms: float = Field(300.0, ge=10, le=2000, description="The length of its filter.")
    suppress: bool = Field(
        True, description="Also lower the remaining echo and the noise, which adds 10 ms."
    )

    def open(self, setup: Setup) -> CaptureProcessor:
        return _Processor(setup, self)

    def state_bytes(self, setup: Setup) -> int:
        return BYTES_A_TAP * self._taps(setup) * setup.speakers * setup.channels

    def _taps(self, setup: Setup) -> int:
        return round(self.tail_ms * setup.rate_hz / 1000)


class _Processor(CaptureProcessor):
    def __init__(self, setup: Setup, plugin: Speex) -> None:
        self.latency = setup.hop * plugin.suppress
        self._mics = [_Microphone(setup, plugin) for _ in range(setup.channels)]

    def process(self, capture: Capture) -> None:
        played, mics = to_pcm(capture.reference), zip(self._mics, capture.signal, strict=True)
        capture.signal = np.array([state.cancel(mic, played) for state, mic in mics])


class _Microphone:
    def __init__(self, setup: Setup, plugin: Speex) -> None:
        self._speex = speex = _library()
        shape = setup.hop, plugin._taps(setup), 1, setup.speakers
        self._echo, self._post = c_void_p(speex.speex_echo_state_init_mc(*shape)), None
        finalize(self, speex.speex_echo_state_destroy, self._echo)
        speex.speex_echo_ctl(self._echo, ECHO_SET_SAMPLING_RATE, ctypes.byref(c_int(setup.rate_hz)))
        if plugin.suppress:
            self._post = c_void_p(speex.speex_preprocess_state_init(setup.hop, setup.rate_hz))
            finalize(self, speex.speex_preprocess_state_destroy, self._post)
            speex.speex_preprocess_ctl(self._post, PREPROCESS_SET_ECHO_STATE, self._echo)

    def cancel(self, mic: Audio, played: np.ndarray) -> Audio:
        clean = np.empty_like(heard := to_pcm(mic))
        self._speex.speex_echo_cancellation(self._echo, heard.ctypes, played.ctypes, clean.ctypes)
        if self._post:
            self._speex.speex_preprocess_run(self._post, clean.ctypes)
        return from_pcm(clean)


@cache
def _library() -> Any:
    if not (path := ctypes.util.find_library("speexdsp")):
        raise MissingDependencyError(
            "speex needs the library libspeexdsp, which was not found. Install libspeexdsp1 "
            "(Debian, Ubuntu), or speexdsp (Homebrew, conda-forge)."
        )
    speex = ctypes.CDLL(path)
    speex.speex_echo_state_init_mc.restype = speex.speex_preprocess_state_init.restype = c_void_p
    return speex
