"""Sixteen frequency bins at a time, as one number inside a kernel.

A spectrum is too short for the compiler's own vectoriser, whose set-up and remainder loops cost
more than the work. These types become LLVM vectors, which it maps onto any processor.

A real row is a 1-D float32 array, and a complex row is (2, bins): real parts, then imaginary.
Rows come from `rows`, so their length is a multiple of WIDTH. Lanes mix with plain numbers in
`+ - * /`; a divisor must be real. Nothing here can be called from Python but `rows`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

Lanes = Any
Rows = NDArray[np.float32]
WIDTH = 16
CACHE_LINE_BYTES = 64

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_FAST = ("reassoc", "contract", "nsz")


def rows(*shape: int) -> Rows:
    """Zeros on cache-line boundaries, with the last axis rounded up to whole lanes."""
    padded = (*shape[:-1], -(-shape[-1] // WIDTH) * WIDTH)
    size = int(np.prod(padded))
    memory = np.zeros(size + WIDTH, np.float32)
    start = -memory.ctypes.data % CACHE_LINE_BYTES // memory.itemsize
    return memory[start : start + size].reshape(padded)


class _LanesType(types.Type):
    def __init__(self, parts: int) -> None:
        self.parts = parts
        super().__init__(f"lanes{parts}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.ArrayType(_VECTOR, kind.parts))


class _Vector:
    """Emits the instructions for arithmetic on one real vector."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _emit(self, instruction: str, other: "_Vector") -> "_Vector":
        emit = getattr(self.builder, instruction)
        return _Vector(self.builder, emit(self.value, other.value, flags=_FAST))

    def __add__(self, other: "_Vector") -> "_Vector":
        return self._emit("fadd", other)

    def __sub__(self, other: "_Vector") -> "_Vector":
        return self._emit("fsub", other)

    def __mul__(self, other: "_Vector") -> "_Vector":
        return self._emit("fmul", other)

    def __truediv__(self, other: "_Vector") -> "_Vector":
        return self._emit("fdiv", other)

    def constant(self, number: float) -> "_Vector":
        return _Vector(self.builder, ir.Constant(_VECTOR, [number] * WIDTH))

    def choose(self, test: str, other: "_Vector", yes: "_Vector", no: "_Vector") -> "_Vector":
        holds = self.builder.fcmp_ordered(test, self.value, other.value)
        return _Vector(self.builder, self.builder.select(holds, yes.value, no.value))

    def call(self, name: str, result: Any, *leading: Any) -> Any:
        arguments = [*leading, self.value]
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"{name}.v{WIDTH}f32")
        return self.builder.call(function, arguments, fastmath=_FAST)


_Parts = list[_Vector]  # [real] or [real, imaginary]


def _unpack(context: Any, builder: Any, kind: Any, value: Any) -> _Parts:
    if isinstance(kind, _LanesType):
        return [_Vector(builder, builder.extract_value(value, i)) for i in range(kind.parts)]
    number, vector = context.cast(builder, value, kind, types.float32), _VECTOR(ir.Undefined)
    first = builder.insert_element(vector, number, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    return [_Vector(builder, builder.shuffle_vector(first, first, everywhere))]


def _define(function: Any, arity: int, parts: Callable[..., int], emit: Any) -> None:
    """Teach numba `function` of lanes; `parts` gives its result's, or 0 for a plain number."""

    def result_type(*kinds: Any) -> Any:
        counts = [getattr(kind, "parts", 0) for kind in kinds]
        known = all(isinstance(kind, _LanesType | types.Number) for kind in kinds)
        if not known or (function.__module__ != __name__ and not any(counts)):
            return None
        count = parts(*counts)
        return _LanesType(count) if count else types.float32

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        result = emit(*(_unpack(context, builder, *pair) for pair in pairs))
        if not isinstance(result, list):
            return result
        return cgutils.pack_array(builder, [part.value for part in result])

    typers: dict[int, Any] = {1: lambda a: result_type(a), 2: lambda a, b: result_type(a, b)}
    type_callable(function)(lambda context: typers[arity])
    lanes, number = _LanesType, types.Number
    overloads: dict[int, Any] = {
        1: [(lanes,), (number,)],
        2: [(lanes, lanes), (lanes, number), (number, lanes)],
    }
    for kinds in overloads[arity]:
        lower_builtin(function, *kinds)(lower)


def _function(parts: int) -> Callable[[Callable[..., Any]], Callable[..., Lanes]]:
    def register(emit: Callable[..., Any]) -> Callable[..., Lanes]:
        _define(emit, emit.__code__.co_argcount, lambda *counts: parts, emit)
        return emit

    return register


def _partwise(combine: Callable[[_Vector, _Vector], _Vector]) -> Callable[[_Parts, _Parts], _Parts]:
    def emit(a: _Parts, b: _Parts) -> _Parts:
        zero = [a[0].constant(0.0)]
        return [combine((a + zero)[i], (b + zero)[i]) for i in range(max(len(a), len(b)))]

    return emit


def _multiply(a: _Parts, b: _Parts) -> _Parts:
    if len(a) == len(b) == 2:
        return [a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]]
    return [left * right for left in a for right in b]


for _operators, _emit in [
    ((operator.add, operator.iadd), _partwise(operator.add)),
    ((operator.sub, operator.isub), _partwise(operator.sub)),
    ((operator.mul, operator.imul), _multiply),
    ((operator.truediv, operator.itruediv), lambda a, b: [part / b[0] for part in a]),
]:
    for _operator in _operators:
        _define(_operator, 2, max, _emit)


@_function(parts=1)
def real(z: _Parts) -> _Parts:
    """The real part of lanes; a plain number in every lane."""
    return z[:1]


@_function(parts=1)
def imag(z: _Parts) -> _Parts:
    return z[1:]


@_function(parts=2)
def complex_of(re: _Parts, im: _Parts) -> _Parts:
    return re + im


@_function(parts=2)
def conj(z: _Parts) -> _Parts:
    return [z[0], z[1].constant(0.0) - z[1]]


@_function(parts=1)
def power(z: _Parts) -> _Parts:
    """|z|²"""
    return [z[0] * z[0] + z[1] * z[1]]


@_function(parts=1)
def maximum(a: _Parts, b: _Parts) -> _Parts:
    return [a[0].choose(">", b[0], a[0], b[0])]


@_function(parts=1)
def minimum(a: _Parts, b: _Parts) -> _Parts:
    return [a[0].choose("<", b[0], a[0], b[0])]


@_function(parts=1)
def above(a: _Parts, b: _Parts) -> _Parts:
    """1 where a > b, else 0."""
    return [a[0].choose(">", b[0], a[0].constant(1.0), a[0].constant(0.0))]


@_function(parts=1)
def sqrt(a: _Parts) -> _Parts:
    return [_Vector(a[0].builder, a[0].call("llvm.sqrt", _VECTOR))]


@_function(parts=1)
def decibels(a: _Parts) -> _Parts:
    """10·log10 of a positive number, within 0.15 dB: a float's bits are nearly its logarithm."""
    builder, constant = a[0].builder, a[0].constant
    bits = builder.bitcast(a[0].value, ir.VectorType(ir.IntType(32), WIDTH))
    log2 = _Vector(builder, builder.sitofp(bits, _VECTOR)) * constant(2.0**-23) - constant(126.957)
    return [log2 * constant(3.0103)]


@_function(parts=0)
def total(a: _Parts) -> Any:
    """The sum of the lanes, as a plain number."""
    return a[0].call("llvm.vector.reduce.fadd", ir.FloatType(), ir.FloatType()(0.0))


def load(row: Rows, first_bin: int) -> Lanes:
    """WIDTH bins of a real or a complex row."""
    raise TypeError("lanes exist only inside kernels")


def spread(row: Rows, index: int) -> Lanes:
    """One element of a real or a complex row, in every lane."""
    raise TypeError("lanes exist only inside kernels")


def store(row: Rows, first_bin: int, value: Lanes) -> None:
    raise TypeError("lanes exist only inside kernels")


def _is_row(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.dtype == types.float32 and kind.layout == "C"


type_callable(load)(lambda _: lambda row, at: _LanesType(row.ndim) if _is_row(row) else None)
type_callable(spread)(lambda _: lambda row, at: _LanesType(row.ndim) if _is_row(row) else None)
type_callable(store)(
    lambda _: (
        lambda row, at, value: (
            types.none if _is_row(row) and value == _LanesType(row.ndim) else None
        )
    )
)


def _addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    kind = signature.args[0]
    row = context.make_array(kind)(context, builder, values[0])
    first = context.cast(builder, values[1], signature.args[1], types.intp)
    bins = builder.extract_value(row.shape, kind.ndim - 1)
    offsets = [first, builder.add(first, bins)][: kind.ndim]
    return [builder.bitcast(builder.gep(row.data, [at]), _VECTOR.as_pointer()) for at in offsets]


@lower_builtin(load, types.Array, types.Integer)
def _lower_load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    addresses = _addresses(context, builder, signature, values)
    return cgutils.pack_array(builder, [builder.load(at, align=4) for at in addresses])


@lower_builtin(spread, types.Array, types.Integer)
def _lower_spread(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    parts = []
    for at in _addresses(context, builder, signature, values):
        number = builder.load(builder.bitcast(at, ir.FloatType().as_pointer()))
        parts += _unpack(context, builder, types.float32, number)
    return cgutils.pack_array(builder, [part.value for part in parts])


@lower_builtin(store, types.Array, types.Integer, _LanesType)
def _lower_store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    for part, at in enumerate(_addresses(context, builder, signature, values)):
        builder.store(builder.extract_value(values[2], part), at, align=4)
    return context.get_dummy_value()
