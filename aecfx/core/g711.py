"""The two companding laws of telephony (ITU-T G.711): a sign, a segment and a step in a byte."""

from functools import cache

import numpy as np
from numpy.typing import NDArray


def _levels(is_mu: bool) -> NDArray[np.int16]:
    """What each byte stands for, in 16 bits."""
    bits = np.arange(256) ^ (0x7F if is_mu else 0x55)
    segment, step = bits >> 4 & 7, bits & 15
    if is_mu:
        size = ((8 * step + 132) << segment) - 132
    else:
        size = np.where(segment, (16 * step + 264) << segment >> 1, 16 * step + 8)
    return np.where(bits & 0x80, size, -size).astype(np.int16)


LEVELS = {"mulaw": _levels(is_mu=True), "alaw": _levels(is_mu=False)}


def compressed(samples: NDArray[np.int16], law: str) -> NDArray[np.uint8]:
    return _bytes(law)[samples.astype(np.int32) + 32768]


@cache
def _bytes(law: str) -> NDArray[np.uint8]:
    """The nearest level to each 16-bit value. Silence is the positive one."""
    order = np.argsort(LEVELS[law], kind="stable")
    levels = LEVELS[law][order].astype(float)
    nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, np.arange(-32768, 32768), "right")
    return order[nearest].astype(np.uint8)
