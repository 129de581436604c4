"""The answer is the operating point, not another solution of the same equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable.solving import plausibility
from sable.solving.controls import base_case
from tests import oracle
from tests.grids import random_case

ANOTHER_START = 3


def line(p, q=0.0, x=0.25):
    """A load behind a reactance, and the magnitudes and angles of its two solutions."""
    case = random_case(0, n_bus=2, n_loops=0, n_extra_gens=0)
    case["bus"][:, :9] = [[1, 3, 0, 0, 0, 0, 1, 1, 0], [2, 1, 10, 0, 0, 0, 1, 1, 0]]
    case["gen"] = np.array([[1, 0, 0, 999, -999, 1, 100, 1, 999, 0]], float)
    case["branch"][0, :10] = 1, 2, 0, x, 0, 0, 0, 0, 0, 0
    half = 0.5 - q * x
    vm = np.sqrt(half + np.array([[1], [-1]]) * np.sqrt(half**2 - x**2 * (p**2 + q**2)))
    return case, vm, -np.arcsin(p * x / vm)


def at_load_bus(values, at_slack):
    return np.stack([np.full(len(values), at_slack), values], axis=1)


@pytest.fixture(scope="module")
def stressed():
    """Loads on case145, and the operating points that a slow ramp leads to."""
    net = sable.load("case145")
    solver, (pd, qd) = sable.Solver(net), sable.sample_loads(net, 160, spread=0.2, seed=3)
    ramp, reached = "auto", True
    with pytest.warns(sable.ConvergenceWarning):  # noqa: PT031
        for t in np.linspace(0, 1, 21):
            ramp = solver.solve(net.pd + t * (pd - net.pd), net.qd + t * (qd - net.qd), start=ramp)
            reached &= ramp.converged
    return solver, pd[reached], qd[reached], ramp[np.flatnonzero(reached)]


def test_the_default_start_reaches_the_operating_point(stressed):
    solver, pd, qd, ramp = stressed
    found = solver.solve(pd, qd)
    assert (found.fallback == ANOTHER_START).sum() >= 5
    assert not found.doubtful.any()
    assert_allclose(found.va, ramp.va, atol=1e-5)
    y, free = found.net.ybus.toarray(), (found.net.buses.kind[:, None] <= [2, 1]).ravel()
    for row in np.flatnonzero(found.fallback)[:3]:
        jacobian = oracle.jacobian(y, found.va[row], found.vm[row])[np.ix_(free, free)]
        assert np.linalg.eigvals(jacobian).real.min() > 0


def test_a_warm_start_from_other_scenarios_reaches_it_too(stressed):
    solver, pd, qd, ramp = stressed
    found = solver.solve(pd, qd, start=ramp[np.roll(np.arange(len(pd)), 1)])
    assert (found.fallback == ANOTHER_START).sum() >= 5
    assert_allclose(found.va, ramp.va, atol=1e-5)


def test_a_review_does_not_depend_on_the_neighbours(stressed):
    solver, pd, qd, _ = stressed
    calm = np.where(np.arange(len(pd))[:, None] % 2, solver.net.pd, pd)
    assert_array_equal(solver.solve(pd, qd).va[::2], solver.solve(calm, qd).va[::2])


def test_a_warm_start_on_the_lower_branch_with_healthy_voltages_is_mended(device):
    p, q = np.array([2.4, 2.6, 0.5]), np.array([-1.0, -1.0, 0])
    case, vm, va = line(p, q)
    assert vm[1, :2].min() > 0.6
    start = at_load_bus(va[[1, 1, 0], range(3)], 0.0), at_load_bus(vm[[1, 1, 0], range(3)], 1.0)
    found = sable.Solver(sable.load(case), device).solve(
        at_load_bus(p, 0), at_load_bus(q, 0), start=start
    )
    assert_allclose(found.vm[:, 1], vm[0], atol=1e-7)
    assert found.fallback.tolist() == [ANOTHER_START, ANOTHER_START, 0]


def test_another_solution_from_a_named_start_is_no_answer(device):
    case, vm, va = line(2.4, -1.0)
    case["bus"][1, [2, 3, 7, 8]] = 240, -100, vm[1, 0] - 0.02, np.degrees(va[1, 0])
    solver = sable.Solver(sable.load(case), device)
    with pytest.warns(sable.LowVoltageWarning, match=r"does not reach.*0\.613 pu at bus 2"):
        stored = solver.solve(start="case")
    assert stored.status.tolist() == [7]
    assert stored.doubtful.tolist() == [True]
    assert not stored.converged.any()
    assert np.isnan(stored.vm).all()
    assert 'With start="auto" it solves' in stored.diagnose(0)
    assert_allclose(solver.solve().vm[0, 1], vm[0], atol=1e-7)


@pytest.mark.parametrize("start", ["auto", "case"])
def test_a_stored_state_that_solves_the_equations_is_the_base_case(start):
    case, vm, va = line(np.array([2.4, 2.42]), -1.0)
    case["bus"][1, [2, 3, 7, 8]] = 240, -100, vm[1, 0].round(3), np.degrees(va[1, 0]).round(2)
    found = sable.Solver(sable.load(case)).solve(pd=[[0, 2.4], [0, 2.42]], start=start)
    assert_allclose(found.vm[:, 1], vm[1], atol=1e-7)


def test_a_plant_that_is_cut_off_casts_no_doubt_on_the_rest(device):
    """It held 1.12 pu, and without it the load is heavy enough to be checked by a walk."""
    case, vm, _ = line(np.array([1.9]))
    case["bus"] = np.vstack([case["bus"], case["bus"][1]])
    case["bus"][2, :3] = 3, 2, 0
    case["gen"] = np.vstack([case["gen"], [3, 0, 0, 999, -999, 1.12, 100, 1, 999, 0]])
    case["branch"] = np.vstack([case["branch"], case["branch"]])
    case["branch"][1, :2] = 1, 3
    case.pop("gencost", None)
    solver = sable.Solver(sable.load(case), device)
    found = solver.solve(pd=[0, 1.9, 0], outage=[1], solve_islanded=True)
    assert_allclose(found.vm[:, 1], vm[0], atol=1e-7)


def test_a_bus_at_zero_volts_is_no_solution():
    """Any current balances the powers there, so Kirchhoff's law need not hold."""
    with pytest.warns(sable.LowVoltageWarning, match="implausibly low"):
        found = sable.Solver(sable.load("case145")).solve(outage=[57, -1])
    assert found.status.tolist() == [sable.Status.DOUBTFUL, sable.Status.CONVERGED]


def test_a_feeder_with_tiny_loads_is_solved_as_finely_as_any_other():
    net = sable.load("case1197")
    assert_allclose(sable.Solver(net).solve().vm, sable.Solver(net, tol=1e-13).solve().vm, 0, 1e-8)


def test_whole_turns_are_taken_out_with_outages_too():
    net = sable.load("demo")
    solver, outage = sable.Solver(net), [-1, 1, 2]
    wanted = solver.solve(outage=outage)
    turns = np.random.default_rng(0).integers(-2, 3, wanted.va.shape) * (net.buses.kind != 3)
    found = solver.solve(outage=outage, start=(wanted.va + 2 * np.pi * turns, wanted.vm))
    assert_allclose(found.va, wanted.va, atol=1e-7)


def test_a_wide_angle_across_an_opened_branch_needs_no_walk(monkeypatch):
    net = sable.load("case118")
    monkeypatch.setattr(plausibility, "walk_to", lambda *_: pytest.fail("it walked"))
    va = sable.Solver(net).solve(outage=[0, 7]).va[1]
    assert abs(va[net.branches.from_bus[7]] - va[net.branches.to_bus[7]]) > 0.8


def test_stored_angles_that_wrap_at_half_a_turn_are_left_so():
    case = random_case(2, n_extra_gens=0)
    case["bus"][:, 8] = -178
    solved = oracle.solve(case)
    case["bus"][:, 7:9] = np.stack([solved.vm, (np.degrees(solved.va) + 180) % 360 - 180], axis=1)
    assert np.ptp(case["bus"][:, 8]) > 300
    assert_allclose(np.degrees(sable.Solver(sable.load(case)).solve().va[0]), case["bus"][:, 8])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("source", ["case300", "case145", "case1888rte", "mv_oberrhein"])
def test_real_operating_points_raise_no_alarm(source):
    net = sable.load(
        source
        if "case" in source
        else getattr(pytest.importorskip("pandapower.networks"), source)()
    )
    outage = np.random.default_rng(0).integers(net.n_branch, size=16)
    found = sable.Solver(net).solve(outage=outage, solve_islanded=True)
    assert found.converged.sum() > 8
    assert not found.doubtful.any()
    assert not (found.fallback == ANOTHER_START).any()


@pytest.mark.parametrize("name", ["case89pegase", "case13659pegase"])
def test_old_factors_do_not_lead_astray_from_a_distant_start(name):
    net = sable.load(name)
    pd, qd = sable.sample_loads(net, 5, spread=0.05, seed=0)
    found = sable.Solver(net).solve(pd, qd, start="case")
    assert found.converged.all()
    assert not (found.doubtful | found.fallback).any()
    assert abs(found.va - net.buses.va).max() < np.pi


def test_whole_turns_that_the_file_does_not_have_are_taken_out_of_the_base_case(monkeypatch):
    net = sable.load("case14")
    expected, newton = sable.Solver(net).solve().va, base_case.newton

    def once_a_turn_away(*arguments):
        monkeypatch.undo()
        solution = newton(*arguments)
        solution.va[:, 1:] += 2 * np.pi
        return solution

    monkeypatch.setattr(base_case, "newton", once_a_turn_away)
    assert_allclose(sable.Solver(net).solve().va, expected, atol=1e-7)


def test_the_lower_branch_is_told_by_its_voltages_where_no_angle_is_wide():
    case, vm, va = line(2.6, -1.0)
    case["bus"] = np.array([[k + 1, 1 + 2 * (k == 0), *case["bus"][0, 2:]] for k in range(6)])
    case["branch"] = np.array([[k + 1, k + 2, 0, 0.05, *case["branch"][0, 4:]] for k in range(5)])
    lower = np.linspace(1, vm[1] * np.exp(1j * va[1]), 6).T
    assert abs(np.diff(np.angle(lower))).max() < 0.5 < abs(lower).min()
    pd, qd = np.outer([2.6, -1], np.arange(6) == 5)
    found = sable.Solver(sable.load(case)).solve(pd, qd, start=(np.angle(lower), abs(lower)))
    assert_allclose(found.vm[0, -1], vm[0], atol=1e-7)


def test_a_limit_that_leads_to_the_lower_branch_is_no_answer():
    net = sable.load("case9")
    loaded = {name: np.outer([2.5, 2.58], getattr(net, name)) for name in ("pd", "qd", "pg")}
    with pytest.warns(sable.LowVoltageWarning, match="DOUBTFUL in scenario 1:"):
        result = sable.Solver(net, q_limits=True).solve(**loaded)
    assert result.converged.tolist() == [True, False]
