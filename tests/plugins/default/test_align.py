import numpy as np
import pytest
from scenes import call, run, stats_between, talker

import aecfx
from aecfx import lab
from aecfx_plugins import Align, Nlms


@pytest.mark.parametrize("delay_ms", [0, 7, 130, 555, 1000])
def test_the_delay_is_found_without_a_hint(delay_ms):
    trial = run("linear", call(7, delay_ms=delay_ms))
    direct_ms = abs(trial.scene.paths[0, 0]).argmax() / 16
    assert trial.stats[-1].delay_ms == pytest.approx(delay_ms + direct_ms, abs=2)
    assert trial.erle_db(5) > 25


def test_channels_in_opposite_phase_do_not_hide_the_echo():
    far = lab.panned([lab.speech(0, 3)], gains=[0.7, -0.7])
    trial = run("linear", lab.Scene(far, call(1).paths, delay_ms=300))
    assert trial.stats[-1].delay_ms == pytest.approx(302, abs=4)


def test_a_talker_with_a_headset_gives_no_delay():
    assert run("linear", call(16, headset=True, near=talker(16))).stats[-1].delay_ms is None


@pytest.mark.parametrize("new_delay_ms", [10, 56, 63.3, 85, 180, 800])
def test_the_room_is_kept_through_a_jump(new_delay_ms):
    trial = run("linear", call(9, delay_ms=60, delay_jump=(6, new_delay_ms)))
    heard_s = 6 + max(new_delay_ms - 60, 0) / 1000
    assert trial.erle_db(heard_s + 1, heard_s + 2) > 25  # a fresh start is near 15 dB by then


@pytest.mark.parametrize("drift_ppm", [-300, -40, 15, 100, 300])
def test_drift_is_reported_and_corrected(drift_ppm):
    trial = run("linear", call(16, drift_ppm=drift_ppm))
    assert trial.stats[-1].drift_ppm == pytest.approx(drift_ppm, abs=3)
    assert trial.erle_db(12, 15.9) > 30


@pytest.mark.parametrize("canceller", [aecfx.create("kalman"), Nlms()], ids=lambda c: c.name)
def test_no_drift_is_found_where_there_is_none(canceller):
    scene = call(12, 5, near=talker(), near_start_s=8)
    trial = lab.simulate(aecfx.Chain(capture=[Align(), canceller]), scene)
    assert not np.any([stats.drift_ppm for stats in stats_between(trial, 0, 12)])
