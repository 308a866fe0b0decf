"""Valero and Habets, section 5."""

from math import pi
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import j0

from aecfx import Audio, Chain, lab
from aecfx.lab import metrics
from aecfx_plugins import BlockNlms, PhaseModulation
from benchmarks.papers.material import RATE_HZ, Material
from benchmarks.papers.report import Claim, Figures, Pages

ALPHAS = {"π/4": pi / 4, "0.8·π/2": 0.8 * pi / 2, "π/2": pi / 2}
MIDDLE = "0.8·π/2"
PHIS = {"π": pi, "π/2": pi / 2, "−π/2": -pi / 2}
CANCELLER = BlockNlms(tail_ms=64, step=0.0625, block=128, guard=False)
# 1.15 m and 1.28 m from the microphone, and 1.25 m apart.
SPEAKERS_M, MIC_M = [(1.911, 2.488, 1.2), (3.156, 2.599, 1.2)], (2.5, 1.5, 1.2)
NOISE_S, SPEECH_S, COHERENCE_S = 3, 10, 16
FRAME, SLOW_HZ = 256, 0.75


def run(material: Material, pages: Pages) -> None:
    room = lab.image_room(SPEAKERS_M, [MIC_M], size_m=(5, 4, 3), t60_s=0.25, taps=1024)
    noise, speech = (
        lab.Scene(np.stack([source, source]), room, noise_db=-30)
        for source in (lab.white_noise(NOISE_S), material.talker(0, SPEECH_S))
    )
    by_depth: Figures = {}
    with pages.plot(
        "valero",
        ("Coherence (figures 2 and 4)", "α, radians", "mean coherence"),
        ("Coherence over a period (figure 3)", "θ, radians", "|Re ρ|"),
        ("Noise (figures 5a and 5c)", "s", "misalignment, dB"),
        ("Speech (figure 5b)", "s", "misalignment, dB"),
        ("Noise (figures 5a and 5c)", "s", "ERLE, dB"),
        ("Speech (figure 5b)", "s", "ERLE, dB"),
    ) as axes:
        claims = [
            _coherence("noise", lab.white_noise(COHERENCE_S), axes[0], "o"),
            _coherence("speech", material.talker(0, COHERENCE_S), axes[0], "x"),
            *_over_a_period(by_depth, axes[1]),
            *_depths("noise", noise, by_depth, axes[2], axes[4]),
            *_depths("speech", speech, by_depth, axes[3], axes[5]),
            *_rates(noise, axes[2], axes[4]),
        ]
    pages.claims("valero", claims)
    pages.figures("valero-depths", "α", ALPHAS, by_depth)


def _coherence(signal: str, source: Audio, axes: Any, marker: str) -> Claim:
    far, alphas, worst = np.stack([source] * 2), np.linspace(0, pi / 2, 11), 0.0
    for index, (label, phi) in enumerate(PHIS.items()):
        played = (Chain([PhaseModulation(alpha=a, phi=phi)]).render(far, RATE_HZ) for a in alphas)
        measured = [metrics.coherence(x[0], x[1], RATE_HZ, frame=FRAME)[1].mean() for x in played]
        theory = j0(2 * alphas * np.sin(phi / 2)) ** 2
        worst = max(worst, np.abs(measured - theory).max())
        axes.plot(alphas, measured, marker, color=f"C{index}", label=f"{signal}, φ = {label}")
        axes.plot(alphas, theory, "k:")
    said = f"On {signal}, coherence is (12) for φ = {', '.join(PHIS)} (checked to 0.05)"
    return said, f"off by at most {worst:.3f}", worst < 0.05


def _over_a_period(by_depth: Figures, axes: Any) -> list[Claim]:
    far = np.stack([lab.white_noise(3 / SLOW_HZ)] * 2)
    at_zeros, opposed = [], []
    for label, alpha in ALPHAS.items():
        played = Chain([PhaseModulation(alpha=alpha, rate_hz=SLOW_HZ)]).render(far, RATE_HZ)
        # Summed over all bins, the cross-spectrum's real part is the channels' mean product.
        (left, right), times_s = played, np.arange(far.shape[1]) / RATE_HZ
        cross, power = (uniform_filter1d(x, FRAME // 2) for x in (left * right, left * left))
        period = (times_s >= 1 / SLOW_HZ) & (times_s < 2 / SLOW_HZ)
        theta, real = 2 * pi * (SLOW_HZ * times_s[period] - 1), (cross / power)[period]
        axes.plot(theta, np.abs(real), label=f"α = {label}", linewidth=1)
        axes.plot(theta, np.abs(np.cos(2 * alpha * np.sin(theta))), "k:")
        zeros = np.abs(alpha * np.sin(theta) - pi / 4) < 0.02  # (13), with φ = π
        at_zeros.append(np.abs(real[zeros].mean()))
        opposed.append(100 * np.mean(real < -0.8))
    by_depth["time with Re ρ under −0.8, %"] = opposed
    return [
        (
            "Coherence vanishes where (13) holds",
            f"at most {max(at_zeros):.2f} there",
            max(at_zeros) < 0.1,
        ),
        (
            "At α = π/2 the channels are long in opposite phase",
            f"for {opposed[-1]:.0f}% of the time",
            opposed[-1] == max(opposed) > 25,
        ),
    ]


def _converge(scene: lab.Scene, alpha: float, rate_hz: float) -> lab.Trial:
    return lab.simulate(Chain([PhaseModulation(alpha=alpha, rate_hz=rate_hz)], [CANCELLER]), scene)


def _depths(
    signal: str, scene: lab.Scene, by_depth: Figures, axes: Any, erle_axes: Any
) -> list[Claim]:
    means, erles = {}, {}
    for label, alpha in ALPHAS.items():
        trial = _converge(scene, alpha, 13)
        axes.plot(trial.times_s, trial.misalignment_db, label=f"α = {label}")
        erle_axes.plot(*trial.erle_curve(), label=f"α = {label}")
        means[label], erles[label] = trial.misalignment_db.mean(), trial.erle_db(scene.seconds / 3)
    by_depth[f"mean misalignment on {signal}, dB"] = list(means.values())
    by_depth[f"ERLE on {signal} after the first third, dB"] = list(erles.values())
    winners = {
        f"The middle α converges fastest on {signal}": min(means, key=means.__getitem__),
        f"Its ERLE is the highest on {signal}": max(erles, key=erles.__getitem__),
    }
    return [(said, f"the best is {best}", best == MIDDLE) for said, best in winners.items()]


def _rates(scene: lab.Scene, axes: Any, erle_axes: Any) -> list[Claim]:
    fast, slow = (_converge(scene, ALPHAS[MIDDLE], rate_hz) for rate_hz in (13, SLOW_HZ))
    axes.plot(slow.times_s, slow.misalignment_db, "k--", label=f"α = {MIDDLE} at 0.75 Hz")
    erle_axes.plot(*slow.erle_curve(0.1), "k--", label=f"α = {MIDDLE} at 0.75 Hz")
    gains_db = {
        "mean misalignment": slow.misalignment_db.mean() - fast.misalignment_db.mean(),
        "ERLE after 1 s": fast.erle_db(1) - slow.erle_db(1),
    }
    return [
        (f"13 Hz beats 0.75 Hz in {figure}", f"by {gain_db:.1f} dB", gain_db > 0)
        for figure, gain_db in gains_db.items()
    ]
