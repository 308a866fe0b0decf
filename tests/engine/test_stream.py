import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sample_plugins import RATE_HZ, Calling, Late, Subtract, in_blocks, noise
from scenes import call

import aecfx
from aecfx.dsp import Delay
from aecfx.lab.metrics import erle_db

SIZES = st.lists(st.integers(1, 700), min_size=1, max_size=6)
LATE = st.builds(Late, frames=st.integers(0, 400), hop=st.sampled_from([None, 1, 64, 160, 441]))
RATES_HZ = [8_000, 11_025, 16_000, 22_050, 32_000, 44_100, 48_000, 96_000]


@given(sizes=SIZES, preset=st.sampled_from(["default", "linear"]))
def test_the_output_does_not_depend_on_how_the_input_is_cut(sizes, preset):
    scene = call(0.8)
    both = np.vstack([scene.record().mic, scene.far])

    def outputs(sizes):
        stream = aecfx.load(preset).stream(RATE_HZ)
        clean = in_blocks(lambda block: stream.cancel(block[:1], block[1:]), both, sizes)
        return np.vstack([clean, in_blocks(stream.play, scene.far, sizes)])

    np.testing.assert_array_equal(outputs([max(n, 20) for n in sizes]), outputs([both.shape[1]]))


@given(
    plugins=st.lists(LATE, max_size=3),
    block=st.sampled_from([None, 1, 100, 160, 320, 441]),
    sizes=SIZES,
)
def test_the_declared_latency_is_the_real_one(plugins, block, sizes):
    stream = aecfx.Chain(plugins, plugins).stream(RATE_HZ, speakers=1, block=block)
    audio = noise(1, 10 * 441 if block == 441 else 3200)
    for process, latency in [
        (stream.play, stream.playback_latency),
        (stream.capture, stream.capture_latency),
    ]:
        done = in_blocks(process, audio, sizes if block is None else [block])
        np.testing.assert_array_equal(done, Delay(1, latency)(audio))


@given(late=LATE)
def test_the_reference_stays_in_step_behind_a_late_effect(late):
    reference = noise(2, 3200)
    clean = aecfx.Chain(capture=[late, Subtract()]).cancel(reference[0] / 2, reference, RATE_HZ)
    assert not clean.any()


@pytest.mark.parametrize("rate_hz", RATES_HZ)
def test_a_silent_reference_lets_the_microphone_through_within_10_ms(rate_hz):
    mic = call(1, rate_hz=rate_hz).record().mic
    chain = aecfx.load("default")
    clean = chain.cancel(mic, np.zeros((2, mic.shape[1]), np.float32), rate_hz)
    assert erle_db(mic, clean - mic) > 80
    assert chain.stream(rate_hz, block=rate_hz // 100).capture_latency <= rate_hz / 100


@pytest.mark.parametrize("side", ["mic", "reference", "both"])
@pytest.mark.parametrize("value", [0, 0.5, "full scale", np.nan, np.inf, 1e30])
def test_the_filter_works_after_unusable_input(side, value):
    scene = call(8)
    heard = scene.record()
    mic, reference = heard.mic.copy(), scene.far.copy()
    for audio in {"mic": [mic], "reference": [reference], "both": [mic, reference]}[side]:
        burst = audio[scene.span(2, 2.5)]
        burst[:] = np.sign(noise(*burst.shape, seed=len(burst))) if value == "full scale" else value
    stream = aecfx.load("linear").stream(RATE_HZ, block=160)
    clean = stream.cancel(mic, reference)
    assert np.isfinite(clean).all()
    assert stream.stats.faults == ()
    assert erle_db(mic[scene.span(6)], clean[scene.span(6)]) > 20
    suppressed = aecfx.load("default").cancel(mic, reference, RATE_HZ)
    assert np.isfinite(suppressed).all()
    assert erle_db(mic[scene.span(6)], suppressed[scene.span(6)]) > 35


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
@pytest.mark.parametrize("shape", [(320,), (1, 320)])
def test_the_result_has_the_rank_of_the_input_and_is_int16_if_that_was(dtype, shape):
    mic = (noise(1, 320) * (32768 if dtype is np.int16 else 1)).astype(dtype).reshape(shape)
    clean = aecfx.Chain().stream(RATE_HZ, block=160).capture(mic)
    assert clean.dtype == (np.int16 if dtype is np.int16 else np.float32)
    np.testing.assert_array_equal(clean, mic)


@pytest.mark.parametrize(
    ("mic", "reference", "cure"),
    [
        (np.zeros(160), np.zeros((160, 2)), "transpose"),
        (np.zeros(160), np.zeros((3, 160)), "matching `speakers`"),
        (np.zeros(160), np.zeros((2, 320)), "equal lengths"),
        (np.zeros(100), np.zeros((2, 100)), "without `block`"),
        (np.zeros(160, np.int32), np.zeros((2, 160)), "float32, float64 or int16"),
        ([0.0] * 160, np.zeros((2, 160)), "numpy array"),
    ],
)
def test_wrong_audio_is_refused_with_the_cure(mic, reference, cure):
    with pytest.raises(aecfx.AecfxError, match=cure):
        aecfx.Chain().stream(RATE_HZ, block=160).cancel(mic, reference)


@pytest.mark.parametrize(
    "wrong", [{"rate_hz": 7_999}, {"rate_hz": "fast"}, {"speakers": 9}, {"mics": 0}, {"block": 0}]
)
def test_a_stream_past_the_limits_is_refused(wrong):
    with pytest.raises(aecfx.AecfxError):
        aecfx.Chain().stream(**{"rate_hz": RATE_HZ, **wrong})


def test_reset_gives_the_same_output_again():
    scene = call(1)
    stream = aecfx.load("default").stream(RATE_HZ)
    first = stream.cancel(scene.record().mic, scene.far)
    stream.reset()
    np.testing.assert_array_equal(stream.cancel(scene.record().mic, scene.far), first)


class Failing(aecfx.Effect):
    """Works for two hops."""

    name = "failing"
    how: str

    def open(self, setup):
        delay, hops = Delay(setup.channels, 7), iter(range(1000))
        failures = {"raises": lambda a: 1 / 0, "nan": lambda a: a * np.nan, "short": lambda a: a[0]}
        return Calling(lambda a: delay(a) if next(hops) < 2 else failures[self.how](a), latency=7)


@pytest.mark.parametrize("how", ["raises", "nan", "short"])
def test_a_failing_plugin_is_bypassed_in_a_stream_and_an_error_on_a_recording(how):
    chain, audio = aecfx.Chain(capture=[Failing(how=how)]), noise(1, 1600)
    stream = chain.stream(RATE_HZ, block=160)
    np.testing.assert_array_equal(stream.capture(audio)[:, 327:], audio[:, 320:-7])
    (fault,) = stream.stats.faults
    assert "failing" in fault
    with pytest.raises(aecfx.AecfxError, match="failing failed"):
        chain.cancel(audio, audio, RATE_HZ)


def test_nothing_over_full_scale_is_played():
    assert abs(aecfx.Chain().stream(RATE_HZ).play(100 * noise(2, 160))).max() == 1
