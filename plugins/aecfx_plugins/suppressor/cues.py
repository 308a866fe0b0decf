"""What the other stages have found, as the network and the guards are told it."""

from typing import NamedTuple

from aecfx import Capture
from aecfx_plugins._shared.constants import LEAST_REPEAT_S

NO_EVIDENCE = 0.0, 0.0, 0.0, 0.0


class Cues(NamedTuple):
    """Each is from 0 to 1."""

    waveform: float  # these four are the aligner's `EchoEvidence`
    harmonics: float
    envelope: float
    playing: float
    has_aligner: float
    echo_present: float
    converged: float
    realigned: float
    has_estimate: float
    has_uncertainty: float
    path_change: float
    mic_leads: float  # the evidence that the reference repeats the microphone
    is_repeated: float  # the aligner is sure of that


# At the network's input, so that each varies by about 1.
SCALES = Cues(*[1.0] * len(Cues._fields))._replace(
    waveform=3.0, harmonics=3.0, envelope=3.0, playing=2.0, path_change=8.0, mic_leads=3.0
)


def cues_of(capture: Capture, rate_hz: int) -> Cues:
    findings = capture.findings
    waveform, harmonics, envelope, playing = findings.echo_evidence or NO_EVIDENCE
    is_repeated = (findings.delay_frames or 0) < -LEAST_REPEAT_S * rate_hz
    has_estimate = capture.echo is not None  # a bypassed canceller still reports, but gives none
    values = (
        1.0 * waveform,
        1.0 * harmonics,
        1.0 * envelope,
        1.0 * playing,
        0.0 if findings.echo_present is None else 1.0,
        1.0 if findings.echo_present and not is_repeated else 0.0,
        1.0 if findings.converged and has_estimate else 0.0,
        1.0 if capture.realigned else 0.0,
        1.0 if has_estimate else 0.0,
        0.0 if capture.residual_power is None else 1.0,
        1.0 * findings.path_change if has_estimate else 0.0,
        1.0 * findings.mic_leads,
        1.0 if is_repeated else 0.0,
    )
    return tuple.__new__(Cues, values)  # three times as fast as calling the class
