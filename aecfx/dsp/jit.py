"""numba, set up the one way that every hot loop here uses it."""

import logging
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything of fast maths but the promise of finite numbers, which would hide a NaN from isfinite.
FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": FAST_MATH, "error_model": "numpy"}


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
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(_nrt=False, **_OPTIONS, **options)(function))


def view(function: Function) -> Function:
    """As `inline`, for a function that returns a slice: its source is pasted into the caller."""
    return cast(Function, numba.njit(inline="always")(function))


def bind(compiled: Function, *example: Any) -> Function:
    """Compile now, and return an entry that skips the type check of every later call.

    The caller must keep to the types of the `example` arguments, layouts included.
    """
    signature = tuple(numba.typeof(argument) for argument in example)
    return cast(Function, cast(Any, compiled).compile(signature))


def _compiled(function: Function, **extra: Any) -> Function:
    try:
        # numba falls back on the user's cache folder where the source's is read-only.
        compiled = numba.njit(cache=True, **_OPTIONS, **extra)(function)
    except RuntimeError:  # no folder at all can be written
        return cast(Function, numba.njit(**_OPTIONS, **extra)(function))
    # numba stamps a cached kernel with its own file alone, so an upgrade that changed only a
    # kernel that it calls would go on running the old one.
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is not None and not extra["_nrt"]:
        folders = Path(function.__code__.co_filename).parent, Path(__file__).parent
        index._source_stamp = (index._source_stamp, *map(_package_digest, folders))
    return cast(Function, compiled)


@cache
def _package_digest(folder: Path) -> bytes:
    sources = sorted(folder.glob("*.py")) if (folder / "__init__.py").exists() else []
    sources = [s for s in sources if s.parent.name != "dsp" or s.stem in ("lanes", "fft", "ring")]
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
