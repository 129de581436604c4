"""Controls give the CPU's answers from device arrays, and copy little while they act."""

import dataclasses
from functools import partial

import numpy as np
import pytest

import sable
from sable.grid.devices import StandbyUnits
from tests import controlled
from tests.cuda import strict_cupy
from tests.cuda.test_on_device import beside_the_cpu, scaled
from tests.cuda.traffic import traffic_of
from tests.solver.regulated import regulated_net, with_compensator
from tests.solver.test_capability import SHARED, curved_net


def downloads_of_a_solve(cupy, solver, given):
    """The size of each, in bytes for one scenario."""
    there = {name: cupy.asarray(values) for name, values in given.items()}
    strict_cupy.events.clear()
    result = solver.solve(**there)
    sizes = [event[1] for event in strict_cupy.events if event[0] == "download"]
    return result, np.array(sizes) / len(given["pd"])


def with_controls_beside_the_cpu(cupy, net, given, **how):
    """The CPU's result, and a function that solves the same on the device."""
    expected = sable.Solver(net, controls=True).solve(**given, **how)
    assert expected.converged.all()
    there = {name: cupy.asarray(values) for name, values in given.items()}
    return expected, partial(sable.Solver(net, "cuda", controls=True).solve, **there, **how)


def assert_same_positions(found, expected):
    for name in ("tap_position", "shunt_position", "vm"):
        np.testing.assert_allclose(getattr(found, name).get(), getattr(expected, name), atol=1e-6)


def test_a_round_of_taps_and_shunts_waits_three_times(stand_in, fetched_floats):
    net = sable.load(controlled.case())
    net = net.with_tap_control(controlled.TAP, vm=(0.97, 1.03), positions=5)
    net = net.with_shunt_control(4, vm=(0.96, 1.03), limits=(0, 0.6), positions=5)
    given = scaled(net, 1.3, 0.5, 1.0)
    expected, solve = with_controls_beside_the_cpu(stand_in, net, given, chronological=True)
    assert_same_positions(solve(), expected)
    fetched_floats.clear()
    traffic = traffic_of(solve)
    flows = traffic.kernels["recover_generation"]
    assert flows > 2
    assert not [event for event in strict_cupy.events if event[0] == "upload"]
    assert fetched_floats == [(1, 2)]  # where the series has ended
    # The host also asks twice which rows began in the wrong place, waits at the end, and finds
    # once that it has queued too few iterations.
    assert traffic.waits <= 3 * flows + 5


@pytest.mark.parametrize("continuous", [False, True])
def test_the_device_steers_and_finds_what_has_no_effect(stand_in, fetched_floats, continuous):
    net = sable.load(controlled.case())
    if continuous:
        net = net.with_shunt_control(4, vm=0.95, limits=(-1, 1), continuous=True)
    else:  # With branch 0 out, the shifter is the only path.
        net = net.with_tap_control(controlled.SHIFTER, pf=(0, 0.4), limits=(-0.1, 0.1), positions=3)
    expected, solve = with_controls_beside_the_cpu(stand_in, net, scaled(net, 1, 0.9), outage=0)
    assert expected.bs.any() if continuous else not expected.shift.any()
    found = solve()
    assert all(shape[0] == 1 for shape in fetched_floats)  # Only the base case came back.
    assert_same_positions(found, expected)


@pytest.mark.parametrize("options", [{}, {"q_limits": True}, SHARED])
def test_remote_regulation_costs_no_wait_of_its_own(stand_in, options, left_to_cpu):
    net = regulated_net()
    given = scaled(net, 0.3, 2.6) | {"gen_outage": np.array([4, -1])}
    expected, traffic = beside_the_cpu(stand_in, net, options, given)
    assert expected.converged.all()
    assert expected.q_limited.any() == bool(options)
    assert not left_to_cpu
    assert traffic.kernels["recover_generation"] == 1
    assert traffic.waits <= 16


def test_an_svc_wakes_on_the_device(stand_in):
    net = with_compensator("SVC", remote=False, limit=1.0)
    standby = StandbyUnits(gen=[net.n_gen - 1], band=[[0.98, 1.03]], vg=[[1.0, 1.01]])
    net, given = dataclasses.replace(net, standby=standby), scaled(net, 1, 1, 1)
    given["qd"][:, -1] = 0, 0.5, -0.5
    expected, _ = beside_the_cpu(stand_in, net, {}, given)
    assert expected.qg[0, -1] == 0
    np.testing.assert_allclose(expected.vm[1:, -1], [1.0, 1.01])


@pytest.mark.parametrize("kind", ["curves", "SVC"])
def test_limits_that_follow_the_solution_are_decided_on_the_device(stand_in, kind, left_to_cpu):
    net = curved_net() if kind == "curves" else with_compensator(kind, remote=False)
    net = net.edited(gens={"regulated_bus": np.full(net.n_gen, -1)})
    given = scaled(net, 0.5, 1.5)
    expected, traffic = beside_the_cpu(stand_in, net, SHARED, given)
    assert expected.converged.all()
    assert expected.q_limited.any()
    assert not left_to_cpu
    assert traffic.waits <= 16
    assert traffic.bytes <= 2 * 64


def test_so_is_the_search_in_rounds(stand_in):
    """With no shortcut, as the one-way rule cannot take back a wrong guess."""
    net = with_compensator("SVC", remote=True)
    solver, given = sable.Solver(net, "cuda", q_limits=True), scaled(net, 0.5, 1.8)
    expected = sable.Solver(net, q_limits=True).solve(**given)
    solver.solve(pd=net.pd)  # This solves the base case.
    found, sizes = downloads_of_a_solve(stand_in, solver, given)
    assert expected.q_limited[:, -1].any()
    np.testing.assert_array_equal(found.q_limited.get(), expected.q_limited)
    np.testing.assert_allclose(found.vm.get(), expected.vm, atol=1e-7)
    assert sizes.max() < 8 * 2
