"""A stream holds the microphone back for a late reference, and never for a repeated talker."""

import numpy as np
import pytest
import soxr
from scenes import RATE_HZ, room

import aecfx
from aecfx import lab
from aecfx.lab.metrics import erle_db

HOP = RATE_HZ // 100


def later(signal, seconds):
    return np.pad(signal, (round(seconds * RATE_HZ), 0))[: len(signal)]


def in_room(signal, seed=0):
    """With the direct sound at once."""
    paths = room(1, seed=seed)
    return 0.5 * lab.convolve(signal[None], paths[..., abs(paths).argmax() :])[0]


def streamed(mic, reference, preset="default", size=HOP, **options):
    """The output on the microphone's clock as the stream ends, and each block's latency."""
    stream = aecfx.load(preset).stream(RATE_HZ, speakers=1, block=HOP, **options)
    mic = mic + 1e-4 * np.random.default_rng(0).standard_normal(len(mic))
    blocks, latencies = [], []
    for at in range(0, len(mic) - size + 1, size):
        blocks.append(stream.cancel(mic[at : at + size], reference[at : at + size]))
        latencies.append(stream.capture_latency)
    assert not stream.stats.faults
    return np.concatenate(blocks)[latencies[-1] :], latencies


def last(seconds, clean, *signals):
    span = slice(len(clean) - round(seconds * RATE_HZ), len(clean))
    return [x[span] for x in (clean, *signals)]


def kept(clean, near):
    return clean @ near[: len(clean)] / (near @ near)


@pytest.mark.parametrize("late_ms", [0.9, 8, 55, 300, 480])
def test_a_late_reference_is_waited_for(late_ms, caplog):
    far = lab.speech(0, 9)
    clean, latencies = streamed(mic := in_room(far), later(far, late_ms / 1000), "linear")
    assert sorted(set(latencies)) == [0, latencies[-1]]
    assert late_ms < 1000 * latencies[-1] / RATE_HZ < late_ms + 16
    assert erle_db(*last(2, clean, mic)[::-1]) > 20
    (message,) = caplog.messages
    assert f"held back by {latencies[-1] // 16} ms" in message


def test_the_result_does_not_depend_on_how_the_input_is_cut():
    far = lab.speech(0, 5)
    by_hop, whole = (streamed(in_room(far), later(far, 0.05), size=n)[0] for n in (HOP, len(far)))
    assert np.array_equal(by_hop, whole)


def test_no_sound_is_lost_or_repeated_when_the_microphone_is_held_back():
    far = lab.speech(0, 5)
    stream = aecfx.Chain(capture=aecfx.load("linear").capture[:1]).stream(RATE_HZ, speakers=1)
    before, mic = stream.capture_latency, np.float32(in_room(far) + 0.5)
    clean = stream.cancel(mic, later(far, 0.05))[before:]
    silence = stream.capture_latency - before
    at = int(np.argmax(clean == 0)) + 1  # after the last frame of the fade
    joined = np.delete(clean, np.s_[at : at + silence])
    assert silence == 6 * HOP
    assert 0 < np.count_nonzero(joined != mic[: len(joined)]) < HOP


@pytest.mark.parametrize("max_hold_ms", [0, 40])
def test_it_goes_no_further_than_it_may(max_hold_ms, caplog):
    far = lab.speech(0, 5)
    _, latencies = streamed(in_room(far), later(far, 0.055), max_hold_ms=max_hold_ms)
    assert set(latencies) == {HOP}
    (message,) = caplog.messages
    assert "55 ms after its echo" in message
    assert "max_hold_ms" in message


@pytest.mark.parametrize("max_hold_ms", [-1, 501, np.nan, "10"])
def test_an_impossible_limit_is_refused(max_hold_ms):
    with pytest.raises(aecfx.ParameterError, match="max_hold_ms"):
        aecfx.Chain().stream(RATE_HZ, max_hold_ms=max_hold_ms)


@pytest.mark.parametrize("late_s", [0.003, 0.012, 0.06, 0.4])
@pytest.mark.parametrize("way", ["monitor", "monitor on a loudspeaker", "far room"])
def test_a_talker_whom_the_reference_repeats_is_not_waited_for(way, late_s):
    near = in_room(lab.speech(2, 6), seed=4)
    reference = 0.5 * later(in_room(near, seed=5) if way == "far room" else near, late_s)
    is_heard = way == "monitor on a loudspeaker" and late_s > 0.01
    clean, latencies = streamed(near + is_heard * later(in_room(reference), 0.01), reference)
    assert set(latencies) == {HOP}
    assert kept(clean, near) > 0.7 or late_s < 0.02  # so near, the canceller predicts a voice
    assert kept(*last(4, clean, near)) > 0.7 or way != "monitor"


@pytest.mark.parametrize("late_s", [0, 0.001, 0.006, 0.015])
@pytest.mark.parametrize("echo_gain", [0, 1], ids=["headset", "loudspeaker"])
def test_a_talker_is_kept_if_the_reference_is_a_mix_of_the_whole_call(echo_gain, late_s, caplog):
    far, voice = np.pad(lab.speech(0, 4), (0, 6 * RATE_HZ)), np.pad(lab.speech(2, 6), (64_000, 0))
    near = in_room(voice, seed=4)
    mic = near + echo_gain * later(in_room(far), 0.04)
    clean, _ = streamed(mic, far + later(mic, late_s))
    assert kept(*last(4, clean, near)) > 0.7
    assert caplog.text.count("holds the microphone's own sound") == 1


def test_an_echo_without_a_delay_or_a_room_is_no_monitor(caplog):
    far, near = lab.speech(0, 8), np.pad(lab.speech(2, 2), (3 * RATE_HZ, 3 * RATE_HZ))
    clean, _ = streamed(mic := 0.5 * far + near, far)
    assert erle_db(*last(2, clean, mic)[::-1]) > 30
    assert not caplog.messages


def test_a_close_microphone_in_the_reference_is_not_taken_for_the_known_echo():
    far, voice = np.pad(lab.speech(0, 5), (0, 6 * RATE_HZ)), np.pad(lab.speech(2, 6), (80_000, 0))
    near = in_room(voice, seed=4)
    clean, latencies = streamed(near + later(in_room(far), 0.04), far + later(voice, 0.06))
    assert set(latencies) == {HOP}
    assert kept(clean, near) > 0.8


def test_a_late_copy_that_is_kept_is_told_once(caplog):
    near = in_room(lab.speech(2, 6))
    streamed(near, later(near, 0.06))
    (message,) = caplog.messages
    assert "60 ms later. That may be the talker" in message


def test_an_echo_that_overtakes_its_reference_is_waited_for():
    far = lab.speech(0, 13)
    mic = np.delete(later(in_room(far), 0.04), np.s_[5 * RATE_HZ : 5 * RATE_HZ + 1600])
    clean, latencies = streamed(mic, far, "linear")
    assert latencies[-1] == 7 * HOP
    assert erle_db(*last(2, clean, mic)[::-1]) > 20


def test_a_hold_back_ends_when_the_reference_comes_in_time_again():
    far = lab.speech(0, 16)
    reference = np.concatenate([later(far, 0.08)[: 6 * RATE_HZ], far[6 * RATE_HZ :]])
    clean, latencies = streamed(mic := later(in_room(far), 0.03), reference)
    assert max(latencies) > 5 * HOP
    assert latencies[-1] == HOP
    assert erle_db(*last(2, clean, mic)[::-1]) > 30


def test_a_shrinking_delay_needs_nothing_of_the_caller():
    far = lab.white_noise(50)
    mic = soxr.resample(later(in_room(far), 0.02), RATE_HZ, RATE_HZ * (1 - 500e-6), "VHQ")
    clean, latencies = streamed(mic, far, "linear", size=10 * HOP)
    assert 2 * HOP <= latencies[-1] <= 4 * HOP
    assert erle_db(*last(3, clean, mic)[::-1]) > 15


def test_lost_packets_can_be_reported_while_it_is_held_back():
    far = lab.speech(0, 9)
    mic, reference = np.float32(in_room(far)), later(far, 0.05)
    stream, gap = aecfx.load("linear").stream(RATE_HZ, speakers=1, block=HOP), 7 * RATE_HZ
    stream.cancel(mic[:gap], reference[:gap])
    stream.mic_skipped(1600, reference[gap : gap + 1600])
    clean = stream.cancel(rest := mic[gap + 1600 :], reference[gap + 1600 :])
    assert stream.capture_latency == 6 * HOP
    assert erle_db(rest, clean) > 20
