"""A chain opened for one sample rate and one set of channels."""

import logging
from collections.abc import Sequence
from functools import partial
from math import ceil
from threading import Lock, RLock
from typing import Any, overload

import numpy as np

from aecfx._util.wording import nearest, quoted
from aecfx.core import limits
from aecfx.core.arrays import AnyAudio, like, to_planar
from aecfx.core.pcm import BYTES, ENCODINGS, Bytes, Decoder, encode
from aecfx.core.plugin import Plugin, state_bytes, walk
from aecfx.core.processor import Audio, Setup
from aecfx.core.room import Room
from aecfx.core.room import check as check_room
from aecfx.dsp.buffers import Fifo
from aecfx.dsp.resampling import Resampler
from aecfx.engine.faults import Fault
from aecfx.engine.interruption import Thresholds
from aecfx.engine.mismatch import MismatchWatch
from aecfx.engine.rooms import at_rate, room_of
from aecfx.engine.sanitising import clip, usable_copy
from aecfx.engine.sides import CaptureSide, PlaybackSide
from aecfx.engine.stage_meters import Meter, meters_of
from aecfx.engine.stats import Stats
from aecfx.engine.switching.matching import has_same_values
from aecfx.engine.timeline import Timeline
from aecfx.errors import AudioError, ParameterError

REFERENCE_BANDWIDTH = 0.98  # a microphone hears echo right up to its Nyquist frequency
ROUNDING_S, LONGEST_WAIT_S = 0.001, 10.0  # by which `cancel`'s two sides may differ: arrays, bytes
LONGEST_GAP_S = 3.0  # of a longer one, only the end is run: no echo of the rest is still to come
CONVERGED_ERLE_DB = 10.0  # for a canceller that does not say
LATE_REFERENCE = (
    "The reference arrives %.0f ms after its echo, which therefore cannot be removed. Hand it over "
    "before it is played, or delay the microphone by more than that. If the reference only repeats "
    "the talker, as a monitor does, nothing is wrong."
)
OVERTAKEN_REFERENCE = (
    "The reference now arrives %.0f ms after its echo, which it led before. If microphone packets "
    "are being lost, report each loss with `mic_skipped`. Otherwise delay the microphone."
)


class Engine:
    """The audio of a `Stream`, which knows its plugins but no `Chain`."""

    def __init__(
        self,
        playback: Sequence[Plugin],
        capture: Sequence[Plugin],
        rate_hz: int,
        speakers: int,
        mics: int,
        block: int | None,
        playback_rate_hz: int | None = None,
        room: Room | None = None,
        encoding: str = "s16le",
        interrupt_ms: float = 0.0,
        interrupt_dbfs: float | None = None,
    ) -> None:
        if not isinstance(encoding, str) or encoding not in ENCODINGS:
            raise ParameterError(
                f"{quoted(encoding)} is no encoding. {nearest(encoding, ENCODINGS)}"
            )
        self._sample_type = ENCODINGS[encoding]
        self._thresholds = Thresholds(interrupt_ms, interrupt_dbfs)
        self.rate_hz = limits.checked_rate_hz(rate_hz)
        self.playback_rate_hz = limits.checked_rate_hz(
            rate_hz if playback_rate_hz is None else playback_rate_hz
        )
        self.speakers = limits.checked_channels(speakers, "loudspeakers")
        self.mics = limits.checked_channels(mics, "microphones")
        self._block = limits.whole_number(
            1 if block is None else block,
            "The block size in frames",
            1,
            limits.MAX_BLOCK_FRAMES,
            "Leave `block` out to pass any size.",
        )
        scaled, rest = divmod(self._block * self.playback_rate_hz, self.rate_hz)
        self._playback_block = 1 if rest or block is None else scaled
        self._sides = (
            (playback, Setup(self.playback_rate_hz, self.speakers, self.speakers)),
            (capture, Setup(self.rate_hz, self.speakers, self.mics)),
        )
        limits.check_state_bytes(sum(state_bytes(*side) for side in self._sides))
        self._room = None if room is None else self._fitted(room)
        self._play_lock, self._capture_lock, self._change_lock = Lock(), Lock(), RLock()
        self._warns, self._told_of_late_reference, self._had_delay = True, False, False
        self.reset()

    def reset(self) -> None:
        """Forget everything, as if the stream had just been opened."""
        with self._change_lock:
            self._reset()

    def _reset(self) -> None:
        faults: list[Fault] = []
        decoder = partial(Decoder, sample_type=self._sample_type)
        playback = PlaybackSide(*self._sides[0], self._playback_block, faults)
        capture = CaptureSide(*self._sides[1], self._block, faults, self._thresholds)
        if self._room:
            capture.series.start_from(self._room)
        capture.mismatch_watch = MismatchWatch(self.playback_rate_hz) if self._warns else None
        with self._play_lock, self._capture_lock:
            self._faults, self._playback, self._capture = faults, playback, capture
            self._timeline = Timeline(self.speakers, self.rate_hz, faults)
            self._far_bytes, self._reference_bytes = decoder(self.speakers), decoder(self.speakers)
            self._mic_bytes, self._converted = decoder(self.mics), Fifo(self.speakers)
            self._played_to_mic_rate, self._given_to_mic_rate = self._resampler(), self._resampler()

    def _fitted(self, room: Room) -> Room:
        check_room(room)
        if (known := room.paths.shape[:2]) != (self.mics, self.speakers):
            raise ParameterError(
                f"The room is of {known[0]} microphone(s) and {known[1]} loudspeaker(s), and the "
                f"stream has {self.mics} and {self.speakers}. Start without it."
            )
        return at_rate(room, self.rate_hz)

    def _change(
        self, playback: Sequence[Plugin], capture: Sequence[Plugin], room: Room | None = None
    ) -> None:
        """The caller holds the change lock. All that takes time or can fail comes first."""
        sides = (playback, self._sides[0][1]), (capture, self._sides[1][1])
        limits.check_state_bytes(sum(state_bytes(*side) for side in sides))
        staying, series = [*walk(capture)], self._capture.series
        for _, switch, _ in series.slots():
            if not any(has_same_values(switch.plugin, one) for one in staying):
                with self._capture_lock:
                    switch.note_room()
        changes = self._playback.series.prepare(playback), series.prepare(capture, room)
        with self._play_lock, self._capture_lock:
            before = self._stages_faults()
            running: tuple[PlaybackSide | CaptureSide, ...] = self._playback, self._capture
            for side, change in zip(running, changes, strict=True):
                change.commit()
                if not side.has_run:
                    side.series.settle()
            for fault in before - self._stages_faults():
                self._faults.remove(fault)
            self._sides = sides

    def _stages_faults(self) -> set[Fault]:
        slots = *self._playback.series.slots(), *self._capture.series.slots()
        return {switch.runner.fault for _, switch, _ in slots if switch.runner.fault}

    def _resampler(self) -> Resampler | None:
        if self.playback_rate_hz == self.rate_hz:
            return None
        return Resampler(self.speakers, self.playback_rate_hz, self.rate_hz, REFERENCE_BANDWIDTH)

    @property
    def playback_latency(self) -> int:
        """Frames, at the playback's rate, by which `play` is late. Only a change alters it."""
        return self._playback.latency

    @property
    def capture_latency(self) -> int:
        """Frames by which `capture` and `cancel` are late. Only a change alters it."""
        return self._capture.latency

    @overload
    def play(self, far: AnyAudio) -> AnyAudio: ...
    @overload
    def play(self, far: Bytes) -> bytes: ...
    def play(self, far: AnyAudio | Bytes) -> AnyAudio | bytes:
        """Return what the loudspeakers should play, within full scale; keep it as the reference.

        It may be called far ahead of time. While nothing is queued, the reference is silence.
        """
        if isinstance(far, BYTES):
            return encode(
                self.play(self._far_bytes.decode(far, self._playback_block)), self._sample_type
            )
        planar = to_planar(far, "far-end audio", self.speakers)
        with self._play_lock:
            clip(played := self._playback.process(planar))
            self._timeline.push((self._played_to_mic_rate or np.copy)(played))
        return like(played, far)

    def drop_playback(self, keep_frames: int | None = 0) -> int:
        """Forget what was handed to `play` but will not be played; return how many frames.

        `keep_frames` is what the device has already taken, and will still play.
        """
        limits.number(keep_frames := keep_frames or 0, "keep_frames", -(2**31), 2**31)
        self._far_bytes.clear()
        ratio = self.playback_rate_hz / self.rate_hz
        return round(ratio * self._timeline.truncate(round(keep_frames / ratio)))

    @overload
    def capture(self, mic: AnyAudio) -> AnyAudio: ...
    @overload
    def capture(self, mic: Bytes) -> bytes: ...
    def capture(self, mic: AnyAudio | Bytes) -> AnyAudio | bytes:
        """Return the microphones without the echo of what `play` was given."""
        if isinstance(mic, BYTES):
            return encode(self.capture(self._mic_bytes.decode(mic, self._block)), self._sample_type)
        planar = to_planar(mic, "microphone audio", self.mics)
        with self._capture_lock:
            side = self._capture
            side.check_size(planar.shape[1])
            backlog = self._timeline.take_backlog(side.findings, planar.shape[1])
            if backlog is not None:
                side.note_skip(backlog.shape[1], backlog)
            return like(self._cancel(planar, self._timeline.pop(planar.shape[1])), mic)

    @overload
    def cancel(self, mic: AnyAudio, reference: AnyAudio) -> AnyAudio: ...
    @overload
    def cancel(self, mic: Bytes, reference: Bytes) -> bytes: ...
    def cancel(self, mic: Any, reference: Any) -> AnyAudio | bytes:
        """As `capture`, with as long a piece of the caller's own reference, as it was played."""
        if isinstance(mic, BYTES) and isinstance(reference, BYTES):
            return self._cancel_bytes(mic, reference)
        planar_mic = to_planar(mic, "microphone audio", self.mics)
        planar_reference = to_planar(reference, "reference", self.speakers)
        if self._given_to_mic_rate:
            self._queue_reference(planar_reference, planar_mic.shape[1], ROUNDING_S)
            planar_reference = self._converted.pop(planar_mic.shape[1])
        elif planar_mic.shape[1] != planar_reference.shape[1]:
            raise AudioError(
                f"The microphone block has {planar_mic.shape[1]} frames and the reference block "
                f"{planar_reference.shape[1]}. Pass equal lengths, or use `play` and `capture`."
            )
        if self._timeline.in_use:
            self._timeline.truncate(0)
        with self._capture_lock:
            return like(self._cancel(planar_mic, planar_reference), mic)

    def _cancel_bytes(self, mic: Bytes, reference: Bytes) -> bytes:
        """Whichever side is ahead waits for the other."""
        self._mic_bytes.push(mic)
        decoded = self._reference_bytes.decode(reference)
        self._queue_reference(decoded, len(self._mic_bytes), LONGEST_WAIT_S)
        frames = min(len(self._mic_bytes), len(self._converted))
        frames -= frames % self._block
        with self._capture_lock:
            return encode(
                self._cancel(self._mic_bytes.pop(frames), self._converted.pop(frames)),
                self._sample_type,
            )

    def _queue_reference(self, reference: Audio, mic_frames: int, tolerance_s: float) -> None:
        queued_s = len(self._converted) / self.rate_hz + reference.shape[1] / self.playback_rate_hz
        if abs(queued_s - mic_frames / self.rate_hz) > tolerance_s:
            raise AudioError(
                f"There is {1000 * mic_frames / self.rate_hz:.0f} ms of microphone for "
                f"{1000 * queued_s:.0f} ms of reference, in {self.speakers} channel(s) at "
                f"{self.playback_rate_hz} Hz. Pass equal times, or use `play` and `capture`."
            )
        if self._given_to_mic_rate:
            reference = self._given_to_mic_rate(usable_copy(reference))
        self._converted.push(reference)

    def _cancel(self, mic: Audio, reference: Audio) -> Audio:
        clean = self._capture.process(mic, reference)
        delay_frames = self._capture.findings.delay_frames or 0
        if delay_frames > 0:
            self._had_delay = True
        elif delay_frames < 0 and self._warns and not self._told_of_late_reference:
            self._told_of_late_reference = True
            text = OVERTAKEN_REFERENCE if self._had_delay else LATE_REFERENCE
            logging.getLogger("aecfx").warning(text, -1000 * delay_frames / self.rate_hz)
        return clean

    def mic_skipped(self, frames: int, reference: AnyAudio | None = None) -> None:
        """Say that so many frames of the microphone were lost before its next block.

        What was played meanwhile is taken from what `play` has queued. A caller of `cancel`
        passes it as `reference`, and goes on with the reference that follows.
        """
        what, cure = "The number of lost frames", "After a longer gap, call `reset`."
        frames = limits.whole_number(frames, what, 0, limits.MAX_QUEUED_S * self.rate_hz, cure)
        self._capture.check_size(frames)
        if reference is not None:
            self._queue_reference(
                to_planar(reference, "reference", self.speakers), frames, ROUNDING_S
            )
        with self._capture_lock:
            is_given = reference is not None or not self._timeline.in_use
            played = (self._converted if is_given else self._timeline).pop(frames)
            blocks = ceil(LONGEST_GAP_S * self.rate_hz / self._block)
            if frames:
                self._capture.run_through_gap(played[:, -blocks * self._block :])

    def reference_skipped(self, frames: int, skipped: AnyAudio | None = None) -> None:
        """Say that the next reference block starts `frames` later than the last one ended.

        It is negative for a repeat. The aligner then follows at once, without a search. Pass
        the `skipped` audio if it was played, so that its echo is removed too.
        """
        planar = None if skipped is None else to_planar(skipped, "skipped audio", self.speakers)
        with self._capture_lock:
            self._capture.note_skip(int(frames), planar)

    def echo_paths(self) -> Audio | None:
        """The first canceller's impulse responses, bulk delay included: (mics, speakers, taps)."""
        with self._capture_lock:
            paths = self._capture.series.echo_paths()
            delay_frames = round(self._capture.findings.reference_delay_frames)
            return None if paths is None else np.pad(paths, ((0, 0), (0, 0), (delay_frames, 0)))

    def room(self) -> Room:
        """What the stream has learned, for `Chain.stream` to start from."""
        with self._capture_lock:
            return room_of(self._capture.series, self._capture.findings, self._sides[1][1])

    @property
    def meters(self) -> tuple[Meter, ...]:
        """One for each stage. Nothing is measured until this is first read."""
        with self._play_lock:
            played = meters_of(self._playback.series, "playback", self.playback_rate_hz)
        with self._capture_lock:
            return *played, *meters_of(self._capture.series, "capture", self.rate_hz)

    @property
    def stats(self) -> Stats:
        findings, tally = self._capture.findings, self._capture.meter.tally
        delay_frames, converged = findings.delay_frames, findings.converged
        return Stats(
            erle_db=tally.recent.db,
            mean_erle_db=tally.whole.db,
            delay_ms=None if delay_frames is None else 1000 * delay_frames / self.rate_hz,
            drift_ppm=findings.drift_ppm,
            converged=tally.recent.db > CONVERGED_ERLE_DB if converged is None else converged,
            near_end_active=findings.near_end_active,
            faults=tuple(map(str, self._faults)),
            near_end_probability=findings.near_end_probability,
            erle_s=tally.measured_s,
            interrupting=self._capture.interruption.is_raised,
        )
