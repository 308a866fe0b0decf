"""Follows the drift between two clocks, from the timing error of the canceller's estimate.

An echo that comes τ later than its estimate Ŷ leaves the error E = −jωτŶ. A Kalman filter of two
states, the offset τ and its rate, turns those measurements into a steady resampling.
"""

from typing import NamedTuple

import numpy as np

from aecfx.dsp.jit import lean_kernel
from aecfx.dsp.lanes import WIDTH, Rows, conj, imag, load, power, real, rows, store, total
from aecfx.dsp.scalars import Scalars
from aecfx_plugins.align.search import BINS

BIN_RAD_PER_US = 2 * np.pi * 50e-6  # bins are 50 Hz apart
HOP_S = 0.01
ERROR_KEPT = 0.5  # a frame
BEST_ERLE = 1e-3  # no bin is trusted past 30 dB
CAUTION = 5.0  # neighbouring bins and hops repeat each other, so the variance is this much larger
ABSORBED_A_HOP = 0.04  # of an offset, by the canceller's own adaptation
PRIOR_PPM = 100.0  # standard deviations: of the drift between two crystals,
COARSE_PPM = 45.0  # of a coarse estimate,
WANDER_PPM = 0.1  # of its change in a hop,
JITTER_US = 0.05  # and of the offset's
LARGEST_SURPRISE = 3.0  # standard deviations: a changed path is not a timing error
LARGEST_PPM = 1000.0  # well past any real clock
LEAST_PPM = 3.0  # anything less the canceller follows by itself
CERTAINTY = 4.0  # standard deviations, before the resampler starts
TINY = 1e-16


class Drift(NamedTuple):
    omega: Rows  # radians a microsecond
    error_power: Rows
    now: Scalars


def new_drift() -> Drift:
    omega = rows(BINS)
    omega[:] = BIN_RAD_PER_US * np.arange(BINS)
    now = Scalars(
        offset_us=0.0,
        ppm=0.0,
        offset_variance=0.0,
        covariance=0.0,
        ppm_variance=PRIOR_PPM**2,
        engaged=False,
        hops=0,
    )
    return Drift(omega, rows(BINS), now)


def start_at(drift: Drift, ppm: float) -> None:
    now = drift.now
    now.ppm, now.ppm_variance, now.engaged = ppm, COARSE_PPM**2, True
    now.offset_us = now.covariance = 0.0


@lean_kernel
def measure(drift: Drift, error: Rows, echo: Rows) -> None:
    """τ = −Σ ω·Im(E·conj(Ŷ))/Ψ / Σ ω²·|Ŷ|²/Ψ, where Ψ is the error's power."""
    slope, information = real(0.0), real(TINY)
    for k in range(0, BINS, WIDTH):
        e, y, omega = load(error, k), load(echo, k), load(drift.omega, k)
        latest = power(e) + TINY
        error_power = latest + ERROR_KEPT * (load(drift.error_power, k) - latest)
        store(drift.error_power, k, error_power)
        weight = omega / (error_power + BEST_ERLE * power(y))
        slope -= weight * imag(e * conj(y))
        information += weight * omega * power(y)
    measured_us, variance = total(slope) / total(information), CAUTION / total(information)

    now = drift.now
    expected = now.offset_variance + variance
    bound = LARGEST_SURPRISE * expected**0.5
    surprise = min(max(measured_us - now.offset_us, -bound), bound) / expected
    now.offset_us += now.offset_variance * surprise
    now.ppm = min(max(now.ppm + now.covariance * surprise, -LARGEST_PPM), LARGEST_PPM)
    now.ppm_variance -= now.covariance**2 / expected
    now.covariance *= variance / expected
    now.offset_variance *= variance / expected


@lean_kernel
def advance(drift: Drift, can_slide: bool) -> float:
    """Return by how many microseconds the reference's delay should grow over the next hop."""
    # offset = kept·offset + ppm·hop, where a running resampler has taken the second term.
    now, kept = drift.now, 1 - ABSORBED_A_HOP
    now.offset_us = kept * now.offset_us + (0.0 if now.engaged and can_slide else now.ppm * HOP_S)
    now.offset_variance *= kept**2
    now.offset_variance += HOP_S * (2 * kept * now.covariance + HOP_S * now.ppm_variance)
    now.offset_variance += JITTER_US**2
    now.covariance = kept * now.covariance + HOP_S * now.ppm_variance
    if now.ppm_variance < PRIOR_PPM**2:
        now.ppm_variance += WANDER_PPM**2

    now.engaged |= abs(now.ppm) > max(LEAST_PPM, CERTAINTY * now.ppm_variance**0.5)
    if not (now.engaged and can_slide):
        return 0.0
    corrected_us, now.offset_us = now.offset_us, 0.0
    return corrected_us + now.ppm * HOP_S
