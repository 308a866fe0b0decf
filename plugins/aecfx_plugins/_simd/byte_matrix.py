"""A matrix of bytes times a vector of 16-bit numbers, at a third of the cost of floats.

Products are added in pairs, for which processors have one instruction (pmaddwd on x86).
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from aecfx_plugins._simd.lanes import aligned_zeros
from aecfx_plugins._simd.lanes_llvm import VECTOR, WIDTH, LanesType

SETS = 4  # of lanes summed side by side: no addition waits, and the sums fit AVX2's registers
BLOCK = SETS * WIDTH
_SUMS = ir.VectorType(ir.IntType(32), WIDTH)
_PRODUCTS = ir.VectorType(ir.IntType(32), 2 * WIDTH)


def in_blocks(matrix: NDArray[np.int8]) -> NDArray[np.int8]:
    """Arrange (outputs, an even number of inputs) as `block_product` reads it: a row a block."""
    padded = np.pad(matrix, ((0, -len(matrix) % BLOCK), (0, 0)))
    pairs = padded.reshape(-1, BLOCK, matrix.shape[1] // 2, 2).swapaxes(1, 2)
    blocks = aligned_zeros((len(pairs), pairs[0].size), np.int8)
    blocks[:] = pairs.reshape(blocks.shape)
    return blocks


def _block_product(typing: Any, block: Any, vector: Any) -> Any:
    """The BLOCK outputs of one row of `in_blocks`, as a tuple of lanes. They must fit 32 bits."""
    if (block, vector) != (types.int8[::1], types.int16[::1]):
        return None
    return types.UniTuple(LanesType(1), SETS)(block, vector), _emit


block_product: Any = intrinsic(_block_product)


def _emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    block, vector = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args, values, strict=True)
    )
    index = context.get_value_type(types.intp)

    def read(array: Any, first: Any, count: int) -> Any:
        kind = ir.VectorType(array.data.type.pointee, count)
        return builder.load(
            builder.bitcast(builder.gep(array.data, [first]), kind.as_pointer()), align=1
        )

    def pick(lanes: Any, places: Any) -> Any:
        order = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), list(places))
        return builder.shuffle_vector(lanes, lanes, order)

    sums = [cgutils.alloca_once_value(builder, _SUMS(None)) for _ in range(SETS)]
    with cgutils.for_range(builder, builder.udiv(block.nitems, index(2 * BLOCK))) as loop:
        pair = read(vector, builder.mul(loop.index, index(2)), 2)
        pairs = builder.sext(pick(pair, [0, 1] * WIDTH), _PRODUCTS)
        for place, summed in enumerate(sums):
            first = builder.add(builder.mul(loop.index, index(2 * BLOCK)), index(2 * WIDTH * place))
            products = builder.mul(builder.sext(read(block, first, 2 * WIDTH), _PRODUCTS), pairs)
            even, odd = (pick(products, range(start, 2 * WIDTH, 2)) for start in range(2))
            builder.store(builder.add(builder.load(summed), builder.add(even, odd)), summed)
    results = [
        cgutils.pack_array(builder, [builder.sitofp(builder.load(at), VECTOR)]) for at in sums
    ]
    return context.make_tuple(builder, signature.return_type, results)
