"""Noise reduction: a second network, which runs only if it is asked for."""

from pathlib import Path

from aecfx_plugins._shared.constants import TINY_POWER
from aecfx_plugins._simd.jit import lean_kernel
from aecfx_plugins._simd.lanes import WIDTH, Rows, load, maximum, real, store, total
from aecfx_plugins._simd.struct import Struct
from aecfx_plugins.suppressor import tuning
from aecfx_plugins.suppressor.bands import multiply, row_set, shared_bands
from aecfx_plugins.suppressor.gains import gain_of
from aecfx_plugins.suppressor.network import Network, infer, shared_weights
from aecfx_plugins.suppressor.noise_features import DETAILS, POWER, NoiseFeatures, extract
from aecfx_plugins.suppressor.tuning import BINS

WEIGHTS = Path(__file__).with_name("noise.npz")
OUTPUT_ROWS = 1 + DETAILS  # as `gain_of` takes them


class Denoiser(Struct):
    def __init__(self) -> None:
        self.least_gain = 1.0
        self.features, self.network = (
            NoiseFeatures(shared_bands()),
            Network(shared_weights(WEIGHTS)),
        )
        self.by_bin = row_set(OUTPUT_ROWS, BINS)


@lean_kernel
def denoise(denoiser: Denoiser, spectrum: Rows) -> None:
    """Above the network's band, the gain is that of the band's top."""
    features = denoiser.features
    extract(features, spectrum)
    infer(denoiser.network, features.values)
    multiply(features.bands.to_bins, denoiser.network.by_band, denoiser.by_bin)
    top_power = top_kept = real(TINY_POWER)
    for k in range(0, min(BINS, spectrum.shape[1]), WIDTH):
        gain = gain_of(denoiser.by_bin, features.details, DETAILS, k, tuning.NOISE_HEADROOM)
        gain = maximum(gain, denoiser.least_gain)
        store(spectrum, k, gain * load(spectrum, k))
        if k >= BINS - tuning.TOP_BINS:
            top_power += load(features.by_bin[POWER], k)
            top_kept += gain * load(features.by_bin[POWER], k)
    high_gain = total(top_kept) / total(top_power)
    for k in range(BINS, spectrum.shape[1], WIDTH):
        store(spectrum, k, high_gain * load(spectrum, k))
