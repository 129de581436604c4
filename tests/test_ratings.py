"""Every kind of limit counts in a branch's loading, and a scenario may have limits of its own."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import sable
from sable import Status
from sable.grid.devices import LimitKind, Limits
from sable.layer import PowerFlow
from sable.learn import Problem


def with_all_limits():
    """The demo grid with random limits of each kind at each end, and those limits."""
    net = sable.load("demo")
    limits = np.random.default_rng(0).uniform(0.8, 1.0, (net.n_branch, 2, 3))
    branch, end, kind = np.indices(limits.shape).reshape(3, -1)
    listed = Limits(branch, limits.ravel(), kind, end, duration=np.inf)
    unrated = net.edited(ratings=np.zeros((net.n_branch, 3)))
    return replace(unrated, further_limits=listed), limits


def rating_scales(net, size=2):
    return np.random.default_rng(1).uniform(0.5, 1.5, (size, net.n_branch))


def test_loading_is_against_the_nearest_limit_of_any_kind_and_end(device):
    net, limits = with_all_limits()
    scale = rating_scales(net)
    result = sable.Solver(net, device).solve(rating_scale=scale)
    p, q = np.c_[result.pf[0], result.pt[0]], np.c_[result.qf[0], result.qt[0]]
    vm = result.vm[0, np.c_[net.branches.from_bus, net.branches.to_bus]]
    shares = np.stack([abs(p), np.hypot(p, q), np.hypot(p, q) / vm], axis=2) / limits
    assert set(shares.reshape(-1, 6).argmax(axis=1) % 3) == {0, 1, 2}
    assert_allclose(result.loading, shares.max(axis=(1, 2)) / scale, rtol=1e-12)


@pytest.mark.parametrize("name", ["pd", "x", "rating_scale"])
def test_the_slopes_of_loading_are_those_of_differences(device, name):
    net, _ = with_all_limits()
    rng, solver = np.random.default_rng(2), sable.Solver(net, tol=1e-12)
    at = {"pd": net.pd[None], "x": net.x[None], "rating_scale": rating_scales(net, 1)}
    change, weight = 1e-6 * rng.normal(size=at[name].shape), rng.normal(size=net.n_branch)
    above, below = (solver.solve(**at | {name: at[name] + s * change}).loading for s in (1, -1))
    expected = (above - below) / 2

    result = sable.Solver(net, device, tol=1e-12).solve(**at)
    assert_allclose(result.jvp({name: change}, "loading")["loading"], expected, atol=1e-11)
    pulled = result.vjp({"loading": weight}, name)[name]
    assert_allclose((pulled * change).sum(), (weight * expected).sum(), rtol=1e-5)

    varied = torch.tensor(at[name], requires_grad=True)
    loading = PowerFlow(net, tol=1e-12)(**at | {name: varied}).loading
    (loading * torch.tensor(weight)).sum().backward()
    assert_allclose(loading.detach(), result.loading, rtol=1e-9)
    assert_allclose(varied.grad, pulled, rtol=1e-6, atol=1e-9)


def test_a_rating_scale_that_is_not_positive_fails_only_its_scenario():
    net = sable.load("demo")
    scale = np.outer([1, 0, np.nan], np.ones(net.n_branch))
    with pytest.warns(sable.ConvergenceWarning):
        result = sable.Solver(net).solve(rating_scale=scale)
    assert list(result.status) == [Status.CONVERGED, Status.INVALID_INPUT, Status.INVALID_INPUT]


def test_a_failed_rating_scale_passes_no_gradient():
    net = sable.load("demo")
    scale = torch.tensor(np.outer([1, 0, np.nan], np.ones(net.n_branch)), requires_grad=True)
    pd = torch.tensor(net.pd, requires_grad=True)
    with pytest.warns(sable.ConvergenceWarning):
        out = PowerFlow(net)(pd=pd, rating_scale=scale)
    out.loading[out.converged].sum().backward()
    assert pd.grad.isfinite().all()
    assert_allclose(scale.grad, np.outer([-1, 0, 0], out.loading[0].detach()))


def test_a_shared_slack_keeps_to_the_scenarios_own_active_limits():
    net = sable.load("demo")
    solver = sable.Solver(net, distributed_slack="pmax", p_limits=True)
    highest = np.tile(net.gens.pg_max, (2, 1))
    highest[1, 1] = net.pg[1]
    pg = solver.solve(pd=1.2 * net.pd, pg_max=highest).pg[:, 1]
    assert pg[0] > pg[1] == pytest.approx(net.pg[1])


def test_a_margin_ends_at_the_scenarios_own_rating():
    net, _ = with_all_limits()
    solver, scale = sable.Solver(net), 3 * rating_scales(net)
    margin = solver.margin(max_loading=1, rating_scale=scale)
    assert list(margin.limit) == ["loading"] * 2
    grown = {name: np.outer(1 + margin.value, getattr(net, name)) for name in ("pd", "qd", "pg")}
    assert_allclose((solver.solve(**grown).loading / scale).max(axis=1), 1, atol=1e-6)


@pytest.mark.parametrize("binding", list(LimitKind))
def test_an_optimum_and_learning_keep_to_every_kind_of_limit(binding):
    pytest.importorskip("casadi")
    demo = sable.load("demo")
    values = np.where(np.arange(3) == binding, 0.7, 0.8)
    net = replace(demo, further_limits=Limits([1] * 3, values, list(LimitKind), duration=np.inf))
    loads, problem = (net.pd[None], net.qd[None]), Problem(net, branch_limits=True)

    def loading_and_violation(best):
        vg = best.vm[:, net.gens.bus]
        point = PowerFlow(net)(pg=best.pg, vg=vg)
        return float(point.loading[0, 1]), float(problem.violation(point, *loads)[0])

    assert loading_and_violation(problem.optimum(*loads)) == pytest.approx((1, 0), abs=1e-5)
    loading, violation = loading_and_violation(Problem(demo, branch_limits=True).optimum(*loads))
    assert violation == pytest.approx(0.7 * (loading - 1), abs=1e-5)
    assert loading > 1.01
