"""The packages of the `lab` extra, imported only where they are needed."""

from importlib import import_module
from typing import Any

from aecfx.errors import MissingDependencyError

INSTALL = 'Install the lab extra: run `pip install ".[lab]"` in a clone of aecfx.'


def require(module: str, purpose: str) -> Any:
    """Import `module`, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingDependencyError(
            f"{purpose} needs {package}, which cannot be imported ({error}). {INSTALL}"
        ) from None
