"""The least power moved from a schedule that meets every limit."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable.optimum import schedules
from tests.optimum.helpers import assert_power_flow_agrees, pypower_case, runopf
from tests.reading.test_converters import network  # noqa: F401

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


def test_without_a_schedule_each_secure_hour_stays_as_its_power_flow_has_it(case9):
    case9["gen"][0, 1] = 20  # The slack's entry is far from what it gives.
    case9["bus"][2, 1], case9["gen"][2, 2] = 1, -8  # This unit holds no voltage.
    net = sable.load(case9)
    pd = np.outer([1, 0.9, 1.1], net.pd)
    flow, best = sable.Solver(net).solve(pd), redispatch(net, None, pd=pd)
    assert best.cost.max() < 1e-4
    assert_allclose(best.qg, flow.qg, atol=1e-4)
    assert_allclose(best.vm, flow.vm, atol=1e-5)


def test_a_slack_that_may_not_move_gets_no_power_from_the_power_flow(case9):
    case9["gen"][0, [1, 8, 9]] = 0
    assert redispatch(sable.load(case9), None).pg[0, 0] == 0


@pytest.mark.parametrize(("band", "factor", "reached"), [((2, 0), 1.3, 1.1), ((1.1, 0), 0.7, 0.9)])
def test_a_missing_side_of_a_band_lets_no_set_point_run_away(case9, band, factor, reached):
    """pandapower writes 2 for no upper limit."""
    case9["bus"][:, 11:13] = band
    net = sable.load(case9)
    vm = redispatch(net, sable.Solver(net).solve().pg, pd=factor * net.pd).vm[0, :3]
    assert (vm.max() if factor > 1 else vm.min()) == pytest.approx(reached, abs=1e-4)


def test_converters_that_follow_the_grid_give_what_a_power_flow_has(network, monkeypatch):  # noqa: F811
    net, outage = sable.load(network), np.array([0, 2, 7, 15])
    best = redispatch(net, None, outage=outage)
    vg = best.vm[:, net.gens.held_bus]
    flow = sable.Solver(net).solve(pg=best.pg, qg=best.qg, vg=vg, outage=outage)
    assert_allclose(flow.pg, best.pg, atol=1e-4)
    assert_allclose(flow.vm, best.vm, atol=1e-5)
    assert np.ptp(best.pg[:, net.dc_lines.from_gen[0]]) > 0.05
    assert_allclose(redispatch(net, None, outage=outage[2:3]).pg[0], best.pg[2], atol=1e-6)

    monkeypatch.setattr(schedules, "_MOST_ROUNDS", 1)
    stopped = sable.OptimalPowerFlow(net).redispatch(outage=[-1, 7])
    assert stopped.status.tolist() == [0, sable.Status.UNSETTLED]
    assert np.isnan(stopped.pg[1]).all()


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
