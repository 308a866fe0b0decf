"""One hop of the suppressor, for one microphone."""

import numpy as np

from aecfx import Audio
from aecfx_plugins._shared.downmix import mix_down
from aecfx_plugins._simd import ring
from aecfx_plugins._simd.jit import inline, lean_kernel
from aecfx_plugins._simd.lanes import rows
from aecfx_plugins._simd.struct import Struct
from aecfx_plugins.suppressor import tuning
from aecfx_plugins.suppressor.analysis import Analysis, analyse, synthesise
from aecfx_plugins.suppressor.bands import shared_bands
from aecfx_plugins.suppressor.features import FINDINGS, Features, extract
from aecfx_plugins.suppressor.gains import Gains, attenuate
from aecfx_plugins.suppressor.network import Network, infer

Findings = tuple[float, ...]
WAVEFORM, HARMONICS, PLAYING, HAS_ALIGNER, ECHO_PRESENT = 0, 1, 3, 4, 5  # among the findings
ERROR, ESTIMATE, REFERENCE = range(3)


class Input(Struct):
    """The way from the capture record to the network's features."""

    def __init__(self, mic: int, hop: int) -> None:
        self.mic, self.analysis = mic, Analysis(3, hop)
        self.reference, self.uncertainty = np.zeros(hop, np.float32), rows(hop + 1)
        self.features = Features(shared_bands())


class Channel(Struct):
    def __init__(self, given: Input, network: Network, gains: Gains, output: ring.Samples) -> None:
        self.input, self.network, self.gains = given, network, gains
        self.output, self.overlap = output, np.zeros_like(output)
        self.silent_hops = tuning.SILENT_HOPS  # of the reference
        self.echoless_hops = 0  # of playback
        self.talk_hops = 0  # on a headset, without a break


@lean_kernel
def observe(
    given: Input, signal: Audio, echo: Audio, reference: Audio, residual: Audio, findings: Findings
) -> bool:
    """Find the features, unless the microphone is muted."""
    mic, analysis = given.mic, given.analysis
    is_muted = ring.is_silent(signal[mic]) and ring.is_silent(analysis.last_hops[ERROR])
    mix_down(reference, given.reference)
    analyse(analysis, ERROR, signal[mic])
    analyse(analysis, ESTIMATE, echo[mic])
    analyse(analysis, REFERENCE, given.reference)
    if is_muted:
        return False
    ring.copy(residual[mic], given.uncertainty)
    for index in range(len(findings)):
        given.features.values[FINDINGS + index] = findings[index]
    spectra = analysis.spectra
    extract(
        given.features, spectra[ERROR], spectra[ESTIMATE], spectra[REFERENCE], given.uncertainty
    )
    return True


@lean_kernel
def step(
    channel: Channel,
    signal: Audio,
    echo: Audio,
    reference: Audio,
    residual: Audio,
    findings: Findings,
) -> float:
    """Write one clean hop. Return the probability that someone talks at the near end."""
    given, probability = channel.input, 0.0
    is_heard = observe(given, signal, echo, reference, residual, findings)
    _count_hops(channel, findings)
    if is_heard:
        outputs, spectra = channel.network.by_band, given.analysis.spectra
        probability = infer(channel.network, given.features.values)
        error, estimate = spectra[ERROR], spectra[ESTIMATE]
        attenuate(
            channel.gains,
            given.features,
            outputs,
            error,
            estimate,
            given.uncertainty,
            _least_gain(channel, findings, probability),
            probability,
        )
    synthesise(given.analysis, ERROR, channel.overlap, channel.output)
    return probability


@inline
def _count_hops(channel: Channel, findings: Findings) -> None:
    is_playing = findings[PLAYING] > 0 or not ring.is_silent(channel.input.reference)
    channel.silent_hops = 0 if is_playing else channel.silent_hops + 1
    if findings[ECHO_PRESENT]:
        channel.echoless_hops = -tuning.ECHO_REMEMBERED_HOPS
    elif findings[HAS_ALIGNER] and findings[PLAYING] > tuning.LOUD_PLAYING:
        channel.echoless_hops += 1


@inline
def _least_gain(channel: Channel, findings: Findings, talk_probability: float) -> float:
    """Two guards, since a network's gain is never quite 1: for silence, and for a headset."""
    if channel.silent_hops > tuning.SILENT_HOPS:
        return 1.0
    if channel.talk_hops >= tuning.WORD_HOPS:
        is_talk = talk_probability > tuning.TALK_OFF
    else:
        is_talk = talk_probability > tuning.TALK_ON and findings[WAVEFORM] < tuning.ECHO_LIKE
    is_talk |= talk_probability > tuning.TALK_POSSIBLE and findings[HARMONICS] < tuning.UNRELATED
    passes = is_talk and channel.echoless_hops > tuning.HEADSET_HOPS
    channel.talk_hops = channel.talk_hops + 1 if passes else 0
    return 1.0 if passes else 0.0
