import sys

import numpy as np
import pytest
import scipy.signal

from aecfx import AecfxError, lab
from aecfx.lab import metrics

RATE = 16_000
NOISE, OTHER = (lab.white_noise(4, seed=seed) for seed in (1, 2))


def test_erle_is_the_drop_in_level_down_to_the_noise():
    assert metrics.erle_db(NOISE, 0.01 * OTHER) == pytest.approx(40, abs=1e-4)
    assert metrics.erle_db(NOISE, 0 * OTHER, noise=0.1 * OTHER) == pytest.approx(20, abs=1e-4)
    assert metrics.erle_db(0 * NOISE, 0 * NOISE) == 0


def test_erle_curve_is_erle_of_the_window_that_ends_there():
    clean = NOISE * np.geomspace(1, 1e-3, len(NOISE))
    times_s, curve = metrics.erle_curve(NOISE, clean, RATE, 0.01 * OTHER, window_s=0.5)
    assert times_s[-1] == 4
    for time_s, value in zip(times_s, curve, strict=True):
        span = slice(max(0, round((time_s - 0.5) * RATE)), round(time_s * RATE))
        assert value == pytest.approx(metrics.erle_db(NOISE[span], clean[span], 0.01 * OTHER[span]))


def test_misalignment_of_a_scaled_a_short_and_a_weighted_estimate():
    true = np.ones((1, 2, 100))
    assert metrics.misalignment_db(true, 0.9 * true) == pytest.approx(-20, abs=1e-4)
    assert metrics.misalignment_db(true, true[..., :99]) == pytest.approx(-20, abs=1e-4)
    assert metrics.misalignment_db(true[..., :50], true) == pytest.approx(0, abs=1e-4)
    last_half = metrics.misalignment_db(true, true[..., :95], weight=lambda h: h[..., 50:])
    assert last_half == pytest.approx(-10, abs=1e-4)


@pytest.mark.parametrize("frame", [256, 1000])
def test_coherence_matches_scipy(frame):
    second = np.convolve(NOISE, [1, 0.5, -0.7], "same") + OTHER
    expected = scipy.signal.coherence(NOISE, second, RATE, nperseg=frame, detrend=False)
    np.testing.assert_allclose(metrics.coherence(NOISE, second, RATE, frame=frame), expected, 1e-4)


def test_coherence_of_a_signal_in_as_much_noise_is_a_half_and_of_silence_zero():
    assert metrics.coherence(NOISE, NOISE + OTHER, RATE)[1].mean() == pytest.approx(0.5, abs=0.01)
    assert not metrics.coherence(NOISE, 0 * NOISE, RATE)[1].any()


def test_segmental_snr_averages_decibels_within_its_range_and_skips_pauses():
    quarter = 512 * 20
    original = NOISE[: 4 * quarter] * np.repeat([1, 1, 1, 0], quarter)
    error = NOISE[: 4 * quarter] * np.repeat([0.1, 1e-4, 100, 1], quarter)  # 20, 80 and -40 dB
    measured = metrics.segmental_snr_db(original, original + error, RATE)
    assert measured == pytest.approx((20 + 35 - 10) / 3, abs=1e-3)


def test_log_spectral_distortion_of_a_filter_is_the_rms_of_its_response():
    _, response = scipy.signal.freqz([1, 0.5], worN=257, include_nyquist=True)
    expected = np.sqrt(np.mean((20 * np.log10(abs(response))) ** 2))
    filtered = scipy.signal.lfilter([1, 0.5], 1, NOISE)
    assert metrics.log_spectral_distortion_db(NOISE, filtered, RATE) == pytest.approx(
        expected, 0.01
    )
    assert metrics.log_spectral_distortion_db(NOISE, -NOISE, RATE) == 0


def test_pesq_has_the_standards_ceilings_and_falls_with_noise():
    speech = lab.speech(0, 3, 48_000)
    assert metrics.pesq(speech, speech, 48_000) == pytest.approx(4.64, abs=0.01)
    assert metrics.pesq(speech, speech, 48_000, wideband=False) == pytest.approx(4.55, abs=0.01)
    noise = lab.white_noise(3, 48_000)
    slight, heavy = (metrics.pesq(speech, speech + gain * noise, 48_000) for gain in (0.003, 0.3))
    assert 4.5 > slight > heavy + 1


def test_pesq_of_a_muted_talker_is_poor():
    assert metrics.pesq(lab.speech(0, 3), np.zeros(3 * RATE), RATE) < 1.5


def test_pesq_without_the_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pesq", None)
    with pytest.raises(AecfxError, match=r'pip install "\.\[lab\]"'):
        metrics.pesq(NOISE, NOISE, RATE)


def test_signals_that_cannot_be_compared_are_refused():
    with pytest.raises(AecfxError, match="same channels and length"):
        metrics.erle_db(NOISE, NOISE[1:])
    with pytest.raises(AecfxError, match="too few"):
        metrics.coherence(NOISE[:99], NOISE[:99], RATE)
    with pytest.raises(AecfxError, match="no speech"):
        metrics.pesq(NOISE[:99], NOISE[:99], RATE)
