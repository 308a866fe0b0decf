"""A plugin at work at a sample rate of its own.

Only what the plugin changes is converted back, and added to the delayed input. The band that it
cannot see follows the gain that it gave to the top of its own band, and is never raised.
"""

from math import floor

import numpy as np

from aecfx.core.plugin import Canceller, Plugin, own_setup
from aecfx.core.processor import Audio, Capture, Findings, Setup
from aecfx.core.room import Room
from aecfx.dsp.buffers import Delay, Fifo
from aecfx.dsp.resampling import Resampler
from aecfx.engine.faults import Fault
from aecfx.engine.reblock import Reblocker
from aecfx.engine.rooms import at_rate, resampled_paths, without_paths
from aecfx.engine.runner import Runner

RAMP_S = 0.002  # from one hop's gain to the next: no click, and little of an onset gets through
SILENT_ENERGY = 1e-20
SPARE_FRAMES = 1  # an advanced converter can be so far behind
# The findings that hold at any rate: those that a plugin may set, and those that it only reads.
SHARED = ("converged", "path_change", "near_end_probability", "near_end_active")
READ_ONLY = ("drift_ppm", "echo_present", "echo_evidence")


class ConvertedRunner:
    """As `Runner`. Its rows are the signal, the echo estimate and the reference."""

    takes_any_size = False

    def __init__(self, plugin: Plugin, setup: Setup, faults: list[Fault]) -> None:
        own, channels = own_setup(plugin, setup), setup.channels
        self._runner = runner = Runner(plugin, own, faults)
        self.needs_reference, self._cancels = runner.needs_reference, isinstance(plugin, Canceller)
        self.processor, self.prepare_change = runner.processor, runner.prepare_change
        self._channels, self._rates_hz = channels, (setup.rate_hz, own.rate_hz)
        rows = 2 * channels + setup.speakers
        self._there = Resampler(rows, setup.rate_hz, own.rate_hz)
        self._back = Resampler(3 * channels, own.rate_hz, setup.rate_hz)
        own_frames, rest = divmod(setup.hop * own.rate_hz, setup.rate_hz)
        self._reblocker = Reblocker(own.hop, 1 if rest else own_frames, rows, 3 * channels)
        own_latency = runner.latency + self._reblocker.latency
        delay_s = self._there.delay_s + own_latency / own.rate_hz + self._back.delay_s
        whole_frames = floor(round(delay_s * setup.rate_hz, 6))
        self._back.advance(delay_s - whole_frames / setup.rate_hz)
        self.latency = whole_frames + SPARE_FRAMES
        self._done = Fifo(3 * channels, SPARE_FRAMES)
        self._delay = Delay(2 * channels, self.latency)
        self._own_delay = Delay(2 * channels, runner.latency)
        self._ramp = np.minimum(np.arange(setup.hop, dtype="f4") / (RAMP_S * setup.rate_hz), 1)
        self._gain = np.ones((channels, 1), np.float32)
        self._inner = Capture(self._gain, self._gain, Findings())  # gathers events until its hop
        self._echo_comes_in = self._echo_goes_out = False
        self._bins = np.minimum(np.arange(own.hop + 1), setup.hop)  # ours, for each of its own

    @property
    def fault(self) -> Fault | None:
        return self._runner.fault

    def process(self, capture: Capture) -> None:
        self._tell(capture)
        echo = np.zeros_like(capture.signal) if capture.echo is None else capture.echo
        given = np.concatenate([capture.signal, echo])
        converted = self._there(np.concatenate([given, capture.reference]))
        self._done.push(self._back(self._reblocker(self._step, converted)))
        seen, change, echo_change = np.split(self._done.pop(given.shape[1]), 3)
        signal, echo = np.split(self._delay(given), 2)
        removed_highs = (1 - self._high_gain(seen, seen + change)) * (signal - seen)
        capture.signal, capture.residual_power = signal + change - removed_highs, None
        if self._echo_goes_out:
            capture.echo = echo + echo_change + (removed_highs if self._cancels else 0)
        if self._cancels and capture.echo is not None:
            capture.findings.cancelled = capture.signal, capture.echo
        for name in SHARED:
            setattr(capture.findings, name, getattr(self._inner.findings, name))

    def echo_paths(self) -> Audio | None:
        paths = self._runner.echo_paths()
        return None if paths is None else resampled_paths(paths, *self._rates_hz[::-1])

    def path_covariance(self) -> None:
        """It would be of another band."""

    def start_from(self, room: Room) -> Room:
        self._runner.start_from(at_rate(room, self._rates_hz[1]))
        return without_paths(room) if self._cancels else room

    def _tell(self, capture: Capture) -> None:
        inner, outer = self._inner, capture.findings
        ratio = self._rates_hz[1] / self._rates_hz[0]
        for name in (*SHARED, *READ_ONLY):
            setattr(inner.findings, name, getattr(outer, name))
        inner.findings.delay_frames = outer.delay_frames and ratio * outer.delay_frames
        inner.findings.reference_delay_frames = ratio * outer.reference_delay_frames
        inner.realigned |= capture.realigned
        inner.path_shift += round(ratio * capture.path_shift)
        inner.skipped_frames += round(ratio * capture.skipped_frames)
        self._echo_comes_in = capture.echo is not None
        if self._cancels:  # bins are 50 Hz apart at any rate
            share, outer.near_end_share = outer.near_end_share, None
            inner.findings.near_end_share = None if share is None else share[:, self._bins]

    def _step(self, rows: Audio) -> Audio:
        """Return what the plugin saw, and what it changed in that and in the echo estimate."""
        inner, channels = self._inner, self._channels
        signal, echo = np.split(self._own_delay(rows[: 2 * channels]), 2)
        inner.signal, given_echo, inner.reference = np.split(rows, [channels, 2 * channels])
        inner.echo = given_echo if self._echo_comes_in else None
        self._runner.process(inner)
        self._inner = Capture(inner.signal, inner.reference, inner.findings)
        new_echo = echo if inner.echo is None or inner.echo is given_echo else inner.echo
        self._echo_goes_out = new_echo is not echo or self._echo_comes_in
        return np.concatenate([signal, inner.signal - signal, new_echo - echo])

    def _high_gain(self, before: Audio, after: Audio) -> Audio:
        """A second difference rises by 12 dB an octave, so its energy is that of the band's top."""
        given, kept = (
            np.square(np.diff(audio, 2)).sum(axis=1, keepdims=True) + SILENT_ENERGY
            for audio in (before, after)
        )
        last, self._gain = self._gain, np.sqrt(np.minimum(kept, given) / given)
        return last + (self._gain - last) * self._ramp
