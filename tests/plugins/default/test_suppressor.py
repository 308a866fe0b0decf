import numpy as np
import pytest
from scenes import call, room, run, stats_between, talker, talker_change_db

import aecfx
from aecfx import lab
from aecfx_plugins import Align, Nlms, Suppressor

HARDSHIPS = {
    "plain": {},
    "late": {"delay_ms": 600},
    "talker change": {"change_s": 5},
    "moved": {"path_change": (5, room(seed=1))},
    "drift": {"drift_ppm": -200},
    "saturated": {"saturation_db": 6},
    "clipped": {"echo_dbfs": -8, "clip_dbfs": 0},
    "hall": {"paths": room(t60_s=0.9)},
}


@pytest.mark.parametrize("hardship", HARDSHIPS)
def test_echo_is_removed_from_the_first_second_to_the_last(hardship):
    trial = run("default", call(9, **HARDSHIPS[hardship]))
    assert trial.erle_db(0, 3) > 30
    assert min(trial.erle_db(3, 5), trial.erle_db(5, 7), trial.erle_db(7, 9)) > 38


def test_the_noise_that_is_left_does_not_pump():
    trial = run("default", call(9, noise_db=-30))
    spans = [trial.scene.span(at_s, at_s + 0.1) for at_s in np.arange(3, 8.8, 0.1)]
    changes_db = [
        lab.metrics.level_change_db(trial.recording.noise[span], trial.clean[span])
        for span in spans
    ]
    assert -4.5 < min(changes_db) <= max(changes_db) < 1.5


@pytest.mark.parametrize("near_db", [-15, 0, 15])
def test_the_talker_is_kept_in_double_talk(near_db):
    trial = run("default", call(13, near=talker(), near_start_s=7, near_db=near_db))
    assert abs(talker_change_db(trial, 7)) < 0.5
    assert trial.erle_db(7) + near_db > 15  # the talker over what is wrong with the output


@pytest.mark.parametrize(("near_start_s", "clear_from_s"), [(0, 1.5), (2, 2)])
def test_a_headset_is_left_alone(near_start_s, clear_from_s):
    trial = run("default", call(8, headset=True, near=talker(), near_start_s=near_start_s))
    span = trial.scene.span(clear_from_s, 7.9)
    mic = trial.recording.mic[span]
    assert lab.metrics.erle_db(mic, trial.clean[span] - mic) > 35


def test_someone_who_talks_before_the_far_end_does_is_not_cut_off():
    scene = call(6, near=talker())
    scene.far[scene.span(0, 1.2)] = 0
    assert abs(talker_change_db(run("default", scene), 0, 3)) < 1.5


def test_the_near_end_flag_follows_the_talker_and_not_the_echo():
    trial = run(
        "default", call(14, 4, path_change=(7, room(seed=1)), near=talker(), near_start_s=11)
    )
    assert not any(stats.near_end_active for stats in stats_between(trial, 0, 11))
    assert any(stats.near_end_active for stats in stats_between(trial, 11, 11.4))
    assert np.mean([stats.near_end_active for stats in stats_between(trial, 11.4, 14)]) > 0.8


def test_little_leaks_while_the_aligner_follows_a_jump():
    assert run("default", call(8, delay_jump=(5, 160))).erle_db(5, 8) > 25


def test_it_works_behind_a_canceller_that_gives_only_the_signal():
    trial = lab.simulate(aecfx.Chain(capture=[Align(), Nlms(), Suppressor()]), call(8))
    assert trial.erle_db(3) > 38
