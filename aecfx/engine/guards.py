"""Kernels that keep unusable numbers out of the processors."""

from aecfx.dsp.jit import kernel
from aecfx.processor import Audio

LARGEST_SAMPLE = 1e5  # 100 dB over full scale: anything larger is damage, not audio
SMALLEST_SAMPLE = 1e-10  # products of anything smaller are denormal, and slow


@kernel
def copy_usable(source: Audio, target: Audio) -> float:
    """Copy audio, with zero for NaN, infinity and absurd sizes. Return its energy."""
    energy = 0.0
    for channel in range(source.shape[0]):
        for frame in range(source.shape[1]):
            sample = source[channel, frame]
            usable = sample if SMALLEST_SAMPLE < abs(sample) < LARGEST_SAMPLE else 0.0
            target[channel, frame] = usable
            energy += usable * usable
    return energy


@kernel
def energy_of(audio: Audio) -> float:
    """The sum of squares: NaN or infinity if any sample is."""
    energy = 0.0
    for sample in audio.flat:
        energy += sample * sample
    return energy
