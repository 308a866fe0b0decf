"""A far end that is picked up in its own room, where the covariance cannot foresee a new seat."""

import numpy as np
import pytest
from scenes import RATE_HZ, room, run, talker

import aecfx
from aecfx import lab
from aecfx_plugins import Kalman


def far_end(seats, microphones=2, seed=1):
    """Turns of 4 s, in two voices."""
    turns = [lab.speech(turn % 2, 4) for turn in range(len(seats))]
    return lab.spaced(turns, room(2, microphones, t60_s=0.2, seed=seed)[:, seats])


def new_seats_s(far):
    processor, found = Kalman().open(aecfx.Setup(RATE_HZ, len(far), 1)), []
    for at in range(0, far.shape[1], 160):
        processor.process(aecfx.Capture(far[:1, at : at + 160], far[:, at : at + 160]))
        found += [at / RATE_HZ] * processor._spectra.image.is_new
    return found


@pytest.mark.parametrize("microphones", [2, 3])
def test_a_seat_is_new_only_the_first_time(microphones):
    assert new_seats_s(far_end([0, 1, 0, 1], microphones)) == pytest.approx([4.1], abs=0.1)


def test_another_voice_at_the_same_seat_is_no_news():
    assert new_seats_s(far_end([0, 0])) == []


def test_an_instrument_that_joins_music_without_pauses_is_no_seat():
    first, second = (lab.white_noise(9, seed=seed) for seed in (1, 2))
    second[: 8 * RATE_HZ] = 0
    assert new_seats_s(np.stack([first + 3 * second, first - 3 * second])) == []


def test_the_first_words_from_a_new_seat_do_not_leak():
    far_ends = [far_end([0, 1], seed=seed) for seed in range(1, 7)]
    trials = [run("default", lab.Scene(far, room(), RATE_HZ, delay_ms=40)) for far in far_ends]
    assert np.mean([trial.erle_db(4, 5) for trial in trials]) > 25


def test_a_talker_is_kept_across_the_change():
    scene = lab.Scene(far_end([0, 1]), room(), RATE_HZ, near=talker(4), near_start_s=3)
    trial, span = run("default", scene), scene.span(4, 6)
    near = trial.recording.near[span]
    assert lab.metrics.erle_db(near, trial.clean[span] - near) > 7


def uncertainty_after_a_restart(far, restart_s):
    """The microphone holds no echo, so the filter starts over when the reference is moved."""
    processor, mic = Kalman().open(aecfx.Setup(RATE_HZ, 2, 1)), lab.white_noise(8)[None]
    last = 160 * round(100 * restart_s)
    for at in range(0, last + 1, 160):
        capture = aecfx.Capture(mic[:, at : at + 160], far[:, at : at + 160])
        capture.realigned = at == last
        capture.findings.past_reference = lambda frames: far[:, last - frames : last]
        processor.process(capture)
    return np.abs(processor.path_covariance()).sum()


def test_a_new_seat_counts_once_when_past_hops_are_replayed():
    far = far_end([0, 1])
    (seat_s,) = new_seats_s(far)
    at_once, later = (uncertainty_after_a_restart(far, seat_s + s) for s in (0.01, 0.03))
    assert at_once < 1.5 * later
