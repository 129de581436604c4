from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import sable
from sable.learn import DC3, Problem
from sable.learn.correction import Tangent, correct
from sable.learn.network import build_network
from tests.learn.helpers import edit, public_case, scattered, solve_again
from tests.learn.test_problem import VARIANTS


@pytest.fixture(scope="module")
def tight(demo):
    """Reactive limits that the scattered controls break."""
    return Problem(edit(demo, "gens", qg_max=demo.gens.qg_max / 2), branch_limits=False)


def set_points_in(problem, point):
    return problem._set_points.select(point.pg, point.vm)


def with_an_infinite_limit_on_a_shared_bus(net):
    unlimited = np.where(np.arange(net.n_gen) == 1, np.inf, 0)
    return edit(net, "gens", qg_min=net.gens.qg_min - unlimited, qg_max=net.gens.qg_max + unlimited)


def with_voltage_dependent_loads(net):
    return edit(net, "buses", zip_share=np.tile([[0.3, 0.1], [0.2, 0.4]], (net.n_bus, 1, 1)))


KINDS = "as it is", "a generator off", "two generators at the slack", "two slacks"
GRIDS = {name: VARIANTS[name] for name in KINDS} | {
    "an infinite limit": with_an_infinite_limit_on_a_shared_bus,
    "ZIP loads": with_voltage_dependent_loads,
}


@pytest.mark.parametrize("variant", GRIDS)
def test_the_tangent_is_the_slope_of_the_power_flow(demo, loads, variant):
    problem = Problem(GRIDS[variant](demo), start="balanced")
    controls, direction = scattered(problem, 48), scattered(problem, 48, seed=1) - problem.start
    up, down = (problem.complete(controls + step * direction, *loads) for step in (1e-3, -1e-3))
    tangent = Tangent(problem, problem.complete(controls, *loads))
    pushed = tangent.push(direction * problem._set_points.span)
    for slope, above, below in zip(pushed, up[:4], down[:4], strict=True):
        assert_allclose(slope, (above - below) / 2e-3, atol=2e-5)

    weights = tuple(torch.arange(x.numel()).view_as(x).double().sin() for x in pushed)
    forward = sum((w * x).sum(dim=1) for w, x in zip(weights, pushed, strict=True))
    backward = (tangent.pull(weights) * direction * problem._set_points.span).sum(dim=1)
    assert_allclose(forward, backward, atol=1e-8)


def test_two_steps_follow_the_published_rule(tight, loads):
    """s ← rate · d + momentum · s, with d from autograd through fresh Newton solves."""
    point = tight.complete(scattered(tight, 48), *loads)
    z, step = set_points_in(tight, point), 0
    for _ in range(2):
        z = z.detach().requires_grad_()
        penalty = tight.constraints(tight._dispatch_at(z, *loads)).relu().square().sum()
        step = 1e-5 * torch.autograd.grad(penalty, z)[0] + 0.5 * step
        z = z.detach() - step
    assert step.abs().max() > 1e-4
    assert_allclose(set_points_in(tight, correct(tight, point, 2, 1e-5, 0.5)), z, atol=1e-8)


def test_training_differentiates_through_the_correction(tight, loads):
    pd, qd = (load[:3] for load in loads)
    method = DC3(train_steps=2)

    def loss(controls, method=method):
        return method.loss(tight, tight.complete(controls, pd, qd), pd, qd).value

    controls = scattered(tight, 3).requires_grad_()
    assert (loss(controls) < loss(controls, replace(method, train_steps=0)) - 0.1).any()
    assert torch.autograd.gradcheck(loss, controls, eps=1e-5, atol=1e-3, fast_mode=True)


@pytest.mark.parametrize("variant", ["a fixed output", "a binding rating"])
def test_refining_gives_true_power_flows_with_smaller_violations(demo, loads, variant):
    problem = Problem(VARIANTS[variant](demo))
    point = problem.complete(scattered(problem, 48, spread=0.3), *loads)
    refined = DC3(test_steps=20).refine(problem, point, *loads)
    before, after = (problem.violation(p, *loads) for p in (point, refined))
    assert (after <= before).all()
    assert after.mean() < 0.1 * before.mean()
    assert torch.equal(refined.pg[before < 1e-6], point.pg[before < 1e-6])
    assert_allclose(refined.qg, solve_again(problem.net, refined, *loads).qg, atol=1e-6)
    assert problem.constraints(refined)[:, problem._limits.dependent == 0].max() < 1e-12


def test_a_networks_basis_lets_the_correction_meet_stiff_limits():
    problem = Problem(public_case("pglib_opf_case118_ieee__sad"))
    loads = sable.sample_loads(problem.net, 16, load_range=(0.93, 0.97))
    pd, qd = map(torch.from_numpy, loads)
    network = build_network(problem, pd, qd, 4).eval().requires_grad_(False)
    point = problem.complete(network(pd, qd), pd, qd)
    plain, turned = (
        problem.violation(method.refine(problem, point, pd, qd), pd, qd).median()
        for method in (DC3(), DC3()._in_basis(network.basis))
    )
    assert turned < 0.1 * plain
