"""Small cases, PYPOWER's optimum, and a check of an answer by the power flow."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable

SLACK = 1e-5


def pypower_case(name):
    case = getattr(pytest.importorskip("pypower.api"), name)()
    return case | {"gen": case["gen"].astype(float), "gencost": case["gencost"].astype(float)}


def runopf(case, **options):
    api = pytest.importorskip("pypower.api")
    tight = dict.fromkeys(
        ["PDIPM_GRADTOL", "PDIPM_COMPTOL", "PDIPM_COSTTOL", "PDIPM_FEASTOL"], 1e-9
    )
    found = api.runopf(copy.deepcopy(case), api.ppoption(VERBOSE=0, OUT_ALL=0, **tight, **options))
    assert found["success"]
    return found


def with_costs(case, *rows):
    """The case with these rows of gencost, which may differ in length."""
    width = max(map(len, rows))
    return case | {"gencost": np.array([np.pad(row, (0, width - len(row))) for row in rows], float)}


def optimum(source, **inputs):
    """Of Sable's own method."""
    net = source if isinstance(source, sable.Network) else sable.load(source)
    best = sable.OptimalPowerFlow(net).solve(**inputs)
    assert best.converged.all()
    assert not best.fallback.any()
    return best


def assert_power_flow_agrees(net, best, **inputs):
    """The set points of each converged scenario give its state back, and that breaks no limit."""
    rows = best.converged
    assert rows.any()
    inputs = {name: each[rows] if np.ndim(each) else each for name, each in inputs.items()}
    pg, qg, vm, va = best.pg[rows], best.qg[rows], best.vm[rows], best.va[rows]
    solver = sable.Solver(net, q_limits=False, distributed_slack=None)
    vg = np.nan_to_num(vm[:, net.gens.held_bus], nan=1.0)
    start = np.nan_to_num(va), np.nan_to_num(vm, nan=1.0)
    flow = solver.solve(pg=pg, qg=qg, vg=vg, start=start, **inputs)
    assert_allclose(flow.vm, vm, atol=SLACK)
    assert_allclose(flow.pg.sum(axis=1), pg.sum(axis=1), atol=SLACK)
    assert_allclose(flow.loading, best.loading[rows], atol=10 * SLACK)
    assert (flow.loading <= net.max_loading + 10 * SLACK).all()
    high = np.where(net.buses.vm_max > 0, net.buses.vm_max, np.inf)
    assert not ((vm < net.buses.vm_min - SLACK) | (vm > high + SLACK)).any()
