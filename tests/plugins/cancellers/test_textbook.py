"""Each fast form against the equations as they are printed."""

import numpy as np
import pytest
from classical import noises, room
from numpy.lib.stride_tricks import sliding_window_view

import aecfx
from aecfx import Chain, lab
from aecfx.lab import metrics
from aecfx_plugins import BlockNlms, FastRls, Nlms, Projection

RATE, TAPS = 16_000, 21
EXACT = {"tail_ms": TAPS / 16, "regularisation": 0, "guard": False}


def coloured_scene(seconds, speakers=2):
    source, *own = noises(seconds, speakers + 1)
    far = [np.convolve(source + 0.3 * noise, [0.5, 0.4, 0.2])[: len(source)] for noise in own]
    paths = np.random.default_rng(0).standard_normal((1, speakers, TAPS))
    return lab.Scene(np.stack(far), paths, noise_db=-25)


def stacked_inputs(scene):
    """Row k is x(k): each loudspeaker's samples, newest first."""
    line = np.pad(scene.far.astype(float), ((0, 0), (TAPS - 1, 0)))
    return np.hstack(list(sliding_window_view(line, TAPS, axis=1)[..., ::-1]))


@pytest.mark.parametrize(
    "canceller", [Nlms(**EXACT), *(Projection(order=order, **EXACT) for order in (1, 2, 8))]
)
def test_projection_solves_equation_9(canceller):
    scene, order = coloured_scene(0.2), getattr(canceller, "order", 1)
    done = lab.simulate(Chain([], [canceller]), scene)
    inputs, mic, h, errors = stacked_inputs(scene), done.recording.mic[0], np.zeros(2 * TAPS), []
    for k in range(len(mic)):
        latest = slice(max(k - order + 1, 0), k + 1)
        e = mic[latest] - inputs[latest] @ h
        errors.append(e[-1])
        h += canceller.step * np.linalg.lstsq(inputs[latest], e)[0]
    np.testing.assert_allclose(done.clean[0, 1000:], errors[1000:], atol=1e-5)


@pytest.mark.parametrize("speakers", [1, 2, 3])
def test_fast_rls_holds_the_weighted_least_squares_solution(speakers):
    scene, forgetting = coloured_scene(1, speakers), 0.999
    mic = scene.record().mic
    stream = Chain([], [FastRls(forgetting=forgetting, **EXACT)]).stream(RATE, speakers=speakers)
    stream.cancel(mic, scene.far)
    weight = forgetting ** (np.arange(RATE)[::-1] / 2)
    solution = np.linalg.lstsq(stacked_inputs(scene) * weight[:, None], mic[0] * weight)[0]
    assert metrics.misalignment_db(solution.reshape(1, -1, TAPS), stream.echo_paths()) < -90


@pytest.mark.parametrize("guard", [True, False])
def test_fast_rls_stays_stable_on_panned_speech_with_pauses(guard):
    """A short filter forgets sooner: 25 s are 150 of its memories, as 3 minutes are at 128 ms."""
    pauses = np.zeros(RATE), lab.at_level(lab.white_noise(1), -70)
    far = lab.panned(
        [np.append(lab.speech(0, 4), pauses[turn % 2]) for turn in range(5)], gains=[1, 0.5]
    )
    done = lab.simulate(Chain([], [FastRls(tail_ms=16, guard=guard)]), lab.Scene(far, room()))
    assert min(done.erle_db(at, at + 4) for at in range(5, 25, 5)) > 38


def test_an_unstable_forgetting_is_refused_with_the_cure():
    with pytest.raises(aecfx.AecfxError, match=r"unstable.*more than 0\.99975"):
        Chain([], [FastRls(tail_ms=64, forgetting=0.999)]).stream(RATE)


def test_block_nlms_cuts_back_a_step_that_would_diverge():
    scene = lab.Scene(lab.panned([lab.speech(0, 3)]), room())
    done = lab.simulate(Chain([], [BlockNlms(tail_ms=64, step=1.9, guard=False)]), scene)
    assert done.erle_db(2) > 20
