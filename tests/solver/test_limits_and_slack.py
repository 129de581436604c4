"""Reactive limits and distributed slack, alone and with outages, against pandapower."""

import copy
import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

import sable
from tests import oracle
from tests.grids import bridges, cases, random_case, scenarios


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("q_limits", "distributed", "outage"), [*itertools.product([0, 1], repeat=3)]
)
def test_each_combination_matches_pandapower(device, q_limits, distributed, outage):
    import pandapower
    from pandapower.converter.pypower import from_ppc

    case = random_case(11, n_bus=10, n_loops=6, n_extra_gens=0)
    case["branch"][:, 8:11] = 0, 0, 1
    net = sable.load(case)
    weights = np.arange(net.n_gen) + 1.0
    opened = np.flatnonzero(~bridges(net))[:2] if outage else [-1, -1]
    scale = np.array([[0.8], [1.3]])
    solver = sable.Solver(
        net, device, q_limits=bool(q_limits), distributed_slack=weights if distributed else None
    )
    result = solver.solve(net.pd * scale, net.qd * scale, outage=opened)
    assert result.q_limited.any() == bool(q_limits)
    for row in range(2):
        variant = copy.deepcopy(case)
        variant["bus"][:, 2:4] *= scale[row]
        variant["gen"][net.buses.kind[net.gens.bus] == 3, 1] = 0
        variant["branch"][opened[row], 10] = not outage
        theirs = from_ppc(variant)
        for table in (theirs.gen, theirs.ext_grid):
            table["slack_weight"] = [weights[case["gen"][:, 0] == bus][0] for bus in table.bus]
        if distributed:  # pandapower schedules an external grid at zero
            pg = np.where(net.buses.kind[net.gens.bus] == 3, 0, net.pg)
            result = solver.solve(net.pd * scale, net.qd * scale, pg, outage=opened)
        pandapower.runpp(
            theirs,
            enforce_q_lims=bool(q_limits),
            distributed_slack=bool(distributed),
            tolerance_mva=1e-10,
            lightsim2grid=False,
            numba=False,
        )
        buses = theirs.res_bus.loc[net.bus_ids]
        assert_allclose(result.vm[row], buses.vm_pu, atol=1e-7)
        assert_allclose(np.degrees(result.va[row]), buses.va_degree, atol=1e-5)


def assert_consistent_with_limits(result, vg, reversible):
    net = result.net
    for g in np.flatnonzero(net.gens.on & (net.buses.kind[net.gens.bus] == 2)):
        q, side = result.qg[:, g], result.q_limited[:, net.gens.bus[g]]
        overshoot = result.vm[:, net.gens.bus[g]] - vg[:, g]
        assert (q >= net.gens.qg_min[g] - 1e-7).all()
        assert (q <= net.gens.qg_max[g] + 1e-7).all()
        assert_allclose(q[side > 0], net.gens.qg_max[g], atol=1e-7)
        assert_allclose(q[side < 0], net.gens.qg_min[g], atol=1e-7)
        assert_allclose(overshoot[side == 0], 0, atol=1e-12)
        assert not reversible or (side * overshoot <= 1e-8).all()
    assert not result.q_limited[:, net.buses.kind != 2].any()


@settings(max_examples=15)
@given(cases())
def test_limited_buses_sit_at_their_limit_on_the_right_side(device, case):
    net = sable.load(case)
    inputs = scenarios(net, 8 if device == "cpu" else 2)
    vg = inputs["vg"] = np.tile(net.vg, (len(inputs["pd"]), 1))
    for mode in (True, "reversible"):
        result = sable.Solver(net, device, q_limits=mode).solve(**inputs)
        assert result.converged.all()
        assert_consistent_with_limits(result, vg, mode == "reversible")


@pytest.mark.filterwarnings("ignore::sable.CaseWarning")
def test_reversible_limits_mend_the_buses_that_matpower_leaves_on_the_wrong_side():
    net = sable.load("case_ACTIVSg2000")
    set_point = sable.Solver(net).solve().vm
    for mode, wrong in ((True, 32), ("reversible", 0)):
        result = sable.Solver(net, q_limits=mode).solve()
        assert (result.q_limited * (result.vm - set_point) > 1e-8).sum() == wrong


@settings(max_examples=15)
@given(cases())
def test_a_distributed_slack_moves_generators_in_proportion(device, case):
    net = sable.load(case)
    inputs = scenarios(net, 2)
    result = sable.Solver(net, device, distributed_slack="pmax").solve(**inputs)
    on = net.gens.on
    share = (result.pg - inputs["pg"])[:, on] / net.gens.pg_max[on]
    assert_allclose(share, share[:, :1] * np.ones_like(share), atol=1e-7)
    for row in range(2):
        given_back = {name: values[row] for name, values in inputs.items()} | {"pg": result.pg[row]}
        wanted = oracle.solve(case, **given_back)
        assert_allclose(result.va[row], wanted.va, atol=1e-7)
        assert_allclose(result.pg[row].sum(), wanted.generation.real.sum(), atol=1e-7)


def test_each_island_balances_itself(device):
    net = sable.load(Path(__file__).parent.parent / "cases" / "islands_with_slacks.m")
    result = sable.Solver(net, device, distributed_slack=[0, 1, 2, 3]).solve()
    more, losses = (result.pg - net.pg)[0], (result.pf + result.pt)[0]
    # Generators 1 and 2 share an island. Generator 0 has no weight, and still balances its own.
    shortfall = net.pd[[2, 4]].sum() + losses[[0, 2]].sum() - net.pg[2]
    wanted = [net.pd[[1, 5]].sum() + losses[[1, 4]].sum(), shortfall / 3, 2 * shortfall / 3, 0.045]
    assert_allclose(more, wanted, atol=1e-7)
    plain = sable.Solver(net).solve(pg=result.pg)
    assert_allclose(plain.pg, result.pg, atol=1e-7)
    assert_allclose(plain.va, result.va, atol=1e-7)


def test_only_the_ranges_of_running_generators_must_make_sense():
    case = random_case(0, n_extra_gens=0)
    wanted = sable.Solver(sable.load(case), q_limits=True).solve()
    case["gen"] = np.vstack([case["gen"], case["gen"][0]])
    case["gen"][-1, [3, 4, 7]] = -np.inf, np.inf, 0
    assert_allclose(sable.Solver(sable.load(case), q_limits=True).solve().vm, wanted.vm)
    case["gen"][-1, [3, 4, 7]] = -1, 1, 1
    with pytest.raises(sable.CaseError, match=f"generator {len(case['gen'])} .*Qmin"):
        sable.Solver(sable.load(case), q_limits=True)


def test_a_generator_that_holds_no_voltage_is_clipped_to_its_own_range():
    case = random_case(0, n_extra_gens=0)
    case["gen"] = np.vstack([case["gen"], case["gen"][0]])
    case["gen"][:-1, 3:5] = 999, -999
    case["gen"][-1, :5] = case["bus"][case["bus"][:, 1] == 1][0, 0], 5, 30, 8, -4
    net = sable.load(case)
    result = sable.Solver(net, q_limits=True).solve(qg=np.outer([1, -1, 0.1], net.gens.qg))
    assert_allclose(result.qg[:, -1], [0.08, -0.04, 0.03])
    case["gen"][-1, 2] = 8
    assert_allclose(result.vm[0], oracle.solve(case).vm, atol=1e-8)


def test_a_limited_plants_set_point_has_no_effect():
    net = sable.load(Path(__file__).parent.parent / "cases" / "qlim_cascade.m")
    result = sable.Solver(net, q_limits=True).solve()
    limited = result.q_limited[0, net.gens.bus] != 0
    slopes = result.vjp({"vm": np.ones(net.n_bus)}, "vg")["vg"][0]
    assert limited.any()
    assert ((slopes == 0) == limited).all()
    assert not result.jvp({"vg": 1.0 * limited}, "vm")["vm"].any()
