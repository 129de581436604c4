"""A distributed slack within Pmin and Pmax."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import sable
from sable import Status
from tests.grids import random_case


def assert_shared_within_limits(result, weights, pg=None):
    """One κ explains all outputs, and they balance a plain solve."""
    gens, pg = result.net.gens, result.net.pg if pg is None else pg
    for output, running in zip(result.pg, result.gen_on, strict=True):

        def shared(kappa, running=running):
            within = (pg + weights * kappa).clip(gens.pg_min, gens.pg_max)
            return running * np.where(weights > 0, within, pg)

        kappa = brentq(lambda kappa, given: (shared(kappa) - given).sum(), -99, 99, (output,))
        assert_allclose(output, shared(kappa), atol=1e-7)


@pytest.mark.parametrize("q_limits", [False, True, "reversible"])
def test_generators_stop_at_their_limits_and_the_others_take_the_rest(q_limits):
    net = sable.load("case39")
    net = net.edited(gens={"pg_min": 0.8 * net.pg})
    pd = np.outer([0.85, 0.93, 1, 1.03], net.pd)
    weights = np.arange(net.n_gen) / 9
    solver = sable.Solver(net, q_limits=q_limits, distributed_slack=weights, p_limits=True)
    result = solver.solve(pd=pd, gen_outage=[-1, 0, -1, -1])
    assert result.converged.all()
    assert set(result.p_limited.ravel()) == {-1, 0, 1}
    assert_shared_within_limits(result, weights)
    plain = sable.Solver(net).solve(
        pd, None, result.pg, result.vm[:, net.gens.bus], gen_outage=[-1, 0, -1, -1]
    )
    assert_allclose(plain.pg, result.pg, atol=1e-6)


def test_a_scenario_that_cannot_be_balanced_says_so(device):
    net = sable.load(random_case(4))
    net = net.edited(gens={"pg_max": net.pg + np.linspace(0.02, 0.3, net.n_gen)})
    room = net.gens.pg_max[net.gens.on].sum() / net.pd.sum()
    solver = sable.Solver(net, device, distributed_slack="pmax", p_limits=True)
    with pytest.warns(sable.ConvergenceWarning, match=r"scenario 1 .* MW more than their Pmax"):
        result = solver.solve(pd=np.outer([0.9 * room, 1.1 * room], net.pd))
    assert result.status.tolist() == [Status.CONVERGED, Status.UNSETTLED]
    assert result.p_limited.any(axis=1).tolist() == [True, False]
    assert_shared_within_limits(result[0], net.gens.pg_max * net.gens.on)


def test_each_island_keeps_its_own_limits():
    net = sable.load(Path(__file__).parent.parent / "cases" / "islands_with_slacks.m")
    net = net.edited(gens={"pg_max": [3, 3, 0.25, 3]})
    result = sable.Solver(net, distributed_slack=[1, 1, 2, 1], p_limits=True).solve()
    assert result.p_limited.tolist() == [[0, 0, 1, 0]]
    losses = (result.pf + result.pt)[0, [0, 2]].sum()
    assert_allclose(result.pg[0, 1:], [0.45 + losses - 0.25, 0.25, 0.045], atol=1e-7)


def test_derivatives_follow_the_final_shares():
    torch = pytest.importorskip("torch")
    from sable.layer import PowerFlow

    net, options = (
        sable.load("case39"),
        {"distributed_slack": "pmax", "p_limits": True, "tol": 1e-11},
    )
    solver, rng = sable.Solver(net, **options), np.random.default_rng(0)
    given = {"pd": np.outer([0.97, 1.08], net.pd), "pg": np.tile(net.pg, (2, 1))}
    result, weights = solver.solve(**given), rng.normal(size=(2, net.n_gen))
    tensors = {name: torch.tensor(values, requires_grad=True) for name, values in given.items()}
    out = PowerFlow(net, **options)(**tensors)
    (out.pg * torch.tensor(weights)).sum().backward()
    assert result.p_limited[1].sum() > 1
    assert (out.p_limited.numpy() == result.p_limited).all()
    for name, values in given.items():
        change = rng.normal(size=values.shape)
        up, down = (solver.solve(**given | {name: values + h * change}).pg for h in (1e-5, -1e-5))
        assert_allclose(result.jvp({name: change}, "pg")["pg"], (up - down) / 2e-5, atol=1e-5)
        assert_allclose(tensors[name].grad, result.vjp({"pg": weights}, name)[name], atol=1e-8)


def test_limits_that_cannot_act_are_not_ignored_silently():
    net = sable.load("demo")
    with pytest.warns(sable.SableWarning, match="p_limits.* distributed_slack"):
        sable.Solver(net, p_limits=True)
    with pytest.raises(sable.CaseError, match=r"generator 1 .*Pmin"):
        sable.Solver(
            net.edited(gens={"pg_min": net.gens.pg_max + 1}),
            distributed_slack="pmax",
            p_limits=True,
        )
