"""What the network is trained to make small. Magnitudes are cube roots, much as loudness is."""

from typing import NamedTuple

import torch
from torch import Tensor

from aecfx_plugins.suppressor.bands import band_triangles
from aecfx_plugins.suppressor.features import DETAILS
from aecfx_plugins.suppressor.gains import NOISE_RANGE
from aecfx_plugins.suppressor.network import NEAR, NOISE, SPEECH
from training.examples import ERROR_SIZE, NEAR_IN_PHASE, NEAR_SIZE, SPEECH_IN_PHASE, SPEECH_SIZE

# Weights beside the main term, which is the squared error of the magnitudes.
PHASE_WEIGHT = 0.6  # of the complex error: it closes the bins in which echo outweighs the talker
LOST_WEIGHT = 0.8  # more, where the output is too faint: a hole in a word is worse than a trace
LOST_SPEECH_WEIGHT = 4.0  # the same for noise reduction, which is never worth a word
LEAK_WEIGHT = 1.0  # more, where it is too loud and nobody talks: then any trace is heard
BURST_WEIGHT = 3.0  # of that excess's fourth power: one loud leak spoils a call
ECHO_WEIGHT = 0.005  # of the log of a call's leaked energy over its noise, as ERLE counts it
QUIET_WEIGHT = 0.3  # of the error without comfort noise: the real noise is better than a copy
SPEECH_WEIGHT = 0.2  # of the same terms for the output with noise reduction
NOISE_WEIGHT = 1e-3  # of the error in the noise's level
TALK_WEIGHT = 0.02  # of the cross-entropy of the talk probability

# Talk counts by the square root of its error, or the hardest calls would decide alone.
USUAL_TALK_ERROR, LEAST_TALK_ERROR = 0.03, 0.002
# Too much comfort noise is heard at once, so its loss grows exponentially on that side (LINEX).
NOISE_STEEPNESS, NOISE_LARGEST_EXPONENT = 0.2, 3.0  # the first is for each 3 dB
COMFORT_SIZE, MOST_OVER_ERROR = 0.88, 1.3  # over the noise's level; over the error, which limits it
LEAST_NOISE_POWER, LEAST_ALONE_HOPS = 1e-5, 5  # of a bin, 50 dB under the microphone; of a chunk

_TO_BINS = torch.tensor(band_triangles(), dtype=torch.float32)


class Targets(NamedTuple):
    """The fields of `examples.CHUNK`, each (rows,) hops, calls, (bins or bands)."""

    details: Tensor
    magnitudes: Tensor
    noise: Tensor
    talk: Tensor


def loss_terms(rows: Tensor, talk_logit: Tensor, targets: Targets) -> Tensor:
    """Of the near end, the speech alone, the noise's level and the talk probability."""
    details, sizes, (noise_level, noise_size), talk = targets
    by_bin = (rows[:NOISE] @ _TO_BINS).unbind()
    logit = by_bin[NEAR]
    for index in range(DETAILS):
        logit = torch.addcmul(logit, by_bin[NEAR + 1 + index], details[index])
    kept = torch.sigmoid(logit) * sizes[ERROR_SIZE]
    speech_logit = torch.addcmul(by_bin[SPEECH], by_bin[SPEECH + 1], details[0])
    speech = kept.detach() * torch.sigmoid(speech_logit)

    # Comfort noise fills a hole, so echo need not be let through to reach the noise's level.
    over_noise = (rows[NOISE].clamp(*NOISE_RANGE) - noise_level).clamp(max=36)
    comfort = (COMFORT_SIZE * noise_size * torch.exp2(over_noise / 6)) @ _TO_BINS
    filled = torch.maximum(kept, torch.minimum(comfort, MOST_OVER_ERROR * sizes[ERROR_SIZE]))
    near_term = (
        _spectral(kept, filled, sizes[NEAR_SIZE], sizes[NEAR_IN_PHASE], talk, LOST_WEIGHT)
        + QUIET_WEIGHT * torch.nn.functional.mse_loss(kept, sizes[NEAR_SIZE])
        + ECHO_WEIGHT * _echo_left(filled, sizes[NEAR_SIZE], 1 - talk)
    )
    speech_sizes = sizes[SPEECH_SIZE], sizes[SPEECH_IN_PHASE]
    speech_term = _spectral(speech, speech, *speech_sizes, talk, LOST_SPEECH_WEIGHT)
    noise_term = _linex(NOISE_STEEPNESS * (rows[NOISE] - noise_level.clamp(*NOISE_RANGE)))
    talk_term = torch.nn.functional.binary_cross_entropy_with_logits(talk_logit, talk)
    return torch.stack(
        [near_term, SPEECH_WEIGHT * speech_term, NOISE_WEIGHT * noise_term, TALK_WEIGHT * talk_term]
    )


def _spectral(
    kept: Tensor, heard: Tensor, wanted: Tensor, in_phase: Tensor, talk: Tensor, lost_weight: float
) -> Tensor:
    excess = heard - wanted
    leaked, lost = excess.relu().square().mean(-1), excess.clamp(max=0).square().mean(-1)
    errors = (
        leaked + (1 + lost_weight) * lost + PHASE_WEIGHT * (kept * (wanted - in_phase)).mean(-1)
    )
    talk_errors = ((errors * talk).sum(0) / (talk.sum(0) + 1)).detach()  # of each call
    in_talk = errors * (USUAL_TALK_ERROR / (talk_errors + LEAST_TALK_ERROR)).sqrt()
    alone = errors + LEAK_WEIGHT * leaked + BURST_WEIGHT * leaked.square()
    return torch.lerp(alone, in_talk, talk).mean()


def _echo_left(heard: Tensor, wanted: Tensor, alone: Tensor) -> Tensor:
    heard_power, wanted_power = ((size * size * size).square().mean(-1) for size in (heard, wanted))
    leaked = ((heard_power - wanted_power).relu() * alone).sum(0)
    noise = (wanted_power * alone).sum(0) + LEAST_NOISE_POWER * (alone.sum(0) + LEAST_ALONE_HOPS)
    return torch.log1p(leaked / noise).mean()


def _linex(x: Tensor) -> Tensor:
    """e^x − x − 1, which goes on as a straight line where a single outlier would rule."""
    limited = x.clamp(max=NOISE_LARGEST_EXPONENT)
    return (limited.exp() * (1 + x - limited) - x - 1).mean()
