"""`Stream`: a chain that has been opened for one sample rate and one set of channels."""

from functools import partial
from math import ceil, floor
from threading import Lock, RLock
from typing import Any, Generic, overload

import numpy as np

from aecfx._wording import nearest, quoted
from aecfx.core import limits
from aecfx.core.audio import (
    BYTES,
    ENCODINGS,
    AnyAudio,
    Audio,
    Bytes,
    Decoder,
    encode,
    like,
    to_planar,
)
from aecfx.core.plugin import has_same_values, state_bytes, walk
from aecfx.core.processor import Setup
from aecfx.core.room import Room, at_rate, check_room, delayed_paths
from aecfx.dsp.buffers import Fifo
from aecfx.dsp.levels import clip, usable_copy
from aecfx.dsp.resampling import Resampler
from aecfx.engine.chain import BaseChain, ChainT, with_bypass, with_value
from aecfx.engine.faults import Fault, FaultError
from aecfx.engine.interruption import Thresholds
from aecfx.engine.meters import Meter, StageOutputs, Stats, meters_of, remove_gauges
from aecfx.engine.mismatch import MismatchWatch
from aecfx.engine.monitor import MONITOR_DELAY_HOPS
from aecfx.engine.reference_queue import ReferenceQueue
from aecfx.engine.sides import CaptureSide, HopNote, PlaybackSide
from aecfx.engine.stage import RunningStage
from aecfx.errors import AudioError, ParameterError

REFERENCE_BANDWIDTH = 0.98  # a microphone hears echo right up to its Nyquist frequency
ROUNDING_S, LONGEST_WAIT_S = 0.001, 10.0  # by which `cancel`'s two sides may differ: arrays, bytes
LONGEST_GAP_S = 3.0  # of a longer one, only the end is run: no echo of the rest is still to come
CONVERGED_ERLE_DB = 10.0  # for a canceller that does not say


class Stream(Generic[ChainT]):
    """A running chain, which returns as many frames as it is given. Open one with `Chain.stream`.

    Audio is an array, or interleaved bytes. `play`, `capture` and any change may each come from a
    thread of its own. A plugin that fails is bypassed, and named in `stats.faults`.
    """

    def __init__(
        self,
        chain: ChainT,
        rate_hz: int,
        *,
        speakers: int = 2,
        mics: int = 1,
        block: int | None = None,
        playback_rate_hz: int | None = None,
        room: Room | None = None,
        encoding: str = "s16le",
        interrupt_ms: float = 0.0,
        interrupt_dbfs: float | None = None,
        max_hold_ms: float = limits.MAX_HOLD_MS,
        strict: bool = False,  # raise a plugin's fault: a recording must not pass for processed
        warns: bool = True,  # log a reference that is late, or at the wrong rate
        measures: bool = True,  # keep `stats` up to date, which takes a twentieth of the time
    ) -> None:
        if not isinstance(encoding, str) or encoding not in ENCODINGS:
            raise ParameterError(
                f"{quoted(encoding)} is no encoding. {nearest(encoding, ENCODINGS)}"
            )
        self._sample_type = ENCODINGS[encoding]
        self._thresholds = Thresholds(interrupt_ms, interrupt_dbfs)
        limits.number(max_hold_ms, "max_hold_ms", 0, limits.MAX_HOLD_MS)
        self._max_hold_ms = max_hold_ms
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
        self._playback_setup = Setup(self.playback_rate_hz, self.speakers, self.speakers)
        self._capture_setup = Setup(self.rate_hz, self.speakers, self.mics)
        self._check_size(chain)
        self._chain, self._room = chain, None if room is None else self._fitted(room)
        self._play_lock, self._capture_lock, self._change_lock = Lock(), Lock(), RLock()
        self._is_strict, self._warns, self._measures = strict, warns and measures, measures
        self.reset()

    def reset(self) -> None:
        """Forget everything, as if the stream had just been opened."""
        with self._change_lock:
            chain, faults = self._chain, list[Fault]()
            playback = PlaybackSide(
                chain.playback, self._playback_setup, self._playback_block, faults
            )
            capture = CaptureSide(
                chain.capture,
                self._capture_setup,
                self._block,
                faults,
                self._thresholds,
                self._max_hold_ms,
                self._warns,
            )
            if self._room:
                capture.series.start_from(self._room)
            capture.is_metered = self._measures
            capture.mismatch_watch = MismatchWatch(self.playback_rate_hz) if self._warns else None
            with self._play_lock, self._capture_lock:
                self._faults, self._playback, self._capture = faults, playback, capture
                self._empty_queues()

    def _empty_queues(self) -> None:
        decoder = partial(Decoder, sample_type=self._sample_type)
        self._played = ReferenceQueue(self.speakers, self.rate_hz, self._faults)
        self._far_bytes, self._reference_bytes = decoder(self.speakers), decoder(self.speakers)
        self._mic_bytes, self._converted = decoder(self.mics), Fifo(self.speakers)
        self._played_to_mic_rate, self._given_to_mic_rate = self._resampler(), self._resampler()

    def _check_size(self, chain: BaseChain) -> None:
        needed_bytes = state_bytes(chain.playback, self._playback_setup)
        limits.check_state_bytes(needed_bytes + state_bytes(chain.capture, self._capture_setup))

    def _fitted(self, room: Room) -> Room:
        check_room(room)
        if (known := room.paths.shape[:2]) != (self.mics, self.speakers):
            raise ParameterError(
                f"The room is of {known[0]} microphone(s) and {known[1]} loudspeaker(s), and the "
                f"stream has {self.mics} and {self.speakers}. Start without it."
            )
        return at_rate(room, self.rate_hz)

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
        """Frames by which `capture` and `cancel` are late. A change or a hold-back alters it."""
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
            clip(played := self._process_playback(planar))
            self._played.push((self._played_to_mic_rate or np.copy)(played))
        return like(played, far)

    def _process_playback(self, far: Audio) -> Audio:
        played = self._playback.process(far)
        if self._faults:
            self._raise_if_strict()
        return played

    def _raise_if_strict(self) -> None:
        for fault in self._faults:
            if self._is_strict and fault.plugin:
                raise FaultError(fault)

    def drop_playback(self, keep_frames: int | None = 0) -> int:
        """Forget what was handed to `play` but will not be played; return how many frames.

        `keep_frames` is what the device has already taken, and will still play.
        """
        limits.number(keep_frames := keep_frames or 0, "keep_frames", -(2**31), 2**31)
        self._far_bytes.clear()
        ratio = self.playback_rate_hz / self.rate_hz
        return round(ratio * self._played.truncate(round(keep_frames / ratio)))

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
            backlog = self._played.take_backlog(side.findings, planar.shape[1])
            if backlog is not None:
                side.note_skip(backlog.shape[1], backlog)
            return like(self._cancel(planar, self._played.pop(planar.shape[1])), mic)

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
        if self._played.in_use:
            self._played.truncate(0)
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
        if self._faults:
            self._raise_if_strict()
        return clean

    def mic_skipped(self, frames: int, reference: AnyAudio | Bytes | None = None) -> None:
        """Say that so many frames of the microphone were lost before its next block.

        What was played meanwhile is taken from what `play` has queued. A caller of `cancel`
        passes it as `reference`, and goes on with the reference that follows.
        """
        what, cure = "The number of lost frames", "After a longer gap, call `reset`."
        frames = limits.whole_number(frames, what, 0, limits.MAX_QUEUED_S * self.rate_hz, cure)
        self._capture.check_size(frames)
        if reference is not None:
            ahead = len(self._converted) if isinstance(reference, BYTES) else 0  # of the microphone
            self._queue_reference(self._planar_reference(reference), ahead + frames, ROUNDING_S)
        with self._capture_lock:
            is_given = reference is not None or not self._played.in_use
            played = (self._converted if is_given else self._played).pop(frames)
            blocks = ceil(LONGEST_GAP_S * self.rate_hz / self._block)
            if frames:
                self._capture.run_through_gap(played[:, -blocks * self._block :])

    def reference_skipped(self, frames: int, skipped: AnyAudio | Bytes | None = None) -> None:
        """Say that the next reference block starts `frames` later than the last one ended.

        It is negative for a repeat. The aligner then follows at once, without a search. Pass
        the `skipped` audio if it was played, so that its echo is removed too.
        """
        what, cure = "The number of skipped frames", "After a longer jump, call `reset`."
        frames = limits.whole_number(frames, what, -(2**31), 2**31, cure)
        planar = None if skipped is None else self._planar_reference(skipped)
        with self._capture_lock:
            self._capture.note_skip(frames, planar)

    def _planar_reference(self, reference: AnyAudio | Bytes) -> Audio:
        if isinstance(reference, BYTES):
            return self._reference_bytes.decode(reference)
        return to_planar(reference, "reference", self.speakers)

    @property
    def chain(self) -> ChainT:
        """The chain that now runs."""
        with self._change_lock:
            return self._chain

    def change(self, chain: ChainT) -> None:
        """Fade over to another chain. Stages that it shares with the present one keep their state.

        If it cannot be opened, this raises, and the present one goes on.
        """
        if not isinstance(chain, BaseChain):
            raise ParameterError("`change` takes a Chain, such as aecfx.load('voice').")
        with self._change_lock:
            self._change(chain)

    def set(self, target: str, value: Any) -> None:
        """Change a parameter, as in `set("trim.gain_db", -6)`. The stage is a label or a name."""
        with self._change_lock:
            self._change(with_value(self._chain, target, value))

    def bypass(self, stage: str, bypass: bool = True) -> None:
        """Take a stage out of the sound, or back in. It keeps its latency, and goes on learning."""
        with self._change_lock:
            self._change(with_bypass(self._chain, stage, bypass))

    def _change(self, chain: ChainT, room: Room | None = None) -> None:
        """The caller holds the change lock. All that takes time or can fail comes first."""
        self._check_size(chain)
        playback, capture, staying = self._playback, self._capture, [*walk(chain.capture)]
        for _, stage, _ in capture.series.walk():
            if not any(has_same_values(stage.plugin, one) for one in staying):
                with self._capture_lock:
                    stage.note_room()
        playback_change = playback.series.prepare(chain.playback)
        capture_change = capture.series.prepare(chain.capture, room)
        with self._play_lock, self._capture_lock:
            before = self._stages()
            for side, change in ((playback, playback_change), (capture, capture_change)):
                change.commit()
                if not side.has_run:
                    side.series.settle()
            for stage in before:
                if stage.fault and stage not in self._stages():
                    self._faults.remove(stage.fault)
            capture.meter.note_change()
            self._chain = chain

    def _stages(self) -> list[RunningStage]:
        sides = self._playback.series, self._capture.series
        return [stage for series in sides for _, stage, _ in series.walk()]

    def echo_paths(self) -> Audio | None:
        """The first canceller's impulse responses, bulk delay included: (mics, speakers, taps)."""
        with self._capture_lock:
            paths = self._capture.series.echo_paths()
            delay_frames = round(self._capture.findings.reference_delay_frames)
            return None if paths is None else np.pad(paths, ((0, 0), (0, 0), (delay_frames, 0)))

    def room(self) -> Room:
        """What the stream has learned, for `Chain.stream` to start from."""
        with self._capture_lock:
            series, findings = self._capture.series, self._capture.findings
            if (paths := series.echo_paths()) is None:  # only the delay is known
                unknown = np.zeros((self.mics, self.speakers, 0), np.float32)
                return Room(self.rate_hz, unknown, delay_frames=findings.delay_frames)
            start_frames = floor(findings.reference_delay_frames)
            paths = delayed_paths(paths, findings.reference_delay_frames - start_frames)
            covariance = series.path_covariance()
            return Room(self.rate_hz, paths, start_frames, findings.delay_frames, covariance)

    @property
    def meters(self) -> tuple[Meter, ...]:
        """One for each stage. Nothing is measured until this is first read."""
        with self._play_lock:
            played = meters_of(self._playback.series, "playback", self.playback_rate_hz)
        with self._capture_lock:
            return *played, *meters_of(self._capture.series, "capture", self.rate_hz)

    @property
    def stats(self) -> Stats:
        """What the stream has found and measured so far."""
        findings, tally = self._capture.findings, self._capture.meter.tally
        delay_frames, converged = findings.delay_frames, findings.converged
        if delay_frames is not None and self._has_monitor:  # as the reference was given
            delay_frames += MONITOR_DELAY_HOPS * self._capture_setup.hop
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

    # The rest is for the host's other packages. The underscores keep it out of `help`.

    def _start_from(self, room: Room) -> None:
        """Open the stages that learn a room anew, with this one."""
        with self._change_lock:
            self._change(self._chain, self._fitted(room))

    def _render(self, far: Audio) -> Audio:
        """As `play`, but the result is neither clipped nor kept as the reference."""
        with self._play_lock:
            return self._process_playback(far)

    @property
    def _queued_s(self) -> float:
        """How much of what `play` was given `capture` has yet to take."""
        return len(self._played) / self.rate_hz

    @property
    def _is_held_back(self) -> bool:
        return self._capture.hold_back.hops > 0

    @property
    def _has_monitor(self) -> bool:
        """Whether the reference has been found to repeat the microphone at once."""
        return self._capture.monitor.delay is not None

    @property
    def _hop_notes(self) -> list[HopNote]:
        """On each hop of the latest block, if the stream was opened with `measures=False`."""
        return self._capture.notes

    def _start_meters(self, memory_s: float) -> None:
        """Make `meters` average over so long. Call it before they are first read."""
        meters_of(self._playback.series, "playback", self.playback_rate_hz, memory_s)
        meters_of(self._capture.series, "capture", self.rate_hz, memory_s)

    def _stop_meters(self) -> None:
        """Measure no stage until `meters` is read again."""
        with self._play_lock, self._capture_lock:
            remove_gauges(self._playback.series)
            remove_gauges(self._capture.series)

    def _stage_outputs(self) -> StageOutputs:
        """Collect the output of each capture stage from now on."""
        return StageOutputs(self._capture.series, self.mics)
