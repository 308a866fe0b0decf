import json

import numpy as np
import pytest
from file_pairs import RATE_HZ, call, read, run, write, write_preset

import aecfx


@pytest.fixture
def far(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write("far.wav", call()[1], subtype="FLOAT")


def test_a_file_renders_as_an_array_does(far):
    preset = write_preset(playback=[{"plugin": "subband-resampling"}])
    run("render", far, "-o", "played.wav", "--preset", preset)
    assert not np.allclose(read("played.wav"), call()[1], atol=1e-3)
    np.testing.assert_array_equal(read("played.wav"), aecfx.load(preset).render(call()[1], RATE_HZ))


def test_clipping_is_counted_and_reported(far):
    preset = write_preset(playback=[{"plugin": "pedalboard.Gain", "params": {"gain_db": 20}}])
    result = run("render", far, "-o", "played.flac", "--preset", preset, "--json")
    loud = 10 * call()[1]
    assert json.loads(result.stdout)["clipped_samples"] == np.count_nonzero(np.abs(loud) > 1) > 0
    assert "clipped" in result.stderr
    np.testing.assert_allclose(read("played.flac"), loud.clip(-1, 1), atol=1e-5)


def test_the_input_is_never_replaced(far):
    assert "is an input" in run("render", far, "-o", far, "--force", status=2).stderr
