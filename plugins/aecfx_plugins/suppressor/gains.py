"""From the network's outputs to a gain for each bin, and the comfort noise that fills the holes."""

from functools import cache

import numpy as np

from aecfx_plugins._shared.constants import TINY_POWER
from aecfx_plugins._simd.jit import inline, lean_kernel
from aecfx_plugins._simd.lanes import (
    WIDTH,
    Lanes,
    Rows,
    above,
    exp2,
    load,
    maximum,
    minimum,
    power,
    real,
    rows,
    sqrt,
    store,
    total,
)
from aecfx_plugins._simd.struct import Struct
from aecfx_plugins.suppressor import tuning
from aecfx_plugins.suppressor.bands import multiply, row_set
from aecfx_plugins.suppressor.features import DETAILS, FLOOR, Features
from aecfx_plugins.suppressor.network import NEAR, NOISE, OUTPUT_ROWS, SPEECH, sigmoid
from aecfx_plugins.suppressor.tuning import BINS

NOISE_RANGE = (-20.0, 5.0)  # of the network's NOISE


class Gains(Struct):
    def __init__(self, hop: int, noise_gain: float, seed: int) -> None:
        self.noise_gain = noise_gain  # the least gain of all that is not speech
        self.comfort_share = 0.0
        self.by_bin = row_set(OUTPUT_ROWS, BINS)
        self.phases, self.random = _phases(), seed
        self.high_floor, self.high_recent = rows(2, hop + 1)
        self.removed = self.expected = TINY_POWER  # lately, at the top of the network's band


@cache
def _phases() -> Rows:
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 2 * tuning.PHASES)
    phases = rows(2, len(angles))
    phases[:] = np.cos(angles), np.sin(angles)
    return phases


@lean_kernel
def attenuate(
    gains: Gains,
    features: Features,
    outputs: Rows,
    spectrum: Rows,
    estimate: Rows,
    uncertainty: Rows,
    least_gain: float,
    talk_probability: float,
) -> None:
    """`least_gain` is 1 where there can be no echo."""
    gains.comfort_share = tuning.COMFORT_SHARE * (1 - tuning.COMFORT_DUCKING * talk_probability)
    by_bin, details = gains.by_bin, features.details
    multiply(features.bands.to_bins, outputs, by_bin)
    gains.random = (gains.random * 1103515245 + 12345) % 2**31  # a linear congruence
    top_power = top_kept = top_speech = top_expected = top_noise = real(TINY_POWER)
    for k in range(0, min(BINS, spectrum.shape[1]), WIDTH):
        logit = load(by_bin[NEAR], k)
        for detail in range(DETAILS):
            logit += load(by_bin[NEAR + 1 + detail], k) * load(details[detail], k)
        near = _gain(logit)
        if talk_probability < tuning.TALK_ON:
            near *= 1 - (1 - near) * _expected_share(spectrum, uncertainty, k)
        near = maximum(near, least_gain)
        speech = real(1.0)
        if gains.noise_gain < 1:
            logit = load(by_bin[SPEECH], k) + load(by_bin[SPEECH + 1], k) * load(details[0], k)
            speech = maximum(_gain(logit), gains.noise_gain)
        over_floor = exp2(minimum(maximum(load(by_bin[NOISE], k), NOISE_RANGE[0]), NOISE_RANGE[1]))
        noise = minimum(over_floor * load(features.by_bin[FLOOR], k), load(features.recent, k))
        if k >= BINS - tuning.TOP_BINS:
            error_power = power(load(spectrum, k))
            top_power += error_power
            top_kept += near * error_power
            top_speech += speech * near * error_power
            top_expected += _residual_shape(estimate, uncertainty, k)
            top_noise += over_floor
        _apply(gains, spectrum, k, near, speech, noise)
    if spectrum.shape[1] > BINS:
        top = (
            total(top_power),
            total(top_kept),
            total(top_speech),
            total(top_expected),
            total(top_noise),
        )
        _attenuate_highs(gains, spectrum, estimate, uncertainty, top, least_gain)


@inline
def _attenuate_highs(
    gains: Gains,
    spectrum: Rows,
    estimate: Rows,
    uncertainty: Rows,
    top: tuple[float, float, float, float, float],
    least_gain: float,
) -> None:
    """Subtract the share of the canceller's estimate that was residual echo just under 8 kHz.

    Where the network found nothing but echo there, the highs are taken for echo too.
    """
    error_power, kept, speech, expected, over_floor = top
    gains.removed = tuning.HIGH_SMOOTHING * gains.removed + max(error_power - kept, TINY_POWER)
    gains.expected = tuning.HIGH_SMOOTHING * gains.expected + expected
    share = tuning.HIGH_OVERSUBTRACTION * gains.removed / gains.expected
    most_gain = min(tuning.HIGH_OVERSUBTRACTION * kept / error_power, 1.0)
    for k in range(BINS, spectrum.shape[1], WIDTH):
        latest = power(load(spectrum, k)) + TINY_POWER
        recent = latest + tuning.FLOOR_SMOOTHING * (load(gains.high_recent, k) - latest)
        floor = load(gains.high_floor, k)
        floor = minimum(tuning.FLOOR_RISE * floor + above(2 * TINY_POWER, floor) * recent, recent)
        store(gains.high_recent, k, recent)
        store(gains.high_floor, k, floor)
        near = most_gain * maximum(
            1 - share * _residual_shape(estimate, uncertainty, k) / latest, 0.0
        )
        noise = minimum(over_floor / tuning.TOP_BINS * floor, recent)
        _apply(gains, spectrum, k, maximum(near, least_gain), real(speech / kept), noise)


@inline
def _expected_share(spectrum: Rows, uncertainty: Rows, k: int) -> Lanes:
    """Where the canceller expects its error, a gain halfway is more often a leak than a word."""
    expected = tuning.UNCERTAINTY_MARGIN * maximum(load(uncertainty, k), 0.0)
    return minimum(expected / (power(load(spectrum, k)) + TINY_POWER), 1.0)


@inline
def _residual_shape(estimate: Rows, uncertainty: Rows, k: int) -> Lanes:
    return tuning.HIGH_ESTIMATE_SHARE * power(load(estimate, k)) + maximum(
        load(uncertainty, k), 0.0
    )


@inline
def _gain(logit: Lanes) -> Lanes:
    root = sigmoid(logit) + tuning.LEAST_GAIN_ROOT
    return minimum(tuning.GAIN_HEADROOM * root * root * root, 1.0)


@inline
def _apply(gains: Gains, spectrum: Rows, k: int, near: Lanes, speech: Lanes, noise: Lanes) -> None:
    """Comfort noise puts back the noise that the gain has taken: (1 − g²)·N."""
    missing = tuning.OVERLAP_LOSS * gains.comfort_share * (1 - near * near) * noise
    comfort = sqrt(missing) * load(gains.phases, (gains.random >> 16) % tuning.PHASES + k)
    store(spectrum, k, speech * (near * load(spectrum, k) + comfort))
