"""Remove stereo and surround loudspeaker echo from microphones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aecfx.chain import Chain as Chain
    from aecfx.chain import Stream as Stream
    from aecfx.chain import load as load
    from aecfx.core.curve import Curve as Curve
    from aecfx.core.curve import sample_curve as sample_curve
    from aecfx.core.plugin import INTERFACE_VERSION as INTERFACE_VERSION
    from aecfx.core.plugin import Canceller as Canceller
    from aecfx.core.plugin import CapturePlugin as CapturePlugin
    from aecfx.core.plugin import Decorrelator as Decorrelator
    from aecfx.core.plugin import Effect as Effect
    from aecfx.core.plugin import Plugin as Plugin
    from aecfx.core.processor import ANY_SIZE as ANY_SIZE
    from aecfx.core.processor import Audio as Audio
    from aecfx.core.processor import Capture as Capture
    from aecfx.core.processor import CaptureProcessor as CaptureProcessor
    from aecfx.core.processor import EchoEvidence as EchoEvidence
    from aecfx.core.processor import Processor as Processor
    from aecfx.core.processor import Setup as Setup
    from aecfx.core.room import Room as Room
    from aecfx.core.stage import Stage as Stage
    from aecfx.engine.containers import BandSplit as BandSplit
    from aecfx.engine.containers import Mix as Mix
    from aecfx.engine.stage_meters import Meter as Meter
    from aecfx.engine.stats import Stats as Stats
    from aecfx.errors import AecfxError as AecfxError
    from aecfx.errors import MissingDependencyError as MissingDependencyError
    from aecfx.errors import ParameterError as ParameterError
    from aecfx.host.registry import create as create
    from aecfx.host.registry import hookimpl as hookimpl
    from aecfx.host.registry import register as register

# Names load on first use, so that `aecfx --help` waits for neither numba nor pydantic.
_EXPORTS = {
    "chain": ["Chain", "Stream", "load"],
    "engine.containers": ["BandSplit", "Mix"],
    "core.curve": ["Curve", "sample_curve"],
    "core.room": ["Room"],
    "engine.stats": ["Stats"],
    "engine.stage_meters": ["Meter"],
    "core.stage": ["Stage"],
    "errors": ["AecfxError", "MissingDependencyError", "ParameterError"],
    "core.plugin": [
        "INTERFACE_VERSION",
        "Canceller",
        "CapturePlugin",
        "Decorrelator",
        "Effect",
        "Plugin",
    ],
    "core.processor": [
        "ANY_SIZE",
        "Audio",
        "Capture",
        "CaptureProcessor",
        "EchoEvidence",
        "Processor",
        "Setup",
    ],
    "host.registry": ["create", "hookimpl", "register"],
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
