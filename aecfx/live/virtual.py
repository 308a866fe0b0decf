"""A speaker and a microphone named "aecfx" on the sound server, for a call application to pick."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from aecfx.errors import ParameterError, RunError
from aecfx.live import pulse

SPEAKER, FEED, MICROPHONE = "aecfx_speaker", "aecfx_feed", "aecfx_mic"
SUSPECT_ANSWER_S = 0.4  # after a failure: a server that has hung must not hold up the exit
# The channels of a file, in their order. The server's own default for more than two is another.
CHANNEL_MAPS = {
    4: "front-left,front-right,rear-left,rear-right",
    6: "front-left,front-right,front-center,lfe,rear-left,rear-right",
    8: "front-left,front-right,front-center,lfe,rear-left,rear-right,side-left,side-right",
}


def clear_leftovers() -> None:
    """Remove the devices of a run that was killed; refuse to take those of one that is not."""
    ours = {entry.index for entry in pulse.listed("sinks") if entry["Name"] == FEED}
    if any(entry[pulse.OWNER] and entry["Sink"] in ours for entry in pulse.listed("sink-inputs")):
        raise ParameterError("Another `aecfx live --virtual` is running. End it first.")
    _remove(pulse.ANSWER_S)


@contextmanager
def virtual_devices(rate_hz: int, speakers: int, mics: int) -> Iterator[None]:
    """The application plays into SPEAKER. What is played into FEED comes out of MICROPHONE."""
    answer_s = pulse.ANSWER_S
    try:
        for module in (
            _null_sink(SPEAKER, "aecfx", rate_hz, speakers),
            _null_sink(FEED, "aecfx-internal", rate_hz, mics),
            # Call applications hide monitors, so this one is dressed as a source.
            f"module-remap-source source_name={MICROPHONE} master={FEED}.monitor "
            f"source_properties=device.description=aecfx channels={mics}",
        ):
            pulse.pactl("load-module", *module.split())
        yield
    except RunError:
        answer_s = SUSPECT_ANSWER_S
        raise
    finally:
        with suppress(RunError):  # the server is gone, and the devices with it
            _remove(answer_s)


def _null_sink(name: str, description: str, rate_hz: int, channels: int) -> str:
    # With rewinds, the monitor would hand over audio that the sink later takes back.
    return (
        f"module-null-sink sink_name={name} sink_properties=device.description={description} "
        f"rate={rate_hz} channels={channels} format=float32le norewinds=1"
        + (f" channel_map={CHANNEL_MAPS[channels]}" if channels in CHANNEL_MAPS else "")
    )


def _remove(timeout_s: float) -> None:
    marks = {f"sink_name={SPEAKER}", f"sink_name={FEED}", f"source_name={MICROPHONE}"}
    for module in reversed(pulse.parse(pulse.pactl("list", "modules", timeout_s=timeout_s))):
        if marks & set(module["Argument"].split()):
            pulse.pactl("unload-module", module.index)
