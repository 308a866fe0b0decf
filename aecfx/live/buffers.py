"""The queues between a call's threads, and the pairing of microphone and reference."""

from collections.abc import Iterator
from math import ceil, floor, inf
from queue import SimpleQueue
from typing import Generic, TypeVar

import numpy as np

from aecfx.core.audio import Audio
from aecfx.dsp.resampling import interpolate, sinc_table

CAPACITY_S = 4  # of a ring

WINDOW_S = 0.25  # audio comes late and in bursts, so each device counts at its promptest
TOLERANCE_S = 0.01  # at 300 ppm, a slip every 33 s
LONGEST_BACKLOG_S = 0.5

Item = TypeVar("Item")
CLEAN_HOPS = 500  # how far the reader of the clean signal may fall behind


class RingBuffer:
    """The latest few seconds of a signal. Writing never waits: it overwrites the oldest.

    It needs no lock, since it has one writer, and each reader keeps its own place.
    """

    def __init__(self, channels: int, rate_hz: int) -> None:
        self.channels, self.rate_hz = channels, rate_hz
        self.written, self._capacity = 0, CAPACITY_S * rate_hz
        self._frames = np.zeros((channels, self._capacity), np.float32)

    @property
    def seconds(self) -> float:
        return self.written / self.rate_hz

    def write(self, audio: Audio) -> None:
        at, frames = self.written % self._capacity, audio.shape[1]
        if frames <= (room := self._capacity - at):
            self._frames[:, at : at + frames] = audio
        else:
            self._frames[:, at:], self._frames[:, : frames - room] = np.hsplit(audio, [room])
        self.written += frames  # last, so that a reader sees only whole frames

    def copy(self, start: int, frames: int) -> Audio:
        at = start % self._capacity
        if frames <= (room := self._capacity - at):
            return self._frames[:, at : at + frames].copy()
        return np.concatenate([self._frames[:, at:], self._frames[:, : frames - room]], axis=1)


class RingReader:
    """Reads a ring at a rate of its own. At the ring's rate and speed 1 it copies exactly."""

    def __init__(self, ring: RingBuffer, rate_hz: int) -> None:
        self.rate_hz, self.channels = rate_hz, ring.channels
        self.speed = 1.0
        self._ring, self._step = ring, ring.rate_hz / rate_hz
        self._position = 0.0  # in the ring's frames
        self._table = sinc_table(self._step)
        self._reach = self._table.shape[1] // 2

    @property
    def available(self) -> int:
        """Frames that can be read now; negative after a skip past the writer."""
        ahead = self._ring.written - self._position
        if self._is_exact():
            return int(ahead)
        return floor((ahead - self._reach) / (self._step * self.speed))

    def skip(self, frames: int) -> None:
        """Move on without reading, or back if negative."""
        self._position += frames * self._step

    def read(self, frames: int) -> Audio:
        start, step = floor(self._position), self._step * self.speed
        if self._is_exact():
            audio = self._ring.copy(start, frames)
        else:
            around = self._ring.copy(start + 1 - self._reach, ceil(frames * step) + 2 * self._reach)
            audio = np.empty((self.channels, frames), np.float32)
            interpolate(around, self._position - start, step, self._table, audio)
        self._position += frames * step
        return audio

    def _is_exact(self) -> bool:
        return self._step == self.speed == 1 and self._position.is_integer()


class Pairing:
    """Pairs the blocks of microphone and reference, whose devices share no clock.

    Both are read frame for frame, so that late deliveries do not move the echo.

    The lead is how far the reference is read ahead of what its device has taken. Too low, and the
    echo would come before its reference; too high, and the microphone waits. A slip,
    which is a skip in the reference, mends it.
    """

    def __init__(self, mic: RingReader, reference: RingReader, lead_s: float) -> None:
        self.losses = 0
        self._mic, self._reference = mic, reference
        self._lead, self._tolerance = round(lead_s * mic.rate_hz), TOLERANCE_S * mic.rate_hz
        self._promptest = [-inf, -inf]  # frames delivered less frames due: microphone, reference
        self._window_end_s = 0.0
        self._last_error = self._slip_to_tell = self._xruns = self._taken = 0
        self._after_gap = False

    def restart(self, now_s: float, queued_frames: int = 0) -> None:
        """Take up the lead at once, when a device has begun to deliver."""
        waiting = self._reference.available - queued_frames - self._mic.available
        self._reference.skip(waiting + self._lead)
        self._begin_window(now_s, after_gap=True)
        self._last_error = 0

    def steer(self, now_s: float, queued_frames: int = 0, xruns: int = 0) -> None:
        """Keep the lead. Call it whenever a device has delivered, with the xruns of both so far."""
        if xruns > self._xruns:
            self._begin_window(now_s, after_gap=True)
        self._xruns, promptest = xruns, self._promptest
        due, backlog = now_s * self._mic.rate_hz - self._taken, self._mic.available
        promptest[0] = max(promptest[0], backlog - due)
        promptest[1] = max(promptest[1], self._reference.available - queued_frames - due)
        if now_s >= self._window_end_s:
            mend = self._undo_gap if self._after_gap else self._follow_drift
            mend(round(promptest[1] - promptest[0]) + self._lead)
            self._begin_window(now_s, after_gap=False)
        if backlog > LONGEST_BACKLOG_S * self._mic.rate_hz:
            self._mic.skip(backlog)
            self._reference.skip(backlog)
            self._taken += backlog
            self.losses += 1

    def take(self, frames: int, may_wait: bool = True) -> tuple[Audio, Audio, int] | None:
        """Return the microphone, the reference, and any slip to tell the aligner of.

        A reference that is too late to wait for is given as silence.
        """
        is_late, spare = self._reference.available < frames, self._mic.available - frames
        if spare < 0 or (is_late and may_wait and spare < 2 * self._lead + frames):
            return None
        self._taken += frames
        self._after_gap |= is_late
        slip, self._slip_to_tell, reference = self._slip_to_tell, 0, self._reference.read(frames)
        return self._mic.read(frames), 0 * reference if is_late else reference, slip

    def _begin_window(self, now_s: float, after_gap: bool) -> None:
        self._promptest, self._window_end_s = [-inf, -inf], now_s + WINDOW_S
        self._after_gap = after_gap

    def _undo_gap(self, error: int) -> None:
        """Undo a device's gap. It moved lead and echo alike, so the aligner need not be told."""
        if abs(gap := error - self._last_error) > self._tolerance:
            self._reference.skip(gap)

    def _follow_drift(self, error: int) -> None:
        # One odd window is a device that was late, and has caught up by the next.
        both = error, self._last_error
        if min(both) > self._tolerance or max(both) < -self._tolerance:
            self._reference.skip(error)
            self._slip_to_tell += error * (abs(error) < 2 * self._tolerance)  # more is a gap
            error = 0
        self._last_error = error


class DropOldestQueue(Generic[Item]):
    """A bounded queue whose writer never waits: when it is full, the oldest item is lost."""

    def __init__(self, capacity: int) -> None:
        self.losses = 0  # runs of lost items, once somebody has begun to read
        self._items: SimpleQueue[Item | None] = SimpleQueue()
        self._capacity = capacity
        self._read = self._overflowing = False

    def put(self, item: Item) -> None:
        full = self._items.qsize() >= self._capacity
        if full:
            self._items.get_nowait()
            self.losses += self._read and not self._overflowing
        self._overflowing = full
        self._items.put(item)

    def close(self) -> None:
        self._items.put(None)

    def __iter__(self) -> Iterator[Item]:
        self._read = True
        while (item := self._items.get()) is not None:
            yield item
        self.close()  # for the next reader
