"""`Result.diagnose` says what it has found out, and names only the options that help."""

import numpy as np
import pytest

import sable
from tests.grids import solve_quietly
from tests.margins.noses import two_bus_margin, two_buses


def diagnosis(case, options=(), **inputs):
    return solve_quietly(sable.Solver(sable.load(case), **dict(options)), **inputs).diagnose(-1)


def test_too_much_load_gets_its_margin_and_weakest_bus_and_no_option(device):
    text = diagnosis(two_buses(), {"device": device}, pd=[[0, 0.5], [0, 3.0]], qd=[0, 1.0])
    share = 1 + two_bus_margin(3.0, 1.0)
    assert text.startswith("Scenario 1 is DIVERGED.")
    assert f"scaled to {share:.1%}" in text
    assert "weakest at bus 2" in text
    assert "=" not in text


def test_a_surplus_at_half_load_is_no_overload_and_sharing_it_is_tried():
    case = two_buses(p=5.0, q=0.0, held=(100.0, 1.0))
    case["gen"][:, 1], case["gen"][1, 8] = (1, 999), 1e5
    text = diagnosis(case)
    assert "500 MW above the load of 500 MW" in text
    assert 'with distributed_slack="pmax" it solves' in text
    case["gen"][1, 8] = 1
    assert "distributed_slack" not in diagnosis(case)


def test_reactive_limits_are_blamed_only_if_the_scenario_solves_without_them():
    options = {"q_limits": True}
    case = two_buses(p=3.0, q=0.0, held=(0.5, 1.0))
    case["gen"][1, 8] = 0
    assert "with q_limits=False it solves" in diagnosis(case, options)
    assert "q_limits" not in diagnosis(case, options, pd=[0, 5.0])


def test_a_solution_that_was_missed_is_said_to_exist():
    text = diagnosis(two_buses(), {"max_iter": 1}, pd=[0, 1.5])
    assert "It has a solution" in text
    assert "With max_iter=100 it solves" in text


def test_bad_input_and_islands_are_named_by_element():
    assert "qd is nan in bus row 1" in diagnosis(two_buses(), qd=[0, np.nan])
    assert "branch row 0 is closed, but its r and x are zero" in diagnosis(two_buses(), x=[0.0])
    text = diagnosis(two_buses(), outage=[0])
    assert "cuts off bus 2 from every slack, with 50 MW" in text
    assert "solve_islanded=True" in text


def test_it_keeps_its_own_copy_of_the_inputs_and_survives_slicing():
    pd = np.array([[0, 0.5], [0, 3.0]])
    result = solve_quietly(sable.Solver(sable.load(two_buses())), pd=pd)
    before = result.diagnose(1)
    pd[:] = 0
    assert result[1:].diagnose(0) == before.replace("Scenario 1", "Scenario 0")
    assert result.diagnose(0) == "Scenario 0 converged."
    with pytest.raises(sable.InputError, match="scenario"):
        result.diagnose(2)


def test_the_plain_warning_does_not_guess():
    with pytest.warns(sable.ConvergenceWarning, match="diagnose") as said:
        sable.Solver(sable.load(two_buses(p=5.0))).solve()
    assert "probably" not in str(said[0].message)


def test_a_solution_at_too_low_a_voltage_is_not_one_that_was_missed():
    net = sable.load("case33bw")
    solver, load = sable.Solver(net), 3.6  # The nose is at 3.62 times the load, and 0.42 pu.
    result = solve_quietly(solver, pd=load * net.pd, qd=load * net.qd)
    text = result.diagnose(0)
    assert text.startswith("Scenario 0 is DOUBTFUL.")
    assert "missed" not in text
    assert "nan" not in text
    share = float(text.split("scaled to ")[1].split("%")[0]) / 100 - 1e-3
    assert 0.5 < solver.solve(share * load * net.pd, share * load * net.qd).vm.min() < 0.51
