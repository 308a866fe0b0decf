"""The map of recordings that were damaged at random is the damage that was done."""

from functools import cache

import numpy as np
import pytest
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st

from aecfx import lab
from aecfx.lab import convolve
from aecfx.offline.delay_map import DelayMap, Kind, Stretch
from aecfx.offline.survey import survey

RATE_HZ, SECONDS, DELAY_S = 8000, 24, 0.05
PEAK_S = 0.003  # the room's own delay, and the wobble of its highest peak
ROOMS = st.integers(0, 5)
FEW = settings(max_examples=12)


def frames(seconds):
    return round(seconds * RATE_HZ)


@cache
def speech(voice):
    return lab.speech(voice, SECONDS, RATE_HZ)


def later(signal, seconds):
    return np.pad(signal, (frames(seconds), 0))[: len(signal)]


def in_room(signal, seed):
    paths = lab.synthetic_room(1, 1, RATE_HZ, seed=seed)
    heard = convolve(signal[None], paths[..., abs(paths[0, 0]).argmax() - 8 :])[0]
    return heard * signal.std() / heard.std()


def echo_of(played, seed):
    return 0.5 * later(in_room(played, seed), DELAY_S)


def mapped(mic, reference):
    noise = 1e-4 * np.random.default_rng(0).standard_normal(len(mic))
    return survey([np.float32(mic + noise)[None]], [np.float32(reference)[None]], RATE_HZ).delay_map


def turns(seed):
    """The far end has the first half of every 8 s, and the talker the second."""
    has_far = np.arange(frames(SECONDS)) % frames(8) < frames(4)
    return speech(0) * has_far, in_room(speech(2) * ~has_far, seed + 10)


@FEW
@given(ROOMS, st.floats(-58, 58), st.floats(-300, 300))
def test_offset_and_drift(seed, offset_s, drift_ppm):
    mic = soxr.resample(echo_of(speech(0), seed), RATE_HZ, RATE_HZ * (1 + 1e-6 * drift_ppm), "VHQ")
    mic = np.pad(mic + 0.3 * np.resize(speech(2), len(mic)), (frames(max(offset_s, 0)), 0))
    found = mapped(mic, np.pad(speech(0), (frames(max(-offset_s, 0)), 0)))
    first = found.of_kind(Kind.ECHO)[0]
    assert first.lag_at_s(max(offset_s, 0)) == pytest.approx(offset_s + DELAY_S, abs=PEAK_S)
    assert first.drift_ppm == pytest.approx(drift_ppm, abs=2)
    assert not found.jumps
    assert not found.returns_talk


@FEW
@given(ROOMS, st.lists(st.floats(0.005, 0.1) | st.floats(0.1, 2), min_size=1, max_size=3))
def test_audio_that_the_microphone_lost(seed, lengths_s):
    mic, places_s = echo_of(speech(0), seed), [4.3, 9.1, 13.7][: len(lengths_s)]
    for at_s, length_s in zip(places_s, lengths_s, strict=True):
        mic = np.delete(mic, slice(frames(at_s), frames(at_s) + frames(length_s)))
    jumps = mapped(mic, speech(0)).jumps
    assert [jump.at_s for jump in jumps] == pytest.approx(places_s, abs=0.3)
    lost = [-frames(length_s) for length_s in lengths_s]
    assert [jump.by_s * RATE_HZ for jump in jumps] == pytest.approx(lost, abs=0.1)


@FEW
@given(ROOMS, st.floats(5, 12), st.floats(2.5, 8), st.booleans())
def test_audio_that_the_reference_lost(seed, at_s, length_s, is_zeroed):
    played = speech(0) + speech(1)  # with hardly a pause
    parts = np.split(played, [frames(at_s), frames(at_s + length_s)])
    reference = np.concatenate([parts[0], 0 * parts[1] if is_zeroed else [], parts[2]])
    found = mapped(echo_of(played, seed), reference)
    lost_s = [span for span in found.spans_s(Kind.LOST_REFERENCE) if span[0] > 0]
    assert lost_s == [pytest.approx((at_s, at_s + length_s), abs=1 if is_zeroed else 0.3)]
    assert sum(jump.by_s for jump in found.jumps) == pytest.approx(
        length_s * (not is_zeroed), abs=1e-3
    )


@FEW
@given(ROOMS, st.lists(st.integers(0, 2), min_size=5, max_size=7), st.floats(0, 3))
def test_repeated_passages_are_no_jump(seed, order, skipped_s):
    passages = np.pad(speech(0)[: frames(7.5)].reshape(3, -1), ((0, 0), (0, frames(0.5))))
    played = passages[order].ravel()[frames(skipped_s) :]
    found = mapped(echo_of(played, seed), played)
    assert {round(one.lag_s, 2) for one in found.stretches} == {DELAY_S}


@FEW
@given(ROOMS, st.floats(0, 0.5), st.floats(0.1, 1), st.booleans(), st.booleans())
def test_returned_talk_is_never_echo(seed, return_s, gain, through_a_room, on_headset):
    far, near = turns(seed)
    returned = gain * later(in_room(near, seed + 20) if through_a_room else near, return_s)
    found = mapped(near + (not on_headset) * echo_of(far, seed), far + returned)
    assert found.reversed().of_kind(Kind.ECHO)[0].lag_s == pytest.approx(return_s, abs=PEAK_S)
    assert [found.at(at_s).kind for at_s in (6, 14, 22)] == [Kind.RETURNED_TALK] * 3
    assert found.has_echo != on_headset
    assert {round(one.lag_s, 2) for one in found.of_kind(Kind.ECHO)} <= {DELAY_S}


@pytest.mark.parametrize("on_headset", [True, False])
def test_a_talker_who_is_drier_in_the_reference_is_still_the_talker(on_headset):
    far, _ = turns(0)
    dry = speech(2) * (far == 0)
    found = mapped(in_room(dry, 10) + (not on_headset) * echo_of(far, 1), far + dry)
    assert found.returns_talk
    assert {round(one.lag_s, 2) for one in found.of_kind(Kind.ECHO)} == (
        set() if on_headset else {DELAY_S}
    )


def test_an_echo_with_no_room_is_echo_if_the_microphone_has_a_talker_of_its_own():
    far, near = turns(0)
    found = mapped(near + 0.5 * far, np.pad(far, (frames(3), 0)))
    assert found.of_kind(Kind.ECHO)[0].lag_s == pytest.approx(-3, abs=1e-3)
    assert not found.returns_talk


def test_a_second_loudspeaker_is_neither_a_jump_nor_a_talker():
    found = mapped(echo_of(speech(0), 0) + later(echo_of(speech(0), 1), 0.07), speech(0))
    assert found.has_echo
    assert not found.jumps
    assert not found.returns_talk


def test_unrelated_voices_have_no_echo():
    found = mapped(speech(2), speech(0))
    assert found.stretches == (Stretch(0, SECONDS, Kind.NO_ECHO),)
    assert not found.returns_talk


def test_a_jingle_that_recurs_minutes_later_does_not_anchor_a_wide_search():
    jingle, said = lab.white_noise(6, RATE_HZ, seed=1), lab.white_noise(100, RATE_HZ)
    reference = np.concatenate([said, jingle])
    mic = in_room(np.concatenate([jingle, np.zeros(frames(4)), said[: frames(60)]]), 0)
    found = survey([mic[None]], [reference[None]], RATE_HZ).delay_map
    assert found.of_kind(Kind.ECHO)[-1].lag_s == pytest.approx(10, abs=0.02)


def test_a_map_is_a_plain_value():
    found = DelayMap((Stretch(0, 10, Kind.ECHO, 0.1, 100), Stretch(10, 20, Kind.NO_ECHO, 0.081)))
    assert found.jumps == [pytest.approx((10, -0.02))]
    assert [found.at(at_s).kind for at_s in (-1, 10, 99)] == ["echo", "no echo", "no echo"]
    assert str(found).splitlines()[0].split()[4:] == ["+100.000", "ms", "+100.0", "ppm", "echo"]


def test_a_drift_that_changes_is_followed_without_a_jump():
    played = lab.white_noise(600, RATE_HZ)
    halves = np.split(echo_of(played, 0), 2)
    mic = np.concatenate([halves[0], soxr.resample(halves[1], RATE_HZ, RATE_HZ * (1 - 40e-6))])
    found = mapped(mic, played)
    assert [found.at(at_s).drift_ppm for at_s in (60, 590)] == pytest.approx([0, -40], abs=2)
    assert found.at(590).lag_at_s(590) == pytest.approx(DELAY_S - 290 * 40e-6, abs=0.008)
    assert not found.jumps


def test_a_far_end_whose_faint_noise_is_heard_too_is_still_echo():
    times_s = np.arange(frames(SECONDS)) / RATE_HZ
    has_far, has_pause = times_s % 8 < 1.5, times_s % 8 > 5.8
    reference = speech(0) * has_far + 2e-3 * np.random.default_rng(1).standard_normal(len(times_s))
    near = in_room((speech(2) + speech(3)) * ~has_far * ~has_pause, 10)
    found = mapped(4 * echo_of(reference, 0) + 0.5 * near, reference)
    assert found.has_echo
    assert not found.returns_talk


@pytest.mark.parametrize("early_s", [6, 9.1, 15])
def test_the_delay_is_right_after_a_loop_that_matched_at_any_of_its_repeats(early_s):
    loop = np.resize((speech(0) + speech(1))[: frames(3)], frames(2 * SECONDS))
    played = np.concatenate([loop, speech(3)])
    found = mapped(echo_of(played, 0)[frames(early_s) :], played)
    assert found.at(2 * SECONDS).lag_s == pytest.approx(DELAY_S - early_s, abs=PEAK_S)


def test_a_passage_that_comes_again_from_another_place_is_no_jump():
    far = np.concatenate([speech(0), speech(1), np.zeros(frames(6))])
    again = np.pad(in_room(speech(1)[: frames(6)], 10), (2 * frames(SECONDS), 0))
    found = mapped(echo_of(far, 0) + again, far)
    assert (found.jumps, found.at(2 * SECONDS + 3).kind) == ([], Kind.NO_ECHO)


@pytest.mark.parametrize("is_lost", [False, True], ids=["a talker's turn", "lost"])
def test_the_room_tells_what_fills_a_gap_in_the_reference(is_lost):
    has_far = abs(np.arange(frames(SECONDS)) / RATE_HZ - 12) > 2.5
    far, voice = speech(0) + speech(1), speech(2) + speech(3)
    mic = echo_of(far if is_lost else far * has_far, 0)
    mic += 0.5 * in_room(voice * ~has_far, 10) * (not is_lost)
    assert (mapped(mic, far * has_far).at(12).kind is Kind.LOST_REFERENCE) == is_lost


def test_noise_under_a_faint_echo_is_no_lost_reference():
    from_middle_s = abs(np.arange(frames(SECONDS)) / RATE_HZ - 12)
    fade = np.clip(from_middle_s - 4, 0, 1) ** 8  # a cut would itself be a sign of a loss
    far = (speech(0) + speech(1)) * fade
    echo, fan = echo_of(far, 0), in_room(np.random.default_rng(0).standard_normal(len(far)), 10)
    found = mapped(echo + 0.7 * fan * echo.std() / fan.std(), far)
    assert found.has_echo
    assert found.at(12).kind is Kind.NO_ECHO


def test_a_mains_buzz_in_both_recordings_is_neither_a_jump_nor_a_talker():
    far, near = turns(0)
    phases = 2 * np.pi * 50 * np.arange(len(far)) / RATE_HZ
    buzzes = [sum(0.004 * np.sin(n * (phases + by)) / n for n in range(1, 40)) for by in (0, 1)]
    surveyed = survey(
        [np.float32(echo_of(far, 0) + near + buzzes[0])[None]],
        [np.float32(far + buzzes[1])[None]],
        RATE_HZ,
    )
    assert not surveyed.delay_map.returns_talk
    assert np.ptp(surveyed.echo["lag"]) < frames(0.02)
