from dataclasses import replace

import numpy as np
import pytest

from aecfx import AecfxError, lab
from aecfx.lab.signals import rms

RATE = 16_000
FAR = np.stack([lab.white_noise(2, seed=seed) for seed in (0, 1)])
SCENE = lab.Scene(FAR, lab.synthetic_room(2, 3, taps=400), near=lab.speech(0, 5), near_start_s=1)
WIRE = lab.Scene(FAR[0], np.ones((1, 1, 1)), echo_dbfs=None, noise_db=None)


def dbfs(signal):
    return 20 * np.log10(rms(signal))


def test_the_microphone_is_the_sum_of_its_parts_at_their_levels():
    heard = replace(SCENE, near_db=6, noise_db=-30).record()
    assert heard.mic.shape == (3, 2 * RATE)
    assert heard.mic.dtype == np.float32
    assert np.array_equal(heard.mic, heard.echo + heard.near + heard.noise)
    assert not heard.near[:, :RATE].any()
    levels = [dbfs(heard.echo), dbfs(heard.near[:, RATE:]), dbfs(heard.noise)]
    assert levels == pytest.approx([-28, -22, -58], abs=0.01)


def test_only_the_echo_depends_on_what_is_played():
    plain, halved = SCENE.record(), SCENE.record(FAR / 2)
    np.testing.assert_allclose(halved.echo, plain.echo / 2, atol=1e-6)
    assert np.array_equal(halved.noise, plain.noise)
    assert np.array_equal(halved.near, plain.near)
    assert not np.array_equal(replace(SCENE, seed=1).record().noise, plain.noise)


def test_the_true_paths_explain_the_echo_before_between_and_after_changes():
    moved = lab.synthetic_room(2, 3, taps=300, seed=1)
    scene = replace(SCENE, delay_ms=10, delay_jump=(1.5, 30), path_change=(0.5, moved))
    echo = scene.record().echo
    for start_s, end_s, taps in [(0, 0.5, 560), (0.5, 1.5, 460), (1.5, 2, 780)]:
        paths, span = scene.true_paths(start_s), scene.span(start_s, end_s)
        assert paths.shape == (3, 2, taps)
        np.testing.assert_allclose(echo[span], lab.convolve(FAR, paths)[span], atol=1e-6)
    assert scene.events == [(0.5, "path change"), (1, "double talk"), (1.5, "delay jump")]


@pytest.mark.parametrize("ppm", [300, -300])
def test_a_fast_microphone_clock_stretches_the_echo(ppm):
    phase = 2 * np.pi * 440 * np.arange(2 * RATE) / RATE
    echo = replace(WIRE, far=np.sin(phase), drift_ppm=ppm).record().echo[0]
    np.testing.assert_allclose(echo[200:-200], np.sin(phase / (1 + ppm / 1e6))[200:-200], atol=1e-3)


def test_saturation_clipping_and_a_headset():
    knee = 2 * rms(FAR[0])
    saturated = replace(WIRE, saturation_db=20 * np.log10(2)).record().mic[0]
    np.testing.assert_allclose(saturated, knee * np.tanh(FAR[0] / knee), atol=1e-6)
    clipped = replace(WIRE, clip_dbfs=-20).record().mic[0]
    np.testing.assert_allclose(clipped, FAR[0].clip(-0.1, 0.1), atol=1e-6)
    headset = replace(SCENE, headset=True).record()
    assert not headset.echo.any()
    assert np.array_equal(headset.near, SCENE.record().near)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"paths": np.ones((1, 3, 9))}, "2 loudspeaker"),
        ({"path_change": (1, np.ones((1, 2, 9)))}, "echo paths have shape"),
        ({"far": FAR.T}, "transpose"),
        ({"near": FAR}, "one a microphone"),
        ({"near_start_s": 2}, "double talk at 2 s"),
        ({"delay_ms": -1}, "0 or more"),
    ],
)
def test_a_scene_that_does_not_fit_together_is_refused(change, message):
    with pytest.raises(AecfxError, match=message):
        replace(SCENE, **change)
