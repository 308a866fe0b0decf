"""The summary says what was removed, whatever the chain believes."""

import numpy as np
import pytest
import soxr
from file_pairs import RATE_HZ, cancel, run, write

import aecfx
from aecfx import lab
from aecfx.lab.metrics import erle_db

FAR = lab.speech(0, 24)
SCENE = lab.Scene(FAR, lab.synthetic_room(1), delay_ms=40, near=lab.speech(2, 6), near_start_s=12)
MIC = SCENE.record().mic
ALONE = np.r_[: 12 * RATE_HZ, 19 * RATE_HZ : 24 * RATE_HZ]


@pytest.mark.parametrize("preset", ["default", "linear"])
@pytest.mark.parametrize("passes", ["--two-pass", "--no-two-pass"])
def test_double_talk_does_not_count_against_a_chain(preset, passes):
    clean, summary = cancel(
        write("mic.wav", MIC), write("ref.wav", FAR), "--preset", preset, passes
    )
    assert summary["erle_db"] == pytest.approx(erle_db(MIC[:, ALONE], clean[:, ALONE]), abs=4)


class Leaking(aecfx.CapturePlugin):
    """Removes everything but from 8 to 20 s, when it lets all through and calls it a talker."""

    name = "leaking"

    def open(self, setup):
        return LeakingProcessor()


class LeakingProcessor(aecfx.CaptureProcessor):
    hops = 0

    def process(self, capture):
        self.hops += 1
        capture.findings.near_end_active = 800 < self.hops <= 2000
        capture.signal = capture.signal * (1 if capture.findings.near_end_active else 0.01)


def test_a_leak_counts_though_the_chain_takes_it_for_a_talker():
    mic = SCENE.record().echo
    stream = aecfx.Chain(capture=[Leaking()]).stream(RATE_HZ, speakers=1)
    clean = stream.cancel(mic, FAR)
    assert stream.stats.mean_erle_db == pytest.approx(erle_db(mic, clean), abs=2)


def test_the_stretch_in_which_echo_remains_is_listed():
    reference = np.concatenate([FAR[: 8 * RATE_HZ], lab.speech(1, 8), FAR[16 * RATE_HZ :]])
    _, summary = cancel(write("mic.wav", SCENE.record().echo), write("ref.wav", reference))
    assert summary["erle_db"] < 10
    assert summary["echo_remains_s"] == [[pytest.approx(8, abs=1.5), pytest.approx(16, abs=1.5)]]
    assert "Echo remains from 0:0" in summary["warnings"][-1]


@pytest.mark.parametrize(("true_hz", "label_hz"), [(44_100, 48_000), (24_000, 16_000)])
def test_a_wrong_sample_rate_is_named_and_claims_nothing(true_hz, label_hz):
    reference = write("ref.wav", soxr.resample(FAR, RATE_HZ, true_hz), label_hz)
    _, summary = cancel(write("mic.wav", MIC), reference)
    assert summary["erle_db"] < 3
    assert f"at {true_hz} Hz had been labelled {label_hz} Hz" in summary["warnings"][0]


def test_without_playback_the_figure_is_not_known():
    files = write("mic.wav", MIC), write("ref.wav", 0 * FAR)
    assert cancel(*files)[1]["erle_db"] is None
    assert "not known" in run("cancel", *files, "-o", "other.wav").stdout


def test_noise_that_is_lowered_does_not_count_as_echo():
    far = FAR * (np.arange(len(FAR)) // (2 * RATE_HZ) % 3 > 0)
    mic = lab.Scene(far, lab.synthetic_room(1), delay_ms=40, noise_db=-25).record().mic
    streams = [aecfx.load(name).stream(RATE_HZ, speakers=1) for name in ("default", "voice")]
    default_db, voice_db = (erle_db(mic, stream.cancel(mic, far)) for stream in streams)
    assert voice_db > default_db + 8
    assert streams[1].stats.mean_erle_db == pytest.approx(streams[0].stats.mean_erle_db, abs=2)
