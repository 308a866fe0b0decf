"""One plugin at work: opened, fed its own hop, checked, and bypassed if it fails."""

from functools import partial
from math import inf
from operator import is_
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aecfx.core.arrays import FLOAT32
from aecfx.core.plugin import Canceller, Plugin
from aecfx.core.processor import (
    ANY_SIZE,
    Audio,
    Capture,
    CaptureProcessor,
    Commit,
    Processor,
    Setup,
)
from aecfx.core.room import Room
from aecfx.dsp.buffers import Delay
from aecfx.engine.faults import Fault, FaultError, NotFiniteError, WrongShapeError
from aecfx.engine.reblock import Reblocker
from aecfx.engine.rooms import without_paths
from aecfx.engine.sanitising import energy_of, unchecked
from aecfx.errors import AecfxError, PluginError

Arrays = tuple[Any, ...]  # of a record: signal, reference, echo, residual power and `cancelled`
UNUSUAL: Arrays = (object(),) * 5


class Runner:
    """Runs a processor on the engine's hops, at a latency that holds even after a fault."""

    def __init__(self, plugin: Plugin, setup: Setup, faults: list[Fault]) -> None:
        self.processor: Any = _open(plugin, setup, faults)
        self.needs_reference = isinstance(self.processor, CaptureProcessor)
        self.takes_any_size = self.processor.hop == ANY_SIZE and not self.needs_reference
        self.latency = self.processor.latency
        self._name, self._setup, self._faults = plugin.name, setup, faults
        # Most processors are given, and give, the same buffers at every hop. Those need only a look
        # at their shapes and numbers.
        self._usual, self._usual_given_echo = UNUSUAL, None
        self._assigned: list[tuple[Audio, tuple[int, ...]]] = []
        self._energy_of = unchecked(energy_of)
        self._bypass: Delay | None = None
        self.fault: Fault | None = None
        self._cancels = isinstance(plugin, Canceller)
        # A canceller's echo estimate is its input, delayed by its latency, less its output.
        self._input_delay = Delay(setup.channels, self.latency) if self.latency else None
        hop = self.processor.hop or setup.hop
        self._rehop = None
        if hop != setup.hop and not self.takes_any_size:
            self._rehop = _Rehop(self, setup, hop)
            self.latency += self._rehop.latency

    def process(self, capture: Capture) -> None:
        if self._bypass is None:
            given = _arrays(capture)
            try:
                (self._rehop or self.run)(capture, given)
                return
            except Exception as error:
                self._fail(error)
                signal, capture.reference, capture.echo, capture.residual_power, _ = given
                capture.signal = np.nan_to_num(signal, posinf=0, neginf=0)  # it may have written
                capture.findings.cancelled = None
        assert self._bypass is not None
        capture.signal = self._bypass(capture.signal)

    def prepare_change(self, plugin: Plugin) -> Commit | None:
        try:
            commit = None if self.fault else self.processor.prepare_change(plugin)
        except AecfxError:
            raise
        except Exception as error:
            raise FaultError(Fault.of(self._name, error), "could not be changed") from error
        return commit and partial(self._commit, commit)

    def _commit(self, commit: Commit) -> None:
        try:
            commit()
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        self.fault = Fault.of(self._name, error)
        self._faults.append(self.fault)
        self._bypass = Delay(self._setup.channels, self.latency)

    def echo_paths(self) -> Audio | None:
        return self.processor.echo_paths() if isinstance(self.processor, CaptureProcessor) else None

    def path_covariance(self) -> NDArray[np.complex64] | None:
        return self.processor.path_covariance() if self.needs_reference else None

    def start_from(self, room: Room) -> Room:
        """A canceller leaves no paths for the next one to subtract again."""
        if not self.needs_reference:
            return room
        try:
            left = self.processor.start_from(room)
            if not isinstance(left, Room):
                raise TypeError("start_from() must return a Room")
        except Exception as error:
            raise FaultError(Fault.of(self._name, error), "could not be opened") from error
        return without_paths(left) if self._cancels else left

    def run(self, capture: Capture, given: Arrays) -> None:
        """Process one hop of the processor's own size, and check what it gives."""
        if not self.needs_reference:
            shape = capture.signal.shape
            capture.signal = _usable(self.processor.process(capture.signal), shape, "its output")
            return
        if self._cancels:
            capture.echo = None
        self.processor.process(capture)
        signal, reference, echo, power, cancelled = self._usual
        if (
            capture.signal is signal
            and capture.reference is reference
            and capture.echo is echo
            and capture.residual_power is power
            and capture.findings.cancelled is cancelled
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
        """Every array that the processor has assigned."""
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
        capture.echo = echo if earlier_echo is None or self.latency else echo + earlier_echo
        findings, pair = capture.findings, (capture.signal, echo)
        if not (type(findings.cancelled) is tuple and all(map(is_, pair, findings.cancelled))):
            findings.cancelled = pair


class _Rehop:
    """Regroups the capture record for a processor with a hop of its own."""

    def __init__(self, runner: Runner, setup: Setup, hop: int) -> None:
        self._runner, self._channels = runner, setup.channels
        rows = 2 * setup.channels + setup.speakers  # signal, echo, reference
        self._reblocker = Reblocker(hop, setup.hop, rows, 2 * setup.channels)
        self.latency = self._reblocker.latency
        nothing = np.zeros((0, 0), np.float32)
        self._inner = Capture(nothing, nothing)  # gathers events until the next inner hop
        self._echo_comes_in = self._echo_goes_out = False

    def __call__(self, capture: Capture, given: Arrays) -> None:
        inner = self._inner
        inner.findings = findings = capture.findings
        inner.realigned |= capture.realigned
        inner.path_shift += capture.path_shift
        inner.skipped_frames += capture.skipped_frames
        self._echo_comes_in = capture.echo is not None
        echo = np.zeros_like(capture.signal) if capture.echo is None else capture.echo
        past_reference, findings.past_reference = findings.past_reference, None  # other hops
        rows = np.concatenate([capture.signal, echo, capture.reference])
        done = self._reblocker(self._step, rows)
        findings.past_reference = past_reference
        capture.signal = done[: self._channels]
        if self._echo_goes_out:
            capture.echo = done[self._channels :]
            findings.cancelled = capture.signal, capture.echo

    def _step(self, rows: Audio) -> Audio:
        inner, channels = self._inner, self._channels
        silence = np.zeros_like(rows[:channels])
        inner.signal, inner.reference = rows[:channels], rows[2 * channels :]
        inner.echo = rows[channels : 2 * channels] if self._echo_comes_in else None
        self._runner.run(inner, _arrays(inner))
        self._echo_goes_out = inner.echo is not None and self._runner.needs_reference
        self._inner = Capture(inner.signal, inner.reference, inner.findings)
        return np.concatenate([inner.signal, silence if inner.echo is None else inner.echo])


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
