"""Continuous devices that are linked to their buses, against the dense matrix of their effects."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable.grid.devices import ShuntSteps
from sable.solving import derivatives, inverses
from sable.solving.controls import device_slopes, steering

FIELDS = ("vm", "qg", "pg", "qf")


def with_shunts():
    """Some reach their limits, one is too weak to move, and some share a bus with a plant."""
    net = sable.load("case118")
    vm = sable.Solver(net).solve().vm[0]
    pq = np.flatnonzero(net.buses.kind == 1)
    for k, bus in enumerate([*pq[:40], 18, 31, 33, 91]):
        size = 1e-5 if k == 3 else (0.05, 0.6, 0.6)[k % 3]
        band = vm[bus] + 0.001, vm[bus] + 0.003 - 0.002 * (k % 2)
        net = net.with_shunt_control(
            net.bus_ids[bus], vm=band, limits=(-size, size), continuous=True
        )
    held = {"regulated_bus": net.bus_ids[pq[51]], "vm": vm[pq[51]] + 0.001}
    net = net.with_shunt_control(net.bus_ids[pq[50]], limits=(-1, 1), continuous=True, **held)
    return net.with_tap_control(126, vm=vm[80] + 0.002, bus=81, continuous=True)


def with_remote_devices():
    """Shunts hold their neighbours. Two taps are parallel, and one leads to a lone plant."""
    net = sable.load("case118")
    twin = {name: getattr(net, name)[126] for name in ("r", "x", "tap")}
    net = net.added(branches={"from_bus": 81, "to_bus": 80, **twin})
    vm, branches, is_free = sable.Solver(net).solve().vm[0], net.branches, net.buses.kind == 1
    for row, bus in ((126, 81), (net.n_branch - 1, 81), (8, 9), (35, 30), (50, 38), (92, 63)):
        is_free[bus - 1] = False
        net = net.with_tap_control(row, vm=vm[bus - 1] + 0.002, bus=bus, continuous=True)
    for near, far in zip(branches.from_bus, branches.to_bus, strict=True):
        if is_free[near] and is_free[far]:
            is_free[[near, far]] = False
            held = {"regulated_bus": net.bus_ids[far], "vm": vm[far] + 0.001}
            net = net.with_shunt_control(net.bus_ids[near], limits=(-1, 1), continuous=True, **held)
    return net


def answers(net, **options):
    pd, qd = sable.sample_loads(net, 6, seed=0)
    given = {"outage": [0, 1, 2, 3, -1, 35], "gen_outage": [-1, -1, -1, -1, 4, -1]}
    result = sable.Solver(net, controls=True, tol=1e-10, **options).solve(pd, qd, **given)
    assert result.converged.all()
    rng = np.random.default_rng(0)
    weights = {name: rng.normal(size=getattr(result, name).shape) for name in FIELDS}
    pulled = result.vjp(weights, ["pd", "qd", "vg", "bs", "x"])
    pushed = result.jvp({"qd": rng.normal(size=pd.shape)}, FIELDS)
    return [result.vm, result.bs, result.tap, *pulled.values(), *pushed.values()]


@pytest.mark.parametrize("options", [{}, {"q_limits": "reversible", "distributed_slack": "pmax"}])
@pytest.mark.parametrize("grid", [with_shunts, with_remote_devices])
def test_links_change_no_answer_or_derivative(grid, options, monkeypatch):
    net, sizes, invert = grid(), [0], steering.least_norm_inverse
    for module in (steering, derivatives):
        monkeypatch.setattr(
            module, "least_norm_inverse", lambda k: sizes.append(k.shape[1]) or invert(k)
        )
    monkeypatch.setattr(inverses, "_FEWEST_LINKED", 1)
    found = answers(net, **options)
    assert max(sizes) <= 5  # the weak one, and those beside plants

    monkeypatch.setattr(device_slopes, "_local_shunts", lambda regulators: np.empty(0, int))
    monkeypatch.setattr(steering, "_MOST_UNLINKED", -1)
    monkeypatch.setattr(inverses, "_FEWEST_LINKED", np.inf)
    for own, wanted in zip(found, answers(net, **options), strict=True):
        assert_allclose(own, wanted, atol=1e-6, rtol=1e-6)
    assert max(sizes) >= 20


@pytest.mark.parametrize(("charging", "end"), [(0.0, 1.0), (1.23, 0.9)])
def test_a_tap_that_loses_its_plant_stays_put_or_goes_to_its_limit(charging, end):
    """Only the branch's charging is left behind it, which reverses the tap's effect."""
    net = sable.load("case118")
    net = net.edited(b=np.where(np.arange(net.n_branch) == 8, charging, net.b))
    net = net.with_tap_control(8, vm=1.05, bus=9, continuous=True)
    result = sable.Solver(net, controls=True).solve(gen_outage=[-1, 4], vg=net.vg.clip(max=1.04))
    assert_allclose([result.vm[0, 8], result.tap[1, 8]], [1.05, end])


def test_parallel_taps_share_alike_whatever_the_other_scenarios_cut_off():
    """Two unequal taps feed bus 3. The other three lose their supply with branch 3."""
    bus = np.tile([0, 1, 20, 8, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], (7, 1))
    bus[:, 0], bus[0, 1] = np.arange(7) + 1, 3
    branch = np.tile([0, 0, 0.01, 0.1, 0, 100, 0, 0, 1, 0, 1, -360, 360], (7, 1))
    branch[:, :2], branch[2, 3] = [(1, 2), (2, 3), (2, 3), (2, 4), (4, 5), (4, 6), (4, 7)], 0.25
    gen = np.array([[1, 0, 0, 300, -300, 1.02, 100, 1, 300, 0]])
    net = sable.load({"version": "2", "baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch})
    for row, held in ((1, 3), (2, 3), (4, 5), (5, 6), (6, 7)):
        net = net.with_tap_control(row, vm=1.03, bus=held, limits=(0.7, 1.3), continuous=True)
    solver = sable.Solver(net, controls=True)
    alone, beside = (solver.solve(outage=[-1, other], solve_islanded=True) for other in (-1, 3))
    assert beside.converged.all()
    assert_allclose(beside.vm[0, [2, 4, 5, 6]], 1.03, atol=1e-6)
    assert_allclose(beside.tap[0], alone.tap[0], atol=1e-8)


@pytest.mark.parametrize("continuous", [False, True])
def test_a_shunt_whose_lowest_steps_are_equal_still_goes_there(continuous):
    net = sable.load("case118")
    net = net.edited(bs=np.where(net.bus_ids == 44, 0.2, net.bs))
    net = net.with_shunt_control(44, vm=0.9, limits=(0, 0.2), positions=3, continuous=continuous)
    steps = ShuntSteps(shunt=np.zeros(3, int), position=np.arange(3.0), bs=np.array([0, 0, 0.2]))
    result = sable.Solver(replace(net, shunt_steps=steps), controls=True).solve()
    assert result.converged.all()
    assert result.shunt_position[0, 0] == result.bs[0, 43] == 0
