"""The two loops that the per-sample filters spend their time in. Both compile to SIMD."""

import numpy as np
from numpy.typing import NDArray

from aecfx.dsp import kernel

Floats = NDArray[np.floating]


@kernel
def dot(first: Floats, second: Floats) -> float:
    total = first.dtype.type(0)
    for index in range(len(second)):
        total += first[index] * second[index]
    return float(total)


@kernel
def add_scaled(target: Floats, factor: float, source: Floats) -> None:
    """target += factor · source, over the length of `source`."""
    rounded = target.dtype.type(factor)
    for index in range(len(source)):
        target[index] += rounded * source[index]
