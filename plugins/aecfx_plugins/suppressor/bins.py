"""What the suppressor's estimators share."""

import numpy as np

from aecfx.dsp.jit import inline
from aecfx.dsp.lanes import Rows

TINY_POWER = 1e-16  # far under any signal, and keeps decaying sums from going denormal


@inline
def smooth(source: Rows, target: Rows) -> None:
    """Average each bin with its neighbours: 1/4, 1/2, 1/4."""
    last = len(source) - 1
    target[0], target[last] = source[0], source[last]
    below, above, inner = source[:-2], source[2:], target[1:-1]
    for k in range(len(inner)):
        inner[k] = (below[k] + above[k] + source[k + 1] + source[k + 1]) * np.float32(0.25)
