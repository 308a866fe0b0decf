"""An ordinary mistake must end in an error or a bypass, never in a kernel with the wrong array."""

from itertools import count

import numpy as np
import pytest
from sample_plugins import CallingWithReference, noise
from scenes import call

import aecfx
import aecfx_plugins
from aecfx import lab
from aecfx.dsp import Delay, Fir
from aecfx.testing import ConformanceError, check_plugin
from aecfx_plugins import Align, Kalman, Suppressor

SETUP = aecfx.Setup(16_000, speakers=2, channels=1)
BUNDLED = [getattr(aecfx_plugins, name)() for name in aecfx_plugins.__all__]
CAPTURE = [p for p in BUNDLED if isinstance(p, aecfx.CapturePlugin)] + [aecfx.Mix([[Kalman()]])]
PLAYBACK = [p for p in BUNDLED if isinstance(p, aecfx.Effect)] + [aecfx.create("pedalboard.Gain")]

MISTAKES = {
    "one row of echo": lambda c: setattr(c, "echo", c.echo[0]),
    "transposed echo": lambda c: setattr(c, "echo", c.echo.T),
    "reference as echo": lambda c: setattr(c, "echo", c.reference / 9),
    "NaN echo": lambda c: setattr(c, "echo", c.echo * np.nan),
    "text as echo": lambda c: setattr(c, "echo", "none"),
    "short reference": lambda c: setattr(c, "reference", c.reference[:, :7]),
    "no reference": lambda c: setattr(c, "reference", None),
    "no signal": lambda c: setattr(c, "signal", None),
    "power of one hop": lambda c: setattr(c, "residual_power", c.signal**2),
    "cancelled": lambda c: setattr(c.findings, "cancelled", (c.signal[0], c.echo[0])),
}


class Mistaken(aecfx.CapturePlugin):
    name = "mistaken"
    mistake: str

    def open(self, setup):
        return CallingWithReference(lambda c: c.echo is None or MISTAKES[self.mistake](c))


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_stage_that_spoils_the_record_is_bypassed_alone(mistake):
    scene = call(4)
    mic = scene.record().mic
    chain = aecfx.Chain(capture=[Align(), Kalman(), Mistaken(mistake=mistake), Suppressor()])
    stream = chain.stream(16_000, block=160)
    clean = stream.cancel(mic, scene.far)
    (fault,) = stream.stats.faults
    assert fault.startswith("mistaken failed and is bypassed")
    assert lab.metrics.erle_db(mic[:, 32_000:], clean[:, 32_000:]) > 30


@pytest.mark.parametrize("mistake", MISTAKES)
def test_the_kit_finds_it(mistake):
    with pytest.raises(ConformanceError, match="behind a canceller"):
        check_plugin(Mistaken(mistake=mistake))


def test_reshaping_a_given_array_does_not_reach_the_kernel_that_owns_it():
    processor = Kalman().open(SETUP)
    for _ in range(3):
        processor.process(capture := aecfx.Capture(noise(1, 160), noise(2, 160, seed=1)))
        capture.echo.resize(160)
    assert np.isfinite(processor.echo_paths()).all()


@pytest.mark.parametrize("plugin", CAPTURE, ids=lambda plugin: plugin.name)
@pytest.mark.parametrize(
    "shapes",
    [
        [(1, 480), (2, 480)],
        [(1, 16_000), (2, 16_000)],
        [(1, 160), (2, 7)],
        [(1, 160), (8, 160)],
        [(3, 160), (2, 160)],
        [(160,), (2, 160)],
        [(1, 1, 160), (2, 160)],
    ],
    ids=str,
)
def test_a_capture_processor_refuses_anything_but_its_hop(plugin, shapes):
    with pytest.raises(aecfx.AecfxError, match="shape"):
        plugin.open(SETUP).process(aecfx.Capture(*(np.ones(s, np.float32) for s in shapes)))


@pytest.mark.parametrize("field", ["echo", "residual_power"])
def test_the_suppressor_checks_the_optional_fields(field):
    capture = aecfx.Capture(noise(1, 160), noise(2, 160), **{field: noise(2, 480)})
    with pytest.raises(aecfx.AecfxError, match="shape"):
        Suppressor().open(SETUP).process(capture)


@pytest.mark.parametrize("plugin", PLAYBACK, ids=lambda plugin: plugin.name)
def test_an_effect_refuses_other_channels_and_other_hops(plugin):
    processor = plugin.open(aecfx.Setup(16_000, 2, 2))
    wrong = [(3, processor.hop or 160), (processor.hop or 160,)]
    for shape in wrong + [(2, 480), (2, 16_000)] * (processor.hop != aecfx.ANY_SIZE):
        with pytest.raises(aecfx.AecfxError, match="shape"):
            processor.process(np.ones(shape, np.float32))


@pytest.mark.parametrize("plugin", [Align(), Kalman(), Suppressor()], ids=lambda p: p.name)
def test_other_sample_types_and_layouts_give_the_same_result(plugin):
    signal, reference = noise(1, 160), noise(2, 160, seed=1)
    plain = aecfx.Capture(signal, reference)
    odd = aecfx.Capture(signal.astype(float), np.asfortranarray(reference))
    for capture in (plain, odd):
        plugin.open(SETUP).process(capture)
    np.testing.assert_array_equal(odd.signal, plain.signal)
    np.testing.assert_array_equal(odd.reference, plain.reference)


@pytest.mark.parametrize("plugin", [Align(), Kalman(), Suppressor()], ids=lambda p: p.name)
@pytest.mark.parametrize("setup", [aecfx.Setup(1000, 2, 1), aecfx.Setup(16_000, 0, 1)], ids=str)
def test_a_setup_that_no_stream_would_make_is_refused(plugin, setup):
    with pytest.raises(aecfx.ParameterError):
        plugin.open(setup)


def test_a_copy_is_validated():
    with pytest.raises(aecfx.ParameterError, match="tail_ms"):
        Kalman().model_copy(update={"tail_ms": 0})


@pytest.mark.parametrize("block", [Fir([1, 2], 2), Delay(2, 3)], ids=["Fir", "Delay"])
@pytest.mark.parametrize("shape", [(1, 9), (9,), (9, 2)], ids=str)
def test_the_public_blocks_check_their_input(block, shape):
    with pytest.raises(aecfx.AecfxError, match="shape"):
        block(np.ones(shape, np.float32))


@pytest.mark.parametrize("sample_type", [np.float32, np.float64])
def test_a_buffer_that_comes_again_is_read_anew(sample_type):
    reusing, plain = Kalman().open(SETUP), Kalman().open(SETUP)
    signal, reference = np.zeros((1, 160), sample_type), np.zeros((2, 160), sample_type)
    for seed in range(4):
        signal[:], reference[:] = noise(1, 160, seed=seed), noise(2, 160, seed=seed + 9)
        reusing.process(one := aecfx.Capture(signal, reference))
        plain.process(other := aecfx.Capture(signal.copy(), reference.copy()))
        np.testing.assert_array_equal(one.signal, other.signal)


class Spoiling(aecfx.CapturePlugin):
    """It gives the same buffer at every hop, and spoils it in the tenth."""

    name = "spoiling"
    by_shape: bool

    def open(self, setup):
        buffer, hops = np.zeros((1, setup.hop), np.float32), count(1)

        def process(capture):
            buffer[:], capture.signal = capture.signal / 2, buffer
            if next(hops) == 10:
                buffer.resize(setup.hop) if self.by_shape else buffer.fill(np.nan)

        return CallingWithReference(process)


@pytest.mark.parametrize(("by_shape", "cause"), [(True, "shape"), (False, "NaN")])
def test_a_buffer_that_was_sound_for_long_is_still_checked(by_shape, cause):
    stream = aecfx.Chain(capture=[Spoiling(by_shape=by_shape)]).stream(16_000, block=160)
    clean = stream.cancel(np.ones(3200, np.float32), np.zeros((2, 3200), np.float32))
    assert cause in stream.stats.faults[0]
    assert clean.tolist() == [0.5] * 9 * 160 + [1] * 11 * 160
