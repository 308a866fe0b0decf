"""Whole sessions with the shipped defaults, in virtual time, so every run gives the same audio."""

import os
import sys
from threading import Thread

import numpy as np
import pedalboard
import pytest
from file_pairs import run
from live_desk import RATE_HZ as REAL_RATE_HZ
from live_desk import lag_ms
from simulated_desk import RATE_HZ, Card, SimulatedLoopback

import aecfx
from aecfx import lab
from aecfx.files import read_audio, write_audio
from aecfx.lab.metrics import erle_db
from aecfx.live import Session

FAR = np.stack([lab.speech(voice, 20) for voice in (0, 1)])
TONE = np.tile(0.5 * np.sin(0.05 * np.arange(10 * RATE_HZ, dtype=float)), (2, 1))
SYSTEMS = {
    "ALSA": {},
    "Core Audio": {"host_api": "Core Audio"},
    "six callbacks at once": {"host_api": "Core Audio", "least_burst": 6},
}


@pytest.fixture
def call_desk(simulate):
    """With a cable from the call application, and one back to it."""

    def make(far=FAR, mic=(), **every):
        cables = Card("Far", inputs=2, **every), Card("Out", outputs=1, **every)
        room = Card("Mic", inputs=1, **every, **dict(mic)), Card("Speakers", outputs=2, **every)
        desk = simulate(*room, *cables)
        desk.play("Far", RATE_HZ, far)
        return desk

    return make


def call(chain=None, seconds=9, **options):
    options = options if "listen" in options else {"far_device": "Far"} | options
    chain = aecfx.load("default") if chain is None else chain
    return Session(chain, output="Out", rate_hz=RATE_HZ, duration_s=seconds, **options)


def status_after(session):
    with session:
        session.wait()
    return session.status


def removed_db(desk, start_s, end_s):
    mic, clean = (desk.between(name, start_s, end_s)[:1] for name in ("Mic", "Out"))
    assert clean.any()
    return erle_db(mic, clean)


def delay_ms(desk, early, late, start_s):
    both = (desk.between(name, start_s, start_s + 1) for name in (early, late))
    return lag_ms(*both) * REAL_RATE_HZ / RATE_HZ


def clicks(played):
    return np.count_nonzero(np.abs(np.diff(played[0], 2)) > 2 * 0.5 * 0.05**2)


@pytest.mark.parametrize("system", SYSTEMS)
def test_echo_is_removed_without_a_gap(call_desk, system):
    desk = call_desk(**SYSTEMS[system])
    assert status_after(call()).xruns == 0
    assert removed_db(desk, 4, 9) > 35
    assert not any(stream.is_open for stream in desk.opened)


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("source", ["cable", "array"])
def test_a_tone_is_played_whole(call_desk, system, source):
    desk = call_desk(TONE, **SYSTEMS[system])
    session = call(aecfx.Chain(), **{} if source == "cable" else {"far_device": None})
    if source == "array":
        session.play(TONE)
    assert status_after(session).xruns == 0
    played = desk.between("Speakers", 2, 9)
    assert (played.max(), clicks(played)) == (pytest.approx(0.5, rel=0.01), 0)


def test_core_audio_is_as_prompt_as_alsa(call_desk):
    desk = call_desk(**SYSTEMS["Core Audio"])
    status_after(call(aecfx.Chain(), 4))
    assert delay_ms(desk, "Far", "Speakers", 2) < 75


def test_a_microphone_with_its_own_rate_and_clock_is_cleaned_and_can_be_replayed(
    call_desk, tmp_path
):
    desk = call_desk(mic={"rate_hz": 44_100, "drift_ppm": 100})
    status = status_after(call(seconds=15, record=tmp_path))
    assert (status.xruns, status.drift_ppm) == (0, pytest.approx(100, abs=15))
    assert removed_db(desk, 6, 15) > 30
    mic, reference = (read_audio(tmp_path / name)[0] for name in ("mic.wav", "ref.wav"))
    assert mic.shape[1] == reference.shape[1] == 15 * RATE_HZ
    assert erle_db(mic, aecfx.load("default").cancel(mic, reference, RATE_HZ)) > 20


def test_cancellation_is_back_within_3_s_of_a_stall(call_desk):
    desk = call_desk()
    desk.stall(5, 0.3)
    assert status_after(call(seconds=10)).xruns > 0
    assert removed_db(desk, 8.3, 10) > 30


def test_the_talker_is_no_later_after_a_stall(call_desk):
    desk = call_desk(0 * FAR)
    desk.play("Mic", 0, lab.white_noise(9, RATE_HZ)[None])
    desk.stall(3, 0.3)
    assert status_after(call(aecfx.Chain())).reference_dead
    assert delay_ms(desk, "Mic", "Out", 6) < delay_ms(desk, "Mic", "Out", 1.5) + 20


def test_a_pause_of_the_far_end_is_no_dead_reference(call_desk):
    call_desk(FAR * (np.arange(FAR.shape[-1]) < RATE_HZ))
    status = status_after(call(aecfx.Chain()))
    assert (status.seconds > 7, status.reference_db < -90, status.reference_dead) == (1, 1, False)


def test_a_change_fades_in_without_a_click(call_desk):
    desk, session = call_desk(TONE), call(aecfx.Chain(), 5)
    desk.clock.at(3, lambda: session.change(aecfx.Chain([pedalboard.Gain(-20)])))
    status_after(session)
    assert desk.between("Speakers", 2, 3).max() == pytest.approx(0.5, rel=0.01)
    assert desk.between("Speakers", 3.15, 5).max() == pytest.approx(0.05, rel=0.01)
    assert clicks(desk.between("Speakers", 2, 5)) == 0


def test_a_mute_leaves_nothing_of_the_microphone_and_keeps_the_room(call_desk, tmp_path):
    desk, session = call_desk(), call(seconds=10, record=tmp_path, force=True)
    (tmp_path / "mic.wav").touch(0o644)
    desk.clock.at(5, session.mute)
    desk.clock.at(8, lambda: session.mute(False))
    status_after(session)
    for path in (tmp_path / "mic.wav", tmp_path / "clean.wav"):
        muted = read_audio(path)[0][0, 5 * RATE_HZ : 7 * RATE_HZ]
        assert not any(muted.tobytes())  # not even the signs
        assert sys.platform == "win32" or path.stat().st_mode & 0o077 == 0
    assert removed_db(desk, 8, 10) > 35


def test_no_stage_repeats_what_was_said_during_a_mute(call_desk):
    desk = call_desk(0 * FAR)
    session = call(aecfx.Chain(capture=[pedalboard.Delay(1, mix=1)]), 4)
    desk.play("Mic", 2 * RATE_HZ, TONE[:1, : RATE_HZ // 2])
    desk.clock.at(1.8, session.mute)
    desk.clock.at(2.8, lambda: session.mute(False))
    status_after(session)
    assert desk.between("Out", 1, 4).max() < 0.01 < desk.between("Mic", 1, 4).max()


@pytest.mark.parametrize("takes_silence", [True, False])
def test_a_loopback_that_pauses_is_not_lost(call_desk, monkeypatch, caplog, takes_silence):
    desk = call_desk(host_api="Windows WASAPI")
    monkeypatch.setitem(sys.modules, "pyaudiowpatch", SimulatedLoopback(desk, takes_silence))
    for start_s in (2, 18):  # the pause is longer than a silent device is waited for
        desk.play("Speakers", start_s * RATE_HZ, FAR[:, : 5 * RATE_HZ])
    caplog.set_level("INFO", "aecfx")
    status = status_after(call(seconds=23, listen="default"))
    assert (status.seconds, status.xruns, "Waiting" in caplog.text) == (23, 0, False)
    assert min(removed_db(desk, 5, 7), removed_db(desk, 18, 23)) > 30


def test_a_reference_that_comes_late_is_waited_for_and_told(call_desk, monkeypatch, caplog):
    desk = call_desk(host_api="Windows WASAPI")
    monkeypatch.setitem(sys.modules, "pyaudiowpatch", SimulatedLoopback(desk, True))
    monkeypatch.setattr("aecfx.live.audio_loop.LISTENING_LEAD_S", -0.2)
    desk.play("Speakers", RATE_HZ, FAR[[0, 0]])
    status_after(call(seconds=12, listen="default"))
    assert caplog.text.count("the microphone is held back") == 1
    assert removed_db(desk, 9, 12) > 25


def test_a_device_that_falls_silent_ends_the_run(call_desk):
    desk = call_desk()
    desk.clock.at(2, lambda: desk.opened[0].close())
    with pytest.raises(aecfx.AecfxError, match=r"Lost the microphone \(Mic\)"):
        status_after(call(aecfx.Chain()))
    assert desk.clock.time_s == pytest.approx(12, abs=1.5)


def test_after_its_end_a_session_keeps_its_status_and_refuses_changes(call_desk):
    call_desk()
    session = call(aecfx.Chain(), 1)
    assert status_after(session).seconds == 1
    for late in (lambda: session.change(aecfx.Chain()), session.mute, lambda: session.meters):
        with pytest.raises(aecfx.AecfxError, match="has ended"):
            late()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has /dev/full")
def test_an_output_that_cannot_be_written_ends_the_command(call_desk, bare):
    call_desk()
    options = "--preset", bare, "--rate", RATE_HZ, "--duration", 1, "-o", "/dev/full"
    assert "No space left" in run("live", "--far-device", "Far", *options, status=1).stderr


def test_a_short_output_of_unknown_length_is_a_wav_file_with_room_for_rf64(
    call_desk, bare, tmp_path
):
    call_desk()
    write_audio(far := tmp_path / "far.wav", TONE[:, :RATE_HZ], RATE_HZ)
    options = "--far", far, "--preset", bare, "--rate", RATE_HZ, "--speakers", "Speakers"
    run("live", *options, "-o", output := tmp_path / "clean.wav")
    header = output.read_bytes()[:16]
    assert (header[:4], header[8:]) == (b"RIFF", b"WAVEJUNK")  # which becomes the ds64 chunk
    assert read_audio(output)[0].shape[1] > RATE_HZ
    assert sys.platform == "win32" or output.stat().st_mode & 0o077 == 0


def test_a_run_ends_before_an_aiff_output_overflows(call_desk, bare, tmp_path, monkeypatch):
    call_desk()
    monkeypatch.setattr("aecfx.live.pipes.MAX_32_BIT_BYTES", 3 * RATE_HZ)
    options = "--far-device", "Far", "--preset", bare, "--rate", RATE_HZ, "--duration", 3
    assert "is full" in run("live", *options, "-o", tmp_path / "clean.aiff").stderr
    assert read_audio(tmp_path / "clean.aiff")[0].shape == (1, RATE_HZ)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such pipes")
@pytest.mark.parametrize("has_header", [False, True])
def test_a_named_pipe_is_played_as_raw_pcm(call_desk, bare, tmp_path, has_header):
    desk, pipe = call_desk(), tmp_path / "far"
    os.mkfifo(pipe)
    raw = b"RIFF" * has_header + (32768 * TONE[0, :RATE_HZ]).astype("<i2").tobytes()
    Thread(target=pipe.write_bytes, args=[raw], daemon=True).start()
    options = "--far", pipe, "--preset", bare, "--rate", RATE_HZ, "--channels", 1
    said = run("live", *options, "--speakers", "Speakers", status=2 * has_header).stderr
    assert ("audio file with a header" in said) == has_header
    if not has_header:
        played = desk.between("Speakers", 0, desk.clock.time_s)[0]
        assert np.sum(played**2) == pytest.approx(np.sum(TONE[0, :RATE_HZ] ** 2), rel=0.05)


def test_a_folder_that_cannot_be_recorded_into_is_refused(call_desk, bare):
    call_desk()
    with pytest.raises(aecfx.ParameterError, match="Cannot record into"):
        status_after(call(aecfx.Chain(), 1, record=bare / "take"))
