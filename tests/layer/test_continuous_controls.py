"""Derivatives follow continuous taps, phase shifters and shunts, in NumPy and in the layer."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import sable
from sable.layer import PowerFlow
from tests.controlled import LEVELS, SHIFTER, controlled, loads

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")

FIELDS = ("vm", "pf", "qf", "qg")


def test_a_results_derivatives_match_finite_differences():
    net, (pd, qd), rng = controlled(True), loads(LEVELS), np.random.default_rng(0)
    solver = sable.Solver(net, controls=True, tol=1e-12)
    given = {"pd": pd, "qd": qd, "vg": net.vg, "x": net.x, "bs": net.bs + 0.001}
    result = solver.solve(**given)
    weights = {field: rng.normal(size=getattr(result, field).shape) for field in FIELDS}
    pulled = result.vjp(weights, list(given))
    for name, values in given.items():
        change = rng.normal(size=values.shape)
        up, down = (solver.solve(**given | {name: values + h * change}) for h in (1e-5, -1e-5))
        pushed = result.jvp({name: change}, FIELDS)
        for field in FIELDS:
            slope = (getattr(up, field) - getattr(down, field)) / 2e-5
            assert_allclose(pushed[field], slope, atol=1e-4, rtol=1e-4)
        total = sum((weights[field] * pushed[field]).sum(axis=1) for field in FIELDS)
        assert_allclose((pulled[name] * change).sum(axis=1), total, atol=1e-7)
    for held in (pushed["vm"][:, 2], pushed["vm"][:, 3], pushed["pf"][:, SHIFTER]):
        assert (abs(held) < 1e-9).any()


def test_the_layer_follows_them_to_second_order():
    layer = PowerFlow(controlled(True), controls=True, tol=1e-13)
    pd, qd = (torch.tensor(load, requires_grad=True) for load in loads(LEVELS))

    def fields(pd, qd):
        out = layer(pd, qd)
        return out.vm, out.qf, out.tap, out.shift, out.bs

    assert all(
        torch.autograd.grad(x.sum(), pd)[0].any() for x in (fields(pd, qd)[k] for k in (2, 3))
    )
    close = {"fast_mode": True, "eps": 1e-5, "atol": 1e-5, "rtol": 1e-4}
    assert torch.autograd.gradcheck(fields, (pd, qd), check_forward_ad=True, **close)
    assert torch.autograd.gradgradcheck(fields, (pd, qd), **close)


def test_the_layer_follows_a_phase_shifter_on_a_grid_with_ties():
    net = controlled(True)
    bus = net.bus_ids[net.gens.bus[-1]]
    tie = {"from_bus": bus, "to_bus": 99, "tie": True}
    net = net.added(buses={"id": 99}, branches=tie, gens={"bus": 99, "pg": 0.01})
    pd = torch.tensor(net.pd[None], requires_grad=True)
    PowerFlow(net, controls=True)(pd=pd).vm.sum().backward()
    result = sable.Solver(net, controls=True).solve()
    assert_allclose(pd.grad, result.vjp({"vm": np.ones(net.n_bus)}, ["pd"])["pd"], atol=1e-7)
