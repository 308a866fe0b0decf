"""Remove stereo and surround loudspeaker echo from microphones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aecfx.chain import Chain as Chain
    from aecfx.curve import Curve as Curve
    from aecfx.curve import sample_curve as sample_curve
    from aecfx.engine.stats import Stats as Stats
    from aecfx.engine.stream import Stream as Stream
    from aecfx.errors import AecfxError as AecfxError
    from aecfx.plugin import Canceller as Canceller
    from aecfx.plugin import CapturePlugin as CapturePlugin
    from aecfx.plugin import Decorrelator as Decorrelator
    from aecfx.plugin import Effect as Effect
    from aecfx.plugin import Plugin as Plugin
    from aecfx.processor import ANY_SIZE as ANY_SIZE
    from aecfx.processor import Audio as Audio
    from aecfx.processor import Capture as Capture
    from aecfx.processor import CaptureProcessor as CaptureProcessor
    from aecfx.processor import Processor as Processor
    from aecfx.processor import Setup as Setup

# Names load on first use, so that `aecfx --help` waits for neither numba nor pydantic.
_EXPORTS = {
    "chain": ["Chain"],
    "curve": ["Curve", "sample_curve"],
    "engine.stats": ["Stats"],
    "engine.stream": ["Stream"],
    "errors": ["AecfxError"],
    "plugin": ["Canceller", "CapturePlugin", "Decorrelator", "Effect", "Plugin"],
    "processor": ["ANY_SIZE", "Audio", "Capture", "CaptureProcessor", "Processor", "Setup"],
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'aecfx' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"aecfx.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
