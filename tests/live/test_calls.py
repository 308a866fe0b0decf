"""Each way to run, on a real server."""

import json
import signal
import subprocess
import sys
from subprocess import PIPE
from time import monotonic

import numpy as np
import pytest
import soundfile
from live_desk import RATE_HZ, Probe, Run, lag_ms, wait_until

from aecfx import lab
from aecfx.files import read_audio

pytestmark = pytest.mark.live
STURDY = ("--latency-ms", 150)

AGENT = """
import json, numpy as np, aecfx
from aecfx.live import Session

tone = 0.1 * np.sin(0.05 * np.arange(20 * 16_000))
with Session(aecfx.Chain(), rate_hz=16_000, channels=1, latency_ms=150, duration_s=3) as call:
    call.play(tone)
    levels = []
    for clean in call:
        assert (clean.shape, clean.dtype) == ((1, 160), np.float32)
        levels.append(float(clean.std()))
        if len(levels) == 100:
            dropped = call.drop_playback()
print(json.dumps([levels, dropped, call.status.seconds]))
"""


def aecfx(desk, *arguments, **how):
    command = [sys.executable, "-m", "aecfx", *map(str, arguments)]
    return subprocess.run(command, env=desk.env, capture_output=True, timeout=120, **how)


def typical_erle_db(mic, clean):
    """A median, which one xrun of a busy machine does not spoil."""
    return np.median(lab.metrics.erle_curve(mic, clean, RATE_HZ)[1])


def our_devices(desk):
    listing = desk.pactl("list", "short", "sinks") + "\n" + desk.pactl("list", "short", "sources")
    return sorted(line.split()[1] for line in listing.splitlines() if "aecfx" in line)


def test_devices_are_listed_and_wrong_choices_are_refused(desk, far_file, bare):
    desk.add_sink("cable", 1, 44_100, "sink_properties=device.description=[red]Câble")
    table = aecfx(desk, "devices", text=True).stdout
    assert all(words in table for words in ("speakers.monitor", "[red]Câble", "44100"))
    rows = json.loads(aecfx(desk, "devices", "--json").stdout)
    assert [row["name"] for row in rows if row["default"]] == ["mic", "speakers"]
    for arguments, words in [
        (("--far", far_file, "--mic", "monitor"), "cable.monitor"),
        (("--far", far_file, "--mic", "speakers"), "its own output"),
        (("--listen", "cable", "--output-device", "cable"), "its own output"),
    ]:
        result = aecfx(desk, "live", "--preset", bare, *arguments, text=True)
        assert result.returncode == 2
        assert words in result.stderr


def test_a_microphone_with_its_own_rate_and_clock_is_cleaned_and_can_be_replayed(
    open_desk, far_file, tmp_path
):
    desk, out = open_desk(mic_rate_hz=44_100, drift_ppm=100), tmp_path / "out.flac"
    run = Run(desk, "--far", far_file, "-o", out, "--record", tmp_path, "--duration", 8, *STURDY)
    figures = run.figures()
    mic, reference, clean = (tmp_path / f"{name}.wav" for name in ("mic", "ref", "clean"))
    assert [soundfile.info(path).frames for path in (mic, reference, clean, out)] == [384_000] * 4
    assert figures["seconds"] == 8
    assert 0 < figures["delay_ms"] < 500
    assert aecfx(desk, "cancel", mic, reference, "-o", tmp_path / "again.wav").returncode == 0
    for path in (clean, out, tmp_path / "again.wav"):
        late = (read_audio(one)[0][:, 3 * RATE_HZ :] for one in (mic, path))
        assert typical_erle_db(*late) > 25


def test_a_call_application_uses_the_virtual_devices(desk, far):
    run = Run(desk, "--virtual", *STURDY)
    # As a desktop's sound settings do; the server then moves every stream, aecfx's too.
    desk.pactl("set-default-sink", "aecfx_speaker")
    desk.pactl("set-default-source", "aecfx_mic")
    wait_until(lambda: {"mic", "speakers"} <= set(desk.routes().values()), "the way back", 10)
    room, call = Probe(desk, "mic"), Probe(desk, "aecfx_mic")
    desk.play("aecfx_speaker", far)
    span_s = monotonic() + 3, monotonic() + 7
    mic, clean = room.between(*span_s), call.between(*span_s)
    assert lab.metrics.level_change_db(far, mic) > -10
    assert clean.any()
    assert typical_erle_db(mic, clean) > 25
    assert run.figures(signal.SIGINT)["seconds"] > 7
    assert our_devices(desk) == []


def test_a_new_start_clears_the_devices_of_a_killed_run_but_not_of_a_living_one(desk, bare):
    killed = Run(desk, "--virtual", "--preset", bare)
    made = our_devices(desk)
    assert {"aecfx_speaker", "aecfx_mic"} <= set(made)
    second = aecfx(desk, "live", "--virtual", "--preset", bare, text=True)
    assert (second.returncode, "Another" in second.stderr) == (2, True)
    killed.process.kill()
    wait_until(lambda: not desk.routes(), "its streams to go")
    assert our_devices(desk) == made
    run = Run(desk, "--virtual", "--preset", bare)
    assert our_devices(desk) == made
    run.figures(signal.SIGTERM)
    assert our_devices(desk) == []


def test_listen_only_cancels_what_another_program_plays(desk, far, tmp_path):
    desk.play("speakers", np.tile(far, 4))  # enough for a start that has to compile
    run = Run(desk, "--listen", "speakers", "--record", tmp_path, "--duration", 6, *STURDY)
    run.figures()
    assert "decorrelators" in run.messages
    late = (read_audio(tmp_path / name)[0][:, 2 * RATE_HZ :] for name in ("mic.wav", "clean.wav"))
    assert typical_erle_db(*late) > 25


def test_raw_pcm_goes_from_standard_input_to_standard_output(desk, bare):
    noise = lab.white_noise(1, 16_000)
    raw = np.repeat(noise * 32768, 2).astype("<i2").tobytes()
    options = "--preset", bare, "--rate", 16_000, "--json", *STURDY
    result = aecfx(desk, "live", "--far", "-", "-o", "-", *options, input=raw)
    heard = np.frombuffer(result.stdout, "<i2") / 32768
    figures = json.loads(result.stderr[result.stderr.index(b"{") :])
    assert len(heard) == round(figures["seconds"] * 16_000)
    assert np.sum(heard**2) / np.sum(noise**2) == pytest.approx(0.5, rel=0.4)  # the room's gain
    assert np.abs(heard[-800:]).max() < 1e-3  # the echo has died away


def test_surround_channels_of_a_far_device_reach_their_own_loudspeakers(desk, bare):
    order = "front-left,front-right,front-center,lfe,rear-left,rear-right"
    for name in ("cable", "cinema"):
        desk.add_sink(name, 6, RATE_HZ, f"channel_map={order}")
    levels = np.arange(1, 7, dtype=np.float32)[:, None] / 10
    options = "--far-device", "cable", "--speakers", "cinema", "--channels", 6, *STURDY
    Run(desk, "--preset", bare, *options)
    desk.play("cable", np.tile(levels, 10 * RATE_HZ), f"--channel-map={order}")
    probe = Probe(desk, "cinema.monitor", 6, f"--channel-map={order}")
    played = probe.between(monotonic() + 1, monotonic() + 2)
    assert np.median(played, axis=1) == pytest.approx(levels[:, 0], abs=0.01)


def test_python_gets_clean_blocks_and_can_interrupt_what_it_plays(desk):
    output, _ = desk.start(sys.executable, "-c", AGENT, stdout=PIPE).communicate(timeout=120)
    levels, dropped, seconds = json.loads(output)
    assert (len(levels), seconds) == (300, 3)
    assert dropped / 16_000 == pytest.approx(19, abs=1)
    assert np.median(levels[60:110]) > 100 * np.median(levels[250:])


def test_the_talker_is_no_later_after_a_stall(open_desk, bare):
    desk = open_desk(talker=True)
    run = Run(desk, "--virtual", "--preset", bare, "--latency-ms", 100)
    probes = Probe(desk, "mic"), Probe(desk, "aecfx_mic")

    def delay_ms(from_s):
        return lag_ms(*(probe.between(from_s, from_s + 1.5) for probe in probes))

    before_ms = delay_ms(monotonic() + 1)
    run.stall(0.3)
    assert 50 < before_ms < 350
    assert delay_ms(monotonic() + 2.5) < before_ms + 70
    assert run.figures(signal.SIGTERM)["reference_dead"]
    assert "reference has been silent" in run.messages
