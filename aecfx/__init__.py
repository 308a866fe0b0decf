"""Remove stereo and surround loudspeaker echo from microphones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aecfx.chain import Chain as Chain
    from aecfx.containers import BandSplit as BandSplit
    from aecfx.containers import Mix as Mix
    from aecfx.curve import Curve as Curve
    from aecfx.curve import sample_curve as sample_curve
    from aecfx.engine.stats import Stats as Stats
    from aecfx.engine.stream import Stream as Stream
    from aecfx.errors import AecfxError as AecfxError
    from aecfx.plugin import INTERFACE_VERSION as INTERFACE_VERSION
    from aecfx.plugin import Canceller as Canceller
    from aecfx.plugin import CapturePlugin as CapturePlugin
    from aecfx.plugin import Decorrelator as Decorrelator
    from aecfx.plugin import Effect as Effect
    from aecfx.plugin import Plugin as Plugin
    from aecfx.presets import load as load
    from aecfx.processor import ANY_SIZE as ANY_SIZE
    from aecfx.processor import Audio as Audio
    from aecfx.processor import Capture as Capture
    from aecfx.processor import CaptureProcessor as CaptureProcessor
    from aecfx.processor import Processor as Processor
    from aecfx.processor import Setup as Setup
    from aecfx.registry import create as create
    from aecfx.registry import hookimpl as hookimpl
    from aecfx.registry import register as register

# Names load on first use, so that `aecfx --help` waits for neither numba nor pydantic.
_EXPORTS = {
    "chain": ["Chain"],
    "containers": ["BandSplit", "Mix"],
    "curve": ["Curve", "sample_curve"],
    "engine.stats": ["Stats"],
    "engine.stream": ["Stream"],
    "errors": ["AecfxError"],
    "plugin": [
        "INTERFACE_VERSION",
        "Canceller",
        "CapturePlugin",
        "Decorrelator",
        "Effect",
        "Plugin",
    ],
    "presets": ["load"],
    "processor": ["ANY_SIZE", "Audio", "Capture", "CaptureProcessor", "Processor", "Setup"],
    "registry": ["create", "hookimpl", "register"],
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
_SUBPACKAGES = ("dsp", "files", "lab", "live", "testing")
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"aecfx.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module 'aecfx' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"aecfx.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
