"""What real loudspeakers, links and microphones do to a signal, beyond a fixed linear filter.

Signals are (channels, frames), or 1-D. Levels are relative to the signal's own RMS.
"""

import io

import numpy as np
import scipy  # its parts load when they are first used
import soundfile
import soxr

from aecfx.lab.signals import Signal, amplitude, rms

OPUS_RATE_HZ = 16_000
OVERSAMPLING = 4  # before a straight-line interpolation, which then keeps the highs
FRAME_S = 0.032  # of the effects that work on spectra


def filtered(audio: Signal, kind: str, cutoff_hz: float, rate_hz: int, order: int = 2) -> Signal:
    """A Butterworth "lowpass" or "highpass"."""
    sections = scipy.signal.butter(order, cutoff_hz, kind, fs=rate_hz, output="sos")
    return scipy.signal.sosfilt(sections, audio).astype(np.float32)


def envelope(audio: Signal, seconds: float, rate_hz: int) -> Signal:
    """The running RMS of all channels together, over that of the whole signal: 1-D."""
    power, pole = np.square(np.atleast_2d(audio)).mean(axis=0), np.exp(-1 / (seconds * rate_hz))
    mean = scipy.signal.lfilter([1 - pole], [1, -pole], power / (power.mean() + 1e-20) + 1e-12)
    return np.sqrt(mean).astype(np.float32)


def compressor_gain(
    audio: Signal,
    rate_hz: int,
    threshold_db: float,
    slope: float,
    attack_s: float,
    release_s: float,
) -> Signal:
    """Over the threshold, the gain falls by `slope` dB for each dB: 1 is a limiter."""
    level = np.maximum(envelope(audio, attack_s, rate_hz), envelope(audio, release_s, rate_hz))
    return np.maximum(level / amplitude(threshold_db), 1) ** -slope


def through_opus(audio: Signal, rate_hz: int, compression: float) -> Signal:
    """A lossy link. `compression` runs from 0, the highest bit rate, to 1."""
    scale, link = 0.05 / (rms(audio) + 1e-12), io.BytesIO()
    frames = soxr.resample((scale * np.atleast_2d(audio)).T, rate_hz, OPUS_RATE_HZ)
    soundfile.write(link, frames, OPUS_RATE_HZ, "OPUS", format="OGG", compression_level=compression)
    link.seek(0)
    decoded = soxr.resample(
        soundfile.read(link, dtype="f4", always_2d=True)[0], OPUS_RATE_HZ, rate_hz
    )
    padded = np.pad(decoded.T, ((0, 0), (0, max(audio.shape[-1] - len(decoded), 0))))
    return padded[:, : audio.shape[-1]].reshape(audio.shape) / scale


def warped(audio: Signal, delay_frames: Signal) -> Signal:
    """1-D audio, each frame of it as late as `delay_frames` says: jumps, drift or movement."""
    places = np.arange(len(audio)) - delay_frames
    if not np.any(places % 1):
        inside = (places >= 0) & (places < len(audio))
        return audio[places.astype(int).clip(0, len(audio) - 1)] * inside
    fine = soxr.resample(audio, 1, OVERSAMPLING)
    return np.interp(OVERSAMPLING * places, np.arange(len(fine)), fine, 0, 0).astype(np.float32)


def to_spectra(audio: Signal, rate_hz: int) -> np.ndarray:
    """Half-overlapping frames under a sine window: (..., frames, bins)."""
    hop = round(FRAME_S * rate_hz / 2)
    padding = [(0, 0)] * (audio.ndim - 1) + [(hop, hop + -audio.shape[-1] % hop)]
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(audio, padding), 2 * hop, axis=-1)
    return np.fft.rfft(frames[..., ::hop, :] * _window(hop))


def from_spectra(spectra: np.ndarray, frames: int) -> Signal:
    hop = spectra.shape[-1] - 1
    pieces = np.fft.irfft(spectra) * _window(hop)
    summed = pieces[..., :-1, hop:] + pieces[..., 1:, :hop]
    return summed.reshape(*spectra.shape[:-2], -1)[..., :frames].astype(np.float32)


def scrambled(audio: Signal, rate_hz: int, random: np.random.Generator) -> Signal:
    """The same short-time spectra with other phases: an echo that no filter can predict."""
    spectra = to_spectra(audio, rate_hz)
    turns = 2 * np.pi * random.random(spectra.shape, np.float32)
    return from_spectra(spectra * (np.cos(turns) + 1j * np.sin(turns)), audio.shape[-1]) * 2**0.5


def _window(hop: int) -> Signal:
    return np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32)
