"""The least power moved from a schedule that meets every limit."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from tests.optimum.helpers import assert_power_flow_agrees, pypower_case, runopf

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning", "ignore::DeprecationWarning")


@pytest.fixture
def case9():
    case = pypower_case("case9")
    del case["gencost"]
    return case


def redispatch(net, pg, **inputs):
    best = sable.OptimalPowerFlow(net).redispatch(pg, **inputs)
    assert best.converged.all()
    assert not best.fallback.any()
    return best


def test_a_secure_state_is_left_as_it_is(case9):
    net = sable.load(case9)
    flow = sable.Solver(net).solve()
    best = redispatch(net, flow.pg)
    assert best.cost[0] < 1e-4
    assert_allclose(best.vm, flow.vm, atol=1e-4)


def test_an_overload_is_cleared_with_as_little_as_pypower_moves(case9):
    case9["branch"][[4, 7], 5:8] = 110
    net, outage = sable.load(case9), np.array([5, 2, 1])
    pg = sable.Solver(net).solve().pg[0]
    best = redispatch(net, pg, outage=outage)
    assert_allclose(best.cost, 100 * abs(best.pg - pg).sum(axis=1))
    assert best.cost[:2].min() > 50
    assert_power_flow_agrees(net, best, outage=outage)
    for row, branch in enumerate(outage):
        # Each unit becomes one that can only rise from its schedule, and one that can only fall.
        gen, cost = np.vstack([case9["gen"]] * 2), np.tile([2.0, 0, 0, 2, 1, 0], (6, 1))
        gen[:3, 9], gen[3:, 1:5] = 100 * pg, 0
        gen[3:, 8], gen[3:, 9] = 1e-9, case9["gen"][:, 9] - 100 * pg
        cost[:3, 5], cost[3:, 4] = -100 * pg, -1
        case = case9 | {
            "gen": gen,
            "gencost": cost,
            "branch": np.delete(case9["branch"], branch, 0),
        }
        assert best.cost[row] == pytest.approx(runopf(case)["f"], abs=2e-3)


def test_a_fixed_unit_follows_each_hour_and_the_others_make_it_up(case9):
    case9["gen"][2, [1, 8, 9]] = 85
    net = sable.load(case9)
    pg = np.tile(sable.Solver(net).solve().pg, (3, 1))
    pg[:, 2] = 0.85, 0.45, 1.25
    best = redispatch(net, pg)
    assert_allclose(best.pg[:, 2], pg[:, 2])
    assert_allclose(best.cost, 100 * abs(best.pg - pg).sum(axis=1))
    assert_allclose(best.cost, [0, 40, 40], atol=6)  # The losses change too.


def test_a_unit_that_trips_is_not_counted_as_moved(case9):
    net = sable.load(case9)
    pg = sable.Solver(net).solve().pg[0]
    best = redispatch(net, pg, gen_outage=[2])
    assert best.pg[0, 2] == 0
    assert best.cost[0] == pytest.approx(100 * (best.pg[0, :2] - pg[:2]).sum())


def test_without_voltage_bands_and_real_limits_the_voltages_stay_in_reason(case9):
    case9["bus"][:, 11:13], case9["gen"][:, [3, 4, 8, 9]] = 0, (9999, -9999, 9999, -9999)
    net = sable.load(case9)
    pd = np.outer([1.3, 0.7], net.pd)
    best = redispatch(net, sable.Solver(net).solve().pg, pd=pd)
    assert_allclose(best.vm[0, :3].max(), 1.1, atol=1e-4)
    assert_allclose(best.vm[1, :3].min(), 0.9, atol=1e-4)
    assert_power_flow_agrees(net, best, pd=pd)


def test_every_outage_of_a_raw_file_is_cleared_or_shown_to_be_beyond_help():
    net = sable.load(Path(__file__).parents[1] / "cases" / "controls.raw")
    outage = np.arange(-1, net.n_branch)
    best = sable.OptimalPowerFlow(net).redispatch(outage=outage, solve_islanded=True)
    assert set(best.status) <= {sable.Status.CONVERGED, sable.Status.INFEASIBLE}
    assert not best.fallback.any()
    assert_power_flow_agrees(net, best, outage=outage, solve_islanded=True)


def test_an_ext_grid_is_scheduled_at_what_it_gives_before_the_outage():
    net = sable.load(pytest.importorskip("pandapower.networks").case9())
    before = sable.Solver(net).solve().pg
    best = redispatch(net, None, outage=[-1, 2])
    assert best.cost[0] < 1e-3
    assert best.cost[1] == pytest.approx(100 * abs(best.pg[1] - before).sum(), abs=1e-4)
