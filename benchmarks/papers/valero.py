"""Valero and Habets, section 5."""

from math import pi
from typing import Any

import numpy as np
from scipy.special import j0

from aecfx import Chain, lab
from aecfx.lab import metrics
from aecfx_plugins import BlockNlms, PhaseModulation
from benchmarks.papers.material import RATE_HZ, Material
from benchmarks.papers.report import Claim, Pages, listed

ALPHAS = {"π/4": pi / 4, "0.8·π/2": 0.8 * pi / 2, "π/2": pi / 2}
MIDDLE = "0.8·π/2"
CANCELLER = BlockNlms(tail_ms=64, step=0.0625, block=128, guard=False)
# 1.15 m and 1.28 m from the microphone, and 1.25 m apart.
SPEAKERS_M, MIC_M = [(1.911, 2.488, 1.2), (3.156, 2.599, 1.2)], (2.5, 1.5, 1.2)
NOISE_S, SPEECH_S = 3, 10


def run(material: Material, pages: Pages) -> None:
    room = lab.image_room(SPEAKERS_M, [MIC_M], size_m=(5, 4, 3), t60_s=0.25, taps=1024)
    noise, speech = (
        lab.Scene(np.stack([source, source]), room, noise_db=-30)
        for source in (lab.white_noise(NOISE_S), material.talker(0, SPEECH_S))
    )
    with pages.plot(
        "valero",
        ("Coherence (figures 2 and 4)", "α, radians", "mean coherence"),
        ("Noise (figures 5a and 5c)", "s", "misalignment, dB"),
        ("Speech (figure 5b)", "s", "misalignment, dB"),
    ) as axes:
        claims = [
            _coherence(axes[0]),
            _depths("noise", noise, axes[1]),
            _depths("speech", speech, axes[2]),
            _rates(noise, axes[1]),
        ]
    pages.claims("valero", claims)


def _coherence(axes: Any) -> Claim:
    far = np.stack([lab.white_noise(16)] * 2)
    alphas, fine, worst = np.linspace(0, pi / 2, 11), np.linspace(0, pi / 2), 0.0
    for label, phi in (("π", pi), ("π/2", pi / 2)):
        played = (Chain([PhaseModulation(alpha=a, phi=phi)]).render(far, RATE_HZ) for a in alphas)
        measured = np.array([metrics.coherence(x[0], x[1], RATE_HZ)[1].mean() for x in played])
        worst = max(worst, np.abs(measured - j0(2 * alphas * np.sin(phi / 2)) ** 2).max())
        (line,) = axes.plot(fine, j0(2 * fine * np.sin(phi / 2)) ** 2, label=f"theory, φ = {label}")
        axes.plot(alphas, measured, "o", color=line.get_color())
    said = "Coherence is J0(2α·sin(φ/2))² (checked to 0.03)"
    return said, f"off by at most {worst:.3f} over 22 settings", worst < 0.03


def _converge(scene: lab.Scene, alpha: float, rate_hz: float) -> lab.Trial:
    return lab.simulate(Chain([PhaseModulation(alpha=alpha, rate_hz=rate_hz)], [CANCELLER]), scene)


def _depths(signal: str, scene: lab.Scene, axes: Any) -> Claim:
    means = {}
    for label, alpha in ALPHAS.items():
        trial = _converge(scene, alpha, 13)
        axes.plot(trial.times_s, trial.misalignment_db, label=f"α = {label}")
        means[label] = trial.misalignment_db.mean()
    return (
        f"Of α = {', '.join(ALPHAS)}, the middle converges fastest on {signal}",
        f"mean misalignment over {scene.seconds:g} s: {listed(means.values())} dB",
        min(means.values()) == means[MIDDLE],
    )


def _rates(scene: lab.Scene, axes: Any) -> Claim:
    fast, slow = (_converge(scene, ALPHAS[MIDDLE], rate_hz) for rate_hz in (13, 0.75))
    axes.plot(slow.times_s, slow.misalignment_db, "k--", label=f"α = {MIDDLE} at 0.75 Hz")
    means = fast.misalignment_db.mean(), slow.misalignment_db.mean()
    erles = fast.erle_db(1), slow.erle_db(1)
    found = f"mean misalignment {listed(means)} dB; ERLE after 1 s {listed(erles)} dB"
    return "13 Hz beats 0.75 Hz", found, means[0] < means[1] and erles[0] > erles[1]
