"""Follows the reference through gaps and jumps, and gives it back in step with the microphone.

A recorder drops buffers, or leaves silence out. The echo is looked for piece by piece, ahead of the
canceller: first where it was, and then within a minute of that.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import tee
from typing import NamedTuple

import numpy as np

from aecfx.core.processor import Audio
from aecfx.engine.offline.block_reader import BlockReader
from aecfx.engine.offline.gcc_phat import LARGEST_OFFSET_S, SEARCH_RATE_HZ
from aecfx.engine.offline.wide_search import PIECE, Pieces, is_room_like, peaks

LONGEST_JUMP_S = 60
REACH = LONGEST_JUMP_S * SEARCH_RATE_HZ // PIECE + 2  # in pieces
NEAR = SEARCH_RATE_HZ // 16  # 60 ms: a smaller move may be a reflection, and is the aligner's
TAPS = SEARCH_RATE_HZ // 50  # 20 ms either side of the direct sound
ROOM = SEARCH_RATE_HZ // 5  # around a peak, for its reverberation
# Within reach, another voice gets to about 70 by chance, and to twice the next best place.
LEAST_NEAR_PEAK, LEAST_FAR_PEAK, CLEAR_LEAD = 35.0, 80.0, 2.5
PATIENCE, RARELY = 8, 4  # after so many vain searches, as with a headset, one piece in four


class Jump(NamedTuple):
    at_s: float  # of the microphone
    by_s: float  # positive if the echo came later from then on


class SteadyReference:
    """Iterate over it, once, for the reference with its gaps filled and its surplus cut out."""

    def __init__(
        self,
        mic: Iterable[Audio],
        reference: Iterable[Audio],
        rate_hz: int,
        mics: int,
        speakers: int,
    ) -> None:
        self.jumps: list[Jump] = []
        self.echo_seen_s: float | None = None  # the latest piece of the microphone with echo in it
        searched, played = tee(reference)
        self._step, self._rate_hz, self._speakers = rate_hz // SEARCH_RATE_HZ, rate_hz, speakers
        self._mic = Pieces(BlockReader(mic, mics), self._step)
        self._searched = Pieces(BlockReader(searched, speakers), self._step)
        self._played = BlockReader(played, speakers)
        # From here on, frames are at the search's rate.
        self._delay: int | None = None
        self._shift = 0  # of what is given out against the reference, after the last edit
        self._next = self._confirmed = self._vain = 0  # pieces of the microphone
        self._edits: deque[tuple[int, int]] = deque()  # where in the reference; frames to add

    def __iter__(self) -> Iterator[Audio]:
        at, step = 0, self._step
        while True:
            self._look_past(at + PIECE)
            place, added = self._edits[0] if self._edits else (at + PIECE, 0)
            end = min(max(place, at), at + PIECE)
            if not (frames := self._played.frames_before(end * step) - at * step) > 0 and end > at:
                return
            yield self._played.read(at * step, max(frames, 0))
            at = end
            if self._edits and place <= at:
                self._edits.popleft()
                at += max(-added, 0)
                for start in range(0, added, PIECE):
                    yield np.zeros((self._speakers, min(added - start, PIECE) * step), np.float32)
            self._played.release(at * step)

    def _look_past(self, place: int) -> None:
        """Until the echo of that place in the reference is known to be where it is expected."""
        while self._mic.has(self._next):
            heard = (place + (self._delay or 0)) // PIECE
            if self._confirmed > heard or self._next > heard + REACH:
                break
            self._examine(self._next)
            self._next += 1
            oldest = max(self._confirmed, self._next - 2 * REACH) - 1
            self._mic.release(oldest)
            self._searched.release(
                min(oldest, self._next - REACH) - (self._delay or 0) // PIECE - 3
            )
        self._searched[(place + PIECE) // PIECE]  # keeps up, so that the two copies stay close

    def _examine(self, index: int) -> None:
        if (piece := self._mic[index]).is_silent:
            return
        expected = index * PIECE - (self._delay or 0)
        if self._delay is not None:
            first = (expected - NEAR) // PIECE
            scores = peaks(piece, self._searched, range(first, (expected + NEAR) // PIECE + 1))
            near = scores[expected - NEAR - first * PIECE :][: 2 * NEAR]
            if near.max() > max(LEAST_NEAR_PEAK, scores.max() / CLEAR_LEAD):
                return self._confirm(index, self._delay + NEAR - int(near.argmax()))
        self._vain += 1
        if self._vain > PATIENCE and self._vain % RARELY:
            return
        first = expected // PIECE - REACH
        scores = peaks(piece, self._searched, range(first, first + 2 * REACH + 1))
        best = int(scores.argmax())
        others = np.delete(scores, slice(max(best - ROOM, 0), best + ROOM))
        # A far end that sends the talker back also matches, but with the room on the other side.
        if scores[best] > max(LEAST_FAR_PEAK, CLEAR_LEAD * others.max()) and is_room_like(
            scores, best
        ):
            delay = (index - first) * PIECE - best
            if self._delay is not None and abs(delay - self._delay) > NEAR:
                self._note_jump(index, self._delay, delay)
            elif self._delay is None and abs(delay) > (LARGEST_OFFSET_S - 1) * SEARCH_RATE_HZ:
                self._shift = delay - 2 * TAPS  # the reference stays ahead of its echo
                self._edits.append((0, self._shift))
            self._confirm(index, delay)

    def _confirm(self, index: int, delay: int) -> None:
        self._delay, self._confirmed, self._vain = delay, index, 0
        self.echo_seen_s = self._seconds(index * PIECE)

    def _note_jump(self, index: int, old: int, new: int) -> None:
        """Put it where the old delay explains most before it, and the new one most after it."""
        gap = max(new - old, 0)
        start = max(self._confirmed, index - 2 * REACH) * PIECE
        end = max((index + 1) * PIECE - gap, start + 1)
        before, after = self._fit(start, end, old), self._fit(start + gap, end + gap, new)
        at = start + int(np.argmax(before - after))
        self._edits.append((at - old, new - old))
        self._shift += new - old
        self.jumps.append(Jump(self._seconds(at), self._seconds(new - old)))

    def _fit(self, start: int, end: int, delay: int) -> np.ndarray:
        """The energy that the reference explains up to each frame, through a short filter."""
        mic, reference = (
            self._mic.read(start, end),
            self._searched.read(start - delay - TAPS, end - delay + TAPS),
        )
        size = 1 << (len(reference) + 2 * TAPS).bit_length()
        theirs = np.fft.rfft(reference, size)
        path = np.fft.irfft(theirs * np.fft.rfft(mic, size).conj(), size)[: 2 * TAPS]
        echo = np.fft.irfft(theirs * np.fft.rfft(path, size).conj(), size)[: len(mic)]
        echo *= (mic @ echo) / (echo @ echo + 1e-30)
        return np.cumsum(echo * (2 * mic - echo), dtype=float)

    @property
    def shift_s(self) -> float:
        """By how much the edits that have been given out have delayed the reference."""
        return self._seconds(self._shift - sum(added for _, added in self._edits))

    def _seconds(self, frames: int) -> float:
        return frames * self._step / self._rate_hz
