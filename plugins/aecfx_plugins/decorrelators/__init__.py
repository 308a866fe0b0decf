"""The decorrelators."""

from aecfx_plugins.decorrelators.additive_noise import AdditiveNoise
from aecfx_plugins.decorrelators.alternating_comb import AlternatingComb
from aecfx_plugins.decorrelators.amplitude_modulation import AmplitudeModulation
from aecfx_plugins.decorrelators.comb import Comb
from aecfx_plugins.decorrelators.half_wave import HalfWave
from aecfx_plugins.decorrelators.phase_modulation import PhaseModulation
from aecfx_plugins.decorrelators.subband_resampling import SubbandResampling

__all__ = [
    "AdditiveNoise",
    "AlternatingComb",
    "AmplitudeModulation",
    "Comb",
    "HalfWave",
    "PhaseModulation",
    "SubbandResampling",
]
