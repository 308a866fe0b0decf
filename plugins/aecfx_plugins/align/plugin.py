"""The `align` plugin: holds the reference back until just before its echo."""

from math import ceil
from typing import ClassVar

import numpy as np
from pydantic import Field

from aecfx import Audio, Capture, CapturePlugin, CaptureProcessor, Setup
from aecfx.dsp import ring
from aecfx.dsp.jit import bind
from aecfx_plugins.align import resampler
from aecfx_plugins.align.drift import start_at
from aecfx_plugins.align.listen import listen, new_ears
from aecfx_plugins.align.lock import Lock
from aecfx_plugins.align.rotation import STRETCH_HOPS, Rotation
from aecfx_plugins.align.search import best_lag

LOOK_EVERY_HOPS = 4
LEAD_HOPS = 1.2  # of the reference over the strongest arrival, for what comes before that
LEAST_LEAD_HOPS, MOST_LEAD_HOPS = 0.3, 3.0  # in between, the canceller copes without a move
SLID_HOPS = 0.3  # a smaller change since the last look is drift, a larger one a jump
ROTATION_HOPS = 1500
EXTRA_LAGS = 8  # past the longest delay, for the room's first reflections
DRIFT_ROOM_S = 3.0  # the delay can grow by so much past the longest that is searched


class Align(CapturePlugin):
    """Finds and follows the delay of the echo, and the drift between two clocks.

    Put it before the canceller. It adds no latency.
    """

    name: ClassVar[str] = "align"
    aligns: ClassVar[bool] = True

    max_delay_ms: float = Field(1000, ge=100, le=5000, description="The longest delay to find.")
    correct_drift: bool = Field(True, description="Resample the reference to the echo's clock.")

    def open(self, setup: Setup) -> CaptureProcessor:
        return _Processor(setup, self)

    def state_bytes(self, setup: Setup) -> int:
        return 8 * setup.speakers * _longest_frames(self, setup)


def _longest_frames(plugin: Align, setup: Setup) -> int:
    return round((plugin.max_delay_ms / 1000 + DRIFT_ROOM_S) * setup.rate_hz)


class _Processor(CaptureProcessor):
    def __init__(self, setup: Setup, plugin: Align) -> None:
        self._hop = hop = setup.hop
        self._longest_frames = _longest_frames(plugin, setup)
        self._frames_per_us = setup.rate_hz * 1e-6 * plugin.correct_drift
        lags = ceil(plugin.max_delay_ms * setup.rate_hz / 1000 / hop) + EXTRA_LAGS
        self._ears = ears = new_ears(setup.speakers, hop, lags, self._longest_frames + 2 * hop)
        self._lock = Lock()
        self._rotation: Rotation | None = None
        self._rotation_hops = self._hops = 0
        self._held_frames = 0.0  # the delay given to the reference
        self._lead_frames: float | None = None  # from there to the echo's strongest arrival
        self._table, self._ramp = resampler.sinc_table(), resampler.new_ramp(hop)
        self._aligned = audio = np.zeros((setup.speakers, hop), np.float32)
        self._nothing_cancelled = (np.zeros((1, hop), np.float32),) * 2
        self._listen = bind(listen, ears, audio, audio, audio, audio)
        self._best_lag = bind(best_lag, ears.search)
        self._read = bind(resampler.read, ears.past, self._table, self._ramp, 0.0, 0.0, audio)

    def process(self, capture: Capture) -> None:
        findings, ears = capture.findings, self._ears
        if capture.skipped_frames:
            self._follow_skip(capture.skipped_frames, capture.skipped_reference)
        cancelled = findings.cancelled
        if cancelled is None or cancelled[0].shape[1] != self._hop:
            cancelled = self._nothing_cancelled
        drift_us = self._listen(ears, capture.reference, capture.signal, *cancelled)
        self._hops += 1
        if self._hops % LOOK_EVERY_HOPS == 0:
            self._look(capture)
        held = self._held_frames
        if drift_us and held >= resampler.HALF_TAPS:
            slide = min(max(drift_us * self._frames_per_us, -0.9), 0.9)
            self._held_frames = min(max(held + slide, resampler.HALF_TAPS), self._longest_frames)
        self._read(ears.past, self._table, self._ramp, held, self._held_frames, self._aligned)
        capture.reference = self._aligned
        findings.past_reference = self._past_reference

    def _look(self, capture: Capture) -> None:
        lag_hops, contrast, sharpness = self._best_lag(self._ears.search)
        if self._lock.confirms(lag_hops, contrast, sharpness):
            self._settle(capture, max(lag_hops, 0.0) * self._hop)
        if self._rotation and self._hops % STRETCH_HOPS == 0:
            self._start_drift(self._rotation)
        self._report(capture)

    def _start_drift(self, rotation: Rotation) -> None:
        ppm, drift = rotation.drift_ppm(self._ears.search), self._ears.drift
        if ppm is not None and abs(ppm - drift.now.ppm * drift.now.engaged) > 0.3 * abs(ppm):
            start_at(drift, ppm)
        self._rotation_hops += STRETCH_HOPS
        if self._rotation_hops > ROTATION_HOPS:
            self._rotation = None

    def _settle(self, capture: Capture, delay_frames: float) -> None:
        """Move the reference if the echo has left its place in the canceller's tail."""
        lead, known_lead, hop = delay_frames - self._held_frames, self._lead_frames, self._hop
        if known_lead is None or not LEAST_LEAD_HOPS * hop <= lead <= MOST_LEAD_HOPS * hop:
            least = resampler.HALF_TAPS if delay_frames > 3 * resampler.HALF_TAPS else 0
            move = ceil(max(delay_frames - LEAD_HOPS * hop, least) - self._held_frames)
            if move or known_lead is None:
                jumped = known_lead is not None and abs(lead - known_lead) > SLID_HOPS * hop
                capture.realigned, capture.path_shift = True, 0 if jumped else -move
                self._held_frames += move
                self._rotation, self._rotation_hops = Rotation(round(delay_frames / hop)), 0
        self._lead_frames = delay_frames - self._held_frames

    def _report(self, capture: Capture) -> None:
        findings = capture.findings
        findings.reference_delay_frames = self._held_frames
        if self._lead_frames is not None:
            findings.delay_frames = self._held_frames + self._lead_frames
            drift = self._ears.drift.now
            findings.drift_ppm = float(drift.ppm) if drift.engaged else 0.0
        findings.echo_present = self._lead_frames is not None

    def _follow_skip(self, frames: int, skipped: Audio | None) -> None:
        """Put the past in step with a reference that has skipped ahead, or stepped back."""
        past = ring.history(self._ears.past)
        moved = np.zeros_like(past)
        kept = max(past.shape[1] - abs(frames), 0)
        target, source = max(-frames, 0), max(frames, 0)
        moved[:, target : target + kept] = past[:, source : source + kept]
        if skipped is not None and kept:
            moved[:, kept:] = skipped
        ring.overwrite(self._ears.past, moved)
        if self._lead_frames is not None:
            self._held_frames = min(max(self._held_frames + frames, 0.0), self._longest_frames)
        self._ears.search.cross[:] = self._ears.search.played[:] = 0

    def _past_reference(self, frames: int) -> Audio:
        past = ring.history(self._ears.past)
        end = past.shape[1] - self._hop - round(self._held_frames)
        return np.pad(past[:, max(end - frames, 0) : end], ((0, 0), (max(frames - end, 0), 0)))
