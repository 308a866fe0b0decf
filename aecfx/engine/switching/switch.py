"""An opened plugin with its bypass switch."""

from copy import copy

from aecfx.core.plugin import Canceller, Plugin, own_setup
from aecfx.core.processor import Audio, Capture, Setup
from aecfx.core.room import Room
from aecfx.core.stage import is_bypassed
from aecfx.dsp.buffers import Delay
from aecfx.engine.converted_runner import ConvertedRunner
from aecfx.engine.faults import Fault
from aecfx.engine.reblock import Reblocker
from aecfx.engine.runner import Runner
from aecfx.engine.switching.fade import FADE_S, Fade, blend
from aecfx.engine.switching.scope import OF_THE_REFERENCE, Scope, aligns


class Switch:
    """Bypassed, the plugin runs on and reports its findings, and its input is only delayed.

    With `block`, it is given multiples of that instead of hops.
    """

    def __init__(
        self, plugin: Plugin, setup: Setup, faults: list[Fault], block: int | None = None
    ) -> None:
        kind = Runner if own_setup(plugin, setup) == setup else ConvertedRunner
        self.runner: Runner | ConvertedRunner = kind(plugin, setup, faults)
        self.plugin, self._setup, self.latency = plugin, setup, self.runner.latency
        self.is_in_use = False  # by a slot
        self.room: Room | None = None  # as last noted, for a canceller that takes its place
        self.knows_room = self.is_urgent = False
        self._reblocker = None
        if block and not self.runner.takes_any_size:
            self._reblocker = Reblocker(setup.hop, block, setup.channels, setup.channels)
            self.latency += self._reblocker.latency
        self._is_off = is_bypassed(plugin)
        self._dry_share = Fade(FADE_S * setup.rate_hz, is_up=self._is_off)
        self._dry = Delay(setup.channels, self.latency) if self._is_off else None
        self._scope: Scope | None = None
        self._delays: tuple[Delay, Delay] | None = None  # of the reference and the echo

    @property
    def is_plain(self) -> bool:
        """Whether the runner's own `process` will do."""
        return not (self._dry or self._delays or self._reblocker)

    @property
    def is_fading(self) -> bool:
        return not self._dry_share.has_reached(self._is_off) or bool(self._dry) != self._is_off

    def start_from(self, room: Room, is_urgent: bool = False) -> Room:
        """If it `is_urgent`, what it replaces is of another room, and is not waited for."""
        left, self.is_urgent = self.runner.start_from(room), is_urgent
        paths = self.runner.echo_paths()
        self.knows_room = paths is not None and bool(paths.any())
        return room if self._is_off else left

    def note_room(self) -> None:
        """Between two hops."""
        if isinstance(self.plugin, Canceller) and not self.runner.fault:
            paths, covariance = self.runner.echo_paths(), self.runner.path_covariance()
            rate_hz = self._setup.rate_hz
            self.room = None if paths is None else Room(rate_hz, paths, covariance=covariance)

    def take(self, plugin: Plugin) -> None:
        """Its processor already has the parameters."""
        self.plugin, self._is_off = plugin, is_bypassed(plugin)
        if self._is_off and not self._dry:
            self._dry = Delay(self._setup.channels, self.latency)
            self._dry_share.wait_frames = self.latency

    def settle(self) -> None:
        """Skip the fade."""
        self._dry_share = Fade(FADE_S * self._setup.rate_hz, is_up=self._is_off)

    def keep_in_step(self, is_needed: bool) -> None:
        """Delay the rest of the record by as much as the signal, for a later stage."""
        if not (is_needed and self.latency):
            self._delays = None
        elif not self._delays:
            speakers, channels = self._setup.speakers, self._setup.channels
            self._delays = Delay(speakers, self.latency), Delay(channels, self.latency)

    def process(self, capture: Capture) -> None:
        echo = capture.echo
        (self._beside_the_input if self._dry else self._run)(capture)
        if self._delays:
            capture.reference = self._delays[0](capture.reference)
            if echo is not None and capture.echo is echo:
                capture.echo = self._delays[1](echo)
            # None of these can be delayed by part of a hop.
            capture.residual_power = capture.findings.past_reference = capture.lost = None

    def _run(self, capture: Capture) -> None:
        if self._reblocker is None:
            return self.runner.process(capture)

        def step(hop: Audio) -> Audio:
            self.runner.process(record := Capture(hop, hop))
            return record.signal

        capture.signal = self._reblocker(step, capture.signal)
        return None

    def _beside_the_input(self, capture: Capture) -> None:
        assert self._dry is not None
        if aligns(self.plugin):
            self._move_reference(capture)
        other, dry = copy(capture), self._dry(capture.signal)
        wet_record, dry_record = (other, capture) if self._is_off else (capture, other)
        if self._scope:
            self._scope.swap(capture.findings)
        self._run(wet_record)
        if self._scope:
            self._scope.swap(capture.findings)
        dry_record.signal = dry
        if not self._dry_share.has_reached(self._is_off):
            weights = self._dry_share.advance(dry.shape[1], self._is_off)
            blend(capture, other, 1 - weights if self._is_off else weights)
        elif not self._is_off:
            self._dry = None

    def _move_reference(self, capture: Capture) -> None:
        """Behind a bypassed aligner the echo comes later, by as much as that holds it back."""
        findings = capture.findings
        if self._is_off == (self._scope is not None):
            return
        before = findings.reference_delay_frames
        (scope := self._scope or Scope(OF_THE_REFERENCE)).swap(findings)
        self._scope = scope if self._is_off else None
        capture.path_shift = round(before - findings.reference_delay_frames)
        capture.realigned = capture.path_shift != 0
