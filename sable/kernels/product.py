"""Sparse matrix-vector products with an operator's blocks."""

import numpy as np
from numba import cuda
from numba.extending import register_jitable

from sable.arrays import Array
from sable.kernels.bundles import Topology
from sable.kernels.ranges import every, unsigned
from sable.kernels.threads import my_items, my_scenarios
from sable.sparse.operators import P_ANGLE, P_MAGNITUDE, Q_ANGLE, Q_MAGNITUDE, Csr


@cuda.jit
def multiply_blocks(pattern: Csr, values: Array, vectors: Array, products: Array) -> None:
    """Write `products` (B, k, n_rows): each block of `values` (B, nnz) times its k `vectors`."""
    for s in my_scenarios(products.shape[0]):
        for k in range(products.shape[1]):
            block, vector = values[s], vectors[s, k]
            for r in my_items(products.shape[2]):
                products[s, k, r] = row_product(pattern, block, r, vector)


@register_jitable
def row_product(pattern: Csr, block: Array, row: int, vector: Array) -> float:
    """One row of a block times a vector, in FP64 whatever their precision."""
    total = 0.0
    for p in every(pattern.indptr[row], pattern.indptr[row + 1], 1):
        total += np.float64(block[p]) * vector[unsigned(pattern.indices[p])]
    return total


@register_jitable
def base_row_product(
    topology: Topology, base: Array, coordinate: int, free: Array, slot: Array, vector: Array
) -> float:
    """One row of a scenario's base Jacobian times a vector of its free coordinates, in FP64.

    `slot` gives each coordinate's place in `vector`.
    """
    nnz, i = topology.row.shape[0], coordinate >> 1
    by_angle, by_magnitude = (Q_ANGLE, Q_MAGNITUDE) if coordinate & 1 else (P_ANGLE, P_MAGNITUDE)
    total = 0.0
    for k in every(topology.indptr[i], topology.indptr[i + 1], 1):
        angle = 2 * unsigned(topology.column[k])
        if free[angle]:
            total += base[unsigned(by_angle * nnz + k)] * vector[unsigned(slot[angle])]
        if free[angle + 1]:
            total += base[unsigned(by_magnitude * nnz + k)] * vector[unsigned(slot[angle + 1])]
    return total
