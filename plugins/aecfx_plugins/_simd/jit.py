"""Kernels without the checks and the reference counting that would cost more than a hop's work."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from aecfx_plugins._simd.callee import callee, entry
from aecfx_plugins._simd.first_start import compile_default_stages, is_default_stage

Function = TypeVar("Function", bound=Callable[..., Any])

_entries: dict[Any, Any] = {}


def lean_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so need not count references to its arrays.

    Slices can be read and written by element, but neither assigned to nor returned to Python.
    It keeps the GIL: it is over in microseconds, and winning the GIL back can take milliseconds.
    """
    return entry(function, boundscheck=False, nogil=False, _nrt=False)


def inline(function: Function) -> Function:
    """A lean kernel that is compiled into its callers, and cannot be called from Python."""
    return callee(function, boundscheck=False, _nrt=False, forceinline=True)


def specialised(function: Function) -> Function:
    """As `inline`, with a version for each constant argument, whose loops LLVM can then unroll."""
    return callee(function, is_specialised=True, boundscheck=False, _nrt=False, forceinline=True)


def view(function: Function) -> Function:
    """As `inline`, for a function that returns a slice: its source is pasted into the caller."""
    return cast(Function, numba.njit(inline="always")(function))


def bind(compiled: Function, *example: Any) -> Function:
    """Compile now, and return an entry that skips the type check of every later call.

    Every caller must keep to the types of the `example` arguments, layouts included.
    """
    if compiled not in _entries:
        signature = tuple(numba.typeof(argument) for argument in example)
        dispatcher: Any = compiled
        if is_default_stage(compiled.__module__) and not _is_cached(dispatcher, signature):
            compile_default_stages()
        _entries[compiled] = dispatcher.compile(signature)
    return _entries[compiled]


def _is_cached(dispatcher: Any, signature: tuple[Any, ...]) -> bool:
    """Without a cache nothing can be handed over, which counts the same."""
    holds = getattr(dispatcher._cache, "holds", None)
    return not holds or holds(signature, dispatcher.targetctx.codegen())
