"""What makes one set of defaults suit any grid: the scales, the margins and the optimiser."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import sable
from sable.learn import DeepLDE, Problem, Settings, evaluate, train, weighing
from sable.learn.network import build_network
from sable.learn.optimiser import Soap
from tests.learn.helpers import public_case


def test_deeplde_keeps_angle_limits_that_are_worth_forty_times_the_price():
    net = public_case("pglib_opf_case14_ieee__sad")
    settings = Settings(epochs=6, batch_size=64, width=16)
    model = train(Problem(net), DeepLDE(), *sable.sample_loads(net, 2048, seed=0), settings)
    report = evaluate(model, *sable.sample_loads(net, 32, seed=1), baseline=False)
    assert abs(report.unrepaired_gap_percent) < 1  # It is -22 % if they are ignored.
    assert report.unrepaired_feasible_of_possible > 0.8


def test_an_untrained_network_follows_the_load_and_leaves_the_slack_alone(problem, demo):
    pd, qd = (torch.tensor(np.outer([0.96, 1, 1.04], load)) for load in (demo.pd, demo.qd))
    with torch.no_grad():
        pg = problem.complete(build_network(problem, pd, qd, 8)(pd, qd), pd, qd).pg
    assert_allclose(pg[1], problem.net.pg, atol=1e-6)
    assert (pg[:, 0] - pg[1, 0]).abs().max() < 0.1 * 0.04 * demo.pd.sum()


def test_dear_limits_get_narrow_margins_that_together_cost_what_is_allowed(problem):
    scales = weighing.Weighing(problem)
    cheap, dear = problem._limits.dependent.nonzero()[-2:, 0]
    scales.spread[:] = 1
    scales.duals[cheap], scales.duals[dear] = 1, 100
    margins = scales.margins(progress=1)
    assert margins[cheap] == pytest.approx(10 * margins[dear])
    assert margins @ scales.duals == pytest.approx(weighing.MARGIN_COST * problem.net.pg.sum())
    assert not margins[problem._limits.dependent == 0].any()


def test_hopeless_samples_count_little_unless_all_are(problem):
    scales, converged = weighing.Weighing(problem), torch.arange(5) < 4
    mixed = scales.sample_weights(torch.tensor([0, 0, 50, 50, 0.0]).double(), converged, 1)
    assert_allclose(mixed, [0.5, 0.5, 0, 0, 0], atol=1e-3)
    alike = scales.sample_weights(torch.full((5,), 50.0).double(), converged, 1)
    assert_allclose(alike, [0.25] * 4 + [0])


def test_the_optimiser_gets_further_than_adam_on_a_stiff_problem():
    random = torch.Generator().manual_seed(0)
    axes = torch.linalg.qr(torch.randn(12, 12, generator=random)).Q
    mixing, target = axes * torch.logspace(0, -2, 12), torch.randn(12, 6, generator=random)

    def error_after(optimiser_of):
        weight = torch.zeros(12, 6, requires_grad=True)
        optimiser = optimiser_of([weight], 0.1)
        for step in range(1000):
            optimiser.param_groups[0]["lr"] = 0.1 * (1 - step / 1000)
            optimiser.zero_grad()
            inputs = torch.randn(6, 16, generator=random)
            noise = 0.003 * torch.randn(12, 16, generator=random)
            (mixing.T @ (weight - target) @ inputs + noise).square().mean().backward()
            optimiser.step()
        return (weight - target).norm() / target.norm()

    assert error_after(Soap) < 0.5 * error_after(torch.optim.Adam)
