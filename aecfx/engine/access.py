"""What the host's other layers need from a stream. As its methods, they would be public."""

from aecfx.core.processor import Audio
from aecfx.core.room import Room
from aecfx.engine.faults import raise_first
from aecfx.engine.sanitising import energy_of
from aecfx.engine.stage_meters import meters_of, remove_gauges
from aecfx.engine.stage_outputs import StageOutputs
from aecfx.engine.stream import Engine


def faults_of(stream: Engine) -> tuple[str, ...]:
    return tuple(map(str, stream._faults))


def raise_fault(stream: Engine) -> None:
    """Raise FaultError if a plugin of the stream has been bypassed."""
    raise_first(stream._faults)


def reenter(stream: Engine, room: Room) -> None:
    """Open the stages that learn a room anew, with this one."""
    with stream._change_lock:
        stream._change(stream._sides[0][0], stream._sides[1][0], stream._fitted(room))


def stop_gauges(stream: Engine) -> None:
    """Until `meters` is read again."""
    with stream._play_lock, stream._capture_lock:
        remove_gauges(stream._playback.series)
        remove_gauges(stream._capture.series)


def mean_meters(stream: Engine, memory_s: float) -> None:
    """Before `meters` is first read: make them average over so long."""
    meters_of(stream._playback.series, "playback", stream.playback_rate_hz, memory_s)
    meters_of(stream._capture.series, "capture", stream.rate_hz, memory_s)


def stage_outputs(stream: Engine) -> StageOutputs:
    """Of the capture side, from now on."""
    return StageOutputs(stream._capture.series, stream.mics)


def play_only(stream: Engine, far: Audio) -> Audio:
    """As `play`, for a caller that brings its own reference and does its own clipping."""
    with stream._play_lock:
        return stream._playback.process(far)


def queued_s(stream: Engine) -> float:
    """How much of what `play` was given `capture` has yet to take."""
    return len(stream._timeline) / stream.rate_hz


def hold_warnings(stream: Engine) -> None:
    """For a caller that finds and words the reference's faults itself."""
    stream._warns, stream._capture.mismatch_watch = False, None


def stop_metering(stream: Engine) -> None:
    """For a caller that judges the result itself. It saves a twentieth of the time."""
    hold_warnings(stream)
    stream._capture.is_metered = False


def unexplained(stream: Engine) -> float:
    """The share of the last hop that the canceller has left; 1 if there is none."""
    if (cancelled := stream._capture.findings.cancelled) is None:
        return 1.0
    return energy_of(cancelled[0]) / (energy_of(cancelled[0] + cancelled[1]) + 1e-30)
