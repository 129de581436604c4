"""Reversible reactive limits end in a consistent state wherever there is one."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable import Status
from sable.solving.controls.shortcut import _has_shortcut
from tests import oracle
from tests.grids import random_case

pytestmark = pytest.mark.filterwarnings("ignore::sable.CaseWarning")


def scaled(net, factors):
    return {name: np.outer(factors, getattr(net, name)) for name in ("pd", "qd", "pg")}


def assert_consistent(result, vg=None):
    """From the result's voltages and the grid's tables alone."""
    net, gens = result.net, result.net.gens
    rows = np.flatnonzero(gens.on & (net.buses.kind[gens.bus] == 2))
    bus, at_bus = gens.bus[rows], gens.bus[rows] == gens.bus[rows, None]
    each = result.qg, gens.qg_min.clip(-1e6), gens.qg_max.clip(None, 1e6)
    q, low, high = (values[..., rows] @ at_bus for values in each)
    above = result.vm[:, bus] - (net.vg if vg is None else vg)[..., rows]
    assert ((q > low - 1e-6) & (q < high + 1e-6)).all()
    assert ((above < 1e-8) | (q < low + 1e-6)).all()
    assert ((above > -1e-8) | (q > high - 1e-6)).all()
    assert (result.q_limited[:, bus] * above < 1e-8).all()


def has_consistent_state(case):
    """By trying every way to put the plants at their limits."""
    buses = {label: row for row, label in enumerate(case["bus"][:, 0])}
    at = np.array([buses[label] for label in case["gen"][:, 0]])
    plants = np.flatnonzero(case["bus"][at, 1] == 2)
    high, low, vg = case["gen"][plants, 3:6].T
    for side in map(np.array, itertools.product([0, 1, -1], repeat=len(plants))):
        held = {**case, "bus": case["bus"].copy(), "gen": case["gen"].copy()}
        held["bus"][at[plants], 1] = np.where(side, 1, 2)
        held["gen"][plants, 2] = np.where(side > 0, high, low)
        try:
            state = oracle.solve(held)
        except (AssertionError, ValueError, np.linalg.LinAlgError):
            continue
        q, vm = 100 * state.generation.imag[at[plants]], state.vm[at[plants]]
        if ((q > low - 1e-6) & (q < high + 1e-6) & (side * (vm - vg) <= 0)).all():
            return state.vm.min() > 0.5
    return False


@pytest.mark.filterwarnings("ignore")
def test_a_failure_means_that_no_choice_of_limited_plants_is_consistent():
    pypower = pytest.importorskip("pypower.api")
    case, factors = pypower.case9(), [2.3, 2.5, 2.56, 2.58, 2.6]
    case["gen"] = case["gen"].astype(float)
    case["gen"][:, 5] = 1.04, 1.025, 1.025
    net = sable.load(case)
    result = sable.Solver(net, q_limits="reversible").solve(**scaled(net, factors))
    assert result.converged.any()
    assert not result.converged.all()
    assert np.isnan(result.vm[~result.converged]).all()
    assert_consistent(result[np.flatnonzero(result.converged)])
    for factor, converged in zip(factors, result.converged, strict=True):
        loaded = {**case, "bus": case["bus"].astype(float), "gen": case["gen"].copy()}
        loaded["bus"][:, 2:4] *= factor
        loaded["gen"][:, 1] *= factor
        assert has_consistent_state(loaded) == converged


def behind_a_capacitor():
    case = random_case(0, n_bus=2, n_loops=0, n_extra_gens=0)
    case["bus"][:, 1:6] = [[3, 0, 0, 0, 0], [2, 10, 20, 0, 0]]
    case["gen"] = np.array([[bus, 0, 0, 5, -5, 1, 100, 1, 99, 0] for bus in case["bus"][:, 0]])
    case["branch"][0, 2:10] = 0, -0.1, 0, 0, 0, 0, 0, 0  # capacitive: less Q raises the voltage
    case["gen"][1, 4] = -np.inf
    return case


def test_a_plant_that_can_only_cycle_is_locked_at_its_limit(device):
    case = behind_a_capacitor()
    with pytest.warns(sable.CaseWarning, match="bus 20 .* in scenario 0, so it is locked"):
        result = sable.Solver(sable.load(case), device, q_limits="reversible").solve(
            qd=[[0, 0.2], [0, 0.01]]
        )
    assert result.q_limited.tolist() == [[0, 1], [0, 0]]
    assert result.qg[0, 1] == 0.05
    # A load p + jq behind the reactance x has V⁴ - (1 - 2qx) V² + x² (p² + q²) = 0.
    squared = np.roots([1, -(1 + 2 * 0.15 * 0.1), 0.1**2 * (0.1**2 + 0.15**2)]).max()
    assert_allclose(result.vm[0, 1], np.sqrt(squared), atol=1e-8)


def test_limits_settle_when_set_points_vary():
    net = sable.load("case1354pegase")
    vg = net.vg + np.random.default_rng(0).uniform(-0.01, 0.01, (16, net.n_bus))[:, net.gens.bus]
    result = sable.Solver(net, q_limits="reversible").solve(*sable.sample_loads(net, 16), vg=vg)
    assert_consistent(result, vg)


@pytest.mark.parametrize(
    ("name", "factors"), [("case_ACTIVSg2000", [0.82, 0.9]), ("case39", [0.6])]
)
def test_a_state_is_found_at_light_load(name, factors):
    net = sable.load(name)
    assert_consistent(sable.Solver(net, q_limits="reversible").solve(**scaled(net, factors)))


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
def test_a_walk_finds_what_switching_alone_does_not_whatever_the_neighbours():
    net = sable.load("case3120sp")
    vg = net.vg + np.random.default_rng(1).uniform(-0.02, 0.02, (16, net.n_bus))[:, net.gens.bus]
    solver, loads = sable.Solver(net, q_limits="reversible"), scaled(net, np.linspace(0.6, 1.2, 16))
    by_shortcut = solver.solve(**loads, vg=vg)
    solver._model._derived[_has_shortcut] = False  # The shortcut needs no walk here.
    result = solver.solve(**loads, vg=vg)
    assert_array_equal(by_shortcut.q_limited, result.q_limited)
    walked = np.flatnonzero(result.converged & (result.fallback == 3))
    assert len(walked)
    assert_consistent(result[walked], vg[walked])
    again = solver.solve(**loads, vg=np.where(np.arange(16)[:, None] == walked[0], vg, net.vg))
    assert_array_equal(again.q_limited[walked[0]], result.q_limited[walked[0]])
    assert_allclose(again.vm[walked[0]], result.vm[walked[0]], atol=1e-8)


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
def test_a_switch_that_leaves_no_power_flow_is_taken_back_without_a_walk():
    net = sable.load("case39")
    loads = scaled(net, [0.4, 0.44, 0.48])
    once, result = (
        sable.Solver(net, q_limits=rule).solve(**loads) for rule in (True, "reversible")
    )
    rescued = result.converged & (once.status == Status.DIVERGED) & (result.fallback < 3)
    assert rescued.all()
    assert_consistent(result[rescued])


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
def test_a_plant_is_not_locked_far_from_its_set_point():
    solver = sable.Solver(sable.load(behind_a_capacitor()), q_limits="reversible")
    assert solver.solve(qd=[[0, 0.2], [0, 0.5]]).status.tolist() == [0, Status.UNSETTLED]


def test_locking_comes_before_a_walk_that_leaves_the_last_plant_beyond_its_range():
    net = sable.load("case39")
    net = replace(net, rules=net.rules._replace(limits_slack_q=True, most_overshoot=1.0))
    solver = sable.Solver(net, q_limits="reversible", distributed_slack="pmax")
    with pytest.warns(sable.CaseWarning, match="locked"):
        result = solver.solve(pd=0.4 * net.pd, qd=0.4 * net.qd, pg=0.4 * net.pg)
    assert (result.qg >= net.gens.qg_min - 1e-6).all()
    assert_allclose([result.vm.min(), result.vm.max()], [0.668, 1.026], atol=2e-3)  # OpenLoadFlow's


def test_a_locked_plant_lies_beyond_the_margin():
    solver = sable.Solver(sable.load(behind_a_capacitor()), q_limits="reversible")
    margin = solver.margin(qd=[[0, 0.01], [0, 0.2]], along={"qd": [0, 1.0]})
    assert_allclose(margin.value + np.array([0.01, 0.2]), 0.05, atol=1e-3)


def test_a_unit_that_takes_over_from_the_slack_keeps_its_limits():
    net = sable.load("case30")
    free = sable.Solver(net, q_limits=False, distributed_slack=None).solve(gen_outage=[0])
    heir = (free.pg[0] - net.pg).argmax()
    tight = net.edited(qg_max=np.where(np.arange(net.n_gen) == heir, free.qg[0] - 0.1, 9))
    result = sable.Solver(tight, q_limits="reversible").solve(gen_outage=[0])
    assert result.qg[0, heir] == pytest.approx(tight.gens.qg_max[heir])
    assert result.va[0, net.gens.bus[heir]] == free.va[0, net.gens.bus[heir]]
