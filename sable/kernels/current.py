"""The current-injection kernel."""

from numba import cuda

from sable.arrays import Array
from sable.kernels.bundles import State, Topology
from sable.kernels.ranges import every, unsigned
from sable.kernels.threads import my_items, my_scenarios, row_of
from sable.physics import current
from sable.status import RUNNING


@cuda.jit
def inject_current(topology: Topology, admittance: Array, status: Array, state: State) -> None:
    """Write `state.current` = Y·V, with a thread for each bus of each running scenario.

    `admittance` is (1|B, nnz, 2): the conductance and susceptance of each entry of Ybus.
    """
    indptr, column = topology.indptr, topology.column
    for s in my_scenarios(status.shape[0]):
        if status[s] != RUNNING:
            continue
        y, vm, phasor = admittance[row_of(admittance, s)], state.vm[s], state.phasor[s]
        for i in my_items(vm.shape[0]):
            real = imag = 0.0
            for k in every(indptr[i], indptr[i + 1], 1):
                j = unsigned(column[k])
                term = current(y[k, 0], y[k, 1], vm[j] * phasor[j, 0], vm[j] * phasor[j, 1])
                real += term[0]
                imag += term[1]
            state.current[s, i, 0] = real
            state.current[s, i, 1] = imag
