"""Active limits along a margin: its figure is where a plain solve stops being secure."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import sable
from sable import studies
from sable.layer import PowerFlow
from tests.grids import solve_quietly

SHARED = {"distributed_slack": "pmax", "p_limits": True, "q_limits": "reversible"}


@pytest.mark.parametrize("sign", [1, -1])
def test_a_margin_ends_where_the_last_unit_reaches_its_limit(sign):
    net = sable.load("demo")
    net = net.edited(
        gens={"pg_max": np.add(net.pg, [0.3, 0.05, 0.2, 0.1, 0.15]), "pg_min": 0.7 * net.pg}
    )
    solver = sable.Solver(net, **SHARED)
    margin = solver.margin(along={"pd": sign * net.pd})
    assert margin.limit.tolist() == ["active limit"]
    assert f"generator {margin.element[0] + 1} " in margin.describe(0)
    limit = net.gens.pg_max if sign > 0 else net.gens.pg_min
    assert_allclose(margin.result.pg[0], limit, atol=1e-6)
    factors = 1 + sign * margin.value[0] * np.array([1, 1.001])
    assert solve_quietly(solver, pd=np.outer(factors, net.pd)).converged.tolist() == [True, False]


def test_hosting_capacity_follows_the_units_that_reach_their_limits():
    net = sable.load("demo")
    net = net.edited(gens={"pg_min": net.pg - [2, 0.02, 0.05, 0.02, 0.1]})
    found = studies.hosting_capacity(net, [7, 12, 13], progress=False, **SHARED)
    assert set(found.limit) == {"loading"}
    pd = net.pd - found.value[:, None] * np.eye(net.n_bus)[net.bus_index(found.buses)]
    result = sable.Solver(net, **SHARED).solve(pd=pd)
    assert (result.p_limited == -1).any(axis=1).all()
    assert_allclose(result.loading.max(axis=1), 1, atol=1e-6)


def test_units_that_share_a_loss_stop_at_their_limits_too():
    net = sable.load("demo")
    scenario = {"gen_outage": np.array([[3]])}
    net = net.edited(gens={"pg_max": np.add(net.pg, [1, 0, 0.1, 0, 0.1])})
    solver = sable.Solver(net, share_outages=True)
    margin = solver.margin(**scenario)
    assert margin.limit.tolist() == ["active limit"]
    assert_allclose(margin.result.pg[0], net.gens.pg_max * (np.arange(5) != 3), atol=1e-6)


def test_a_transfer_ends_where_its_generators_do_if_the_slack_is_shared():
    net = sable.load("demo")
    sends = net.gens.bus == net.gens.bus[1]
    net = net.edited(gens={"pg_max": np.where(sends, net.pg + 0.05, net.gens.pg_max)})
    sides = {"from_buses": [net.bus_ids[net.gens.bus[1]]], "to_buses": [7]}
    found = studies.transfer_capability(net, **sides, progress=False, **SHARED)
    assert found.limit.tolist() == ["active limit"]
    assert_allclose(found.mw, 5 * sends.sum(), rtol=1e-5)


def test_the_gradient_where_the_reserve_ends_a_margin():
    net = sable.load("demo")
    net = net.edited(gens={"pg_max": np.add(net.pg, [0.3, 0.05, 0.2, 0.1, 0.15])})
    pd, along = torch.tensor(net.pd, requires_grad=True), {"pd": net.pd}
    margin = PowerFlow(net, **SHARED).margin(pd=pd, along=along)
    assert margin.limit.tolist() == ["active limit"]
    (found,) = torch.autograd.grad(margin.value.sum(), pd)
    step = 1e-3 * np.random.default_rng(0).normal(size=net.n_bus)
    up, down = (
        sable.Solver(net, **SHARED).margin(pd=[net.pd + step, net.pd - step], along=along).value
    )
    assert_allclose(found.numpy() @ step, (up - down) / 2, rtol=1e-3)


def test_units_reach_their_limits_while_taps_move():
    net = sable.load("demo")
    net = net.edited(gens={"pg_max": np.add(net.pg, [0.6, 0.05, 0.2, 0.1, 0.15])})
    net = net.with_tap_control(np.flatnonzero(net.branches.kind == 1)[0], vm=(1.02, 1.04))
    solver = sable.Solver(net, controls=True, **SHARED)
    margin = solver.margin(along={"pd": net.pd})
    assert margin.limit.tolist() == ["active limit"]
    there = solver.solve(pd=(1 + margin.value[0]) * net.pd)
    assert_allclose(margin.result.vm, there.vm, atol=1e-6)
    beyond = solve_quietly(solver, pd=np.outer([1, 2], net.pd)).diagnose(1)
    assert "\n  the generators that share the slack would have to give" in beyond
