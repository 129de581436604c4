"""Load grids step by step past the nose of their PV curve."""

import copy

import numpy as np
import pandapower
import pandapower.networks
import pytest

import sable

pytestmark = pytest.mark.filterwarnings("ignore")


def true_mismatch(net, result, pd, qd):
    v = result.vm * np.exp(1j * result.va)
    error = v * (net.ybus @ v.T).T.conj() + pd + 1j * qd
    np.subtract.at(error.T, net.gens.bus, (result.pg + 1j * result.qg).T)
    return np.maximum(abs(error.real), abs(error.imag)).max(axis=1)


@pytest.mark.parametrize("name", ["case14", "case39", "case118", "case300", "case33bw"])
def test_near_collapse_nothing_is_falsely_solved_and_nothing_solvable_fails(name):
    theirs = getattr(pandapower.networks, name)()
    net = sable.load(theirs)
    solver = sable.Solver(net)

    def solve(scale, start):
        pd, qd = scale[:, None] * net.pd, scale[:, None] * net.qd
        result = solver.solve(pd, qd, start=start)
        assert (true_mismatch(net, result, pd, qd)[result.converged] < 1.01e-8).all()
        return result.converged

    low, high = 1.0, 8.0
    for _ in range(4):
        scale = np.linspace(low, high, 33)
        solved = solve(scale, "auto")
        first_failure = solved.argmin()
        assert first_failure > 0
        assert not solved[first_failure:].any()
        low, high = scale[first_failure - 1 : first_failure + 1]

    scale = low * np.array([0.5, 0.9, 0.99, 0.999, 0.9999, 0.99999, 1.00001, 1.001, 1.1])
    for factor, solved in zip(scale, solve(scale, "flat"), strict=True):
        loaded = copy.deepcopy(theirs)
        loaded.load["scaling"] = factor
        try:
            pandapower.runpp(
                loaded, init="flat", max_iteration=20, lightsim2grid=False, numba=False
            )
        except pandapower.LoadflowNotConverged:
            continue
        is_plausible = loaded.res_bus.vm_pu.min() >= 0.5  # Below that, the status is DOUBTFUL.
        assert solved == is_plausible, f"pandapower solves {factor} times the load"


@pytest.mark.parametrize("name", ["case118", "case141", "case16am", "case1354pegase"])
def test_the_reported_mismatch_is_the_true_one_but_for_rounding(name):
    net = sable.load(name)
    pd, qd = sable.sample_loads(net, 64, spread=0.3)
    result = sable.Solver(net).solve(pd, qd)
    rounding = 4 * np.finfo(float).eps * abs(net.ybus).sum(axis=1).max()
    assert result.converged.all()
    assert abs(true_mismatch(net, result, pd, qd) - result.mismatch).max() < rounding
