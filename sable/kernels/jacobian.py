"""The in-place Jacobian value update: the paper's Algorithm 1."""

from numba import cuda

from sable.arrays import Array
from sable.kernels.bundles import State, Topology
from sable.kernels.ranges import unsigned
from sable.kernels.threads import my_items, my_scenarios, row_of
from sable.physics import coupling_block, current, own_block, power, zip_slope
from sable.sparse.operators import P_ANGLE, P_MAGNITUDE, Q_ANGLE, Q_MAGNITUDE
from sable.status import RUNNING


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
