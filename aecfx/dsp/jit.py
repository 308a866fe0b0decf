"""numba, set up the one way that every hot loop here uses it."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, overload

import numba
from numba.core import event

from aecfx.dsp.kernel_cache import enable_cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything of fast maths but the promise of finite numbers, which would hide a NaN from isfinite.
FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
COMPILING = (
    "Compiling aecfx for this machine, once; later runs use the cache. "
    "`aecfx warm-up` does it ahead of time."
)
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": FAST_MATH,
    "error_model": "numpy",
    "boundscheck": True,
}


@overload
def kernel(function: Function, **options: Any) -> Function: ...
@overload
def kernel(function: None = None, **options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, **options: Any) -> Any:
    """Compile `function` at its first call, without the GIL, and cache the result on disk.

    An index out of range raises IndexError. `@kernel(boundscheck=False)` gives that up for speed.
    Any other option of `numba.njit` may be given too.
    """
    if function is None:
        return partial(kernel, **options)
    is_cached = options.pop("cache", True)
    compiled = numba.njit(**_OPTIONS | options)(function)
    if is_cached and compiled is not function:  # it is the same under NUMBA_DISABLE_JIT=1
        enable_cache(compiled)
    return compiled


def quick_kernel(function: Function) -> Function:
    """For a hop's loop that allocates nothing: no checks, reference counts or GIL handover."""
    return kernel(function, boundscheck=False, nogil=False, _nrt=False)


class _CompilationNotice(event.Listener):
    """Says once why the first run is slow. A kernel found in the cache raises no event.

    It is a warning, since Python shows nothing less unless it is asked to.
    """

    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and hasattr(event.data["dispatcher"]._cache, "holds"):  # one of ours
            self.said = True
            logging.getLogger("aecfx").warning(COMPILING, extra={"is_notice": True})

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
