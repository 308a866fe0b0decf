"""One hop of the partitioned-block frequency-domain Kalman filter, for one microphone."""

from typing import NamedTuple

from aecfx import Audio
from aecfx.dsp import ring
from aecfx.dsp.fourier import Fourier, forward, inverse, new_fourier
from aecfx.dsp.jit import inline, lean_kernel
from aecfx.dsp.lanes import WIDTH, Rows, load, maximum, minimum, power, rows, store
from aecfx.dsp.scalars import Scalars
from aecfx_plugins.kalman.coupling import (
    Coupling,
    follow,
    is_due,
    is_new_source,
    is_young,
    new_coupling,
    start_over,
)
from aecfx_plugins.kalman.health import new_health
from aecfx_plugins.kalman.mismatch import Mismatch, excess, is_wrong, new_mismatch, watch
from aecfx_plugins.kalman.paths import Paths, correct, fade_out, new_paths, predict
from aecfx_plugins.kalman.spectra import TINY_POWER, Spectra
from aecfx_plugins.kalman.subtraction import new_converter, subtract
from aecfx_plugins.kalman.upkeep import Upkeep, bound_covariance, new_upkeep, tend

ERROR_WINDOW_SHARE = 0.5  # the error fills half of its frame
ERROR_POWER_KEPT = 0.7  # a hop
DISTURBANCE_WEIGHT = 1.3  # of the error's power, which stands in for the near end's
DOUBT_RATE = 1.5  # a hop, for each unit of mismatch
DOUBT_TARGET = 4.0  # doubt stops when the uncertainty is this multiple of the error's power
CALM_ERLE = 30.0  # 15 dB: past it the steps are small, and half the upkeep is enough
OVERSHOOT = 8.0  # an estimate so much stronger than the microphone is simply wrong
OVERSHOOT_KEPT = 0.9  # of such paths, a hop
LOUD_SHARE = 0.1  # of the reference's peak


class Filter(NamedTuple):
    paths: Paths
    upkeep: Upkeep
    mismatch: Mismatch
    coupling: Coupling
    health: Scalars
    converter: Scalars
    fourier: Fourier
    mic: Rows  # this hop's spectra
    echo: Rows
    error: Rows
    uncertainty: Rows  # the variance of `echo`
    error_power: Rows
    trust: Rows  # 1 / the variance of `error`
    doubt: Rows  # process noise


def new_filter(speakers: int, partitions: int, hop: int) -> Filter:
    paths, upkeep = new_paths(speakers, partitions, hop), new_upkeep(partitions)
    paths.profile[:partitions] = upkeep.typical
    return Filter(
        paths,
        upkeep,
        new_mismatch(speakers, partitions, hop),
        new_coupling(hop),
        new_health(),
        new_converter(),
        new_fourier(2 * hop),
        *rows(3, 2, hop + 1),
        *rows(4, hop + 1),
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
    fourier, health, hop = state.fourier, state.health, results.signal.shape[1]
    heard, signal, echo = ring.recent(mics, mic, hop, ago_frames), results.signal, results.echo
    if _is_muted(heard):
        for output in (signal[mic], echo[mic], results.residual_power[mic]):
            ring.clear(output)
        return False, False, health.converged
    _discard_nonsense(state, spectra)

    # Overlap-save: the second half of the frame is the estimate.
    padding, second_half = fourier.frame[:hop], fourier.frame[hop:]
    predict(state.paths, spectra, state.echo, state.uncertainty)
    inverse(fourier, state.echo)
    subtract(state.converter, health, heard, second_half, signal[mic], echo[mic])
    ring.clear(padding)
    forward(fourier, state.error)
    now = state.paths.now
    if is_due(state.coupling, now.turn):
        ring.copy(heard, second_half)
        forward(fourier, state.mic)
        follow(state.coupling, state.mic, spectra, is_wrong(state.mismatch))

    _weigh(state, spectra)
    watch(state.mismatch, spectra, state.upkeep.now.strongest, state.error, state.error_power)
    correct(state.paths, spectra, state.error, state.trust, state.doubt)
    calm = health.mic > CALM_ERLE * min(health.error, health.echo)  # or there is hardly any echo
    if now.turn % 2 or not (now.at_rest and calm):
        tend(state.upkeep, state.paths, state.coupling.gain, fourier)
    now.turn += 1
    now.at_rest = not is_young(state.coupling) and not is_wrong(state.mismatch)
    ring.copy(state.uncertainty[: hop + 1], results.residual_power[mic])
    return health.good, health.lost, health.converged


@inline
def _is_muted(heard: ring.Samples) -> bool:
    """Digital silence says nothing about the room."""
    for n in range(len(heard)):  # noqa: SIM110 (numba has no generators here)
        if heard[n] != 0:
            return False
    return True


@inline
def _discard_nonsense(state: Filter, spectra: Spectra) -> None:
    """Paths fitted to a reference that was only noise can be any number of times too strong."""
    health, coupling = state.health, state.coupling
    if is_new_source(coupling, spectra.now.power) and not health.converged:
        start_over(coupling)
        fade_out(state.paths, 0.0)
        for p in range(len(state.paths.weights)):
            bound_covariance(state.paths, p, coupling.gain)
        health.benefit = health.weight = 0.0
    elif (
        health.echo > OVERSHOOT * health.mic and spectra.now.power > LOUD_SHARE * coupling.now.peak
    ):
        fade_out(state.paths, OVERSHOOT_KEPT)


@inline
def _weigh(state: Filter, spectra: Spectra) -> None:
    """Set how far to trust this hop's error, and how much doubt to add to the paths."""
    urgency = DOUBT_RATE * excess(state.mismatch)
    for k in range(0, len(state.trust), WIDTH):
        latest = power(load(state.error, k)) + TINY_POWER
        error_power = latest + ERROR_POWER_KEPT * (load(state.error_power, k) - latest)
        uncertainty = load(state.uncertainty, k)
        store(state.error_power, k, error_power)
        store(state.trust, k, 1 / (uncertainty + DISTURBANCE_WEIGHT * error_power))
        # The variance of the paths that would account for the rest of the error.
        missing = maximum(DOUBT_TARGET * error_power - uncertainty, 0.0) / load(spectra.envelope, k)
        doubt = urgency * minimum(missing, load(state.coupling.gain, k))
        store(state.doubt, k, load(state.coupling.added_prior, k) + doubt)
        store(state.uncertainty, k, ERROR_WINDOW_SHARE * uncertainty)
