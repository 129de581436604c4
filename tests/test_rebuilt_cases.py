"""Scenarios with their own grids, against PYPOWER and pandapower on the rebuilt cases."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from tests.grids import random_case, random_parameters, rebuilt, scenarios, spare_outages

SIZE = 3


def solved(case, without=(), **options):
    """Sable's result, and each scenario as a case of its own."""
    net = sable.load(case)
    parameters = random_parameters(net, SIZE)._replace(**dict.fromkeys(without))
    outage, loads = spare_outages(net, SIZE), scenarios(net, SIZE)
    given = {name: x for name, x in parameters._asdict().items() if x is not None}
    result = sable.Solver(net, **options).solve(loads["pd"], loads["qd"], outage=outage, **given)
    cases = [rebuilt(case, parameters, outage, row) for row in range(SIZE)]
    for own, pd, qd in zip(cases, loads["pd"], loads["qd"], strict=True):
        own["bus"][:, 2], own["bus"][:, 3] = 100 * pd, 100 * qd
    return result, cases


@pytest.mark.parametrize("seed", [0, 1])
def test_voltages_and_flows_are_pypowers(seed):
    runpf = pytest.importorskip("pypower.runpf").runpf
    options = pytest.importorskip("pypower.ppoption").ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11)
    # MATPOWER's branches have no conductance, so `rebuilt` would move it out of the flows.
    result, cases = solved(random_case(seed, 25, 15), without=["g"])
    for row, case in enumerate(cases):
        theirs, success = runpf(case, options)
        assert success
        voltages = [result.vm[row], np.degrees(result.va[row])]
        assert_allclose(voltages, theirs["bus"][:, 7:9].T, atol=1e-6)
        flows = [getattr(result, name)[row] for name in ("pf", "qf", "pt", "qt")]
        assert_allclose(flows, theirs["branch"][:, 13:17].T / 100, atol=1e-7)


@pytest.mark.parametrize("q_limits", [False, True])
def test_voltages_are_those_of_pandapowers_solver(q_limits):
    pandapower = pytest.importorskip("pandapower")
    case = random_case(2, 25, 15, n_extra_gens=0)
    case["gen"][:, 3:5] = 8, -8
    result, cases = solved(case, q_limits=q_limits)
    assert result.q_limited.any() == q_limits
    for row, own in enumerate(cases):
        net = as_pandapower(pandapower, own)
        pandapower.runpp(net, enforce_q_lims=q_limits, lightsim2grid=False, numba=False)
        assert_allclose(result.vm[row], net.res_bus.vm_pu, atol=1e-7)
        assert_allclose(np.degrees(result.va[row]), net.res_bus.va_degree, atol=1e-5)


def as_pandapower(pp, case):
    """Every branch as a transformer between equal voltages, with its charging as shunts."""
    net, bus = pp.create_empty_network(sn_mva=100), case["bus"]
    labels = bus[:, 0].astype(int)
    pp.create_buses(net, len(bus), 110, index=labels)
    pp.create_loads(net, labels, bus[:, 2], bus[:, 3])
    pp.create_shunts(net, labels, -bus[:, 5], bus[:, 4])
    for label, pg, _, q_max, q_min, vg in case["gen"][:, :6]:
        kind, angle = bus[labels == label][0, [1, 8]]
        if kind == 3:
            pp.create_ext_grid(net, int(label), vg, angle)
        else:
            pp.create_gen(net, int(label), pg, vg, min_q_mvar=q_min, max_q_mvar=q_max)
    for start, end, r, x, b, *_, tap, shift, _ in case["branch"][case["branch"][:, 10] > 0, :11]:
        ends, percent = [int(start), int(end)], (100 * r, 100 * np.hypot(r, x))
        pp.create_transformer_from_parameters(
            net, *ends, 100, 110 * tap, 110, *percent, 0, 0, shift_degree=shift
        )
        pp.create_shunts(net, ends, [-50 * b / tap**2, -50 * b])
    return net


@pytest.mark.filterwarnings("ignore:.*looks like degrees")
@pytest.mark.parametrize("start", ["auto", "case", "dc"])
def test_a_large_shift_on_a_spur_only_turns_what_lies_behind_it(start):
    net = sable.load("demo")
    solver, turns = sable.Solver(net), np.array([0, 0.5, -1, 2, np.radians(150)])
    shift = net.shift + np.outer(turns, net.branches.to_bus == 12)
    base, each = solver.solve(), solver.solve(shift=shift, start=start)
    shared = solver.solve(np.tile(net.pd, (2, 1)), shift=shift[-1], start=start)
    assert_allclose([*each.vm, *shared.vm], np.tile(base.vm, (7, 1)), atol=1e-7)
    assert_allclose(each.va[:, 12], base.va[0, 12] - turns, atol=1e-7)
    assert not each.doubtful.any()
    assert not shared.fallback.any()
