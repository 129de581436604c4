"""Scenarios of one batch: each has its own inputs, and none depends on another."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable import Status
from sable.optimum.ipopt import IpoptSolver
from tests.optimum.helpers import assert_power_flow_agrees, optimum, pypower_case, runopf

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning", "ignore::DeprecationWarning")


@pytest.fixture(scope="module")
def net():
    return sable.load(pypower_case("case30"))


def everything(best):
    named = [best.cost, best.pg, best.qg, best.vm, best.va, best.loading, best.status]
    return [*named, best.iterations, *best.duals.values(), *best.violations.values()]


@pytest.mark.parametrize("goal", ["solve", "redispatch"])
def test_no_bit_depends_on_neighbours_threads_or_earlier_calls(net, goal):
    rng, size = np.random.default_rng(0), 45
    inputs = {
        "pd": net.pd * rng.uniform(0.7, 1.1, (size, 1)),
        "x": net.x * rng.uniform(0.9, 1.1, (size, net.n_branch)),
        "outage": rng.integers(-1, net.n_branch, size),
        "gen_outage": np.where(np.arange(size) % 7, -1, 3),
    }
    inputs["pd"][5, 3] = np.nan
    find = getattr(sable.OptimalPowerFlow(net, threads=1), goal)
    whole = find(**inputs)
    assert set(whole.status) == {0, Status.INFEASIBLE, Status.ISLANDED, Status.INVALID_INPUT}
    assert not whole.fallback.any()
    another = pickle.loads(pickle.dumps(sable.OptimalPowerFlow(net, threads=3)))
    for rows, solve in [
        (rng.permutation(size), getattr(another, goal)),
        ([44], find),
        ([9, 2], find),
    ]:
        part = solve(**{name: values[rows] for name, values in inputs.items()})
        for ours, theirs in zip(everything(part), everything(whole), strict=True):
            assert_array_equal(ours, theirs[rows])


def test_a_scenarios_own_inputs_give_the_optimum_of_the_case_that_has_them():
    case = pypower_case("case9")
    net, rng = sable.load(case), np.random.default_rng(1)
    inputs = {
        "qd": net.qd * rng.uniform(0.8, 1.2, (3, 9)),
        "x": net.x * rng.uniform(0.8, 1.2, (3, 9)),
        "tap": rng.uniform(0.98, 1.02, (3, 9)),
        "shift": rng.uniform(-0.02, 0.02, (3, 9)),
        "bs": rng.uniform(0, 0.05, (3, 9)),
        "rating_scale": rng.uniform(0.75, 0.8, (3, 9)),
        "pg_max": np.array([[2.5, 1.1, 2.7], [2.5, 3, 0.5], [2.5, 3, 2.7]]),
        "cost_scale": rng.uniform(0.5, 2, (3, 3)),
        "outage": np.array([-1, 4, -1]),
        "gen_outage": np.array([-1, -1, 2]),
    }
    best = optimum(net, **inputs)
    for row in range(3):
        own = {name: values[row] for name, values in inputs.items()}
        bus, gen, branch, cost = (case[name].copy() for name in ("bus", "gen", "branch", "gencost"))
        bus[:, 3], bus[:, 5], gen[:, 8] = 100 * own["qd"], 100 * own["bs"], 100 * own["pg_max"]
        branch[:, 3], branch[:, 8], branch[:, 9] = own["x"], own["tap"], np.degrees(own["shift"])
        branch[:, 5] *= own["rating_scale"]
        branch[:, 10], gen[:, 7] = np.arange(9) != own["outage"], np.arange(3) != own["gen_outage"]
        cost[:, 4:] *= own["cost_scale"][:, None]
        theirs = runopf(case | {"bus": bus, "gen": gen, "branch": branch, "gencost": cost})
        assert best.cost[row] == pytest.approx(theirs["f"], rel=1e-6)


def test_sampled_loads_have_ipopts_costs_and_prices():
    pytest.importorskip("casadi")
    net = sable.load("pglib_opf_case118_ieee")
    factor = np.random.default_rng(2).uniform(0.9, 1.1, (10, net.n_bus))
    loads = {"pd": net.pd * factor, "qd": net.qd * factor}
    best, theirs = optimum(net, **loads), IpoptSolver(net).solve(loads, workers=1)
    assert_allclose(best.cost, theirs.cost, rtol=1e-7)
    for name, values in theirs.duals.items():
        assert_allclose(best.duals[name], values, rtol=1e-3, atol=0.3, err_msg=name)
    assert best.iterations.mean() < 8  # From no solution, it takes 12.
    assert_power_flow_agrees(net, best, **loads)


def test_an_outage_that_cuts_buses_off_is_solved_only_if_asked(net):
    opf, outage = sable.OptimalPowerFlow(net), np.array([33, -1])  # The first leads to bus 26.
    assert opf.solve(outage=outage).status.tolist() == [Status.ISLANDED, 0]
    best = opf.solve(outage=outage, solve_islanded=True)
    assert np.isnan(best.vm).sum() == np.isnan(best.vm[0, 25]) == 1
    case = pypower_case("case30")
    case["bus"][25, 2:4] = 0
    assert best.cost[0] == pytest.approx(runopf(case)["f"], rel=1e-5)


def test_the_slacks_unit_may_trip():
    case = pypower_case("case9")
    best = optimum(case, gen_outage=[0])
    case["gen"][0, 7], case["bus"][:2, 1] = 0, (1, 3)
    assert best.cost[0] == pytest.approx(runopf(case)["f"], rel=1e-6)


def test_bad_values_fail_only_their_scenario(net):
    x, high, scale = np.tile(net.x, (5, 1)), np.tile(net.gens.pg_max, (5, 1)), np.ones((5, 6))
    x[1, 0], high[2, 0], scale[3, 0] = np.inf, -1, np.nan
    with pytest.warns(sable.ConvergenceWarning, match="INVALID_INPUT in scenario 1, 2, 3"):
        best = sable.OptimalPowerFlow(net).solve(x=x, pg_max=high, cost_scale=scale)
    assert best.cost[0] == best.cost[4] == pytest.approx(576.892, abs=1e-3)
    for values in (
        best.cost,
        best.pg,
        best.qg,
        best.vm,
        best.va,
        best.loading,
        *best.duals.values(),
    ):
        assert np.isnan(values[1:4]).all()


def test_bad_arguments_are_named_and_an_empty_batch_is_none(net):
    opf = sable.OptimalPowerFlow(net)
    assert opf.solve(np.empty((0, 30))).pg.shape == (0, 6)
    with pytest.raises(sable.InputError, match="cost_scale is negative for generator row 2"):
        opf.solve(cost_scale=[1, 1, -1, 1, 1, 1])
    with pytest.raises(sable.InputError, match="not 'cost_scale'"):
        opf.redispatch(cost_scale=np.ones(6))
    with pytest.raises(sable.InputError, match="pd must have shape"):
        opf.solve(np.ones(29))


def test_working_memory_does_not_grow_with_the_batch(net):
    opf = sable.OptimalPowerFlow(net, threads=1)

    def beyond_the_answer(size):
        pd, outage = np.tile(0.8 * net.pd, (size, 1)), np.ones(size, int)
        tracemalloc.start()
        best = opf.solve(pd, outage=outage)
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert best.converged.all()
        return peak - kept

    beyond_the_answer(1)
    assert beyond_the_answer(2048) < 1.2 * beyond_the_answer(256)
