"""Taps and shunts move during a search, whose end agrees with solving at that level."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sable
from sable import studies
from tests.controlled import TAP, case, controlled
from tests.grids import solve_quietly

REGULATOR = 1


def feeder(continuous=False, band=(0.99, 1.01), neighbour_mw=0.0):
    """A regulator between buses 2 and 3. Bus 4 is down its line, and bus 5 on another."""
    bus = np.tile([0.0, 1, 0, 0, 0, 0, 1, 1, 0, 20, 1, 1.05, 0.95], (5, 1))
    bus[:, 0], bus[0, 1], bus[3, 2:4], bus[4, 2] = range(1, 6), 3, (0.5, 0.1), neighbour_mw
    bus[1, 11:] = 1.2, 0.8
    branch = np.zeros((4, 13))
    branch[:, :4] = [[1, 2, 0.5, 0.5], [2, 3, 0, 0.01], [3, 4, 0.5, 0.5], [3, 5, 2, 0.5]]
    branch[:, 10:] = 1, -360, 360
    gen = np.array([[1, 0, 0, 999, -999, 1, 100, 1, 999, -999]])
    net = sable.load({"baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch})
    return net.with_tap_control(REGULATOR, vm=band, continuous=continuous)


def within_limits(net, powers):
    """Whether solves with this much generation at bus 4 keep all voltage limits."""
    pd = net.pd - np.outer(powers, np.arange(5) == 3)
    vm = solve_quietly(sable.Solver(net, controls=True), pd=pd).vm
    return ((vm <= net.buses.vm_max + 1e-6) & (vm >= net.buses.vm_min - 1e-6)).all(axis=1)


@pytest.mark.parametrize(
    ("net", "element"),
    [
        (feeder(), 3),
        (feeder(continuous=True), 3),
        (feeder(band=(0.97, 1.0), neighbour_mw=1.3), 3),
        (feeder(band=(0.9, 0.985), neighbour_mw=1.48), 4),
    ],
    ids=["steps", "continuous", "returns to its start", "a move breaks a limit"],
)
def test_hosting_capacity_is_the_first_level_at_which_a_solve_breaks_a_limit(net, element):
    report = studies.hosting_capacity(net, [4], controls=True, max_loading=None)
    (most,) = report.value
    assert within_limits(net, np.linspace(0, 0.9999, 300) * most).all()
    assert not within_limits(net, [1.0001 * most])[0]
    assert (report.limit[0], report.element[0]) == ("voltage", element)
    assert ("the next move of the tap changer" in report.ended_by[0]) == (element == 4)
    held = studies.hosting_capacity(net, [4], max_loading=None, ignore_existing=True)
    assert abs(most / held.value[0] - 1) > 0.1


@pytest.mark.parametrize("continuous", [False, True])
def test_a_band_that_ends_at_the_voltage_limit_lets_its_device_act(continuous):
    net = feeder(continuous, band=(0.95, 1.05))
    net = net.edited(vm_max=np.array([1.05, 1.3, 1.05, 1.3, 1.3]))
    along = {"pd": -1.0 * (np.arange(5) == 2)}
    margin = sable.Solver(net, controls=True).margin(along, vm_limits="case")
    assert margin.result.tap_position[0, 0] == 32
    assert margin.element[0] == 2


@pytest.mark.parametrize("continuous", [False, True])
def test_the_nose_is_where_solves_with_controls_end(continuous):
    net = controlled(continuous)
    solver = sable.Solver(net, controls=True)
    margin = solver.margin()
    scale = 1 + margin.value * np.array([[0.999], [1.001]])
    near = solve_quietly(solver, pd=scale * net.pd, qd=scale * net.qd)
    assert near.converged.tolist() == [True, False]
    assert margin.result.shunt_position[0, 0] == near.shunt_position[0, 0] == 8
    held = {name: getattr(solver.solve(), name) for name in ("tap", "shift", "bs")}
    assert margin.value[0] > 1.01 * sable.Solver(net).margin(**held).value[0]


def test_a_pv_curve_has_the_states_of_solves(device):
    net = sable.load(case()).with_tap_control(TAP, vm=(0.97, 1.03), positions=5)
    along, points = {"qd": net.qd}, 8 if device == "cpu" else 2
    limits = {"vm_limits": (0.9 if device == "cpu" else 0.935, 1.1)}
    curve = studies.pv_curve(net, along, points=points, controls=True, device=device, **limits)
    solved = sable.Solver(net, controls=True).solve(qd=np.outer(1 + curve.value, net.qd))
    assert_array_equal(curve.result.tap_position, solved.tap_position)
    assert np.ptp(solved.tap_position) > 0
    assert_allclose(curve.result.vm, solved.vm, atol=1e-7)


def test_a_direction_may_change_what_the_devices_set():
    net = controlled(False)
    solver, along = sable.Solver(net, controls=True), {"bs": -1.0 * (np.arange(5) >= 2)}
    margin = solver.margin(along, vm_limits=(0.9, 1.1))
    solved = solver.solve(bs=net.bs + margin.value[0] * along["bs"])
    assert_allclose(margin.result.vm, solved.vm, atol=1e-7)
    assert solved.vm.min() == pytest.approx(0.9, abs=1e-6)
