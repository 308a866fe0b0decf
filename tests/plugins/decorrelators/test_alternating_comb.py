from math import pi

import numpy as np
import pytest

import aecfx
from aecfx import Chain, lab
from aecfx.lab import metrics
from aecfx.lab.phase import largest_phase_difference
from aecfx_plugins import AlternatingComb

RATE = 16_000


@pytest.mark.parametrize("preset", ["default", "linear"])
def test_the_presets_take_a_whole_sentence_within_a_millisecond(preset):
    chain = Chain(aecfx.load(preset).playback)
    assert chain.playback == (AlternatingComb(),)
    stream, far = chain.stream(RATE, block=160), lab.panned([lab.speech(0, 0.777)])
    assert stream.playback_latency == RATE // 1000
    np.testing.assert_allclose(stream.play(far)[:, 16:], chain.render(far, RATE)[:, :-16])


@pytest.mark.parametrize("rate", [8000, RATE, 44_100])
def test_the_low_band_keeps_its_phase(rate):
    found = largest_phase_difference(Chain([AlternatingComb()]), 500, rate, seconds=0.3)
    assert 0.8 * pi / 10 < found < pi / 10


def test_a_centred_talker_keeps_the_sum_and_the_balance():
    far = np.stack([lab.speech(2, 3)] * 2)
    played = Chain([AlternatingComb()]).render(far, RATE)
    np.testing.assert_allclose(played.sum(axis=0), far.sum(axis=0), atol=1e-6)
    assert abs(metrics.level_change_db(*played)) < 0.5
    assert min(metrics.pesq(far[0], side, RATE) for side in played) > 4.4


def test_it_saves_8_db_of_echo_after_a_talker_change():
    far = lab.panned([lab.speech(0, 8), lab.speech(2, 3)])
    scene, chain = lab.Scene(far, lab.synthetic_room(t60_s=0.2)), aecfx.load("linear")
    plain, decorrelated = (lab.simulate(c, scene) for c in (Chain([], chain.capture), chain))
    assert decorrelated.erle_db(8) > plain.erle_db(8) + 8
