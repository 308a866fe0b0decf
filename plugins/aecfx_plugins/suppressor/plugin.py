"""The `suppressor` plugin."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from aecfx import Audio, Capture, CapturePlugin, CaptureProcessor, Setup
from aecfx_plugins._shared.checked_processor import CheckedPair, CheckedProcessor
from aecfx_plugins._simd.jit import bind
from aecfx_plugins.suppressor import tuning
from aecfx_plugins.suppressor.features import AGE, FINDINGS
from aecfx_plugins.suppressor.gains import Gains
from aecfx_plugins.suppressor.network import Network, shared_weights
from aecfx_plugins.suppressor.step import Channel, Findings, Input, step

NO_EVIDENCE = 0.0, 0.0, 0.0, 0.0


class Suppressor(CapturePlugin):
    """Removes the echo that a canceller leaves, with a small recurrent network.

    It keeps the talker and every other near-end sound, and fills what it removes with comfort
    noise. It works behind any canceller, tells whether someone talks, and adds 10 ms.
    """

    name: ClassVar[str] = "suppressor"

    noise_reduction_db: float = Field(
        0.0,
        ge=0,
        le=60,
        description="Lowers all that is not speech, such as noise, by up to so much.",
    )

    def open(self, setup: Setup) -> CaptureProcessor:
        return _Processor(setup, noise_gain=10 ** (-self.noise_reduction_db / 20))


class InputProcessor(CheckedProcessor):
    """Gathers what the features are made of. The trainer records them with a subclass."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        residual_shape = setup.channels, setup.hop + 1
        self._estimates = CheckedPair(True, echo=self._mic_shape, residual=residual_shape)
        audio = np.zeros(self._mic_shape, np.float32)
        self._example = *(audio,) * 4, (0.0,) * (AGE - FINDINGS)  # as `_gathered`

    def _gathered(self, capture: Capture) -> tuple[Audio, Audio, Audio, Audio, Findings]:
        signal, reference = self._inputs.of(capture.signal, capture.reference)
        echo, residual_power = self._estimates.of(capture.echo, capture.residual_power)
        findings = capture.findings
        waveform, harmonics, envelope, playing = findings.echo_evidence or NO_EVIDENCE
        told = (
            3.0 * waveform,
            3.0 * harmonics,
            3.0 * envelope,
            2.0 * playing,
            0.0 if findings.echo_present is None else 1.0,  # there is an aligner
            1.0 if findings.echo_present else 0.0,
            1.0 if findings.converged else 0.0,
            1.0 if capture.realigned else 0.0,
            0.0 if capture.echo is None else 1.0,
            0.0 if capture.residual_power is None else 1.0,
            8.0 * findings.path_change,
        )
        return signal, echo, reference, residual_power, told


class _Processor(InputProcessor):
    def __init__(self, setup: Setup, noise_gain: float) -> None:
        super().__init__(setup)
        self.latency = hop = setup.hop
        self._clean = np.zeros((setup.channels, hop), np.float32)
        self._channels = [
            Channel(Input(mic, hop), Network(shared_weights()), Gains(hop, noise_gain, mic), output)
            for mic, output in enumerate(self._clean)
        ]
        self._step = bind(step, self._channels[0], *self._example)
        self._is_talking, self._mean_probability = False, 0.0

    def process(self, capture: Capture) -> None:
        gathered, findings, probability = self._gathered(capture), capture.findings, 0.0
        for channel in self._channels:
            found = self._step(channel, *gathered)
            probability = found if found > probability else probability
        self._mean_probability += tuning.TALK_RATE * (probability - self._mean_probability)
        threshold = tuning.TALK_OFF if self._is_talking else tuning.TALK_ON
        self._is_talking = self._mean_probability > threshold
        findings.near_end_probability, findings.near_end_active = probability, self._is_talking
        capture.signal, capture.residual_power = self._clean, None
