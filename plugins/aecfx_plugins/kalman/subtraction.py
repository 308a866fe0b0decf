"""The time-domain half of a hop: the estimate is subtracted from the microphone."""

import numpy as np

from aecfx.dsp.jit import lean_kernel
from aecfx.dsp.ring import Samples
from aecfx.dsp.scalars import Scalars
from aecfx_plugins.kalman.health import judge

LOWEST_RAIL = 0.5  # a smaller peak is not taken for clipping
RAIL_SHARE = 0.98
OFFSET_FOLLOWS = 0.2  # a hop
TINY_OFFSET = 1e-12


def new_converter() -> Scalars:
    """What is known of the microphone's converter."""
    return Scalars(rail=LOWEST_RAIL, mic_offset=0.0, offset=0.0)


@lean_kernel
def subtract(
    converter: Scalars, health: Scalars, heard: Samples, work: Samples, out: Samples, echo: Samples
) -> None:
    """`work` brings the echo estimate, and leaves with the error to learn from."""
    hop, rail = len(heard), np.float32(RAIL_SHARE * converter.rail)
    mic_sum = error_sum = mic_energy = error_energy = echo_energy = np.float32(0)
    samples_at_rail = 0
    for n in range(hop):
        at_rail = abs(heard[n]) > rail
        samples_at_rail += at_rail
        # An estimate past the rail is clipped as the microphone was.
        echo[n] = heard[n] if at_rail & (work[n] * heard[n] > heard[n] * heard[n]) else work[n]
        mic_sum += heard[n]
        error_sum += heard[n] - echo[n]
    for n in range(hop if samples_at_rail else 0):
        converter.rail = max(converter.rail, abs(heard[n]))

    # An offset would leak into every bin of a rectangular window.
    converter.mic_offset += OFFSET_FOLLOWS * (mic_sum / hop - converter.mic_offset) + TINY_OFFSET
    converter.offset += OFFSET_FOLLOWS * (error_sum / hop - converter.offset) + TINY_OFFSET
    mic_offset, offset = np.float32(converter.mic_offset), np.float32(converter.offset)
    for n in range(hop):
        work[n] = heard[n] - echo[n] - offset
        centred = heard[n] - mic_offset
        mic_energy += centred * centred
        error_energy += (centred - echo[n]) ** 2
        echo_energy += echo[n] * echo[n]

    fade = np.float32(health.fade)
    judge(health, float(mic_energy), float(error_energy), float(echo_energy))
    slope = np.float32((health.fade - fade) / hop)
    for n in range(hop):
        echo[n] *= fade + slope * np.float32(n)
        out[n] = heard[n] - echo[n]
