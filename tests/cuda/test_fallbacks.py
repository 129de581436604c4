"""A broken LU on the device shows: to the user in `fallback`, and to the tests as a failure."""

import numpy as np
import pytest

import sable
from sable.kernels import SIMULATED, lu
from sable.solving.fallbacks import IN_DOUBLE, WITH_PIVOTING
from sable.sparse.cudss import SimulatedLU
from tests import first_attempt

pytestmark = pytest.mark.skipif(not SIMULATED, reason="replaces a part of the LU")


def break_both_lus(monkeypatch, types=(np.float32, np.float64)):
    inverse, solve = lu.checked_inverse, SimulatedLU.solve

    def bad_inverse(block, *free):
        found = inverse(block, *free)
        return tuple(np.nan * part for part in found) if block[0].dtype in types else found

    def bad_solve(simulated):
        solve(simulated)
        if simulated._solution.dtype in types:
            simulated._solution[:] = np.nan

    monkeypatch.setattr(lu, "checked_inverse", bad_inverse)
    monkeypatch.setattr(SimulatedLU, "solve", bad_solve)


@pytest.mark.parametrize(
    ("types", "expected"), [([np.float32], IN_DOUBLE), ([np.float32, np.float64], WITH_PIVOTING)]
)
def test_an_lu_that_returns_nan_is_reported_and_fails_the_test_that_meets_it(
    linear_solver, types, expected, monkeypatch, request
):
    net = sable.load("demo")
    pd, qd = sable.sample_loads(net, 3, seed=0)
    break_both_lus(monkeypatch, types)
    result = sable.Solver(net, "cuda", linear_solver=linear_solver).solve(pd=pd, qd=qd)
    assert result.fallback.tolist() == [expected] * 3
    np.testing.assert_allclose(result.vm, sable.Solver(net).solve(pd=pd, qd=qd).vm, atol=1e-8)
    with pytest.raises(pytest.fail.Exception, match="a fallback answered for the device"):
        first_attempt.check(request.node)


def test_so_is_one_that_breaks_only_the_derivatives(linear_solver, monkeypatch, request):
    solver = sable.Solver(sable.load("demo"), "cuda", linear_solver=linear_solver)
    solver.solve()
    break_both_lus(monkeypatch)
    assert sable.sensitivities(solver, "vm", "pd").values.any()
    with pytest.raises(pytest.fail.Exception, match="a linear solve"):
        first_attempt.check(request.node)


@pytest.mark.fallback
def test_a_bad_pivot_in_fp32_does_not_spoil_the_products_of_the_same_gradient(monkeypatch):
    net = sable.load("demo")
    loads, weights = sable.sample_loads(net, 2, seed=0), {"qg": np.ones(net.n_gen)}
    on_cpu, on_gpu = (sable.Solver(net, device).solve(*loads) for device in ("cpu", "cuda"))
    break_both_lus(monkeypatch, [np.float32])
    found, expected = (result.vjp(weights, "vg")["vg"] for result in (on_gpu, on_cpu))
    assert first_attempt.rescues
    np.testing.assert_allclose(found, expected, atol=1e-6)
