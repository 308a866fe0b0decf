"""What a voice agent's server pays: the first start, and each call.

python -m benchmarks.agents first-start [OTHER_CHECKOUT]
python -m benchmarks.agents calls SYSTEM...
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter, process_time

import numpy as np

from aecfx import lab
from benchmarks.peers.systems import system

FIRST_CALL = """import numpy, aecfx
stream, audio = aecfx.load("default").stream(16_000), numpy.ones((2, 1600), "f4")
stream.cancel(audio[0], stream.play(audio))"""
CALLS, SECONDS, RATE_HZ, HOP = 50, 10, 16_000, 160


def first_start_s(checkout: Path) -> float:
    """From an empty cache to the first clean block, by the clock."""
    with tempfile.TemporaryDirectory() as cache:
        places = {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": f"{checkout}:{checkout / 'plugins'}"}
        began_s, command = perf_counter(), [sys.executable, "-P", "-c", FIRST_CALL]
        subprocess.run(command, env=os.environ | places, check=True, capture_output=True)
        return perf_counter() - began_s


def resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


def calls(name: str) -> None:
    """The calls take turns every 20 ms, so that each finds the processor's cache cold."""
    far = lab.speech(0, SECONDS)[None]
    scene = lab.Scene(
        far, lab.synthetic_room(1), delay_ms=100, near=lab.speech(2, 3), near_start_s=6
    )
    mic, under_test = scene.record().mic[0], system(name)
    under_test.open(RATE_HZ, 1)(mic[:HOP], far[:, :HOP])  # loads its code
    steps, opening_s, before_mb = [], [], resident_mb()
    for _ in range(CALLS):
        began_s = perf_counter()
        steps.append(under_test.open(RATE_HZ, 1))
        opening_s.append(perf_counter() - began_s)
    began_s = process_time()
    for start in range(0, len(mic), 2 * HOP):
        for step in steps:
            for at in (start, start + HOP):
                step(mic[at : at + HOP], far[:, at : at + HOP])
    carried, each_mb = (
        CALLS * SECONDS / (process_time() - began_s),
        (resident_mb() - before_mb) / CALLS,
    )
    print(f"{name}: {carried:.0f} calls a core, {each_mb:.1f} MB each, ", end="")
    print(f"opened in {1000 * np.median(opening_s):.1f} ms, at worst {1000 * max(opening_s):.1f}")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["first-start", *others]:
            for checkout in (Path(__file__).parents[1], *map(Path, others)):
                print(f"{checkout.name}: {first_start_s(checkout.absolute()):.1f} s")
        case ["calls", one]:
            calls(one)
        case ["calls", *names]:  # a process each, so that none uses memory that another has freed
            for name in names:
                subprocess.run(
                    [sys.executable, "-m", "benchmarks.agents", "calls", name], check=True
                )
        case _:
            sys.exit(__doc__)
