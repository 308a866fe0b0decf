"""Echo cancellation as the two audio filters of a pipecat transport."""

from collections.abc import Mapping
from typing import Any

from aecfx.agents.duplex import Duplex, Format
from aecfx.chain import Chain
from aecfx.core.room import Room
from aecfx.engine.interruption import Thresholds
from aecfx.engine.meters import Stats
from aecfx.errors import MissingDependencyError

try:
    from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
    from pipecat.audio.mixers.base_audio_mixer import BaseAudioMixer
    from pipecat.frames.frames import (
        FilterControlFrame,
        FilterEnableFrame,
        InterruptionFrame,
        MixerControlFrame,
    )
    from pipecat.transports.base_transport import BaseTransport
except ImportError as error:
    raise MissingDependencyError(f'{error}. Install aecfx with its extra "pipecat".') from None

__all__ = ["EchoFilters"]

DEVICE_BUFFER_S = 0.1  # what a sound card still plays after an interruption


class EchoFilters:
    """The two audio filters of one call.

    Pass `input` as the transport's `audio_in_filter`, and `output` as its `audio_out_filter`.
    `speakers` and `mics` are the transport's `audio_out_channels` and `audio_in_channels`.
    The other options are those of `Chain.stream`.
    """

    def __init__(
        self,
        chain: Chain | str = "default",
        *,
        speakers: int = 1,
        mics: int = 1,
        room: Room | None = None,
        interrupt_ms: float = 0.0,
        interrupt_dbfs: float | None = None,
    ) -> None:
        self._duplex = Duplex(chain, room, Thresholds(interrupt_ms, interrupt_dbfs))
        self.input: BaseAudioFilter = _InputFilter(self._duplex, mics)
        self._output = _OutputFilter(self._duplex, speakers)
        self.output: BaseAudioFilter = self._output

    @property
    def stats(self) -> Stats | None:
        """The stream's stats, or None until the pipeline has started."""
        return self._duplex.stats

    def room(self) -> Room | None:
        """What has been learned, for the next call's `room`."""
        return self._duplex.room()

    def watch(self, transport: BaseTransport) -> None:
        """Follow what the transport does to its audio behind the output filter.

        At an interruption it throws away what it has taken ahead of time. Its mixer adds sound.
        Call this before the pipeline starts.
        """

        def note(_: Any, frame: Any) -> None:
            if isinstance(frame, InterruptionFrame):
                self._duplex.drop(keep_s=DEVICE_BUFFER_S)

        output: Any = transport.output()
        output.add_event_handler("on_after_process_frame", note)
        params = output._params  # it has no public way to its mixer
        given = params.audio_out_mixer
        mixers = given if isinstance(given, Mapping) else {None: given} if given else {}
        if mixer := mixers.get(None):  # the filter, too, serves only the default destination
            params.audio_out_mixer = {**mixers, None: _ReferenceMixer(mixer, self._output)}


class _DuplexFilter(BaseAudioFilter):
    def __init__(self, duplex: Duplex, channels: int) -> None:
        self._duplex, self._format, self._is_enabled = duplex, Format(0, channels), True

    async def stop(self) -> None:
        self._duplex.drop()

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            self._is_enabled = frame.enable


class _InputFilter(_DuplexFilter):
    async def start(self, sample_rate: int) -> None:
        self._format = self._format._replace(rate_hz=sample_rate)
        await self._duplex.open_capture(self._format)

    async def filter(self, audio: bytes) -> bytes:
        """Remove the echo. While the filter is switched off, it still learns and keeps time."""
        clean = await self._duplex.capture(audio, self._format)
        return clean if self._is_enabled else audio


class _OutputFilter(_DuplexFilter):
    has_mixer = False  # which calls `play` itself, with its own sound added

    async def start(self, sample_rate: int) -> None:
        self._format = self._format._replace(rate_hz=sample_rate)
        await self._duplex.open_playback(self._format)

    async def filter(self, audio: bytes) -> bytes:
        return audio if self.has_mixer else await self.play(audio)

    async def play(self, audio: bytes) -> bytes:
        return await self._duplex.play(audio, self._format)


class _ReferenceMixer(BaseAudioMixer):
    """Makes the result of the transport's mixer the reference."""

    def __init__(self, mixer: BaseAudioMixer, output: _OutputFilter) -> None:
        self._mixer, self._output = mixer, output

    async def start(self, sample_rate: int) -> None:
        self._output.has_mixer = True
        await self._mixer.start(sample_rate)

    async def stop(self) -> None:
        await self._mixer.stop()

    async def process_frame(self, frame: MixerControlFrame) -> None:
        await self._mixer.process_frame(frame)

    async def mix(self, audio: bytes) -> bytes:
        return await self._output.play(await self._mixer.mix(audio))
