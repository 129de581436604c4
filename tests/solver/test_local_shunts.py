"""Continuous shunts that hold their own bus, against the dense matrix that steers other devices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from sable.solving.controls import devices, steering

FIELDS = ("vm", "qg", "pg", "qf")


def with_shunts(mixed):
    """Some reach their limits, one is too weak to move, and some share a bus with a plant."""
    net = sable.load("case118")
    vm = sable.Solver(net).solve().vm[0]
    pq = np.flatnonzero(net.buses.kind == 1)
    for k, bus in enumerate([*pq[:40], 18, 31, 33, 91]):
        size = 1e-5 if mixed and k == 3 else (0.05, 0.6, 0.6)[k % 3]
        band = vm[bus] + 0.001, vm[bus] + 0.003 - 0.002 * (k % 2)
        net = net.with_shunt_control(
            net.bus_ids[bus], vm=band, limits=(-size, size), continuous=True
        )
    if mixed:
        held = {"regulated_bus": net.bus_ids[pq[51]], "vm": vm[pq[51]] + 0.001}
        net = net.with_shunt_control(net.bus_ids[pq[50]], limits=(-1, 1), continuous=True, **held)
        net = net.with_tap_control(126, vm=vm[80] + 0.002, bus=81, continuous=True)
    return net


def answers(net, **options):
    pd, qd = sable.sample_loads(net, 6, seed=0)
    result = sable.Solver(net, controls=True, tol=1e-10, **options).solve(pd, qd, outage=range(6))
    assert result.converged.all()
    rng = np.random.default_rng(0)
    weights = {name: rng.normal(size=getattr(result, name).shape) for name in FIELDS}
    pulled = result.vjp(weights, ["pd", "qd", "vg", "bs", "x"])
    pushed = result.jvp({"qd": rng.normal(size=pd.shape)}, FIELDS)
    return [result.vm, result.bs, result.tap, *pulled.values(), *pushed.values()]


@pytest.mark.parametrize("options", [{}, {"q_limits": "reversible", "distributed_slack": "pmax"}])
@pytest.mark.parametrize("mixed", [False, True])
def test_pinning_their_buses_changes_no_answer_or_derivative(mixed, options, monkeypatch):
    net, sizes, invert = with_shunts(mixed), [0], steering.least_norm_inverse
    monkeypatch.setattr(
        steering, "least_norm_inverse", lambda k: sizes.append(k.shape[1]) or invert(k)
    )
    found = answers(net, **options)
    assert max(sizes) <= 7  # the weak one, those beside plants, the remote one and the tap

    for module in (steering, devices):
        monkeypatch.setattr(module, "local_shunts", lambda regulators: np.empty(0, int))
    for own, wanted in zip(found, answers(net, **options), strict=True):
        assert_allclose(own, wanted, atol=1e-6, rtol=1e-6)
    assert max(sizes) >= 30
