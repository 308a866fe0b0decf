"""The capture side on a finished recording."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import tee

import numpy as np

from aecfx.core import limits
from aecfx.core.plugin import Plugin, aligner_reach_s
from aecfx.core.processor import Audio
from aecfx.engine.erle_meter import Tally
from aecfx.engine.offline.block_reader import CHUNK_HOPS, BlockReader, in_time
from aecfx.engine.offline.gcc_phat import LARGEST_OFFSET_S, find_echo
from aecfx.engine.offline.jumps import Jump, SteadyReference
from aecfx.engine.stats import Stats
from aecfx.engine.stream import Stream, hold_warnings, raise_fault
from aecfx.engine.timeline import LEAST_DELAY_S, runs_short

SEARCH_S = 30  # at a time, until the echo is found
USED_REACH = 0.9  # of the aligner's: a longer delay is taken out beforehand
USUAL_DELAY_S = 0.08  # where the reference is then put
LEARNING_S = 6  # of the first pass, once the canceller has converged
LONGEST_FIRST_PASS_S = 30
PLAYING_SHARE, SILENT_PEAK = 0.03, 1e-4  # of the peak in the first pass: less is not yet playback
SEAM_S = 4  # between the passes. Half is silence, for the first one's echo to leave the filters


class Cancellation:
    """Iterate over it, once, for the clean signal: the microphone's frames, aligned to the sample.

    The sources give (channels, frames) float32 blocks of any size, both at `rate_hz`.
    """

    def __init__(
        self,
        plugins: Sequence[Plugin],
        mic: Iterable[Audio],
        reference: Iterable[Audio],
        rate_hz: int,
        *,
        mics: int,
        speakers: int,
        two_pass: bool = False,
    ) -> None:
        self._rate_hz = limits.checked_rate_hz(rate_hz)
        self._hop = self._rate_hz // 100
        self._stream = Stream((), plugins, rate_hz, speakers, mics, self._hop)
        hold_warnings(self._stream)  # a late reference is put right here
        self._longest_delay_s, self._steady = USED_REACH * aligner_reach_s(plugins), None
        if self._longest_delay_s:
            mic, searched = tee(mic)
            reference = self._steady = SteadyReference(searched, reference, rate_hz, mics, speakers)
        self._mic, self._reference = BlockReader(mic, mics), BlockReader(reference, speakers)
        self._peak, self._peak_until = 0.0, 0  # of the reference ahead
        self._may_learn_from: int | None = 0 if two_pass else None
        self._ahead_frames = 0  # the reference is read so far ahead of the microphone
        self._searched_frames = 0

    @property
    def stats(self) -> Stats:
        """As of the last block. `delay_ms` is negative if the microphone leads the reference."""
        stats = self._stream.stats
        if stats.delay_ms is None:
            return stats
        shift_s = (self._steady.shift_s if self._steady else 0) - self._ahead_frames / self._rate_hz
        return replace(stats, delay_ms=stats.delay_ms + 1000 * shift_s)

    @property
    def jumps(self) -> list[Jump]:
        return self._steady.jumps if self._steady else []

    @property
    def remaining_s(self) -> list[tuple[float, float]]:
        """The stretches so far in which echo remains."""
        return self._stream._capture.meter.tally.remaining_s

    def reference_at(self, start: int, frames: int) -> Audio:
        """What was played during frames that have just been given out."""
        return self._reference.read(start + self._ahead_frames, frames)

    def __iter__(self) -> Iterator[Audio]:
        latency, kept = self._stream.capture_latency, self._frames(SEAM_S)
        return in_time(self._step_and_release, self._mic, self._hop, latency, kept)

    def _step_and_release(self, start: int, frames: int) -> Audio:
        self._reference.release(
            start + min(self._ahead_frames, 0) - self._frames(LARGEST_OFFSET_S + 1)
        )
        if self._is_time_to_learn(start, frames):
            self._learn(start)
        return self._step(start, frames)

    def _step(self, start: int, frames: int) -> Audio:
        if self._longest_delay_s:
            self._steer(start)
        reference = self._reference.read(start + self._ahead_frames, frames)
        clean = self._stream.cancel(self._mic.read(start, frames), reference)
        raise_fault(self._stream)
        return clean

    def _steer(self, start: int) -> None:
        """Keep the echo within the aligner's reach, at the start and as the clocks drift."""
        stats = self._stream.stats
        if stats.delay_ms is None:
            if start >= self._searched_frames:
                self._search(start)
        elif runs_short(stats.delay_ms / 1000, stats.drift_ppm):
            self._skip(start, self._frames(LEAST_DELAY_S - min(stats.delay_ms / 1000, 0)))
        elif stats.drift_ppm > 0 and stats.delay_ms > 1000 * self._longest_delay_s:
            self._skip(start, -self._frames(self._longest_delay_s / 2))

    def _search(self, start: int) -> None:
        self._searched_frames = end = start + self._frames(SEARCH_S)
        match = find_echo(self._mic, self._reference, self._rate_hz, start, end)
        longest = self._frames(self._longest_delay_s)
        if match and not 0 <= match.delay_frames + self._ahead_frames <= longest:
            self._ahead_frames = self._frames(USUAL_DELAY_S) - match.delay_frames

    def _skip(self, start: int, frames: int) -> None:
        skipped = self._reference.read(start + self._ahead_frames, max(frames, 0))
        self._stream.reference_skipped(frames, skipped)
        self._ahead_frames += frames

    def _is_time_to_learn(self, start: int, frames: int) -> bool:
        """Just before the first playback, wherever that is."""
        if self._may_learn_from is None or start < self._may_learn_from:
            return False
        if self._longest_delay_s:
            self._steer(start)
        soon = np.abs(self.reference_at(start, 2 * frames)).max()
        if not soon > SILENT_PEAK:
            return False
        if self._may_learn_from and self._steady and self._steady.echo_seen_s is None:
            return False  # a first try has found no echo, and none lies ahead
        if start >= self._peak_until:
            ahead = self.reference_at(start, self._frames(LONGEST_FIRST_PASS_S))
            self._peak, self._peak_until = np.abs(ahead).max(), start + ahead.shape[1] // 2
        return bool(soon >= PLAYING_SHARE * self._peak)

    def _learn(self, first: int) -> None:
        """Run through the next seconds, and wind back with what the stages have learned."""
        stream, chunk, meter = self._stream, CHUNK_HOPS * self._hop, self._stream._capture.meter
        start, learned_frames, tally, meter.tally = first, 0, meter.tally, Tally()
        while (
            learned_frames < self._frames(LEARNING_S)
            and start < first + self._frames(LONGEST_FIRST_PASS_S)
            and self._mic.frames_before(start + chunk) == start + chunk
        ):
            self._step(start, chunk)
            start += chunk
            learned_frames += chunk * stream.stats.converged
        has_found = learned_frames or stream.stats.delay_ms is not None
        self._may_learn_from = None if has_found or not self._steady else start + chunk
        # The seam ends with what came before, so that the output goes on where it had stopped.
        seam = 100 * SEAM_S * self._hop
        mic, reference = self._mic.read(first - seam, seam), self.reference_at(first - seam, seam)
        mic[:, : seam // 2] = reference[:, : seam // 2] = 0
        stream.cancel(mic[:, : seam // 2], reference[:, : seam // 2])
        stream.reference_skipped(-round(stream.stats.drift_ppm * 1e-6 * (start - first + seam)))
        stream.cancel(mic[:, seam // 2 :], reference[:, seam // 2 :])
        meter.tally = tally

    def _frames(self, seconds: float) -> int:
        return round(seconds * self._rate_hz)
