"""One hop of the suppressor, for one microphone."""

from typing import NamedTuple

import numpy as np

from aecfx import Audio
from aecfx.dsp import ring
from aecfx.dsp.fourier import Fourier, forward, inverse, new_fourier
from aecfx.dsp.jit import inline, lean_kernel
from aecfx.dsp.lanes import WIDTH, Rows, load, maximum, minimum, power, real, rows, sqrt, store
from aecfx_plugins.suppressor import far_end, near_end, noise, residual
from aecfx_plugins.suppressor.bins import TINY_POWER, smooth

ALONE_OVERDRIVE = 30.0
TALK_OVERDRIVE = 1.5
PAUSE_OVERDRIVE = 6.0
PAUSE_HOPS = 15.0
TALKER_KEPT = 0.6
COMFORT_SHARE = 0.6


class Analysis(NamedTuple):
    """Spectra of the signal, the subtracted echo and the reference, in that order."""

    last_hop: Audio
    window: Rows
    fourier: Fourier
    spectra: Rows
    far: far_end.FarEnd


def new_analysis(mics: int, speakers: int, hop: int) -> Analysis:
    signals = 2 * mics + speakers
    window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32)
    last_hop = np.zeros((signals, hop), np.float32)
    return Analysis(
        last_hop, window, new_fourier(2 * hop), rows(signals, 2, hop + 1), far_end.new_far_end(hop)
    )


@lean_kernel
def analyse(analysis: Analysis, signal: Audio, echo: Audio, reference: Audio) -> None:
    hop, row = signal.shape[1], 0
    rising, falling = analysis.window[:hop], analysis.window[hop:]
    for audio in (signal, echo, reference):
        for index in range(len(audio)):
            channel, last, frame = audio[index], analysis.last_hop[row], analysis.fourier.frame
            second_half = frame[hop:]
            for n in range(hop):
                frame[n], second_half[n] = rising[n] * last[n], falling[n] * channel[n]
            ring.copy(channel, last)
            forward(analysis.fourier, analysis.spectra[row])
            row += 1
    far_end.follow(analysis.far, analysis.spectra[2 * len(signal) :], hop)


class Channel(NamedTuple):
    noise: noise.Noise
    residual: residual.Residual
    near: near_end.NearEnd
    raw: Rows  # powers of the signal, the subtracted echo and the microphone
    smoothed: Rows
    uncertainty: Rows
    talker: Rows  # the power that was let through
    kept: Rows
    overlap: Rows


def new_channel(hop: int, seed: int) -> Channel:
    estimators = noise.new_noise(hop, seed), residual.new_residual(hop), near_end.new_near_end()
    powers = rows(3, hop + 1), rows(3, hop + 1), rows(hop + 1), rows(hop + 1)
    return Channel(*estimators, *powers, rows(2, hop + 1), np.zeros(hop, np.float32))


@lean_kernel
def step(
    state: Channel, analysis: Analysis, mic: int, uncertainty: Audio, found: bool, out: Audio
) -> bool:
    """Write one clean hop; return whether the near end is talking."""
    spectrum, echo = analysis.spectra[mic], analysis.spectra[len(out) + mic]
    for k in range(0, len(state.talker), WIDTH):
        store(state.raw[0], k, power(load(spectrum, k)) + TINY_POWER)
        store(state.raw[1], k, power(load(echo, k)) + TINY_POWER)
        store(state.raw[2], k, power(load(spectrum, k) + load(echo, k)) + TINY_POWER)
    for row in range(3):
        smooth(state.raw[row], state.smoothed[row])
    heard, subtracted, microphone = state.smoothed[0], state.smoothed[1], state.smoothed[2]
    ring.copy(uncertainty[mic], state.uncertainty)

    model, near, floor = state.residual, state.near.now, state.noise.power
    blind = not found and near.hold_hops == 0 and far_end.is_untested(analysis.far)
    residual.estimate(model, analysis.far, subtracted, state.uncertainty)
    if not found:
        for k in range(0, len(heard), WIDTH):
            store(model.power, k, load(heard, k) if blind else real(TINY_POWER))
            store(model.echo, k, real(TINY_POWER))
    noise.track(state.noise, heard, model.power)
    near_end.detect(state.near, heard, model, floor)
    alone = near.hold_hops == 0
    residual.learn_coupling(model, analysis.far, microphone, floor, alone)
    if found:
        residual.learn_weights(model, heard, floor, alone, near.quiet_hops < 3)

    _attenuate(state, spectrum)
    inverse(analysis.fourier, state.kept)
    hop = out.shape[1]
    frame, clean = analysis.fourier.frame, out[mic]
    second_half, falling = frame[hop:], analysis.window[hop:]
    for n in range(hop):
        clean[n] = state.overlap[n] + analysis.window[n] * frame[n]
        state.overlap[n] = falling[n] * second_half[n]
    return not alone and near.quiet_hops < near_end.ACTIVE_HOPS


@inline
def _attenuate(state: Channel, spectrum: Rows) -> None:
    near, first_phase = state.near.now, noise.next_phases(state.noise)
    if near.hold_hops == 0:
        overdrive, fit = ALONE_OVERDRIVE, near.fit
    else:
        pause = min(near.quiet_hops / PAUSE_HOPS, 1.0)
        overdrive, fit = TALK_OVERDRIVE + pause * (PAUSE_OVERDRIVE - TALK_OVERDRIVE), 0.0
    for k in range(0, len(state.talker), WIDTH):
        floor, heard = load(state.noise.power, k), load(state.raw[0], k)
        echo = overdrive * (load(state.residual.power, k) + fit * load(state.residual.echo, k))
        fresh = maximum(load(state.smoothed[0], k) - echo, 0.0)
        wanted = fresh + TALKER_KEPT * (minimum(load(state.talker, k), 4 * heard) - fresh)
        wanted = maximum(wanted, floor)
        gain = wanted / (wanted + echo)
        store(state.talker, k, gain * gain * heard + TINY_POWER)
        # Overlap-add halves the power of frames that are unrelated.
        comfort = sqrt(2 * COMFORT_SHARE * floor) * (1 - gain)
        clean = gain * load(spectrum, k) + comfort * load(state.noise.phases, first_phase + k)
        store(state.kept, k, clean)
