"""How much louder the echo is than the reference. It scales the prior, so levels do not matter."""

from typing import NamedTuple

import numpy as np

from aecfx.dsp.jit import inline, lean_kernel
from aecfx.dsp.lanes import WIDTH, Rows, load, maximum, power, real, rows, store, total
from aecfx.dsp.scalars import Scalars
from aecfx_plugins.kalman.spectra import TINY_POWER, Spectra

MEMORY = 60.0  # updates, with the reference at its loudest
LATER_EVERY_HOPS = 4  # between updates, once it is no longer young
YOUNG_HOPS = 50.0  # so long, the prior follows the estimate
NEW_SOURCE_RISE = 100.0  # 20 dB over the reference so far: that was only its noise
SOURCE_FOLLOWS = 0.02  # a hop
PEAK_KEPT = 0.9995  # a hop
DOUBTED_PEAK_KEPT = 0.7  # an update
DOUBTED_LOUDNESS = 0.1  # under the peak
BAND_RANGE = 30.0  # a band's coupling is at most this factor under that of all bands
LARGEST_BAND = 200.0  # and this factor over it
LARGEST_PRIOR_BAND = 30.0  # the same for the prior, since a talker may be the cause
LARGEST_COUPLING = 1e6  # 60 dB
PRIOR_SCALE = 0.7  # the paths' prior variance, as a multiple of the coupling
TINY = 1e-100


class Coupling(NamedTuple):
    gain: Rows  # the same for the bins of a band, which is one set of lanes: 800 Hz
    added_prior: Rows  # for this hop
    sums: np.ndarray  # for each band: Σ mic·reference, and Σ reference²
    now: Scalars


def new_coupling(hop: int) -> Coupling:
    gain, now = rows(hop + 1), Scalars(peak=TINY, source_power=TINY, heard_hops=0.0)
    return Coupling(gain, rows(hop + 1), np.zeros((len(gain) // WIDTH, 2)), now)


@inline
def is_new_source(coupling: Coupling, reference_power: float) -> bool:
    """Whether all that was learned so far came from a much fainter reference."""
    now = coupling.now
    is_new = reference_power > NEW_SOURCE_RISE * now.source_power
    now.peak = max(PEAK_KEPT * now.peak, reference_power)
    now.source_power += (1.0 if is_new else SOURCE_FOLLOWS) * max(now.peak - now.source_power, 0.0)
    return is_new


@inline
def is_young(coupling: Coupling) -> bool:
    return coupling.now.heard_hops < YOUNG_HOPS


@inline
def is_due(coupling: Coupling, turn: int) -> bool:
    return is_young(coupling) or turn % LATER_EVERY_HOPS == 0


@inline
def start_over(coupling: Coupling) -> None:
    coupling.now.heard_hops = 0.0
    for k in range(0, len(coupling.gain), WIDTH):
        store(coupling.gain, k, real(0.0))


@lean_kernel
def follow(coupling: Coupling, mic: Rows, spectra: Spectra, filter_is_wrong: bool) -> None:
    """Regress the power of the microphone's spectrum on the reference's."""
    now, sums = coupling.now, coupling.sums
    loudness = spectra.now.power / now.peak
    kept = 1 - loudness / MEMORY
    if filter_is_wrong and loudness < DOUBTED_LOUDNESS:
        # One loud burst with no echo would otherwise outweigh the next minutes.
        now.peak *= DOUBTED_PEAK_KEPT
        kept *= DOUBTED_PEAK_KEPT**2
    now.heard_hops += loudness**0.5
    all_cross = all_square = TINY
    for band in range(len(sums)):
        played = float(total(load(spectra.envelope, band * WIDTH)))
        heard = 2.0 * total(power(load(mic, band * WIDTH)) + TINY_POWER)  # it fills half its frame
        sums[band, 0] = kept * sums[band, 0] + heard * played
        sums[band, 1] = kept * sums[band, 1] + played * played
        all_cross += sums[band, 0]
        all_square += sums[band, 1]
    overall = min(all_cross / all_square, LARGEST_COUPLING)
    scale = PRIOR_SCALE if is_young(coupling) else 0.0
    for band in range(len(sums)):
        k = band * WIDTH
        gain = min(max(sums[band, 0] / sums[band, 1], overall / BAND_RANGE), LARGEST_BAND * overall)
        rise = min(gain, LARGEST_PRIOR_BAND * overall) - load(coupling.gain, k)
        store(coupling.added_prior, k, scale * maximum(rise, 0.0))
        store(coupling.gain, k, real(gain))
