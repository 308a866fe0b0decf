"""Wung, Wada and Juang, sections 3 to 6."""

from typing import Any

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view

from aecfx import Audio, Chain, Plugin, lab, sample_curve
from aecfx.lab import metrics
from aecfx_plugins import AdditiveNoise, HalfWave, PhaseModulation, SubbandResampling
from benchmarks.papers.material import RATE_HZ, Material
from benchmarks.papers.report import Claim, Pages, span

FRAME = 512
# No delay can turn the phase at either end of the spectrum, and speech has nothing under 100 Hz.
INNER = slice(2, -2)
WANTED = ((0.0, 1.0), (1000.0, 0.9), (3000.0, 0.2), (5000.0, 0.7), (8000.0, 0.4))
SMOOTHING_BINS = 15  # of a measured coherence, before it is matched: ΔR must be smooth
RIVALS = (AdditiveNoise(snr_db=25), HalfWave(alpha=0.5), PhaseModulation(rate_hz=0.75))
COLUMNS = ("segmental SNR, dB", "LSD, dB", "NB-PESQ", "stereo NB-PESQ", "WB-PESQ", "stereo WB-PESQ")
TABLE_1 = (  # each rival, then the resampling that matches it
    (8.59, 0.29, 4.04, 3.85, 3.64, 3.46),
    (14.22, 0.45, 4.52, 4.37, 4.61, 4.18),
    (9.06, 2.38, 4.09, 4.36, 3.80, 4.07),
    (14.00, 0.51, 4.50, 4.48, 4.58, 4.36),
    (5.38, 0.42, 4.52, 3.83, 4.61, 2.15),
    (23.03, 0.18, 4.54, 4.54, 4.63, 4.62),
)
DELTA_RS = (0.0004, 0.0008, 0.0012, 0.0016)
BLOCKS, SHIFT = 8, 256  # M and t₀ of (3)


def run(material: Material, pages: Pages) -> None:
    with pages.plot(
        "wung",
        ("A steady stretch (figure 1)", "Hz", "coherence"),
        ("The proposed scheme on noise", "Hz", "coherence"),
        ("On speech (figure 4)", "Hz", "coherence"),
        ("The two schemes (figure 3)", "Hz", "coherence"),
        ("A ratio for each bin", "Hz", "coherence"),
        ("Matched on speech (figure 5)", "Hz", "coherence"),
    ) as axes:
        claims = [_steady_stretch(axes[0]), _closed_form(axes[1]), _on_speech(material, axes[2])]
        claims += [_alternative_scheme(axes[3]), _curve(axes[4]), _edges()]
        claims += _quality(material, pages, axes[5])
    pages.claims("wung", claims)


def _equation_3(hz: Any, delta_r: float) -> Any:
    x = delta_r / (2 * (1 + delta_r)) * 2 * np.pi * hz / RATE_HZ * SHIFT
    return (np.sin(BLOCKS * x) / (BLOCKS * np.sin(x))) ** 2


def _steady_stretch(axes: Any) -> Claim:
    """(2), for tones that a resampler stretches."""
    hz, frames, worst = np.arange(250, 7500, 250), np.arange(RATE_HZ // 2), 0.0
    tones = np.sin(2 * np.pi * np.outer(hz, frames) / RATE_HZ)
    probes = np.exp(-2j * np.pi * np.outer(hz, frames[: 2 * SHIFT]) / RATE_HZ)
    for delta_r in DELTA_RS:
        x, y = (
            np.einsum("fmn,fn->fm", _blocks(audio), probes)
            for audio in (tones, soxr.resample(tones.T, 1, 1 + delta_r).T)
        )
        powers = np.square(np.abs([x, y])).sum(axis=2)
        measured = np.abs((x * y.conj()).sum(axis=1)) ** 2 / powers.prod(axis=0)
        worst = max(worst, np.abs(measured - _equation_3(hz, delta_r)).max())
        axes.plot(hz, measured, label=f"ΔR = {delta_r}")
        axes.plot(hz, _equation_3(hz, delta_r), "k:")
    return "A steady stretch has the coherence (3)", f"off by at most {worst:.3f}", worst < 0.05


def _blocks(audio: Any) -> Any:
    return sliding_window_view(audio, 2 * SHIFT, axis=1)[:, SHIFT : (BLOCKS + 1) * SHIFT : SHIFT]


def _on_speech(material: Material, axes: Any) -> Claim:
    far, means, steady = np.stack([material.talker(0, 30)] * 2), [], []
    for delta_r in DELTA_RS:
        hz, measured = _coherence(Chain([SubbandResampling(delta_r=delta_r)]).render(far, RATE_HZ))
        axes.plot(hz, measured, label=f"ΔR = {delta_r}")
        means.append(measured.mean())
        steady.append(_equation_3(hz, delta_r).mean())
    return (
        "On speech, coherence falls as ΔR grows, but less than in (3)",
        f"it falls to {means[-1]:.2f}, and (3) to {steady[-1]:.2f}",
        (np.diff(means) < 0).all() and np.greater(means, steady).all(),
    )


def _alternative_scheme(axes: Any) -> Claim:
    """The second channel is treated one frame later, so both stretch at the same time."""
    chain, far = Chain([SubbandResampling(delta_r=0.0016)]), np.stack([lab.white_noise(30)] * 2)
    proposed = chain.render(far, RATE_HZ)
    later = chain.render(np.pad(far, ((0, 0), (FRAME, 0))), RATE_HZ)[1, FRAME:]
    means = []
    for name, played in (("alternative", np.stack([proposed[0], later])), ("proposed", proposed)):
        hz, measured = _coherence(played)
        axes.plot(hz, measured, label=name)
        means.append(measured.mean())
    found = f"coherence {means[0]:.2f}, against {means[1]:.2f}"
    return "The alternative scheme does not decorrelate", found, means[0] > 0.95 > 0.8 > means[1]


def _coherence(played: Audio) -> tuple[Any, Any]:
    hz, coherence = metrics.coherence(played[0], played[1], RATE_HZ, frame=256)
    return hz[INNER], coherence[INNER]


def _on_noise(plugin: Plugin) -> tuple[Any, Any]:
    return _coherence(Chain([plugin]).render(np.stack([lab.white_noise(30)] * 2), RATE_HZ))


def _closed_form(axes: Any) -> Claim:
    worst = 0.0
    for delta_r in (*DELTA_RS, 0.004):
        hz, measured = _on_noise(SubbandResampling(delta_r=delta_r, frame=FRAME))
        theory = np.sinc(2 * hz / RATE_HZ * FRAME * delta_r) ** 2
        worst = max(worst, np.abs(measured - theory).max())
        axes.plot(hz, measured, label=f"ΔR = {delta_r}")
        axes.plot(hz, theory, "k:")
    said = "Coherence is (sin ωNΔR / ωNΔR)² (checked to 0.05)"
    return said, f"off by at most {worst:.3f} in any bin", worst < 0.05


def _curve(axes: Any) -> Claim:
    hz, measured = _on_noise(SubbandResampling.for_coherence(WANTED, RATE_HZ))
    axes.plot(hz, measured, label="measured")
    axes.plot(hz, sample_curve(WANTED, hz), "k:", label="wanted")
    worst = np.abs(measured - sample_curve(WANTED, hz)).max()
    said = "Coherence can follow any curve (checked to 0.05)"
    return said, f"off by at most {worst:.3f} in any bin", worst < 0.05


def _edges() -> Claim:
    tone = 0.5 * np.sin(2 * np.pi * 440 * np.arange(RATE_HZ) / RATE_HZ)
    played = Chain([SubbandResampling(delta_r=0.004)]).render(np.stack([tone, tone]), RATE_HZ)
    ratio = np.abs(np.diff(played[:, FRAME:-FRAME], 2)).max() / np.abs(np.diff(tone, 2)).max()
    found = f"a 440 Hz tone's largest second difference grows {ratio:.3f} times"
    return "No jump at frame edges", found, ratio < 1.05


def _quality(material: Material, pages: Pages, axes: Any) -> list[Claim]:
    far = lab.panned([material.talker(index, 15) for index in (0, 1)], gains=[0.9, 0.6])
    names, scores, gaps = [], [], []
    for rival in RIVALS:
        played = Chain([rival]).render(far, RATE_HZ)
        hz, wanted = _smooth_coherence(played)
        points = np.column_stack([hz, wanted]).tolist()
        resampled = Chain([SubbandResampling.for_coherence(points, RATE_HZ)]).render(far, RATE_HZ)
        matched = _smooth_coherence(resampled)[1]
        (line,) = axes.plot(hz, wanted, label=rival.name)
        axes.plot(hz, matched, ":", color=line.get_color())
        gaps.append(np.abs(matched - wanted).mean())
        names += [f"`{rival.name}`", "resampling to match"]
        scores += [_scores(far, played), _scores(far, resampled)]
    rows = [
        [name, *(f"{ours:.2f} ({theirs:.2f})" for ours, theirs in zip(*pair, strict=True))]
        for name, *pair in zip(names, scores, TABLE_1, strict=True)
    ]
    pages.table("wung-table", ("method", *COLUMNS), rows)
    snr, _, _, _, pesq, stereo_pesq = np.array(scores).T
    return [
        (
            "It can match each rival's coherence",
            f"off by at most {max(gaps):.3f} on average",
            max(gaps) < 0.05,
        ),
        ("Matched, its wide-band PESQ is about 4.6", span(pesq[1::2], 2), pesq[1::2].min() > 4.5),
        (
            "Matched, it has the better segmental SNR",
            f"against {np.sum(snr[1::2] > snr[::2])} of the {len(RIVALS)} rivals",
            (snr[1::2] > snr[::2]).all(),
        ),
        (
            "Noise at 25 dB leaves a wide-band PESQ of 3.6",
            f"{pesq[0]:.2f}",
            abs(pesq[0] - 3.64) < 0.5,
        ),
        (
            "Phase modulation has the worst stereo PESQ, 2.15",
            f"{stereo_pesq[4]:.2f}; the worst is {stereo_pesq.min():.2f}",
            stereo_pesq.argmin() == 4,
        ),
    ]


def _smooth_coherence(played: Audio) -> tuple[Any, Any]:
    hz, coherence = _coherence(played)
    window = np.hanning(SMOOTHING_BINS)
    return hz, np.convolve(coherence, window, "same") / np.convolve(hz > 0, window, "same")


def _scores(far: Audio, played: Audio) -> list[float]:
    return [
        metrics.segmental_snr_db(far, played, RATE_HZ),
        metrics.log_spectral_distortion_db(far, played, RATE_HZ),
        metrics.pesq(far, played, RATE_HZ, wideband=False),
        metrics.pesq(far.sum(axis=0), played.sum(axis=0), RATE_HZ, wideband=False),
        metrics.pesq(far, played, RATE_HZ),
        metrics.pesq(far.sum(axis=0), played.sum(axis=0), RATE_HZ),
    ]
