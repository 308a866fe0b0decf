import numpy as np
import pytest

from aecfx.dsp import Stft


def run(stft, audio, hop, change):
    hops = np.split(audio, audio.shape[1] // hop, axis=1)
    return np.hstack([stft.synthesise(change(stft.analyse(piece))) for piece in hops])


@pytest.mark.parametrize(("hop", "overlap"), [(64, 4), (88, 4), (33, 2)])
def test_untouched_spectra_give_back_the_delayed_input(hop, overlap):
    audio = np.random.default_rng(0).standard_normal((2, 20 * hop)).astype(np.float32)
    stft = Stft(2, hop, overlap)
    out = run(stft, audio, hop, lambda spectra: spectra)
    np.testing.assert_allclose(out[:, stft.latency :], audio[:, : -stft.latency], atol=1e-5)


def test_a_gain_that_jumps_between_hops_does_not_click():
    random = np.random.default_rng(0)
    out = run(Stft(1, 64), np.ones((1, 6400), np.float32), 64, lambda x: x * random.integers(2))
    assert np.ptp(out[:, 512:]) > 0.9
    assert np.abs(np.diff(out[:, 512:])).max() < 0.02


@pytest.mark.parametrize(("length", "hop"), [(512, 256), (512, 160), (321, 100)])
def test_a_models_own_window_gives_its_spectra_and_the_signal_back(length, hop):
    window = np.sqrt(np.hanning(length + 1)[:-1])
    audio = np.random.default_rng(0).standard_normal((1, 20 * hop), np.float32)
    stft, seen = Stft(1, hop, window=window), []
    out = run(stft, audio, hop, lambda spectra: seen.append(spectra) or spectra)
    np.testing.assert_allclose(seen[-1], np.fft.rfft(audio[:, -length:] * window), atol=1e-4)
    np.testing.assert_allclose(out[:, length - hop :], audio[:, : hop - length], atol=1e-5)


def test_frames_that_leave_gaps_are_refused():
    with pytest.raises(ValueError, match="Shorten the hop"):
        Stft(1, 256, window=np.hanning(257)[:-1])
