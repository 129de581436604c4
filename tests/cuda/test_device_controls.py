"""Controls give the CPU's answers from device arrays, and copy little while they act."""

import dataclasses

import numpy as np
import pytest

import sable
from sable.grid.devices import StandbyUnits
from tests.cuda import strict_cupy
from tests.cuda.test_on_device import beside_the_cpu, scaled
from tests.solver.regulated import regulated_net, with_compensator
from tests.solver.test_capability import SHARED, curved_net


def downloads_of_a_solve(cupy, solver, given):
    """The size of each, in bytes for one scenario."""
    there = {name: cupy.asarray(values) for name, values in given.items()}
    strict_cupy.events.clear()
    result = solver.solve(**there)
    sizes = [event[1] for event in strict_cupy.events if event[0] == "download"]
    return result, np.array(sizes) / len(given["pd"])


def test_taps_and_shunts_send_the_host_no_voltages(stand_in):
    net = sable.load("demo")
    vm, is_load = sable.Solver(net).solve().vm[0], net.buses.kind == 1
    branch = int(np.flatnonzero(net.branches.on & is_load[net.branches.to_bus])[0])
    net = net.with_tap_control(branch, vm=vm[net.branches.to_bus[branch]] + np.array([1e-3, 0.03]))
    for bus in np.flatnonzero(is_load)[-4:]:
        band = vm[bus] + np.array([-0.01, 0.05])
        net = net.with_shunt_control(net.bus_ids[bus], vm=band, limits=(-0.5, 0.5), positions=5)
    given = scaled(net, 0.7, 1, 1.4, 1.6)
    expected = sable.Solver(net, controls=True).solve(**given)
    solver = sable.Solver(net, "cuda", controls=True)
    solver.solve(pd=net.pd)  # This solves the base case.
    found, sizes = downloads_of_a_solve(stand_in, solver, given)
    for name in ("tap_position", "shunt_position"):
        assert len(np.unique(getattr(expected, name), axis=0)) > 1
        np.testing.assert_array_equal(getattr(found, name).get(), getattr(expected, name))
    np.testing.assert_allclose(found.vm.get(), expected.vm, atol=1e-7)
    assert sizes.max() < 8 * 5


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
