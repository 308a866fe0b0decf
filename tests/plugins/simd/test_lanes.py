import platform
import re

import numba
import numpy as np

from aecfx_plugins._simd import lanes
from aecfx_plugins._simd.byte_matrix import BLOCK, block_product, in_blocks
from aecfx_plugins._simd.jit import lean_kernel


@lean_kernel
def evaluate(a, b, complex_result, real_results):
    z, w = lanes.load(a, 0), lanes.load(b, 0)
    size = lanes.power(w)
    lanes.store(complex_result, 0, (z * lanes.conj(w) - 2 + lanes.spread(b, 3)) / size)
    lanes.store(real_results[0], 0, lanes.minimum(lanes.maximum(lanes.real(z), -0.5), size))
    lanes.store(real_results[1], 0, lanes.above(lanes.imag(z), 0.0) * lanes.sqrt(size))
    lanes.store(real_results[2], 0, lanes.decibels(size))
    lanes.store(real_results[3], 0, lanes.exp2(5 * lanes.real(z)))
    return lanes.total(size)


def test_lanes_compute_what_numpy_does():
    a, b, complex_result = lanes.rows(3, 2, lanes.WIDTH)
    real_results = lanes.rows(4, lanes.WIDTH)
    a[:], b[:] = np.random.default_rng(0).standard_normal((2, 2, lanes.WIDTH))
    total = evaluate(a, b, complex_result, real_results)
    z, w, result = (row[0] + 1j * row[1] for row in (a, b, complex_result))
    size = abs(w) ** 2
    np.testing.assert_allclose(result, (z * w.conj() - 2 + w[3]) / size, rtol=1e-5)
    np.testing.assert_allclose(real_results[0], z.real.clip(-0.5, size), rtol=1e-5)
    np.testing.assert_allclose(real_results[1], (z.imag > 0) * abs(w), rtol=1e-5)
    np.testing.assert_allclose(real_results[2], 10 * np.log10(size), atol=0.15)
    np.testing.assert_allclose(real_results[3], np.exp2(5 * z.real), rtol=1e-3)
    np.testing.assert_allclose(total, size.sum(), rtol=1e-5)


@lean_kernel
def multiply(blocks, vector, result):
    k = 0
    for block in range(len(blocks)):
        for summed in block_product(blocks[block], vector):
            lanes.store(result, k, summed)
            k += lanes.WIDTH


def test_a_matrix_of_bytes_multiplies_as_in_numpy():
    random, result = np.random.default_rng(0), lanes.rows(2 * BLOCK)
    matrix = random.integers(-127, 128, (BLOCK + 5, 70), np.int8)
    vector = random.integers(-16384, 16385, 70, np.int16)
    multiply(in_blocks(matrix), vector, result)
    np.testing.assert_allclose(result[: len(matrix)], matrix.astype(int) @ vector, rtol=1e-6)
    assert not result[len(matrix) :].any()


def test_the_byte_matrix_compiles_to_the_processors_own_instruction():
    fresh = numba.njit(multiply.py_func)  # code from the cache cannot be inspected
    fresh(in_blocks(np.ones((BLOCK, 8), np.int8)), np.ones(8, np.int16), lanes.rows(BLOCK))
    (code,) = fresh.inspect_asm().values()
    is_arm = platform.machine() in ("aarch64", "arm64")
    assert re.search("smlal" if is_arm else "pmaddwd|vpdpwssd", code)
