from dataclasses import replace

import numpy as np
import pytest

import aecfx
from aecfx import lab
from aecfx.dsp import Delay
from aecfx.lab import score

SCENE = lab.Scene(lab.panned([lab.white_noise(8.003)]), lab.synthetic_room(taps=200), delay_ms=5)


class Late(aecfx.Effect):
    name = "late"
    gain: float = 1.0

    def open(self, setup):
        return _Late(setup, self.gain)


class _Late(aecfx.Processor):
    latency = 24

    def __init__(self, setup, gain):
        self.delay, self.gain = Delay(setup.channels, self.latency), gain

    def process(self, audio):
        return self.delay(audio) * np.float32(self.gain)


class Oracle(aecfx.Canceller):
    """Knows nine tenths of the room: 20 dB."""

    name = "oracle"

    def open(self, setup):
        return _Oracle()


class _Oracle(aecfx.CaptureProcessor):
    def __init__(self):
        self.paths = 0.9 * SCENE.true_paths()
        self.past = np.zeros((2, 512), np.float32)

    def process(self, capture):
        self.past = np.hstack([self.past, capture.reference])[:, -512:]
        echo = sum(map(np.convolve, self.past, self.paths[0]))[512 - 160 : 512]
        capture.signal = capture.signal - echo

    def echo_paths(self):
        return self.paths


def test_the_room_gets_what_was_played_and_latency_is_taken_out():
    trial = lab.simulate(aecfx.Chain([Late(gain=0.5)], [Late()]), SCENE)
    assert np.array_equal(trial.played, SCENE.far / 2)
    assert np.array_equal(trial.recording.mic, SCENE.record(SCENE.far / 2).mic)
    assert np.array_equal(trial.clean, trial.recording.mic)
    assert (trial.playback_latency_ms, trial.capture_latency_ms) == (1.5, 1.5)
    assert np.isnan(trial.misalignment_db).all()


def test_the_figures_of_a_canceller_with_a_known_error():
    scene = replace(SCENE, near=lab.speech(0, 2), near_start_s=6, noise_db=-70)
    probed = []
    trial = lab.simulate(
        aecfx.Chain(capture=[Oracle()]), scene, probe=lambda s, _: probed.append(s)
    )
    assert probed == pytest.approx(np.arange(1, 81) / 10)
    assert trial.misalignment_db == pytest.approx(np.full(80, -20), abs=0.01)
    assert trial.erle_curve()[1] == pytest.approx(np.full(160, 20), abs=0.05)
    scores = score(trial)
    for stretch in ("mean", "start", "steady", "double_talk"):
        assert scores[f"{stretch}_erle_db"] == pytest.approx(20, abs=0.05)
    assert scores["coherence"] == pytest.approx(1)
    assert scores["near_level_db"] == pytest.approx(0.04, abs=0.05)
    assert 1 < scores["near_pesq"] < 3


def test_muting_earns_nothing():
    scene = replace(SCENE, near=lab.speech(0, 2), near_start_s=6)
    scores = score(lab.simulate(aecfx.Chain(capture=[Late(gain=0)]), scene))
    assert scores["steady_erle_db"] == pytest.approx(0, abs=0.2)
    assert scores["double_talk_erle_db"] == pytest.approx(0, abs=0.2)


def test_a_plugin_that_fails_ends_the_trial():
    class Broken(Late):
        def open(self, setup):
            return _Late(setup, np.nan)

    with pytest.raises(aecfx.AecfxError, match="late"):
        lab.simulate(aecfx.Chain(capture=[Broken()]), SCENE)
