"""How much louder the echo is than the reference. It scales the prior, so levels do not matter."""

from aecfx.dsp.jit import Scalars, inline, scalars

MEMORY_HOPS = 200.0  # of the reference at its loudest
YOUNG_HOPS = 50.0  # so long, the prior follows the estimate
NEW_SOURCE_RISE = 100.0  # 15 dB over any earlier reference: that was only its noise
PEAK_KEPT = 0.9995  # a hop
LARGEST_COUPLING = 1e6
TINY = 1e-30


def new_coupling() -> Scalars:
    return scalars(
        gain=0.0, granted=0.0, cross=0.0, square=TINY, peak=TINY, heard_hops=0.0, start_power=TINY
    )


@inline
def starts_over(coupling: Scalars, reference_power: float) -> bool:
    """Whether all that was learned so far came from a much fainter reference."""
    if reference_power < NEW_SOURCE_RISE * coupling.start_power:
        return False
    coupling.heard_hops = coupling.granted = 0.0
    coupling.start_power = reference_power
    return True


@inline
def follow(coupling: Scalars, mic_power: float, reference_power: float) -> float:
    """Regress the microphone's power on the reference's; return the prior variance to add."""
    coupling.start_power += (max(coupling.peak, coupling.start_power) - coupling.start_power) * 0.02
    coupling.peak = max(PEAK_KEPT * coupling.peak, reference_power)
    loudness = reference_power / coupling.peak
    kept = 1 - loudness / MEMORY_HOPS
    coupling.cross = kept * coupling.cross + mic_power * reference_power + TINY
    coupling.square = kept * coupling.square + reference_power**2
    coupling.gain = min(coupling.cross / coupling.square, LARGEST_COUPLING)
    coupling.heard_hops += loudness**0.5
    if coupling.heard_hops > YOUNG_HOPS:
        return 0.0
    added = max(coupling.gain - coupling.granted, 0.0)
    coupling.granted = coupling.gain
    return added
