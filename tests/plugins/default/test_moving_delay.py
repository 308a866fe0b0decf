"""Players whose delay moves all the time, and a second device that plays the call too."""

import numpy as np
import pytest
import soxr
from scenes import room

import aecfx
from aecfx import lab
from aecfx.lab.metrics import erle_db

SECONDS, TALK_S = 17, 8


def with_gaps(far, rate_hz):
    chunks = far[:, : far.shape[1] // (size := rate_hz // 3) * size].reshape(len(far), -1, size)
    return np.pad(chunks, ((0, 0), (0, 0), (0, rate_hz // 200))).reshape(len(far), -1)


def stretched(far, rate_hz):
    """About once a second, a piece of 4 to 12 ms is repeated or dropped."""
    dice, lags, lag = np.random.default_rng(0), [], 0
    for number in range(2 * SECONDS):
        lags += [lag] * round(rate_hz * dice.uniform(0.5, 1))
        lag += round(rate_hz * dice.uniform(0.004, 0.012)) * (1 if number % 6 < 3 else -1)
    return far[:, (np.arange(far.shape[1]) - lags[: far.shape[1]]).clip(0, far.shape[1] - 1)]


def steered(far, rate_hz):
    """The rate is 0.4% high and low by turns."""
    frames, fine = np.arange(far.shape[1]), soxr.resample(far.T, 1, 8, "VHQ").T
    lags = np.cumsum(0.004 * np.array([0, 1, -1, 0, -1, 1])[frames // (3 * rate_hz // 4) % 6])
    return np.array([np.interp(8 * (frames - lags), np.arange(len(x)), x) for x in fine])


def streamed(echo, far, near, rate_hz):
    """The output, the seconds flagged before the talker, and whether the delay is followed."""
    hop, noise = rate_hz // 100, 1e-4 * np.random.default_rng(1).standard_normal(len(near))
    stream = aecfx.load("default").stream(rate_hz, speakers=len(far), block=hop)
    mic, blocks, flags = echo[: len(near)] + near + noise, [], []
    for at in range(0, len(mic), hop):
        blocks.append(stream.cancel(mic[at : at + hop], far[:, at : at + hop]))
        flags.append(stream.stats.near_end_active)
    assert not stream.stats.faults
    assert stream.capture_latency == hop
    return (
        np.roll(np.concatenate(blocks), -hop),
        sum(flags[500 : 100 * TALK_S if near.any() else None]) / 100,
        stream,
    )


def clear_db(clean, near, rate_hz):
    span = slice(TALK_S * rate_hz, -rate_hz // 50)
    return erle_db(near[span], (clean - near)[span])


@pytest.mark.parametrize(
    ("player", "rate_hz", "speakers"),
    [(with_gaps, 16_000, 1), (stretched, 16_000, 1), (steered, 16_000, 1), (stretched, 44_100, 2)],
)
def test_the_talker_stands_clear_of_an_echo_whose_delay_moves(player, rate_hz, speakers):
    far = lab.panned([lab.speech(0, SECONDS, rate_hz)], speakers)
    echo = lab.convolve(player(far, rate_hz), room(speakers, rate_hz=rate_hz))[0]
    echo = np.pad(echo, (rate_hz // 10, 0))
    near = np.pad(lab.speech(2, SECONDS - TALK_S, rate_hz), (TALK_S * rate_hz, 0))
    clean, flagged_s, _ = streamed(echo * far.std() / echo.std(), far, near, rate_hz)
    assert flagged_s < 0.3
    assert clear_db(clean, near, rate_hz) > 15


def test_the_costly_search_runs_only_while_the_delay_moves():
    far = lab.white_noise(34, 8000)[None]
    played = np.hstack([stretched(far[:, : 8 * 8000], 8000), far[:, 8 * 8000 :]])
    mic = np.pad(lab.convolve(played, room(1, rate_hz=8000))[0], (800, 0))
    stream, moves = aecfx.load("linear").stream(8000, speakers=1, block=80), []
    for at in range(0, far.shape[1], 8000):
        clean = stream.cancel(mic[at : at + 8000], far[:, at : at + 8000])
        moves.append(stream._capture.findings.delay_moves)
    assert moves[6]
    assert not moves[-1]
    assert erle_db(mic[at : at + 8000], clean) > 25


def second_device(delays_s, ppm):
    sentences = [np.pad(lab.speech(0, 12).reshape(4, -1)[n], (0, 8000)) for n in range(4)]
    far = np.concatenate(sentences)
    moved = np.concatenate(
        [np.roll(x, round(16_000 * s)) for x, s in zip(sentences, delays_s, strict=True)]
    )
    moved = np.pad(soxr.resample(moved, 1, 1 + 1e-6 * ppm, "VHQ"), (0, 100))[: len(far)]
    first, second = (lab.convolve(x[None], room(1, seed=n))[0] for n, x in enumerate([far, moved]))
    return np.roll(first, 640) + 0.5 * second, far[None]


def test_a_second_device_with_its_own_clock_and_buffer_is_no_talker():
    echo, far = second_device([0.16, 0.1, 0.14, 0.12], ppm=60)
    clean, flagged_s, stream = streamed(echo, far, np.zeros(len(echo)), 16_000)
    assert flagged_s < 1  # the first syllable at a new delay can still leak
    assert erle_db(echo[56_000:], clean[56_000:]) > 25
    assert stream._capture.findings.second_arrival_wanders


def test_a_second_loudspeaker_that_stays_in_its_place_is_learned_for_good():
    echo, far = second_device([0.14] * 4, ppm=0)
    *_, stream = streamed(echo, far, np.zeros(len(echo)), 16_000)
    assert stream._capture.findings.second_arrival_frames
    assert not stream._capture.findings.second_arrival_wanders
