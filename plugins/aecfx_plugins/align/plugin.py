"""The `align` plugin: holds the reference back until just before its echo."""

from math import ceil
from typing import ClassVar

import numpy as np
from pydantic import Field

from aecfx import Audio, Capture, CapturePlugin, CaptureProcessor, Setup
from aecfx.dsp import ring
from aecfx.dsp.jit import bind, plain
from aecfx_plugins.align import resampler
from aecfx_plugins.align.listen import feed_search, new_ears, time_the_echo
from aecfx_plugins.align.lock import Lock
from aecfx_plugins.align.placement import Placement
from aecfx_plugins.align.rotation import STRETCH_HOPS, Rotation
from aecfx_plugins.align.search import best_lag

LOOK_EVERY_HOPS = 4
EXTRA_LAGS = 8  # past the longest delay, for the room's first reflections
DRIFT_ROOM_S = 3.0  # the delay can grow by so much past the longest that is searched
# While the canceller is converged the delay must be right, so the search works one second in ten.
AWAKE_HOPS, CYCLE_HOPS = 100, 1000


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
        self._frames_per_us, self._corrects = setup.rate_hz * 1e-6, plugin.correct_drift
        self._can_slide = False
        self._lags = ceil(plugin.max_delay_ms * setup.rate_hz / 1000 / hop) + EXTRA_LAGS
        longest_frames = _longest_frames(plugin, setup)
        self._ears = ears = new_ears(setup.speakers, hop, self._lags, longest_frames + 2 * hop)
        self._lock, self._place = Lock(), Placement(hop, longest_frames)
        self._rotation: Rotation | None = None
        self._hops = self._converged_hops = 0
        self._search_is_fed = True
        self._table, self._ramp = resampler.sinc_table(), resampler.new_ramp(hop)
        self._aligned = audio = np.zeros((setup.speakers, hop), np.float32)
        self._nothing_cancelled = (np.zeros((1, hop), np.float32),) * 2
        self._time_the_echo = bind(time_the_echo, ears, audio, True, audio, audio)
        self._feed_search = bind(feed_search, ears, audio, 1)
        self._best_lag = bind(best_lag, ears.search)
        self._read = bind(resampler.read, ears.past, self._table, self._ramp, 0.0, 0.0, audio)

    def process(self, capture: Capture) -> None:
        findings, ears, place = capture.findings, self._ears, self._place
        if capture.skipped_frames:
            self._follow_skip(capture.skipped_frames, capture.skipped_reference)
        cancelled = findings.cancelled if findings.error_shows_timing else None
        if cancelled is None or cancelled[0].shape[1] != self._hop:
            cancelled = self._nothing_cancelled
        drift_us = self._time_the_echo(ears, plain(capture.reference), self._can_slide, *cancelled)

        self._hops += 1
        settled = findings.converged and findings.echo_present
        self._converged_hops = self._converged_hops + 1 if settled else 0
        if self._rotation or self._converged_hops % CYCLE_HOPS < AWAKE_HOPS:
            self._search(capture)
        else:
            self._search_is_fed = False

        held_frames = place.held_frames
        if drift_us:
            place.slide(drift_us * self._frames_per_us)
        self._read(
            ears.past, self._table, self._ramp, held_frames, place.held_frames, self._aligned
        )
        capture.reference, findings.past_reference = self._aligned, self._past_reference
        if self._hops % LOOK_EVERY_HOPS == 0 or capture.skipped_frames:
            self._report(capture)

    def _search(self, capture: Capture) -> None:
        ears = self._ears
        if not self._search_is_fed:
            ears.search.cross[:] = 0
        self._feed_search(ears, plain(capture.signal), 1 if self._search_is_fed else self._lags)
        self._search_is_fed = True
        if self._hops % LOOK_EVERY_HOPS == 0:
            lag_hops, contrast, sharpness = self._best_lag(ears.search)
            if self._lock.confirms(lag_hops, contrast, sharpness):
                self._place.settle(max(lag_hops, 0.0) * self._hop, capture)
                if capture.realigned:
                    self._rotation = Rotation(round(lag_hops))
        if self._rotation and self._hops % STRETCH_HOPS == 0:
            self._rotation.start_drift(ears.search, ears.drift)
            if self._rotation.is_done:
                self._rotation = None

    def _report(self, capture: Capture) -> None:
        findings, place, drift = capture.findings, self._place, self._ears.drift.now
        findings.reference_delay_frames = place.held_frames
        self._can_slide = self._corrects and place.has_room(drift.ppm)
        findings.echo_present = place.lead_frames is not None
        if place.lead_frames is not None:
            findings.delay_frames = place.held_frames + place.lead_frames
            findings.drift_ppm = float(drift.ppm) if drift.engaged else 0.0

    def _follow_skip(self, frames: int, skipped: Audio | None) -> None:
        """Put the past in step with a reference that has skipped ahead, or stepped back."""
        past = self._ears.past
        gap = np.zeros((len(past.samples), min(max(frames, 0), past.capacity)), np.float32)
        if skipped is not None and skipped.shape == gap.shape:
            gap = skipped
        kept = ring.history(past, past.capacity - gap.shape[1], max(-frames, 0))
        ring.overwrite(past, np.hstack([kept, gap]))
        self._place.skip(frames)
        self._search_is_fed, self._rotation = False, None

    def _past_reference(self, frames: int) -> Audio:
        return ring.history(self._ears.past, frames, self._hop + round(self._place.held_frames))
