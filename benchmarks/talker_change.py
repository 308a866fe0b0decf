"""Draw docs/talker-change.png: a far-end talker change with and without decorrelation.

python benchmarks/talker_change.py [PRESET]
"""

import sys
from pathlib import Path

import numpy as np

import aecfx
from aecfx import lab
from aecfx.lab.recipe import Recipe
from aecfx.lab.report import plots
from aecfx.lab.scene import Event
from aecfx.lab.scores import STRETCH_S

PICTURE = Path(__file__).parents[1] / "docs" / "talker-change.png"
SECONDS, CHANGE_S, ROOMS = 20, 10, 5


def main(preset: str = "linear") -> None:
    whole = aecfx.load(preset)
    if not whole.playback:
        sys.exit(f"The preset {preset} has no playback side. Name one with a decorrelator.")
    chains = {"with decorrelation": whole, "without": aecfx.Chain(capture=whole.capture)}
    scenes = [
        Recipe(SECONDS, talker_change_s=CHANGE_S, seed=seed, conditions={"delay_ms": 40}).scene()
        for seed in range(ROOMS)
    ]
    curves, labels = [], []
    for (name, chain), colour in zip(chains.items(), plots.COLOURS, strict=False):
        trials = [lab.simulate(chain, scene) for scene in scenes]
        times_s, erle_db = np.mean([trial.erle_curve(1.0) for trial in trials], axis=0)
        after_db = np.mean([trial.erle_db(CHANGE_S, CHANGE_S + STRETCH_S) for trial in trials])
        curves.append(plots.Curve(times_s, erle_db, colour))
        labels.append(f"{name}: {after_db:.0f} dB in the {STRETCH_S:g} s after the change")
    print(*labels, sep="\n")

    axes = plots.new_axes(3.0, "echo removed (dB)", width_in=8)
    plots.draw_curves(axes, curves)
    axes.legend(labels, loc="lower right", fontsize=9, edgecolor="none", framealpha=1)
    axes.set_ylim(bottom=0)
    plots.draw_time(axes, SECONDS, [Event(CHANGE_S, "another far-end talker takes over")])
    axes.figure.savefig(PICTURE, dpi=130)


if __name__ == "__main__":
    main(*sys.argv[1:2])
