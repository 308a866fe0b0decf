"""Processor time of the classical cancellers, beside padasip's NLMS in the same run."""

import sys
import time
from importlib.util import find_spec

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aecfx import Chain, lab
from aecfx_plugins import BlockNlms, FastRls, MixedBand, Nlms, Projection
from benchmarks.papers.material import RATE_HZ, Material
from benchmarks.papers.report import Pages

TAPS, TAIL_MS, SECONDS, ROUNDS = 1024, 64, 4, 5
PADASIP_FRAMES = 4000
CANCELLERS = {
    "`nlms`": Nlms(tail_ms=TAIL_MS),
    "`projection`, order 4": Projection(tail_ms=TAIL_MS, order=4),
    "`projection`, order 8": Projection(tail_ms=TAIL_MS, order=8),
    "`block-nlms`": BlockNlms(tail_ms=TAIL_MS),
    "`fast-rls`": FastRls(tail_ms=TAIL_MS),
    "`mixed-band`": MixedBand(low_tail_ms=TAIL_MS, high_tail_ms=TAIL_MS),
}


def run(material: Material, pages: Pages) -> None:
    if not find_spec("padasip"):
        print("The speed table is left as it is: it needs `pip install padasip`.", file=sys.stderr)
        return
    far = lab.spaced([material.talker(0, SECONDS)], material.room(1))
    scene = lab.Scene(far, material.room(0)[:1])
    chains = [Chain([], [canceller]) for canceller in CANCELLERS.values()]
    rounds = [
        [_padasip_x_realtime(scene), *(lab.simulate(chain, scene).x_realtime for chain in chains)]
        for _ in range(ROUNDS)
    ]
    best = np.max(rounds, axis=0)
    rows = [
        (name, f"{speed:.1f}", f"{speed / best[0]:.1f}")
        for name, speed in zip(("padasip's NLMS", *CANCELLERS), best, strict=True)
    ]
    pages.table("speed", ("canceller", "times real time", "times padasip"), rows)


def _padasip_x_realtime(scene: lab.Scene) -> float:
    """Only its updates are timed: `run` would also keep a copy of every past filter."""
    import padasip

    windows = sliding_window_view(scene.far.astype(np.float64), TAPS, axis=1)[:, :PADASIP_FRAMES]
    inputs, mic = np.hstack(list(windows)), scene.record().mic[0, TAPS - 1 :][:PADASIP_FRAMES]
    nlms = padasip.filters.FilterNLMS(2 * TAPS, mu=0.5, w="zeros")
    began_s = time.process_time()
    for heard, x in zip(mic, inputs, strict=True):
        nlms.adapt(heard, x)
    return PADASIP_FRAMES / RATE_HZ / (time.process_time() - began_s)
