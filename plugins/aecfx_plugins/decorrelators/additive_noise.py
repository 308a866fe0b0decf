"""The baseline of Wung, Wada and Juang: independent noise on each channel."""

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from aecfx import ANY_SIZE, Audio, Processor, Setup
from aecfx.dsp import kernel
from aecfx_plugins.decorrelators.base import MAX_SEED, PairwiseDecorrelator


class AdditiveNoise(PairwiseDecorrelator):
    """Adds independent white Gaussian noise to each channel (Wung, Wada and Juang's baseline).

    The noise follows each channel's mean power so far, so it goes on through pauses.
    """

    name = "additive-noise"

    snr_db: float = Field(25.0, ge=-20, le=120, description="The signal's level over the noise's.")
    average_ms: float = Field(
        5000.0, ge=1, le=600_000, description="The time over which the signal's power is averaged."
    )
    seed: int = Field(0, ge=0, le=MAX_SEED, description="The same seed gives the same noise.")

    def _open_channels(self, setup: Setup) -> Processor:
        return _NoiseAdder(self, setup)


class _NoiseAdder(Processor):
    hop = ANY_SIZE

    def __init__(self, plugin: AdditiveNoise, setup: Setup) -> None:
        self._random = np.random.default_rng(plugin.seed)
        self._noise_gain = 10 ** (-plugin.snr_db / 20)
        self._keep = 1 - 1000 / (plugin.average_ms * setup.rate_hz)
        self._sums = np.zeros((setup.channels, 2))

    def process(self, audio: Audio) -> Audio:
        # Drawn frame by frame, so that the noise does not depend on the block size.
        noise = self._random.standard_normal(audio.shape[::-1]).T
        rms = np.empty(audio.shape)
        _running_rms(audio, self._keep, self._sums, rms)
        return np.ascontiguousarray(audio + self._noise_gain * rms * noise, np.float32)


@kernel
def _running_rms(
    audio: Audio, keep: float, sums: NDArray[np.float64], rms: NDArray[np.float64]
) -> None:
    """An exponential average, divided by its total weight so that it is right from the start."""
    for channel in range(audio.shape[0]):
        energy, weight = sums[channel, 0], sums[channel, 1]
        for frame in range(audio.shape[1]):
            energy = keep * energy + audio[channel, frame] * audio[channel, frame]
            weight = keep * weight + 1
            rms[channel, frame] = np.sqrt(energy / weight)
        sums[channel, 0], sums[channel, 1] = energy, weight
