"""The layer differentiates through inverters' curves, and in their points."""

import numpy as np
import pytest
import torch

import sable
from sable.layer import PowerFlow
from tests.inverters import feeder_case, sunny, with_curves


@pytest.fixture(scope="module")
def net():
    return with_curves(sable.load(feeder_case()), s_max=0.035)


def inputs_of(net, size):
    given = sunny(net, size) | {"volt_var_vm": net.volt_var.vm, "volt_var_q": net.volt_var.q[0]}
    given |= {"volt_watt_vm": net.volt_watt.vm, "volt_watt_share": net.volt_watt.share}
    return {name: torch.tensor(values, requires_grad=True) for name, values in given.items()}


def test_first_and_second_derivatives(net):
    layer, given = PowerFlow(net, controls=True, tol=1e-12), inputs_of(net, 4)

    def outputs(*values):
        out = layer(**dict(zip(given, values, strict=True)))
        return torch.cat([out.vm, out.pg, out.qg, out.pf, out.curtailed], 1)

    values, how = tuple(given.values()), {"eps": 1e-7, "atol": 1e-4, "fast_mode": True}
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(outputs, values, check_forward_ad=True, **how)
    assert torch.autograd.gradgradcheck(outputs, values, **how)


def test_the_gradient_is_the_solvers(net, device):
    given = inputs_of(net, 2)
    out = PowerFlow(net, device, controls=True)(**given)
    (out.vm.sum() + out.curtailed.sum()).backward()
    result = sable.Solver(net, controls=True).solve(**{n: x.detach() for n, x in given.items()})
    wanted = result.vjp({"vm": np.ones(6), "curtailed": np.ones(6)}, given)
    np.testing.assert_allclose(given["pg"].grad, wanted["pg"], 0, 1e-6)
    np.testing.assert_allclose(given["volt_var_q"].grad, wanted["volt_var_q"].sum((0, 1)), 0, 1e-6)


def test_a_failed_scenario_adds_no_gradient(net):
    layer, given = PowerFlow(net, controls=True), inputs_of(net, 3)
    given["pg"] = given["pg"].detach().index_fill(0, torch.tensor(1), torch.nan).requires_grad_()
    with pytest.warns(sable.ConvergenceWarning):
        out = layer(**given)
    sum(field[out.converged].sum() for field in (out.vm, out.qg, out.curtailed)).backward()
    assert not given["pg"].grad[1].any()
    for name, values in given.items():
        assert values.grad.isfinite().all(), name
    assert given["volt_var_q"].grad.any()


def test_a_margins_gradient_in_the_curve(net):
    layer = PowerFlow(net, controls=True)
    q = torch.tensor(net.volt_var.q[0], requires_grad=True)

    def margin(q):
        return layer.margin({"pd": net.pd}, vm_limits=(0.95, 1.2), volt_var_q=q).value.sum()

    margin(q).backward()
    step = 1e-4 * torch.eye(4, dtype=q.dtype)[0]
    difference = (margin(q + step) - margin(q - step)).item() / 2e-4
    assert q.grad[0].item() == pytest.approx(difference, 1e-3)
    assert difference > 1


def test_it_compiles_in_one_graph(net):
    layer, given = PowerFlow(net, controls=True), inputs_of(net, 2)

    def loss(q):
        out = layer(pg=given["pg"].detach(), volt_var_q=q)
        return out.curtailed.sum() + out.vm.sum()

    q, compiled = given["volt_var_q"], torch.compile(loss, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(*(torch.autograd.grad(f(q), q) for f in (compiled, loss)))
