"""The bundled plugins. They register as any other package's do."""

from pathlib import Path

from pluggy import HookimplMarker

from aecfx import Plugin
from aecfx_plugins.align import Align as Align
from aecfx_plugins.cancellers import *  # noqa: F403
from aecfx_plugins.decorrelators import *  # noqa: F403
from aecfx_plugins.kalman import Kalman as Kalman
from aecfx_plugins.suppressor import Suppressor as Suppressor

_hookimpl = HookimplMarker("aecfx")


@_hookimpl
def aecfx_plugins() -> list[type[Plugin]]:
    exported = (value for value in globals().values() if isinstance(value, type))
    return [kind for kind in exported if issubclass(kind, Plugin) and kind is not Plugin]


@_hookimpl
def aecfx_presets() -> list[Path]:
    package = Path(__file__).parent
    installed, checked_out = package / "presets", package.parents[1] / "presets"
    return sorted((installed if installed.is_dir() else checked_out).glob("*.json"))
