"""numba, set up the one way that every hot loop here uses it."""

import logging
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from aecfx.processor import Audio

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything of fast maths but the promise of finite numbers, which would hide a NaN from isfinite.
FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": FAST_MATH, "error_model": "numpy"}
_entries: dict[Any, Any] = {}


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, without the GIL, and cache the result on disk."""
    return _compiled(function, _nrt=True)


def lean_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so need not count references to its arrays.

    For a state of many arrays the counting costs more than a hop's arithmetic. Slices can be
    read and written by element, but neither assigned to nor returned to Python.
    """
    return _compiled(function, _nrt=False)


def inline(function: Function) -> Function:
    """A lean kernel that is compiled into its callers, and cannot be called from Python."""
    hidden = dict.fromkeys(["forceinline", "no_cpython_wrapper", "no_cfunc_wrapper"], True)
    options: dict[str, Any] = _OPTIONS | hidden | {"_nrt": False}
    return cast(Function, numba.njit(**options)(function))


def view(function: Function) -> Function:
    """As `inline`, for a function that returns a slice: its source is pasted into the caller."""
    return cast(Function, numba.njit(inline="always")(function))


def bind(compiled: Function, *example: Any) -> Function:
    """Compile now, and return an entry that skips the type check of every later call.

    Every caller must keep to the types of the `example` arguments, layouts included.
    """
    if compiled not in _entries:
        signature = tuple(numba.typeof(argument) for argument in example)
        _entries[compiled] = cast(Any, compiled).compile(signature)
    return _entries[compiled]


def plain(audio: Audio) -> Audio:
    """Audio as a bound kernel needs it: contiguous float32. That is no copy for the engine's."""
    return np.ascontiguousarray(audio, np.float32)


def _compiled(function: Function, **extra: Any) -> Function:
    try:
        # numba falls back on the user's cache folder where the source's is read-only.
        compiled = numba.njit(cache=True, **_OPTIONS, **extra)(function)
    except RuntimeError:  # no folder at all can be written
        return cast(Function, numba.njit(**_OPTIONS, **extra)(function))
    # numba stamps a cached kernel with its own file alone, so an upgrade that changed only a
    # kernel that it calls would go on running the old one.
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is not None:
        folders = Path(function.__code__.co_filename).parent, Path(__file__).parent
        index._version = (numba.__version__, *map(_package_digest, folders))
    return cast(Function, compiled)


@cache
def _package_digest(folder: Path) -> bytes:
    sources = sorted(folder.glob("*.py")) if (folder / "__init__.py").exists() else []
    return sha256(b"".join(source.read_bytes() for source in sources)).digest()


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
