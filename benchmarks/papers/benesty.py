"""Benesty, Morgan, Hall and Sondhi, sections 3.3 and 4."""

from typing import Any

import numpy as np
from scipy.signal import fftconvolve, lfilter

import aecfx
from aecfx import Audio, Chain, lab
from aecfx.dsp.fir import lowpass
from aecfx.lab import metrics
from aecfx_plugins import Comb, FastRls, HalfWave, MixedBand
from benchmarks.papers.material import RATE_HZ, Material
from benchmarks.papers.report import Claim, Pages, listed

CROSSOVER_HZ, ROOM_TAPS, SECONDS = 900, 4096, 8
TRANSFORMATIONS = aecfx.BandSplit(
    crossover_hz=CROSSOVER_HZ, filters="both", low=[HalfWave(alpha=1)], high=[Comb()]
)
CANCELLER = MixedBand(low_tail_ms=128, high_tail_ms=550 / 16, guard=False)
MINUTES, TALK_S, PAUSE_S = 10, 12, 3


def run(material: Material, pages: Pages) -> None:
    with pages.plot(
        "benesty",
        ("The combs (figure 3)", "Hz", "gain, dB"),
        ("Without (dotted) and with (figures 4d, 5d)", "s", "misalignment, dB"),
        ("Fast RLS, speech with pauses", "minutes", "ERLE, dB"),
    ) as axes:
        claims = [_combs(axes[0]), *_bands(material, axes[1])]
        claims += [_against_plain_rls(), _endurance(material, axes[2]), _cost(material)]
    pages.claims("benesty", claims)


def _combs(axes: Any) -> Claim:
    hz, responses = np.fft.rfftfreq(4096, 1 / RATE_HZ), np.fft.rfft(Comb().responses(RATE_HZ), 4096)
    for name, response in zip(("C1", "C2"), responses, strict=True):
        axes.plot(hz, 20 * np.log10(np.abs(response).clip(3e-3)), label=name, linewidth=1)
    ripple_db = np.abs(20 * np.log10(np.abs(responses.sum(axis=0))))[hz > 1100].max()
    return "The two combs add up to within ±3 dB", f"±{ripple_db:.2f} dB", ripple_db < 3


def _bands(material: Material, axes: Any) -> list[Claim]:
    far = lab.spaced([material.talker(0, SECONDS)], material.room(1)[..., :ROOM_TAPS])
    scene = lab.Scene(far, material.room(0)[:1, :, :ROOM_TAPS])
    low = lowpass(CROSSOVER_HZ, 200, RATE_HZ)[None]
    # (2) counts the low band; (3) the high band, within each channel's own comb.
    high_pass = np.eye(1, low.size, low.size // 2) - low
    high = fftconvolve(high_pass, Comb().responses(RATE_HZ), axes=1)
    cases = (
        ("low band", low, 2048, CANCELLER),
        ("high band", high, 550, CANCELLER),
        ("high band with 2,048 taps", high, 2048, CANCELLER.replace(high_tail_ms=128)),
    )
    claims = []
    for index, (band, weight, taps, canceller) in enumerate(cases):
        ends = []
        for playback, style, label in (([], ":", None), ([TRANSFORMATIONS], "-", band)):
            estimates = _estimates(Chain(playback, [canceller]), scene)
            curve = [_band_misalignment_db(scene, paths, weight) for paths in estimates.values()]
            axes.plot(list(estimates), curve, style, color=f"C{index}", label=label)
            ends.append(curve[-1])
        best_db = _band_misalignment_db(scene, scene.true_paths()[..., :taps], weight)
        said = f"The transformations greatly lower the misalignment: {band} (checked to 3 dB)"
        found = f"without and with: {listed(ends)} dB; the filter's length allows {best_db:.1f} dB"
        claims.append((said, found, ends[1] < ends[0] - 3))
    return claims


def _estimates(chain: Chain, scene: lab.Scene) -> dict[float, Any]:
    found: dict[float, Any] = {}
    lab.simulate(chain, scene, probe=lambda at_s, stream: found.update({at_s: stream.echo_paths()}))
    return found


def _band_misalignment_db(scene: lab.Scene, paths: Audio, taps: Any) -> float:
    return metrics.misalignment_db(
        scene.true_paths(), paths, lambda h: fftconvolve(h[0], taps, axes=1)
    )


def _against_plain_rls(taps: int = 32, forgetting: float = 0.999) -> Claim:
    source, own = (lfilter([1], [1, -0.9], lab.white_noise(2, seed=seed)) for seed in (0, 1))
    room = lab.white_noise(2 * taps / RATE_HZ, seed=2).reshape(1, 2, taps)
    scene = lab.Scene(0.2 * np.stack([source, source + 0.1 * own]), room, noise_db=-30)
    fast = FastRls(tail_ms=taps / 16, forgetting=forgetting, regularisation=0, guard=False)
    trial = lab.simulate(Chain([], [fast]), scene)

    line = np.pad(scene.far, ((0, 0), (taps - 1, 0)))
    inverse, weights, errors = np.eye(2 * taps), np.zeros(2 * taps), []
    for at, heard in enumerate(trial.recording.mic[0]):
        x = line[:, at : at + taps].ravel()
        gain = inverse @ x
        phi = forgetting + x @ gain
        errors.append(heard - weights @ x)
        weights += gain * errors[-1] / phi
        inverse = (inverse - np.outer(gain, gain) / phi) / forgetting
    plain = np.array(errors[RATE_HZ:])  # by then both have forgotten how they started
    apart_db = metrics.level_change_db(plain, plain - trial.clean[0, RATE_HZ:])
    return "Fast RLS is RLS", f"their outputs differ by {apart_db:.0f} dB", apart_db < -60


def _endurance(material: Material, axes: Any) -> Claim:
    """Every other pause is digital silence; the rest hold the far room's noise."""
    starts_s = np.arange(0, 60 * MINUTES, TALK_S + PAUSE_S)
    pauses = [lab.at_level(lab.white_noise(PAUSE_S), dbfs) for dbfs in (-np.inf, -70)]
    talks = [material.talker(index, TALK_S) for index in range(4)]
    turns = [np.append(talks[turn % 4], pauses[turn % 2]) for turn in range(len(starts_s))]
    scene = lab.Scene(lab.panned(turns), lab.synthetic_room(taps=1024))
    trial = lab.simulate(Chain([HalfWave()], [FastRls(tail_ms=64, guard=False)]), scene)
    erles = [trial.erle_db(at, at + TALK_S) for at in starts_s[1:]]
    axes.plot(starts_s[1:] / 60, erles, ".-", label="each turn; the noise is 45 dB down")
    axes.set_ylim(0, 50)
    found = f"ERLE {min(erles):.1f} to {max(erles):.1f} dB in every turn after the first"
    return f"It stays stable (checked for {MINUTES} minutes)", found, min(erles) > 30


def _cost(material: Material) -> Claim:
    far = lab.spaced([material.talker(0, 3)], material.room(1))
    scene = lab.Scene(far, material.room(0)[:1])
    both = FastRls(tail_ms=64), MixedBand(low_tail_ms=64, high_tail_ms=64)
    speeds = [[lab.simulate(Chain([], [each]), scene).x_realtime for each in both] for _ in "123"]
    full, mixed = np.max(speeds, axis=0)
    said = "The mixed structure costs about a sixth of full-band fast RLS"
    return said, f"1/{mixed / full:.1f} of the processor time, at 1,024 taps", mixed / full > 5
