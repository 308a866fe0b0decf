"""What each decorrelator does to music: its spectrum, and its stereo image."""

import numpy as np
from scipy.signal import stft

from aecfx import Chain, Plugin, lab
from aecfx.lab import metrics
from aecfx.lab.signals import Signal
from aecfx_plugins import AlternatingComb
from benchmarks.papers.decorrelators import CANDIDATES, PAPERS
from benchmarks.papers.material import Material
from benchmarks.papers.report import Pages

RATE_HZ, SECONDS, SETTLED_S, FRAME = 48_000, 40, 10, 2048
BAND_EDGES_HZ = 100 * 2 ** (np.arange(22) / 3)  # thirds of an octave, up to 12.8 kHz
HIGHEST_TIME_HZ = 1500  # above it hearing does not use the phase
RANGE_DB = 40  # under the loudest band; fainter ones are left out
HEADER = ("playback side", "spectral distortion, dB", "level error, dB", "time error, µs")
ROWS: dict[str, list[Plugin]] = {
    "`alternating-comb`": [AlternatingComb()],
    "the same, `back_off=false`": [AlternatingComb(back_off=False)],
    **{f"`{name}`": CANDIDATES[f"`{name}`"] for name in PAPERS},
}


def run(material: Material, pages: Pages) -> None:
    if not (pieces := material.music(SECONDS, RATE_HZ)):
        return
    settled, rows = np.s_[:, SETTLED_S * RATE_HZ :], []
    for name, playback in ROWS.items():
        pairs = [(far[settled], Chain(playback).render(far, RATE_HZ)[settled]) for far in pieces]
        distortion_db, level_db, time_us = np.mean([errors(*pair) for pair in pairs], axis=0)
        rows.append((name, f"{distortion_db:.2f}", f"{level_db:.2f}", f"{time_us:.0f}"))
    pages.table("music", HEADER, rows)


def errors(far: Signal, played: Signal) -> tuple[float, float, float]:
    """Log-spectral distortion, and the RMS errors of the inter-channel level and time."""
    (powers, cross), (new_powers, new_cross) = _bands(far), _bands(played)
    loud = powers.min(axis=0) > powers.max() * lab.signals.amplitude(-RANGE_DB) ** 2
    level_db = 10 * np.log10(new_powers[0] / new_powers[1] * powers[1] / powers[0])
    centres_hz = np.sqrt(BAND_EDGES_HZ[:-1] * BAND_EDGES_HZ[1:])[:, None]
    time_us = 1e6 * np.angle(new_cross * cross.conj()) / (2 * np.pi * centres_hz)
    coherent = np.abs(cross) ** 2 > 0.5 * powers.prod(axis=0)  # elsewhere no time is defined
    return (
        metrics.log_spectral_distortion_db(far, played, RATE_HZ),
        lab.signals.rms(level_db[loud]),
        lab.signals.rms(time_us[loud & coherent & (centres_hz < HIGHEST_TIME_HZ)]),
    )


def _bands(audio: Signal) -> tuple[Signal, np.ndarray]:
    """Each channel's power, and their cross-spectrum: (bands, frames)."""
    hz, _, spectra = stft(audio, RATE_HZ, nperseg=FRAME)
    in_band = np.digitize(hz, BAND_EDGES_HZ) == np.arange(1, len(BAND_EDGES_HZ))[:, None]
    return in_band @ np.abs(spectra) ** 2 + 1e-30, in_band @ (spectra[0] * spectra[1].conj())
