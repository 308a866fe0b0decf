import pickle

import numpy as np
import pedalboard
import pytest
from sample_plugins import RATE_HZ, noise

import aecfx
from aecfx.errors import ParameterError, PresetError


@pytest.fixture
def loaded(monkeypatch):
    """Stands in for a VST3 gain, and collects each one that is loaded."""
    instances = []

    class Gain:
        is_effect, parameters, raw_state, gain = True, ("gain",), b"", 1.0

        def __init__(self, path, plugin_name):
            self.path, self.was_reset = path, False
            instances.append(self)

        def reset(self):
            self.was_reset = True

        def process(self, audio, rate_hz, frames, reset):
            assert self.was_reset, "pedalboard would not hold back its latency"
            return self.gain * audio

    monkeypatch.setattr(pedalboard, "VST3Plugin", Gain)
    return instances


def vst(**parameters):
    return aecfx.create("pedalboard.VST3Plugin", path="/plugins/gain.vst3", **parameters)


@pytest.mark.parametrize("wrap", [lambda plugin: plugin, lambda plugin: aecfx.Mix([plugin])])
def test_a_preset_needs_the_opt_in_and_opening_it_loads_nothing(wrap, loaded, tmp_path):
    chain = aecfx.Chain([wrap(vst(state=b"\xff\x00", parameters={"gain": 0.5}))])
    chain.save(tmp_path / "vst.json")
    with pytest.raises(PresetError, match=r"line \d+.*native code.*--allow-external"):
        aecfx.load(tmp_path / "vst.json")
    again = aecfx.load(tmp_path / "vst.json", allow_external=True)
    assert again == chain == pickle.loads(pickle.dumps(chain))
    assert not loaded
    audio = noise(2, 500)
    np.testing.assert_allclose(again.render(audio, RATE_HZ), 0.5 * audio)
    assert (loaded[-1].path, loaded[-1].raw_state) == ("/plugins/gain.vst3", b"\xff\x00")


def test_an_unknown_parameter_is_refused(loaded):
    with pytest.raises(ParameterError, match="no parameter 'gian', only gain"):
        aecfx.Chain([vst(parameters={"gian": 1})]).stream(RATE_HZ)


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(ParameterError, match=r"none\.vst3"):
        aecfx.Chain([vst().replace(path=tmp_path / "none.vst3")]).stream(RATE_HZ)
