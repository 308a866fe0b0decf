"""The bundled plugins. They register as any other package's do."""

from pathlib import Path

from aecfx import Plugin, hookimpl
from aecfx_plugins.align import Align
from aecfx_plugins.cancellers import BlockNlms, FastRls, MixedBand, Nlms, Projection
from aecfx_plugins.decorrelators import (
    AdditiveNoise,
    AlternatingComb,
    AmplitudeModulation,
    Comb,
    HalfWave,
    PhaseModulation,
    SubbandResampling,
)
from aecfx_plugins.kalman import Kalman
from aecfx_plugins.peers import PEERS
from aecfx_plugins.suppressor import Suppressor

__all__ = [
    "AdditiveNoise",
    "Align",
    "AlternatingComb",
    "AmplitudeModulation",
    "BlockNlms",
    "Comb",
    "FastRls",
    "HalfWave",
    "Kalman",
    "MixedBand",
    "Nlms",
    "PhaseModulation",
    "Projection",
    "SubbandResampling",
    "Suppressor",
]


@hookimpl
def aecfx_plugins() -> list[type[Plugin]]:
    return [*(globals()[name] for name in __all__), *PEERS]


@hookimpl
def aecfx_presets() -> list[Path]:
    package = Path(__file__).parent
    installed, checked_out = package / "presets", package.parents[1] / "presets"
    return sorted((installed if installed.is_dir() else checked_out).glob("*.json"))
