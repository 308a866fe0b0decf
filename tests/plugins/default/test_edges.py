"""The three default stages at their parameters' edges, and with every index checked."""

import os
import subprocess
import sys
from itertools import product

import numpy as np
import pytest

import aecfx
from aecfx.engine.warm_up import warm_up_stream
from aecfx_plugins import Align, Kalman, Suppressor

EDGES = [
    [Align(max_delay_ms=100, correct_drift=False), Align(max_delay_ms=5000)],
    [Kalman(tail_ms=20), Kalman(tail_ms=2000)],
    [Suppressor(strength=0, noise_reduction_db=60), Suppressor(strength=2)],
]
CHAINS = [aecfx.Chain(capture=plugins) for plugins in product(*EDGES)]
LAYOUTS = [(8000, 1, 1), (11_025, 3, 2), (22_050, 8, 1), (96_000, 2, 1)]
PAST_THE_BYTES = """
import numba, numpy as np
from aecfx_plugins._simd.byte_matrix import block_product, in_blocks
product = numba.njit(lambda block, vector: len(block_product(block, vector)))
product(in_blocks(np.ones((64, 8), np.int8))[0], np.ones(6, np.int16))
"""


def exercise(chain, rate_hz, speakers, mics):
    """A delay that jumps, and then full scale, silence and a constant."""
    stream = chain.stream(rate_hz, speakers=speakers, mics=mics)
    warm_up_stream(stream)
    far = np.random.default_rng(0).choice(np.float32([-1, 1]), (speakers, rate_hz // 2))
    far[:, rate_hz // 8 : rate_hz // 4] = 0
    far[:, -rate_hz // 8 :] = 1
    assert np.abs(stream.cancel(np.roll(far[[0] * mics], 7, axis=1), far)).max() < 20
    assert stream.stats.faults == ()


@pytest.mark.parametrize("number", range(len(CHAINS)))
def test_every_corner_runs(number):
    exercise(CHAINS[number], *LAYOUTS[(number + number // 4) % len(LAYOUTS)])


def test_the_byte_matrix_is_checked_too(tmp_path):
    env = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    line = [sys.executable, "-c", PAST_THE_BYTES]
    assert "IndexError" in subprocess.run(line, env=env, capture_output=True, text=True).stderr


if __name__ == "__main__":  # tests/test_package.py runs this with every index checked
    for index, one in enumerate(CHAINS):
        exercise(one, *LAYOUTS[index % len(LAYOUTS)])
