"""What the peers' libraries have in common."""

from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aecfx import Audio, MissingDependencyError

FULL_SCALE = 32767


def imported(module: str, package: str, plugin: str) -> Any:
    try:
        return import_module(module)
    except (ImportError, OSError) as error:
        raise MissingDependencyError(
            f"{plugin} needs {package}, which cannot be imported ({error}). "
            f'Run `pip install {package}`, or `pip install ".[peers]"` in a clone of aecfx.'
        ) from None


def to_pcm(audio: Audio) -> NDArray[np.int16]:
    """Interleaved."""
    return np.ascontiguousarray((audio.T * FULL_SCALE).clip(-FULL_SCALE, FULL_SCALE), np.int16)


def from_pcm(samples: NDArray[np.int16]) -> Audio:
    return np.divide(samples, FULL_SCALE, dtype=np.float32)
