"""Audio files: reading, writing, offline runs and batches."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aecfx.files.reading import read_audio as read_audio
    from aecfx.files.writing import write_audio as write_audio

# Loaded on first use: the command line imports this package before it knows that it needs numpy.
_MODULES = {"read_audio": "reading", "write_audio": "writing"}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'aecfx.files' has no attribute {name!r}")
    return getattr(import_module(f"aecfx.files.{_MODULES[name]}"), name)
