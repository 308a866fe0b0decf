"""What the microphone's converter adds: an offset, and a rail at which it clips."""

import numpy as np

from aecfx_plugins._shared.constants import TINY_POWER
from aecfx_plugins._simd import ring
from aecfx_plugins._simd.jit import inline
from aecfx_plugins._simd.struct import Struct
from aecfx_plugins.suppressor import tuning


class Converter(Struct):
    def __init__(self) -> None:
        self.offset, self.variance = 0.0, 1.0  # of a Kalman filter of one state
        self.removes_offset = True
        self.peak = self.near_rail = 0.0  # lately; and the share of this hop that is near that


@inline
def centre(converter: Converter, samples: ring.Samples, centred: ring.Samples) -> None:
    """An offset would leak into every bin. Quiet hops tell it best, so they count most."""
    summed = squared = np.float32(0)
    earlier = np.float32(converter.offset)
    for n in range(len(samples)):
        summed += samples[n] - earlier
        squared += (samples[n] - earlier) ** 2
    mean = float(summed) / len(samples)
    noise = max(
        float(squared) / len(samples) - mean * mean, tuning.LEAST_OFFSET_NOISE * mean * mean
    )
    variance = converter.variance + tuning.OFFSET_WANDER * (noise + mean * mean)
    gain = variance / (variance + noise + TINY_POWER)
    converter.offset += gain * mean
    converter.variance = (1 - gain) * variance
    is_certain = converter.offset**2 > tuning.OFFSET_CERTAINTY * converter.variance
    offset = np.float32(converter.offset * (is_certain and converter.removes_offset))
    for n in range(len(samples)):
        centred[n] = samples[n] - offset


@inline
def watch_rail(converter: Converter, error: ring.Samples, echo: ring.Samples) -> None:
    """Clipping may have been filtered since, so the rail is the recent peak, and not full scale."""
    peak, count = np.float32(tuning.RAIL_SMOOTHING * converter.peak + TINY_POWER), 0
    near = np.float32(tuning.NEAR_RAIL) * peak
    for n in range(len(error)):
        count += abs(error[n] + echo[n]) > near
    for n in range(len(error) if count else 0):
        peak = max(peak, abs(error[n] + echo[n]))
    converter.peak, converter.near_rail = float(peak), count / len(error)
