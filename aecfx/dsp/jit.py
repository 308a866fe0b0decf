"""numba, set up the one way that every hot loop here uses it."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything of fast maths but the promise of finite numbers, which would hide a NaN from isfinite.
FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, without the GIL, and cache the result on disk."""
    return _compiled(function)


def _compiled(function: Function, **extra: Any) -> Function:
    options: dict[str, Any] = {"nogil": True, "fastmath": FAST_MATH, "error_model": "numpy"}
    try:
        # numba falls back on the user's cache folder where the source's is read-only.
        return cast(Function, numba.njit(cache=True, **options, **extra)(function))
    except RuntimeError:  # no folder at all can be written
        return cast(Function, numba.njit(**options, **extra)(function))


class _CompilationNotice(event.Listener):
    """Says once why the first run is slow. A kernel found in the cache raises no event."""

    said = False

    def on_start(self, event: Any) -> None:
        if not self.said:
            self.said = True
            logging.getLogger("aecfx").info("Compiling for this machine; later runs use the cache.")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
