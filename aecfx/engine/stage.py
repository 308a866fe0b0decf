"""One plugin at work: opened, fed its own hop and rate, checked, and bypassed if it fails."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from math import inf
from operator import is_
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aecfx.core.audio import FLOAT32, Audio
from aecfx.core.plugin import (
    Canceller,
    CapturePlugin,
    Plugin,
    has_same_values,
    is_bypassed,
    own_setup,
)
from aecfx.core.processor import ANY_SIZE, Capture, CaptureProcessor, Commit, Processor, Setup
from aecfx.core.room import Room, at_rate, resampled_paths, without_paths
from aecfx.dsp.buffers import Delay
from aecfx.dsp.levels import FADE_S, Fade, energy_of, unchecked
from aecfx.engine.adapters import Adapter, BlockAdapter, HopAdapter, RateAdapter, Step
from aecfx.engine.faults import Fault, FaultError, NotFiniteError, WrongShapeError
from aecfx.engine.findings import OF_THE_REFERENCE, Scope
from aecfx.errors import AecfxError, PluginError

Arrays = tuple[Any, ...]  # of a record: signal, reference, echo, residual power and `cancelled`
UNUSUAL: Arrays = (object(),) * 5


class RunningStage:
    """An opened plugin. Its latency holds while it is bypassed, and after it has failed.

    While it is bypassed, the plugin runs on and reports its findings, and its input is only
    delayed. With `block`, the stage is given multiples of that many frames instead of hops.
    """

    def __init__(
        self, plugin: Plugin, setup: Setup, faults: list[Fault], block: int | None = None
    ) -> None:
        self.plugin, self._setup, self._faults = plugin, setup, faults
        self._own_setup = own = own_setup(plugin, setup)
        self.processor: Any = _open(plugin, own, faults)
        self.needs_reference = isinstance(self.processor, CaptureProcessor)
        self.aligns = isinstance(plugin, CapturePlugin) and plugin.aligns
        self.cancels = isinstance(plugin, Canceller)
        self.branches: Sequence[Any] = getattr(self.processor, "_aecfx_branches", ())  # of Series
        self.fault: Fault | None = None
        self.is_in_use = False  # by a crossfader
        self.room: Room | None = None  # as last noted, for a canceller that takes its place
        self.knows_room = self.is_urgent = False

        self.latency = self.processor.latency
        self._call: Step = _CheckedCall(self.processor, own, self.cancels).process
        any_size = self.processor.hop == ANY_SIZE and not self.needs_reference
        self.takes_any_size = any_size and own == setup
        if self.processor.hop not in (None, 0, own.hop) and not any_size:
            self._adapt(HopAdapter(self._call, own, self.processor.hop, self.needs_reference))
        if own != setup:
            self._adapt(RateAdapter(self._call, setup, own, self.latency, self.cancels))
        if block and not self.takes_any_size:
            self._adapt(BlockAdapter(self._call, setup, block))

        self._is_off = is_bypassed(plugin)
        self._dry_share = Fade(FADE_S * setup.rate_hz, is_up=self._is_off)
        self._dry = self._delay() if self._is_off else None
        self._after_fault: Delay | None = None
        self._scope: Scope | None = None  # of a bypassed aligner
        self._delays: tuple[Delay, Delay] | None = None  # of the reference and the echo

    def _adapt(self, adapter: Adapter) -> None:
        self._call, self.latency = adapter.process, self.latency + adapter.latency

    def _delay(self) -> Delay:
        return Delay(self._setup.channels, self.latency)

    @property
    def step(self) -> Step:
        """The quickest way to process a hop while the stage stays as it is."""
        return self.process if self._dry or self._delays else self._run

    @property
    def is_fading(self) -> bool:
        """Whether the bypass is on its way on or off."""
        return not self._dry_share.has_reached(self._is_off) or bool(self._dry) != self._is_off

    def process(self, capture: Capture) -> None:
        echo = capture.echo
        (self._run_beside_the_input if self._dry else self._run)(capture)
        if self._delays:
            capture.reference = self._delays[0](capture.reference)
            if echo is not None and capture.echo is echo:
                capture.echo = self._delays[1](echo)
            # None of these can be delayed by part of a hop.
            capture.residual_power = capture.findings.past_reference = capture.lost = None

    def _run(self, capture: Capture) -> None:
        if self._after_fault is None:
            given = capture.signal, capture.reference, capture.echo, capture.residual_power
            try:
                self._call(capture)
                return
            except Exception as error:
                self._fail(error)
                signal, capture.reference, capture.echo, capture.residual_power = given
                capture.signal = np.nan_to_num(signal, posinf=0, neginf=0)  # it may have written
                capture.findings.cancelled = None
        assert self._after_fault is not None
        capture.signal = self._after_fault(capture.signal)

    def _fail(self, error: Exception) -> None:
        self.fault, self._after_fault = Fault.of(self.plugin.name, error), self._delay()
        self._faults.append(self.fault)

    def _run_beside_the_input(self, capture: Capture) -> None:
        assert self._dry is not None
        if self.aligns:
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

    def keep_in_step(self, is_needed: bool) -> None:
        """Delay the reference and the echo by as much as the signal, for a later stage."""
        if not (is_needed and self.latency):
            self._delays = None
        elif not self._delays:
            self._delays = Delay(self._setup.speakers, self.latency), self._delay()

    def prepare_change(self, plugin: Plugin) -> Commit | None:
        """What makes this stage run `plugin`, or None if that has to be opened anew."""
        if type(plugin) is not type(self.plugin):
            return None
        if has_same_values(self.plugin, plugin):
            return partial(self._take, plugin, lambda: None)
        try:
            commit = None if self.fault else self.processor.prepare_change(plugin)
        except AecfxError:
            raise
        except Exception as error:
            raise FaultError(Fault.of(plugin.name, error), "could not be changed") from error
        return commit and partial(self._take, plugin, commit)

    def _take(self, plugin: Plugin, commit: Commit) -> None:
        try:
            commit()
        except Exception as error:
            self._fail(error)
        self.plugin, self._is_off = plugin, is_bypassed(plugin)
        if self._is_off and not self._dry:
            self._dry, self._dry_share.wait_frames = self._delay(), self.latency

    def settle(self) -> None:
        """Skip the fade of the bypass."""
        self._dry_share = Fade(FADE_S * self._setup.rate_hz, is_up=self._is_off)

    def echo_paths(self) -> Audio | None:
        paths = self.processor.echo_paths() if self.needs_reference else None
        if paths is None or self._own_setup == self._setup:
            return paths
        return resampled_paths(paths, self._own_setup.rate_hz, self._setup.rate_hz)

    def path_covariance(self) -> NDArray[np.complex64] | None:
        """None at a rate of the plugin's own, where it would be of another band."""
        is_known = self.needs_reference and self._own_setup == self._setup
        return self.processor.path_covariance() if is_known else None

    def start_from(self, room: Room, is_urgent: bool = False) -> Room:
        """Give the processor the room, and return it as the later stages see it.

        If it `is_urgent`, the stage that it replaces knew another room, and is not waited for.
        """
        self.is_urgent, is_converted = is_urgent, self._own_setup != self._setup
        if not self.needs_reference:
            return room
        given = at_rate(room, self._own_setup.rate_hz) if is_converted else room
        try:
            left = self.processor.start_from(given)
            if not isinstance(left, Room):
                raise TypeError("start_from() must return a Room")
        except Exception as error:
            raise FaultError(Fault.of(self.plugin.name, error), "could not be opened") from error
        paths, left = self.echo_paths(), room if is_converted else left
        self.knows_room = paths is not None and bool(paths.any())
        if self._is_off:
            return room
        # A later canceller must not subtract the same paths again.
        return without_paths(left) if self.cancels else left

    def note_room(self) -> None:
        """Keep a canceller's paths for its successor. Call it between two hops."""
        if self.cancels and not self.fault:
            paths, covariance = self.echo_paths(), self.path_covariance()
            rate_hz = self._setup.rate_hz
            self.room = None if paths is None else Room(rate_hz, paths, covariance=covariance)


def blend(capture: Capture, other: Capture, weights: Audio) -> None:
    """Take so much of the other's signal and echo estimate. The two then still add up."""
    capture.signal = (1 - weights) * capture.signal + weights * other.signal
    if capture.echo is not other.echo:
        own, others = (0 if one.echo is None else one.echo for one in (capture, other))
        capture.echo = (1 - weights) * own + weights * others


def _open(plugin: Plugin, setup: Setup, faults: list[Fault]) -> Processor | CaptureProcessor:
    try:
        processor = plugin._open_reporting(setup, faults)
    except AecfxError:
        raise
    except Exception as error:
        raise FaultError(Fault.of(plugin.name, error), "could not be opened") from error
    if not isinstance(processor, Processor | CaptureProcessor):
        raise PluginError(f"{plugin.name}.open() must return a Processor or a CaptureProcessor.")
    hop, latency = processor.hop or 1, processor.latency
    if not all(isinstance(frames, int | np.integer) and frames >= 0 for frames in (hop, latency)):
        raise PluginError(f"{plugin.name} must declare its hop and latency in whole frames.")
    return processor


class _CheckedCall:
    """Calls a processor with one hop of its own size, and raises if what it gives is unusable."""

    def __init__(self, processor: Any, setup: Setup, cancels: bool) -> None:
        self._processor, self._cancels = processor, cancels
        self._needs_reference = isinstance(processor, CaptureProcessor)
        # Most processors are given, and give, the same buffers at every hop. Those need only a look
        # at their shapes and numbers.
        self._usual = UNUSUAL
        self._usual_given_echo: Audio | None = None
        self._assigned: list[tuple[Audio, tuple[int, ...]]] = []
        self._energy_of = unchecked(energy_of)
        # A canceller's echo estimate is its input, delayed by its latency, less its output.
        self._input_delay = Delay(setup.channels, processor.latency) if processor.latency else None
        self._is_late = bool(processor.latency) or setup.hop % (processor.hop or setup.hop) != 0

    def process(self, capture: Capture) -> None:
        if not self._needs_reference:
            shape = capture.signal.shape
            capture.signal = _usable(self._processor.process(capture.signal), shape, "its output")
            return
        findings = capture.findings  # `_arrays`, written out since this runs at every hop
        given = (
            capture.signal,
            capture.reference,
            capture.echo,
            capture.residual_power,
            findings.cancelled,
        )
        if self._cancels:
            capture.echo = None
        self._processor.process(capture)
        signal, reference, echo, power, cancelled = self._usual
        if (
            capture.signal is signal
            and capture.reference is reference
            and capture.echo is echo
            and capture.residual_power is power
            and findings.cancelled is cancelled
            and given[2] is self._usual_given_echo
        ):
            for audio, shape in self._assigned:
                if audio.shape != shape or not self._energy_of(audio) < inf:
                    break
            else:
                return
        made, self._usual_given_echo = _arrays(capture), given[2]
        self._check(capture, given)
        self._usual = made if all(map(is_, made, _arrays(capture))) else UNUSUAL

    def _check(self, capture: Capture, given: Arrays) -> None:
        """Check every array that the processor has assigned."""
        signal, reference, echo, power, cancelled = given
        findings, shape, self._assigned = capture.findings, signal.shape, []
        if capture.signal is not signal or self._cancels:
            self._accept(capture, "signal", shape)
        if capture.reference is not reference:
            self._accept(capture, "reference", reference.shape)
        if capture.echo is not None and capture.echo is not echo:
            self._accept(capture, "echo", shape)
        if capture.residual_power is not None and capture.residual_power is not power:
            self._accept(capture, "residual_power", (shape[0], shape[1] + 1))
        if self._cancels:
            self._note_echo(capture, signal, echo)
        elif findings.cancelled is not cancelled and findings.cancelled is not None:
            error, estimate = (_usable(x, shape, "`cancelled`") for x in findings.cancelled)
            findings.cancelled = error, estimate

    def _accept(self, capture: Capture, field: str, shape: tuple[int, ...]) -> None:
        audio = _usable(getattr(capture, field), shape, f"`capture.{field}`")
        setattr(capture, field, audio)
        self._assigned.append((audio, shape))

    def _note_echo(self, capture: Capture, given: Audio, earlier_echo: Audio | None) -> None:
        if (echo := capture.echo) is None:
            echo = (self._input_delay(given) if self._input_delay else given) - capture.signal
        capture.echo = echo if earlier_echo is None or self._is_late else echo + earlier_echo
        findings, pair = capture.findings, (capture.signal, echo)
        if not (type(findings.cancelled) is tuple and all(map(is_, pair, findings.cancelled))):
            findings.cancelled = pair


def _arrays(capture: Capture) -> Arrays:
    cancelled = capture.findings.cancelled
    return capture.signal, capture.reference, capture.echo, capture.residual_power, cancelled


def _usable(result: Audio, shape: tuple[int, ...], what: str) -> Audio:
    """Return a processor's result as the next one expects it, or raise."""
    if not (type(result) is np.ndarray and result.dtype == FLOAT32 and result.flags.carray):
        result = np.array(result, FLOAT32, order="C")
    if result.shape != shape:
        raise WrongShapeError(f"{what} has shape {result.shape}, not {shape}")
    if not energy_of(result) < inf:
        raise NotFiniteError(f"{what} holds NaN or infinity")
    return result
