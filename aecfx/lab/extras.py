"""The packages of the lab's extras, imported only where they are needed."""

from importlib import import_module
from typing import Any

from aecfx.errors import MissingDependencyError


def require(module: str, purpose: str, extra: str = "lab") -> Any:
    """Import `module`, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        alone = f"Run `pip install {package}`, or install" if extra == "lab" else "Install"
        raise MissingDependencyError(
            f"{purpose} needs {package}, which cannot be imported ({error}). "
            f'{alone} the {extra} extra with `pip install ".[{extra}]"` in a clone of aecfx.'
        ) from None
