"""The paper's check of numerical fidelity, on case1354pegase."""

import numpy as np
import pytest
import scipy.sparse as sp

import sable
from sable.arrays import to_host
from sable.backends.cuda import CudaBackend
from sable.backends.cuda.jacobian import BaseJacobian
from sable.backends.seam import Conditions, Grid, Point

pandapower = pytest.importorskip("pandapower")


@pytest.fixture(scope="module")
def solved():
    import pandapower.networks

    net = pandapower.networks.case1354pegase()
    pandapower.runpp(net, numba=False)
    return net


def test_the_jacobian_agrees_within_the_papers_bound(solved):
    from pandapower.pf.create_jacobian import _create_J_without_numba

    inner = solved._ppc["internal"]
    pq, pvpq = np.sort(inner["pq"]), np.sort(np.append(inner["pv"], inner["pq"]))
    free = np.zeros((len(inner["V"]), 2), bool)
    free[pvpq, 0] = free[pq, 1] = True
    grid = Grid(sp.csr_array(inner["Ybus"]).sorted_indices(), np.flatnonzero(~free[:, 1]), free)
    voltage = inner["V"] * np.random.default_rng(0).uniform(0.97, 1.03, (2, len(free)))
    voltage[0] = inner["V"]

    constants = CudaBackend(grid, "cuda")._constants
    point = Point(np.angle(voltage), abs(voltage), Conditions(free[None]))
    j1, jacobian = constants.operator("J1"), BaseJacobian.at(constants, point, 2)
    values = constants.device.xp.empty((2, len(j1.pattern.indices)))
    jacobian.indexer(j1.position, values, jacobian.activity.status, masked=False)()

    for v, ours in zip(voltage, to_host(values), strict=True):
        theirs = _create_J_without_numba(inner["Ybus"], v, inner["ref"], pvpq, pq, None, False)
        assert abs(theirs).max() > 1e4
        assert abs(sp.csr_array((ours, *map(to_host, j1.pattern[::-1]))) - theirs).max() < 1e-8


@pytest.mark.parametrize("precision", ["mixed", "double"])
def test_a_flat_start_reaches_its_solution_in_the_papers_five_steps(solved, precision):
    net = sable.load(solved)
    result = sable.Solver(net, "cuda", precision=precision, linear_solver="cudss").solve(
        start="flat"
    )
    assert result.iterations.tolist() == [5]
    vm = result.vm[0, net.bus_index(solved.res_bus.index)]
    np.testing.assert_allclose(vm, solved.res_bus.vm_pu, atol=1e-8, rtol=0)
