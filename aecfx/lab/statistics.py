"""Means of calls, and how far they can be trusted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

CONFIDENCE = 0.95


class Estimate(NamedTuple):
    mean: float
    margin: float | None  # half of Student's confidence interval; None for a single value

    @property
    def is_over_zero(self) -> bool:
        return self.margin is not None and self.mean > self.margin


def estimate(values: Sequence[float]) -> Estimate:
    if (count := len(values)) < 2:
        return Estimate(values[0], None)
    t = scipy.special.stdtrit(count - 1, (1 + CONFIDENCE) / 2)
    return Estimate(float(np.mean(values)), float(t * np.std(values, ddof=1) / count**0.5))
