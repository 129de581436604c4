"""Discrete controls in the layer: the solver's answers, with derivatives at fixed positions."""

import pytest
import torch
from numpy.testing import assert_allclose

import sable
from sable.layer import PowerFlow
from tests.controlled import TAP, controlled, loads

FIELDS = ("vm", "qg", "pf", "qt", "tap", "shift", "bs")


@pytest.fixture(scope="module")
def net():
    return controlled(continuous=False)


@pytest.fixture
def given(net):
    pd, qd = loads([0.5, 1.0])
    values = {"pd": pd, "qd": qd, "x": net.x, "tap": net.tap - 0.001, "bs": net.bs + 0.001}
    return {name: torch.tensor(each, requires_grad=True) for name, each in values.items()}


def test_the_layer_gives_the_solvers_answers(device, net, given):
    out = PowerFlow(net, device, controls=True)(**given, outage=[-1, 4])
    plain = {name: each.detach().numpy() for name, each in given.items()}
    result = sable.Solver(net, controls=True).solve(**plain, outage=[-1, 4])
    assert result.tap[1, TAP] != plain["tap"][TAP]
    for name in FIELDS:
        assert_allclose(getattr(out, name).detach(), getattr(result, name), atol=1e-7)
    (out.qt**2).sum().backward()
    expected = result.vjp({"qt": 2 * result.qt}, ["pd", "tap"])
    assert_allclose(given["pd"].grad, expected["pd"], atol=1e-6)
    assert_allclose(given["tap"].grad, expected["tap"].sum(axis=0), atol=1e-6)


def test_first_and_second_derivatives_match_finite_differences(net, given):
    layer = PowerFlow(net, controls=True, tol=1e-12)

    def fields(*values):
        out = layer(**dict(zip(given, values, strict=True)))
        return tuple(getattr(out, name) for name in FIELDS)

    torch.manual_seed(0)
    values = tuple(given.values())
    assert torch.autograd.gradcheck(fields, values, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(fields, values, fast_mode=True)


def test_it_works_under_torch_func_and_the_compiler(net, given):
    layer, pd = PowerFlow(net, controls=True), given["pd"].detach()

    def losses(pd):
        out = layer(pd)
        return (out.pf + out.pt).sum()

    expected = torch.autograd.grad(losses(given["pd"]), given["pd"])[0]
    assert_allclose(torch.func.vmap(torch.func.jacfwd(losses))(pd), expected, atol=1e-7)
    compiled = torch.compile(losses, backend="aot_eager", fullgraph=True)
    assert_allclose(torch.autograd.grad(compiled(given["pd"]), given["pd"])[0], expected, atol=1e-9)


def test_chronological_rows_follow_one_another_also_under_vmap(net):
    pd, qd = (torch.tensor(each) for each in loads([0.5, 1.3, 1.0]))
    layer, solver = PowerFlow(net, controls=True), sable.Solver(net, controls=True)
    result = solver.solve(pd.numpy(), qd.numpy(), chronological=True)
    assert (result.tap != solver.solve(pd.numpy(), qd.numpy()).tap).any()

    def run(pd):
        return layer(pd, qd, chronological=True).vm

    for series in torch.vmap(run)(torch.stack([pd, pd])):
        assert_allclose(series, result.vm, atol=1e-7)
    assert torch.autograd.gradcheck(run, pd.requires_grad_(), eps=1e-4, fast_mode=True)
