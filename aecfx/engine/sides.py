"""The two sides of a stream. Each takes blocks of any size, and runs its series on hops."""

from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from aecfx.core.audio import Audio
from aecfx.core.plugin import Plugin
from aecfx.core.processor import Capture, Findings, Setup
from aecfx.dsp.buffers import Fifo, Reblocker
from aecfx.dsp.levels import energy_of, make_usable, unchecked, usable_copy
from aecfx.engine.erle import ErleMeter
from aecfx.engine.faults import Fault
from aecfx.engine.hold_back import HoldBack
from aecfx.engine.interruption import Interruption, Thresholds
from aecfx.engine.mismatch import MismatchWatch
from aecfx.engine.monitor import MonitorWatch
from aecfx.engine.series import Series
from aecfx.errors import AudioError

SEAM_S = 0.003  # of the fades around the silence that a hold-back puts in

HopNote = tuple[float, float, bool]  # the energy that the canceller left, and the talk findings
Lost = NDArray[np.bool_] | None  # as in `Capture`


class PlaybackSide:
    """Turns the far end into the signals for the loudspeakers."""

    def __init__(
        self, plugins: Sequence[Plugin], setup: Setup, block: int, faults: list[Fault]
    ) -> None:
        self.series = Series(plugins, setup, faults)
        self._block, self._findings, self.has_run = block, Findings(), False
        self._reblocker = None
        if self._takes_any_size():
            self.series.block = block
        else:
            self._reblocker = Reblocker(setup.hop, block, setup.channels, setup.channels)

    @property
    def latency(self) -> int:
        return self.series.latency + (self._reblocker.latency if self._reblocker else 0)

    def process(self, far: Audio) -> Audio:
        self.has_run = True
        if far.shape[1] % self._block and (self._reblocker or not self._takes_any_size()):
            _check_promise(far.shape[1], self._block)
        if self._reblocker is None:
            return self._step(far).copy() if far.shape[1] else far.copy()
        return self._reblocker(self._step, far)

    def _takes_any_size(self) -> bool:
        return all(stage.takes_any_size for stage in self.series.stages)

    def _step(self, far: Audio) -> Audio:
        usable = usable_copy(far)
        record = Capture(usable, usable, self._findings)
        self.series.process(record)
        return record.signal


class CaptureSide:
    """Turns the microphones and the reference into the clean signal, and measures the result."""

    def __init__(
        self,
        plugins: Sequence[Plugin],
        setup: Setup,
        block: int,
        faults: list[Fault],
        thresholds: Thresholds,
        max_hold_ms: float,
        warns: bool,
    ) -> None:
        self.series = Series(plugins, setup, faults)
        self.findings = Findings(echo_paths=self.series.echo_paths)
        self.meter, self.interruption = ErleMeter(), Interruption(setup, thresholds)
        self.is_metered, self.has_run = True, False
        self.notes: list[HopNote] = []  # on the latest block, unless it is metered
        self._gaps: _Gaps | None = None
        self.mismatch_watch: MismatchWatch | None = None
        self.hold_back = HoldBack(setup, max_hold_ms, warns)
        self.monitor = MonitorWatch(setup, self.hold_back, warns)
        self._skipped_frames = 0  # to tell the processors with the next hop
        self._skipped_reference: Audio | None = None
        self._block, self._hop, self._mics = block, setup.hop, setup.channels
        self._mic = np.zeros((setup.channels, setup.hop), np.float32)
        self._reference = np.zeros((setup.speakers, setup.hop), np.float32)
        rows = setup.channels + setup.speakers
        self._reblocker = Reblocker(setup.hop, block, rows, setup.channels)
        self._held = deque[tuple[Audio, Lost]]()  # microphone hops
        self._passed: list[Audio] = []  # of the reference, while the stages wait for those
        self._rising = np.minimum(np.arange(setup.hop) / (SEAM_S * setup.rate_hz), 1, dtype="f4")
        self._usable = unchecked(make_usable)
        self._whole_hops = self._reblocker.latency == 0

    @property
    def latency(self) -> int:
        return self.series.latency + self._reblocker.latency + self.hold_back.hops * self._hop

    def process(self, mic: Audio, reference: Audio) -> Audio:
        self.has_run = True
        if (gaps := self._gaps) is None:
            if self._whole_hops and mic.shape[1] == self._hop and not self.hold_back.hops:
                return self._run_hop(mic, reference, None).copy()
            return self._run(mic, reference)
        clean = gaps.cut(self._run(mic, reference), mic.shape[1])
        self._gaps = None if gaps.is_over else gaps
        return clean

    def run_through_gap(self, reference: Audio) -> None:
        """Run the stages on this reference, during which the microphone's audio was lost."""
        self.check_size(frames := reference.shape[1])
        self._gaps = gaps = self._gaps or _Gaps(self._mics, self._reblocker.waiting_frames)
        gaps.add(frames, self.latency)
        gaps.cut(self._run(np.zeros((self._mics, frames), np.float32), reference), 0)

    def _run(self, mic: Audio, reference: Audio) -> Audio:
        frames, hop = mic.shape[1], self._hop
        self.check_size(frames)
        if not self._whole_hops:
            return self._reblocker(self._step_rows, np.concatenate([mic, reference]))
        if not self.is_metered:
            return self._run_plainly(usable_copy(mic), usable_copy(reference))
        clean = np.empty(mic.shape, np.float32)
        for at in range(0, frames, hop):
            clean[:, at : at + hop] = self._step(mic[:, at : at + hop], reference[:, at : at + hop])
        return clean

    def _run_plainly(self, mic: Audio, reference: Audio) -> Audio:
        """Run the stages in place, and only take a note of each hop."""
        own_mic, own_reference, process = self._mic, self._reference, self.series.process
        mics, references = (
            x.reshape(len(x), -1, self._hop).swapaxes(0, 1) for x in (mic, reference)
        )
        findings, self.notes = self.findings, []
        for hop, played in zip(mics, references, strict=True):
            own_mic[...], own_reference[...] = hop, played
            process(capture := Capture(own_mic, own_reference, findings))
            hop[...] = capture.signal
            error = energy_of(findings.cancelled[0] if findings.cancelled else own_mic)
            self.notes.append((error, findings.near_end_probability, findings.near_end_active))
        return mic

    def note_skip(self, frames: int, reference: Audio | None) -> None:
        self._skipped_frames += frames
        self._skipped_reference = None
        if reference is not None and reference.shape[1] == self._skipped_frames:
            self._skipped_reference = usable_copy(reference)

    def check_size(self, frames: int) -> None:
        _check_promise(frames, self._block)

    def _step_rows(self, rows: Audio) -> Audio:
        return self._step(rows[: self._mics], rows[self._mics :])

    def _step(self, mic: Audio, reference: Audio) -> Audio:
        lost = self._gaps.lost_in_next(self._hop) if self._gaps else None
        if self.hold_back.hops:
            return self._step_held(mic, reference, lost)
        return self._run_hop(mic, reference, lost)

    def _step_held(self, mic: Audio, reference: Audio, lost: Lost) -> Audio:
        """To the stages, a microphone that is held back is a reference that has skipped ahead."""
        self._held.append((mic.copy(), lost))
        if len(self._held) <= self.hold_back.hops:
            self._passed.append(reference.copy())
            return np.zeros_like(self._mic)
        if resumes := bool(self._passed):
            self.note_skip(len(self._passed) * self._hop, np.hstack(self._passed))
            self._passed = []
        mic, lost = self._held.popleft()
        clean = self._run_hop(mic, reference, lost)
        return clean * self._rising if resumes else clean

    def _run_hop(self, mic: Audio, reference: Audio, lost: Lost) -> Audio:
        monitor, hold_back = self.monitor, self.hold_back
        self._mic[...] = mic
        self._reference[...] = monitor.delay(reference) if monitor.delay else reference
        mic_energy, reference_energy = self._usable(self._mic), self._usable(self._reference)
        capture, findings = Capture(self._mic, self._reference, self.findings), self.findings
        if self._skipped_frames:
            capture.skipped_frames, self._skipped_frames = self._skipped_frames, 0
            capture.skipped_reference, self._skipped_reference = self._skipped_reference, None
        capture.lost = lost
        self.series.process(capture)
        clean = capture.signal
        if lost is not None:  # it says nothing of the levels
            return clean
        self.meter.add(mic_energy, clean_energy := energy_of(clean), reference_energy)
        self.interruption.add(findings, mic_energy, clean_energy, reference_energy)
        if (watch := self.mismatch_watch) and not watch.is_over:
            watch.add(mic_energy, reference_energy, findings)
        monitor.note(mic_energy, reference_energy)
        # The cuts of a gap rest on the latency, which must not change meanwhile.
        if (delay_frames := findings.delay_frames) is None or self._gaps:
            return clean
        if delay_frames < self._hop or hold_back.hops:
            self._skipped_frames -= monitor.added_frames(findings, self._mic, self._reference)
        if delay_frames == hold_back.idle_at:
            return clean
        more_hops = hold_back.change(findings, self._mic, self._reference, clean_energy)
        if more_hops < 0:
            self.note_skip(-self._hop, None)
            mic, lost = self._held.popleft()
            return self._run_hop(mic, reference, lost)
        return clean * self._rising[::-1] if more_hops else clean


def _check_promise(frames: int, block: int) -> None:
    if frames % block:
        raise AudioError(
            f"The stream was opened with block={block}, but got {frames} frames. "
            f"Pass multiples of {block}, or open it without `block` to pass any size."
        )


class _Gaps:
    """Microphone audio that never arrived. The stages run through it, and it is cut out again.

    `waiting_frames` have been given to the side, and are in no hop yet.
    """

    def __init__(self, mics: int, waiting_frames: int) -> None:
        self._given, self._stepped = waiting_frames, 0
        self._lost: list[range] = []  # of the input
        self._cuts: list[range] = []  # of the output
        self._output = Fifo(mics)

    @property
    def is_over(self) -> bool:
        return not (self._lost or self._cuts or len(self._output))

    def add(self, frames: int, latency: int) -> None:
        """Note that the next so many frames only stand in for lost ones."""
        self._lost.append(range(self._given, self._given + frames))
        self._cuts.append(range(self._given + latency, self._given + latency + frames))

    def lost_in_next(self, hop: int) -> NDArray[np.bool_] | None:
        lost, self._stepped = _mask(self._lost, self._stepped, hop), self._stepped + hop
        return lost if lost.any() else None

    def cut(self, clean: Audio, kept_frames: int) -> Audio:
        is_cut = _mask(self._cuts, self._given, clean.shape[1])
        self._given += clean.shape[1]
        self._output.push(clean[:, ~is_cut])
        return self._output.pop(kept_frames)


def _mask(spans: list[range], start: int, frames: int) -> NDArray[np.bool_]:
    """Which of the frames lie in a span. The spans that end here are taken out of the list."""
    mask = np.zeros(frames, bool)
    for span in spans:
        mask[max(span.start - start, 0) : max(span.stop - start, 0)] = True
    spans[:] = [span for span in spans if span.stop > start + frames]
    return mask
