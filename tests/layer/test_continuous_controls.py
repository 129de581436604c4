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
