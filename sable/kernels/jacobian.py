"""The kernels that update the base Jacobian, index operators out of it, and multiply by them.

The first two are the paper's Algorithms 1 and 2.
"""

import numpy as np
from numba import cuda
from numba.extending import register_jitable

from sable.arrays import Array
from sable.kernels.bundles import Activity, PositionMap, State, Topology
from sable.kernels.threads import every, my_items, my_scenarios, row_of, unsigned
from sable.physics import coupling_block, current, own_block, power, zip_slope
from sable.sparse.operators import P_ANGLE, P_MAGNITUDE, Q_ANGLE, Q_MAGNITUDE, Csr
from sable.status import RUNNING

# The product of two such entries is still finite in FP32.
LARGEST_ENTRY = 1e18


@cuda.jit
def update_jacobian(
    topology: Topology, admittance: Array, zip_load: Array, status: Array, state: State, base: Array
) -> None:
    """Refresh the four voltage blocks of `base` (B, n_entries) for each running scenario.

    A thread takes one entry of Ybus and writes its value in each block, so a warp makes four
    contiguous writes. The formulas are linear in V_j. Given the unit phasor in its place they
    yield ∂/∂Vm, and ∂/∂θ over Vm, so nothing is divided by a magnitude that may be zero.
    """
    nnz = unsigned(topology.row.shape[0])
    for s in my_scenarios(status.shape[0]):
        if status[s] != RUNNING:
            continue
        y, parts = admittance[row_of(admittance, s)], zip_load[row_of(zip_load, s)]
        vm, phasor, injected, values = state.vm[s], state.phasor[s], state.current[s], base[s]
        for k in my_items(nnz):
            i, j = unsigned(topology.row[k]), unsigned(topology.column[k])
            cos, sin = phasor[i, 0], phasor[i, 1]
            real, imag = current(y[k, 0], y[k, 1], phasor[j, 0], phasor[j, 1])
            p, q = power(vm[i] * cos, vm[i] * sin, real, imag)
            p_angle, p_magnitude, q_angle, q_magnitude = coupling_block(p, q)
            if i == j:
                p, q = power(cos, sin, injected[i, 0], injected[i, 1])
                own = own_block(p, q)
                p_angle += own[0]
                p_magnitude += own[1] + zip_slope(parts[i, 0, 0], parts[i, 1, 0] * vm[i], 1.0)
                q_angle += own[2]
                q_magnitude += own[3] + zip_slope(parts[i, 0, 1], parts[i, 1, 1] * vm[i], 1.0)
            values[P_ANGLE * nnz + k] = p_angle * vm[j]
            values[P_MAGNITUDE * nnz + k] = p_magnitude
            values[Q_ANGLE * nnz + k] = q_angle * vm[j]
            values[Q_MAGNITUDE * nnz + k] = q_magnitude


@cuda.jit
def index_blocks(
    base: Array, positions: PositionMap, activity: Activity, masked: bool, values: Array
) -> None:
    """Scatter `base` (B, n_entries) into an operator's `values` (B, nnz), FP32 or FP64.

    The identity takes the place of a stopped scenario's block and, if `masked`, of the rows and
    columns that are not free. An entry that is huge or not finite is replaced too, and breaks its
    scenario. So the matrix that all scenarios share is always finite. A status below RUNNING
    leaves the scenario's values as they are.
    """
    position = positions.position
    for s in my_scenarios(activity.status.shape[0]):
        if activity.status[s] < RUNNING:
            continue
        running = activity.status[s] == RUNNING
        free, source, target = activity.free[row_of(activity.free, s)], base[s], values[s]
        for t in my_items(position.shape[0]):
            p = position[t]
            if p < 0:
                continue
            if running and (
                not masked or (free[positions.equation[t]] and free[positions.unknown[t]])
            ):
                value = source[t]
                if abs(value) <= LARGEST_ENTRY:
                    target[p] = value
                    continue
                activity.broken[s] = True
            target[p] = 1.0 if positions.equation[t] == positions.unknown[t] else 0.0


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
