"""A file is never worse than a stream, on seeded random calls, and whatever the map proposes."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import RATE_HZ, room

import aecfx
from aecfx import lab
from aecfx.lab.metrics import erle_db
from aecfx.offline import cancellation
from aecfx.offline.delay_map import DelayMap, Kind, Stretch

SECONDS = 20
TIMES_S = np.arange(SECONDS * RATE_HZ) / RATE_HZ
ENOUGH_DB, SLACK_DB = 30, 3


def later(signal, seconds):
    return np.pad(signal, (round(seconds * RATE_HZ), 0))[: len(signal)]


def in_room(signal, seed, delay_s=0.0):
    heard = later(lab.convolve(signal[None], room(1, seed=seed))[0], delay_s)
    return 0.7 * heard * signal.std() / heard.std()


def turns(dice):
    """The number of each frame's turn, and two voices that take turns of random lengths."""
    turn = np.searchsorted(np.cumsum(dice.uniform(2, 4.5, SECONDS)), TIMES_S)
    far, voice = (
        lab.speech(number, SECONDS) * np.convolve(is_theirs, np.ones(320) / 320, "same")
        for number, is_theirs in ((0, turn % 2 == 0), (2, turn % 2 == 1))
    )
    return turn, far, voice


def call(seed):
    """The echo, the talker and the reference."""
    turn, far, voice = turns(dice := np.random.default_rng(seed))
    near, delay_s = in_room(voice, 9), dice.uniform(0.01, 0.3)
    returned = [
        0 * near,
        later(near, dice.uniform(4, 8)),  # a test call plays it back
        0.5 * in_room(near, 7, dice.uniform(0.2, 0.5)),  # from a neighbour's laptop
        0.5 * later(near, dice.uniform(0.03, 0.1)),  # sidetone
    ]
    reference = far + returned[seed % 4]
    echo = in_room(reference, seed % 3, delay_s)
    if seed % 3 == 0:  # a second laptop, with another delay for each turn
        for number in range(turn.max() + 1):
            played = reference * (turn == number)
            echo += 0.5 * in_room(played, 5, delay_s + 0.02 * dice.integers(2, 7))
    return echo, near, np.float32(reference)


def figures_db(clean, echo, near):
    """The echo removed where it is alone, and the change of the talker's level."""
    alone = np.convolve(abs(near) > 1e-4, np.ones(RATE_HZ // 100), "same") == 0
    return erle_db(echo[alone], clean[alone]), 20 * np.log10(clean @ near / (near @ near))


def check_against_a_stream(echo, near, reference):
    chain = aecfx.load("default")
    mic = np.float32(echo + near + 2e-4 * np.random.default_rng(0).standard_normal(len(echo)))
    stream = chain.stream(RATE_HZ, speakers=1, block=160)
    streamed = np.roll(stream.cancel(mic, reference), -stream.capture_latency)
    stream_db, stream_level_db = figures_db(streamed, echo, near)
    file_db, level_db = figures_db(chain.cancel(mic, reference, RATE_HZ), echo, near)
    assert file_db > min(stream_db, ENOUGH_DB) - SLACK_DB
    assert level_db > min(stream_level_db, 0) - 1


@pytest.mark.parametrize("seed", range(12))
def test_a_random_call(seed):
    check_against_a_stream(*call(seed))


def without_packets(signal):
    return np.delete(signal, np.r_[100_000:101_100, 210_000:213_000])


@pytest.mark.parametrize("mix", ["a close microphone", "the whole microphone"])
@pytest.mark.parametrize("fault", ["a late start", "lost audio", "a delay that toggles"])
def test_a_reference_that_is_a_mix_keeps_its_talker_through_a_fault(mix, fault):
    _, far, voice = turns(np.random.default_rng(3))
    is_later = (TIMES_S // 5 % 2 == 1) & (fault == "a delay that toggles")
    echo = in_room(np.where(is_later, later(far, 0.06), far), 1, 0.12)
    near = in_room(voice, 9, 0.005)
    mic = echo + near + 2e-4 * np.random.default_rng(0).standard_normal(len(echo))
    reference = far + (voice if mix == "a close microphone" else mic)
    if fault == "lost audio":
        mic, echo, near = map(without_packets, (mic, echo, near))
    else:
        reference = reference[round(0.4 * RATE_HZ) :]
    clean = aecfx.load("default").cancel(np.float32(mic), np.float32(reference), RATE_HZ)
    removed_db, level_db = figures_db(clean, echo, near)
    assert level_db > -1
    assert removed_db > 10


@pytest.mark.parametrize("wrong_s", [-0.7, 2.5])
def test_a_wrong_map_is_overruled_by_its_result(wrong_s, monkeypatch):
    survey = cancellation.survey

    def misled(*arguments):
        found = survey(*arguments)
        lag_s = found.delay_map.at(0).lag_s
        wrong = Stretch(0, 8, Kind.ECHO, lag_s), Stretch(8, SECONDS, Kind.ECHO, lag_s + wrong_s)
        return replace(found, delay_map=DelayMap(wrong))

    monkeypatch.setattr(cancellation, "survey", misled)
    check_against_a_stream(*call(4))


def test_a_plain_delay_with_no_room_and_no_talker_is_echo():
    far = np.array([lab.white_noise(4, seed=seed) for seed in (0, 1)])
    mic = np.roll(far.mean(axis=0), 500)
    assert erle_db(mic, aecfx.load("default").cancel(mic, far, RATE_HZ)) > 25


def test_a_talker_whose_words_the_far_end_says_at_another_time():
    voices = np.concatenate([lab.speech(number, 15) for number in range(4)])
    has_far = np.arange(len(voices)) % (6 * RATE_HZ) < 3 * RATE_HZ
    far, near = voices * has_far, in_room(np.roll(voices, 15 * RATE_HZ) * ~has_far, 9)
    check_against_a_stream(in_room(far, 0, 0.04), near, np.float32(far))


@pytest.mark.parametrize(
    "is_lost", [False, True], ids=["a talker cuts in", "the reference is lost"]
)
def test_gaps_in_the_reference_are_a_fault_only_if_the_loudspeakers_play_on(is_lost, caplog):
    has_far, has_near = TIMES_S % 6 < 3.5, TIMES_S % 6 > 2.5
    far, voice = (lab.speech(one, SECONDS) + lab.speech(one + 1, SECONDS) for one in (0, 2))
    mic = in_room(far if is_lost else far * has_far, 0, 0.04)
    mic += in_room(voice * has_near, 9) * (not is_lost)
    aecfx.load("default").cancel(np.float32(mic), np.float32(far * has_far), RATE_HZ)
    assert ("The reference lacks" in caplog.text) == is_lost
