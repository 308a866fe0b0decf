"""What the adapters share: one call, whose two sides learn their formats only when they start."""

import asyncio
from time import monotonic
from typing import NamedTuple

from aecfx.chain import Chain, load
from aecfx.core.limits import MAX_QUEUED_S
from aecfx.core.pcm import Bytes
from aecfx.engine.rehearsal import rehearse
from aecfx.engine.stats import Stats
from aecfx.engine.stream import Stream, queued_s

AHEAD_S = 0.04  # of the microphone, by which the stream may skip to follow a drift
ABSENT_S = 1.0  # a microphone that gives nothing for so long was muted, and is not just late

_rehearsed: set[str] = set()


class Format(NamedTuple):
    rate_hz: int
    channels: int

    def bytes_in(self, seconds: float) -> int:
        return 2 * self.channels * round(seconds * self.rate_hz)


class Duplex:
    """What was played waits here, where it can still be paused or dropped, until it is due."""

    def __init__(self, chain: Chain | str) -> None:
        chain = chain if isinstance(chain, Chain) else load(chain)
        self._chains = Chain(playback=chain.playback), Chain(capture=chain.capture)
        self.far_format = Format(24_000, 1)  # until something is played
        self.is_paused = False
        self._playback: Stream | None = None
        self._capture: Stream | None = None
        self._formats: tuple[Format, Format] | None = None  # that `_capture` was opened for
        self._waiting = bytearray()
        self._captured_at_s = self._played_until_s = 0.0

    @property
    def stats(self) -> Stats | None:
        return self._capture.stats if self._capture else None

    async def open_playback(self, form: Format) -> Stream:
        """Opening is left to a thread: the first one in a process loads or compiles kernels."""
        if self._playback is None or form != self.far_format:
            self._waiting.clear()
            self.far_format = form
            self._playback = await asyncio.to_thread(_open, self._chains[0], form, form)
        return self._playback

    async def open_capture(self, form: Format) -> Stream:
        while self._capture is None or self._formats != (form, self.far_format):
            far = self.far_format
            self._capture = await asyncio.to_thread(_open, self._chains[1], form, far)
            self._formats = form, far
        return self._capture

    async def play(self, far: Bytes, form: Format) -> bytes:
        stream = await self.open_playback(form)
        self._waiting += (played := stream.play(far))
        stream.drop_playback()
        del self._waiting[: -form.bytes_in(MAX_QUEUED_S)]
        played_s = len(played) / form.bytes_in(1)
        self._played_until_s = max(self._played_until_s, monotonic()) + played_s
        return played

    async def capture(self, mic: Bytes, form: Format) -> bytes:
        stream, now_s, far = await self.open_capture(form), monotonic(), self.far_format
        if now_s > self._captured_at_s + ABSENT_S and not self.is_paused:  # the far end went on
            unplayed = far.bytes_in(max(self._played_until_s - now_s, 0))
            del self._waiting[: max(len(self._waiting) - unplayed, 0)]
        self._captured_at_s, mic_s = now_s, memoryview(mic).nbytes / form.bytes_in(1)
        if not self.is_paused:
            due = self._waiting[: far.bytes_in(max(mic_s + AHEAD_S - queued_s(stream), 0))]
            del self._waiting[: len(due)]
            stream.play(due)
        return stream.capture(mic)

    def skip(self, seconds: float) -> None:
        """So much of what was waiting will not be played."""
        del self._waiting[: self.far_format.bytes_in(seconds)]

    def drop(self, keep_s: float = 0.0) -> None:
        del self._waiting[self.far_format.bytes_in(keep_s) :]
        self._played_until_s = monotonic() + keep_s


def _open(chain: Chain, mic: Format, far: Format) -> Stream:
    channels = {"speakers": far.channels, "mics": mic.channels}
    if (key := repr((chain, channels))) not in _rehearsed:
        rehearse(chain.stream(mic.rate_hz, **channels))
        _rehearsed.add(key)
    return chain.stream(mic.rate_hz, playback_rate_hz=far.rate_hz, **channels)
