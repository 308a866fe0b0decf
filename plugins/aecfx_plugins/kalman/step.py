"""One hop of the partitioned-block frequency-domain Kalman filter, for one microphone."""

from typing import NamedTuple

import numpy as np

from aecfx import Audio
from aecfx.dsp import ring
from aecfx.dsp.fft import Fft, forward, inverse, new_fft
from aecfx.dsp.jit import Scalars, inline, lean_kernel, scalars
from aecfx.dsp.lanes import WIDTH, Rows, load, maximum, minimum, power, rows, store
from aecfx_plugins.kalman.coupling import follow, new_coupling, starts_over
from aecfx_plugins.kalman.health import judge, new_health
from aecfx_plugins.kalman.mismatch import Mismatch, new_mismatch, watch
from aecfx_plugins.kalman.paths import Paths, correct, fade_out, new_paths, predict
from aecfx_plugins.kalman.spectra import TINY_POWER, Spectra
from aecfx_plugins.kalman.upkeep import Upkeep, bound_all, new_upkeep, tend

PRIOR_SCALE = 1.0  # the paths' prior variance, as a multiple of the coupling
LARGEST_VARIANCE = 2.0  # the same for the most that doubt can raise it to
ERROR_POWER_KEPT = 0.7  # a hop
DISTURBANCE_WEIGHT = 1.0  # of the error's power, which stands in for the near end's
CHANCE_CORRELATION = 0.08  # what the mismatch reaches in double talk
DOUBT_RATE = 1.0  # a hop, for each unit of mismatch
DOUBT_TARGET = 3.0  # doubt stops when the uncertainty is this multiple of the error's power
RUMBLE_KEPT = 0.985  # a frame at 16 kHz: a 40 Hz high-pass
OVERSHOOT = 8.0
OVERSHOOT_KEPT = 0.9
LOWEST_RAIL = 0.5  # a smaller peak is not taken for clipping
RAIL_SHARE = 0.98
ERROR_WINDOW_SHARE = 0.5  # the error fills half of its transform


class Filter(NamedTuple):
    paths: Paths
    upkeep: Upkeep
    mismatch: Mismatch
    coupling: Scalars
    health: Scalars
    fft: Fft
    uncertainty: Rows
    error_power: Rows
    trust: Rows
    doubt: Rows
    now: Scalars


def new_filter(speakers: int, partitions: int, hop: int) -> Filter:
    paths, upkeep = new_paths(speakers, partitions, hop), new_upkeep(speakers, partitions, hop)
    paths.profile[:partitions] = upkeep.typical
    return Filter(
        paths,
        upkeep,
        new_mismatch(speakers, partitions, hop),
        new_coupling(),
        new_health(),
        new_fft(1, 2 * hop),
        *(rows(hop + 1) for _ in range(4)),
        scalars(rail=LOWEST_RAIL, rumble=0.0),
    )


class Results(NamedTuple):
    signal: Audio
    echo: Audio
    residual_power: Audio


@lean_kernel
def step(
    state: Filter, spectra: Spectra, mics: ring.Ring, ago_frames: int, mic: int, results: Results
) -> tuple[bool, bool, bool]:
    """Cancel and learn from one hop. Return whether the filter is good, lost and converged."""
    fft, health = state.fft, state.health
    hop = results.signal.shape[1]
    heard = ring.recent(mics, mic, hop, ago_frames)
    if starts_over(state.coupling, spectra.now.power) and not health.converged:
        fade_out(state.paths, 0.0)
        bound_all(state.paths, 0.0)
        health.benefit, health.weight = 0.0, 1e-9
    elif health.echo > OVERSHOOT * health.mic and spectra.now.power > 0.1 * state.coupling.peak:
        fade_out(state.paths, OVERSHOOT_KEPT)
    predict(state.paths, spectra, fft.spectra[0], state.uncertainty)
    inverse(fft)
    mic_energy = _subtract(state, heard, results.signal[mic], results.echo[mic])
    residual_power = results.residual_power[mic]
    for k in range(hop + 1):
        residual_power[k] = ERROR_WINDOW_SHARE * state.uncertainty[k]

    forward(fft)
    # By Parseval, two hops of this power would sum to 2·hop²·energy/hop over the bins.
    added_prior = follow(state.coupling, 2 * hop * mic_energy, spectra.now.power)
    _weigh(state, spectra, PRIOR_SCALE * added_prior)
    watch(state.mismatch, spectra, state.upkeep.now.strongest, fft.spectra[0], state.error_power)
    correct(state.paths, spectra, fft.spectra[0], state.trust, state.doubt)
    tend(state.upkeep, state.paths, LARGEST_VARIANCE * state.coupling.gain)
    return health.good, health.lost, health.converged


@inline
def _subtract(
    state: Filter, heard: ring.Samples, signal: ring.Samples, echo: ring.Samples
) -> float:
    """Write the outputs, and leave the zero-padded error in the transform's frame."""
    hop, now, health = len(heard), state.now, state.health
    padding, error = state.fft.frames[0, :hop], state.fft.frames[0, hop:]
    mic_energy = error_energy = echo_energy = mic_sum = error_sum = np.float32(0)
    for n in range(hop):
        if abs(heard[n]) > now.rail:
            now.rail = abs(heard[n])
    rail = np.float32(RAIL_SHARE * now.rail)
    for n in range(hop):
        # Overlap-save: the second half is the estimate. Past the rail, it is clipped as the mic is.
        clipped = abs(heard[n]) > rail and error[n] * heard[n] > heard[n] * heard[n]
        echo[n] = heard[n] if clipped else error[n]
        padding[n], error[n] = 0.0, heard[n] - echo[n]
        mic_sum += heard[n]
        error_sum += error[n]
    # An offset would leak into every bin of a rectangular window.
    now.rumble += 0.2 * (error_sum / hop - now.rumble) + 1e-12
    offset = np.float32(now.rumble)
    for n in range(hop):
        error[n] -= offset
        mic_energy += (heard[n] - offset) ** 2
        error_energy += error[n] ** 2
        echo_energy += echo[n] ** 2

    fade = health.fade
    judge(health, mic_energy, error_energy, echo_energy)
    slope = (health.fade - fade) / hop
    for n in range(hop):
        echo[n] *= np.float32(fade) + np.float32(slope) * np.float32(n)
        signal[n] = heard[n] - echo[n]
    return mic_energy


@inline
def _weigh(state: Filter, spectra: Spectra, added_prior: float) -> None:
    """Set how far to trust this hop's error, and how much doubt to add to the paths."""
    urgency = DOUBT_RATE * max(state.mismatch.now.correlation - CHANCE_CORRELATION, 0.0)
    for k in range(0, len(state.trust), WIDTH):
        latest = power(load(state.fft.spectra[0], k)) + TINY_POWER
        error_power = latest + ERROR_POWER_KEPT * (load(state.error_power, k) - latest)
        uncertainty = load(state.uncertainty, k)
        store(state.error_power, k, error_power)
        store(state.trust, k, 1 / (uncertainty + DISTURBANCE_WEIGHT * error_power))
        # The variance of the paths that would account for the rest of the error.
        missing = maximum(DOUBT_TARGET * error_power - uncertainty, 0.0) / load(spectra.envelope, k)
        store(state.doubt, k, added_prior + urgency * minimum(missing, state.coupling.gain))
