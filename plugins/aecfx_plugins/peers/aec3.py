"""WebRTC's AEC3."""

from collections.abc import Callable
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from aecfx import Audio, Canceller, Capture, CaptureProcessor, Setup
from aecfx_plugins.peers.libraries import from_pcm, imported, to_pcm

Step = Callable[[Audio, Audio], Audio]  # from one microphone's hop and the reference's
LATENCY_FRAMES = {16_000: 128, 48_000: 430}  # as measured: splitting into bands costs 1 ms


class Aec3(Canceller):
    """WebRTC's echo canceller, with its own delay search and suppressor. It needs the peers extra.

    Its noise suppression and gain control are off.
    """

    name: ClassVar[str] = "aec3"
    interface: ClassVar[int] = 3
    rates_hz: ClassVar[tuple[int, ...]] = tuple(LATENCY_FRAMES)

    binding: Literal["pywebrtc-audio", "livekit"] = Field(
        "pywebrtc-audio", description="The package whose build of it runs."
    )

    def open(self, setup: Setup) -> CaptureProcessor:
        return _Processor(setup, _livekit if self.binding == "livekit" else _pywebrtc)


class _Processor(CaptureProcessor):
    def __init__(self, setup: Setup, open_step: Callable[[Setup], Step]) -> None:
        self.latency = LATENCY_FRAMES[setup.rate_hz]
        self._steps = [open_step(setup) for _ in range(setup.channels)]

    def process(self, capture: Capture) -> None:
        mics = zip(self._steps, capture.signal, strict=True)
        capture.signal = np.array([step(mic, capture.reference) for step, mic in mics])


def _pywebrtc(setup: Setup) -> Step:
    """It wants as many microphones as loudspeakers, so the microphone is repeated."""
    library, count = imported("pywebrtc_audio", "pywebrtc-audio", "aec3"), setup.speakers
    module = library.AudioProcessor(setup.rate_hz, count, echo_cancellation=True)
    return lambda mic, played: module.process(np.repeat(mic, count), played.T.ravel())[::count]


def _livekit(setup: Setup) -> Step:
    rtc = imported("livekit.rtc", "livekit", "aec3")
    module = rtc.AudioProcessingModule(echo_cancellation=True)

    def step(mic: Audio, played: Audio) -> Audio:
        far = rtc.AudioFrame(bytearray(to_pcm(played)), setup.rate_hz, len(played), len(mic))
        heard = rtc.AudioFrame(bytearray(to_pcm(mic)), setup.rate_hz, 1, len(mic))
        module.process_reverse_stream(far)
        module.process_stream(heard)
        return from_pcm(np.frombuffer(heard.data, np.int16))

    return step
