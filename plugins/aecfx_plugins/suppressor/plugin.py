"""The `suppressor` plugin."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import numpy as np
from pydantic import Field

from aecfx import Capture, CapturePlugin, CaptureProcessor, Setup
from aecfx_plugins._shared.checked_processor import CheckedPair, CheckedProcessor
from aecfx_plugins._simd.jit import bind
from aecfx_plugins.suppressor.features import SCALES, cues_of
from aecfx_plugins.suppressor.step import Channel, step
from aecfx_plugins.suppressor.talk_flag import TalkFlag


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
    strength: float = Field(
        1.0,
        ge=0,
        le=2,
        description="Scales in dB what it takes away. At 0 it leaves the canceller's output. Over "
        "1 it leaves less echo, and less of a talker in double talk.",
    )

    def open(self, setup: Setup) -> CaptureProcessor:
        return SuppressorProcessor(setup, self)


class SuppressorProcessor(CheckedProcessor):
    def __init__(self, setup: Setup, plugin: Suppressor) -> None:
        super().__init__(setup)
        self.latency, self._rate_hz = setup.hop, setup.rate_hz
        bins = setup.channels, setup.hop + 1
        self._estimates = CheckedPair(True, echo=self._mic_shape, residual=bins)
        self._clean, shares = np.zeros(self._mic_shape, np.float32), np.ones(bins, np.float32)
        self.channels = [
            Channel(mic, self._clean[mic : mic + 1], shares[mic]) for mic in range(self._mics)
        ]
        self._shares = shares
        self._take(plugin)
        self._step = bind(step, self.channels[0], *(self._clean,) * 4, SCALES)
        self._talker_returns = False
        self._flag = TalkFlag(setup.hop)

    def prepare_change(self, plugin: Suppressor) -> Callable[[], None]:
        """Take any change in place. The frames overlap, so a new gain fades in."""
        return partial(self._take, plugin)

    def _take(self, plugin: Suppressor) -> None:
        self._steers = plugin.strength > 0
        for channel in self.channels:
            channel.gains.strength = plugin.strength
            channel.denoiser.least_gain = 10 ** (-plugin.noise_reduction_db / 20)
            channel.input.converter.removes_offset = plugin.strength > 0

    def process(self, capture: Capture) -> None:
        signal, reference = self._inputs.of(capture.signal, capture.reference)
        echo, residual_power = self._estimates.of(capture.echo, capture.residual_power)
        cues, findings, probability = cues_of(capture, self._rate_hz), capture.findings, 0.0
        if findings.talker_returns != self._talker_returns:
            self._talker_returns = findings.talker_returns
            for channel in self.channels:
                channel.talker_returns = bool(findings.talker_returns)
        likeliest = self.channels[0]
        for channel in self.channels:
            found = self._step(channel, signal, echo, reference, residual_power, cues)
            if found > probability:
                probability, likeliest = found, channel
        findings.near_end_probability = probability
        findings.near_end_active = self._flag.update(probability, likeliest.recent, echo)
        findings.near_end_share = self._shares if self._steers and cues.has_estimate else None
        capture.signal, capture.residual_power = self._clean, None
