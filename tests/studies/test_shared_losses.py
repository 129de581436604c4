"""In a verdict on security, the running units share what a contingency loses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable import Status, studies
from tests import oracle
from tests.solver.test_lost_slack import star

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning")


def outputs_after(net, **contingency):
    """In MW; NaN for a unit that is out."""
    report = studies.n1(net, threads=1, **contingency)
    assert not len(report.unsolved)
    return 100 * report.generators.pg.max


@pytest.mark.parametrize("slacks_schedule", [200, 0, 999])
def test_a_lost_unit_is_shared_by_pmax_from_the_intact_state(slacks_schedule):
    net = sable.load(star((slacks_schedule, 20, 130, 50), (300, 20, 300, 150)))
    assert_allclose(outputs_after(net, generators=[3])[:3], [225, 20, 155], atol=1e-5)
    for lost_slack in ({"generators": [0]}, {"branches": [0]}):
        assert_allclose(outputs_after(net, **lost_slack)[1:], [20, 263.333333, 116.666667])
    (outage,) = studies.n1(net, branches=[0], threads=1).outages
    assert (outage["lost_load"], outage["lost_generation"]) == pytest.approx((0, 2))


def test_a_lost_load_is_shared_down_to_pmin():
    case = star((0, 100, 100), (400, 400, 400), load=240)
    case["bus"][1, 2], case["gen"][2, 9] = 90, 90
    lost = outputs_after(sable.load(case), contingencies={"town": {"loads": [2]}})
    assert_allclose(lost, [90, 60, 90], atol=1e-5)


def test_the_change_of_losses_falls_to_the_slack_only_if_nothing_else_is_lost():
    case = star(pg_max=(400, 20, 400, 400), r=0.01)
    case["branch"] = case["branch"][[0, 1, 2, 3, 2]]
    net = sable.load(case)
    before = 100 * sable.Solver(net).solve().pg[0]
    after = outputs_after(net, branches=[4])
    assert after[0] > before[0] + 0.5
    assert_allclose(after[1:], before[1:], atol=1e-5)

    after = outputs_after(net, generators=[1])
    assert np.ptp((after - before)[[0, 2, 3]]) < 1e-5
    case["gen"][1, 7] = 0
    balanced = oracle.solve(case, pg=np.nan_to_num(after) / 100)
    assert 100 * balanced.generation[0].real == pytest.approx(after[0], abs=1e-5)


@pytest.mark.parametrize("others_have_room", [True, False])
def test_a_slack_at_its_limit_is_relieved_of_the_change_of_losses(others_have_room):
    case = star(pg_max=(400, 20, 400, 400), r=0.01)
    case["branch"] = case["branch"][[0, 1, 2, 3, 2, 3]]
    before = 100 * sable.Solver(sable.load(case)).solve().pg[0]
    case["gen"][:, 8] = before + np.array([0.3, 0, 50, 50]) * [1, 1, *[others_have_room] * 2]
    report = studies.n1(sable.load(case), branches=[5, 4], threads=1)
    assert not len(report.unsolved)
    assert report.generators.with_p_violation == (0 if others_have_room else 1)
    assert (100 * report.generators.pg.max[2] > before[2] + 0.1) == others_have_room
    assert 100 * report.generators.pg.min[2] == pytest.approx(before[2])


def test_the_layer_relieves_a_slack_as_the_solver_does():
    from sable.layer import PowerFlow

    case = star(pg_max=(400, 20, 400, 400), r=0.01)
    case["branch"] = case["branch"][[0, 1, 2, 3, 2, 3]]
    before = sable.Solver(sable.load(case)).solve().pg[0]
    case["gen"][0, 8] = 100 * before[0] + 0.3
    net, given = sable.load(case), {"pg": before, "outage": [-1, 4]}
    wanted = sable.Solver(net, share_outages=True).solve(**given).pg
    assert wanted[1, 2] > before[2] + 1e-3
    assert_allclose(PowerFlow(net, share_outages=True)(**given).pg, wanted, atol=1e-7)


def test_a_loss_beyond_the_reserve_has_no_answer_and_no_margin():
    net = sable.load(star(pg_max=(250, 20, 250, 80)))
    report = studies.n1(net, generators=[2, 3], threads=1)
    assert report.outages["status"].tolist() == [Status.UNSETTLED, Status.CONVERGED]
    assert report.without_reserve.tolist() == [0]
    assert np.isnan(report.margins).all()
    assert "cannot make up for generator 3" in str(report)
    assert not len(studies.n1(net, generators=[2], threads=1, p_limits=False).unsolved)


def test_each_scenario_starts_from_its_own_intact_state():
    net = sable.load(star((0, 50, 100, 50), (300, 100, 300, 150), load=300))
    night = np.array([[0, 0.5, 1, 0.5], [0, 0, 1, 0.5]])
    found = studies.n1(net, {"pg": night}, generators=[3], threads=1).generators.pg
    assert_allclose(100 * found.min[:3], [100 + 150 / 7, 0, 100 + 150 / 7], atol=1e-5)
    assert_allclose(100 * found.max[:3], [175, 50 + 50 / 7, 125], atol=1e-5)


@pytest.mark.parametrize(("pg_min", "pg_max"), [(0, 0), (500, 600), (390, 600)])
def test_a_feeders_slack_is_not_held_to_limits_that_mean_nothing(pg_min, pg_max):
    case = star((0,), (pg_max,))
    case["gen"][0, 9] = pg_min
    lost = outputs_after(sable.load(case), contingencies={"town": {"loads": [2]}})
    assert lost[0] == pytest.approx(0, abs=1e-5)


def test_a_second_slack_of_the_island_shares_like_any_unit():
    case = star((0, 0, 100), (400, 400, 400), load=300)
    case["bus"][1, 1], case["branch"][1, 3] = 3, 0.06
    net = sable.load(case)
    before = 100 * sable.Solver(net).solve().pg[0]
    assert_allclose(outputs_after(net, generators=[2])[:2], before[:2] + 50, atol=1e-5)


def test_a_margin_under_an_outage_starts_from_the_shared_dispatch():
    net = sable.load(star((0, 20, 130, 50), (300, 20, 300, 150)))
    curve = studies.pv_curve(net, scenario={"gen_outage": [3]}, points=2, threads=1)
    assert_allclose(100 * curve.result.pg[0], [225, 20, 155, 0], atol=1e-5)
    found = studies.margins(net, {"gen_outage": np.array([3, -1])}, threads=1)
    assert found.value[0] == pytest.approx(curve.margin.value[0], rel=1e-4)
    plain = sable.Solver(net, q_limits="reversible").margin()
    assert found.value[1] == pytest.approx(plain.value[0], rel=1e-6)


def test_an_ext_grid_takes_it_all_and_nothing_replaces_it():
    pp = pytest.importorskip("pandapower")
    source = pp.create_empty_network()
    grid, town, plant = pp.create_buses(source, 3, 110)
    pp.create_ext_grid(source, grid)
    pp.create_lines(source, [grid, town], [town, plant], 5, "149-AL1/24-ST1A 110.0")
    pp.create_gens(source, [town, plant], [10, 20], min_p_mw=0, max_p_mw=100)
    pp.create_load(source, town, 50)
    net = sable.load(source)
    report = studies.n1(net, generators=[2], threads=1)
    assert report.generators.pg.max[1] * net.base_mva == pytest.approx(10)
    assert studies.n1(net, branches=[0], threads=1).outages["lost_load"] * net.base_mva == 50


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
@pytest.mark.parametrize("lost", [0, 6], ids=["the slack", "another unit"])
def test_a_report_says_that_idle_units_are_no_reserve(lost):
    net = sable.load("case57")
    report = studies.n1(net, generators=[lost], progress=False)
    assert report.unsolved.tolist() == [0]
    assert "leaves 300.0 MW of Pmax in 3 units unused" in str(report)
    by_weights = studies.n1(net, generators=[lost], distributed_slack=net.gens.pg_max)
    assert not len(by_weights.unsolved)


@pytest.mark.filterwarnings("ignore::sable.ConvergenceWarning")
def test_the_flag_that_a_blackout_names_lets_a_unit_take_over():
    net = sable.load("demo")
    assert "--no-p-limits" in str(studies.n1(net, generators=[0], progress=False))
    lifted = studies.n1(net, generators=[0], p_limits=False, progress=False)
    assert lifted.outages[["status", "lost_load"]].tolist() == [(0, 0)]
    assert lifted.generators.with_p_violation == 1
