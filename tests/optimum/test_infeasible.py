"""A scenario without a solution says which limits it cannot meet, and by how much."""

import numpy as np
import pytest

import sable
from sable import Status
from sable.optimum import attempts, posing
from sable.optimum.solver import call_of
from tests.optimum.helpers import optimum, pypower_case

pytestmark = pytest.mark.filterwarnings("ignore::sable.SableWarning")


@pytest.fixture
def case9():
    return pypower_case("case9")


def infeasible(case, **inputs):
    best = sable.OptimalPowerFlow(sable.load(case)).solve(**inputs)
    assert (best.status[0], best.fallback[0]) == (Status.INFEASIBLE, 0)
    assert np.isnan(best.cost[0])
    assert np.isnan(best.pg[0]).all()
    assert best.iterations[0] < 60
    return best


@pytest.mark.parametrize("rating", [60, 94.5])
def test_an_overload_is_the_least_rise_of_the_rating_that_would_do(case9, rating):
    case9["branch"][1, 5:8] = rating  # Once branch 3 is out, this one alone supplies bus 5.
    best = infeasible(case9, outage=[2])
    over = 100 * max(best.violations[end][0, 1] for end in ("from_end", "to_end"))
    assert best.unmet(0) == [f"branch 2 (4-5) is {over:.4g} MVA over its rating"]
    case9["branch"][1, 5:8] = rating + over + 0.01
    optimum(case9, outage=[2])
    case9["branch"][1, 5:8] = rating + over - 0.01
    infeasible(case9, outage=[2])


def test_a_lack_of_capacity_is_load_that_is_not_served(case9):
    best = infeasible(case9, pg_max=np.full(3, 0.9))
    assert 0.45 < best.violations["pd"].sum() < 0.49  # 315 MW and the losses, less 270 MW
    assert all(" lacks " in line for line in best.unmet(0))


def test_power_that_must_be_given_and_cannot_be_used_is_a_surplus(case9):
    best = infeasible(case9, pg_min=np.full(3, 1.3))
    assert -0.75 < best.violations["pd"].sum() < -0.55
    assert "too much" in best.unmet(0)[0]


def test_a_feeders_low_voltage_is_the_power_flows():
    net = sable.load("case85")
    lacking = np.minimum(sable.Solver(net).solve().vm - net.buses.vm_min, 0)
    best = infeasible("case85")
    assert best.violations["vm"] == pytest.approx(lacking, abs=1e-4)
    assert best.unmet(0)[0] == "bus 54 is 0.02611 pu below its lowest voltage"


def test_only_infeasible_scenarios_have_violations_and_the_warning_says_where_to_look(case9):
    net = sable.load(case9)
    with pytest.warns(sable.ConvergenceWarning, match=r"INFEASIBLE in scenario 1: .*unmet"):
        best = sable.OptimalPowerFlow(net).solve(np.outer([1, 3, np.nan], net.pd))
    assert [bool(best.unmet(row)) for row in range(3)] == [False, True, False]


def test_a_cost_that_falls_without_end_has_no_optimum(case9):
    case9["gen"][:2, 0], case9["gen"][:2, 8:10] = 1, (np.inf, -np.inf)
    case9["gencost"][:2, 4] = 0
    solved = attempts.solve(call_of(sable.OptimalPowerFlow(sable.load(case9)), "cost", {}))
    assert not solved.optima.converged[0]


@pytest.mark.parametrize(("field", "column"), [("pg", 0), ("qg", 2), ("va", 4), ("vm", 8)])
def test_an_answer_that_fails_the_independent_check_is_not_converged(
    case9, field, column, monkeypatch
):
    point = posing.Posed.point

    def slightly_off(self, x):
        found = point(self, x)
        getattr(found, field)[:, column] += 1e-5 * (not self.is_elastic)
        return found

    monkeypatch.setattr(posing.Posed, "point", slightly_off)
    best = attempts.solve(call_of(sable.OptimalPowerFlow(sable.load(case9)), "cost", {})).optima
    assert best.status[0] == Status.DIVERGED
