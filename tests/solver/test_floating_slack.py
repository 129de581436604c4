"""A slack that holds its angle and leaves its magnitude free, as pypowsybl's may."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sable
from tests.grids import bridges, random_case


@pytest.fixture(scope="module")
def net():
    net = sable.load(random_case(5, n_bus=9, n_loops=7, n_extra_gens=0))
    slack = net.buses.kind[net.gens.bus] == 3
    assert (net.gens.regulates & ~slack).sum() > 1
    return net.edited(gens={"regulates": net.gens.regulates & ~slack, "balances": slack})


@pytest.mark.parametrize("options", [{}, {"distributed_slack": "pmax"}, {"q_limits": True}])
def test_it_is_the_usual_slack_at_the_voltage_that_gives_its_reactive_power(net, device, options):
    (slack,) = np.flatnonzero(net.gens.balances)
    pd, _ = sable.sample_loads(net, 2, seed=1)
    given = {"pd": pd, "outage": [-1, np.flatnonzero(~bridges(net))[0]]}
    found = sable.Solver(net, device, **options).solve(**given)
    assert_allclose(found.qg[:, slack], net.gens.qg[slack])
    vg = np.where(net.gens.balances, found.vm[:, net.gens.bus], net.vg)
    usual = net.edited(gens={"regulates": net.gens.regulates | net.gens.balances})
    wanted = sable.Solver(usual, **options).solve(vg=vg, **given)
    for name in ("va", "vm", "pg", "qg"):
        assert_allclose(getattr(found, name), getattr(wanted, name), atol=1e-6)


@pytest.mark.parametrize("name", ["pd", "qg", "vg"])
def test_its_derivatives_match_finite_differences(net, device, name):
    at = getattr(net.gens if name.endswith("g") else net, name)
    step = 1e-5 * np.random.default_rng(0).normal(size=at.shape)
    ends = sable.Solver(net, tol=1e-12).solve(**{name: at + np.outer([1, -1], step)})
    result = sable.Solver(net, device).solve()
    for output, found in result.jvp({name: step}, of=["vm", "pg", "qg"]).items():
        assert_allclose(found[0], -np.diff(getattr(ends, output), axis=0)[0] / 2, atol=1e-9)


def test_a_plant_takes_over_when_it_is_lost(net):
    (slack,) = np.flatnonzero(net.gens.balances)
    result = sable.Solver(net).solve(gen_outage=[-1, slack])
    assert result.converged.all()
    assert result.pg[:, slack].astype(bool).tolist() == [True, False]
