"""The parts that devices play in a run."""

from aecfx.live.device import Kind

MIC, SPEAKERS, FAR = "microphone", "loudspeakers", "far end"
REFERENCE, OUTPUT = "reference", "output"


def kind_of(role: str) -> Kind:
    return "output" if role in (SPEAKERS, OUTPUT) else "input"
