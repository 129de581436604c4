"""The layer on a grid with remote regulation and an SVC at its limit."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import sable
from sable.layer import PowerFlow
from tests.solver.regulated import with_compensator

pytestmark = pytest.mark.filterwarnings("ignore::sable.CaseWarning", "ignore:.*torch.jit.script")

OUTAGES = {"gen_outage": [-1, 4], "outage": [6, -1]}


@pytest.fixture(scope="module")
def net():
    return with_compensator("SVC", remote=True)


@pytest.mark.parametrize("q_limits", [False, "reversible"])
def test_first_and_second_derivatives_match_finite_differences(net, q_limits):
    layer = PowerFlow(net, tol=1e-13, q_limits=q_limits)
    qd = torch.tensor(np.outer([0.6, 1.7], net.qd), requires_grad=True)
    vg = torch.tensor(net.vg, requires_grad=True)

    def fields(qd, vg):
        out = layer(qd=qd, vg=vg, **OUTAGES)
        return out.vm, out.qg

    assert layer(qd=qd, **OUTAGES).q_limited[:, 10].tolist() == [0, 1]
    close = {"fast_mode": True, "atol": 1e-6, "rtol": 1e-5}
    assert torch.autograd.gradcheck(fields, (qd, vg), check_forward_ad=True, **close)
    assert torch.autograd.gradgradcheck(fields, (qd, vg), check_fwd_over_rev=True, **close)


def test_a_jacobian_by_torch_func_is_that_of_the_solver(net, device):
    qd = 1.7 * net.qd
    layer = PowerFlow(net, device)
    found = torch.func.jacrev(lambda vg: layer(qd=qd, vg=vg).vm[0, [2, 10]])(torch.tensor(net.vg))
    wanted = sable.Solver(net).solve(qd=qd).vjp({"vm": 1.0 * (np.arange(net.n_bus) == 10)}, "vg")
    assert_allclose(found[1], wanted["vg"][0], atol=1e-7)
    assert_allclose(found[0], np.arange(net.n_gen) == 4, atol=1e-7)


def test_the_compiler_carries_the_states_of_all_inner_controls(net):
    net = net.edited(gens={"pg_max": np.where(np.arange(net.n_gen) == 1, 0.26, net.gens.pg_max)})
    layer = PowerFlow(net, q_limits="reversible", distributed_slack="pmax", p_limits=True)
    pd = torch.tensor(np.outer([1.0, 1.2], net.pd), requires_grad=True)
    qd = torch.tensor(np.outer([0.6, 1.7], net.qd))

    def loss(pd):
        out = layer(pd, qd)
        return (out.pg * out.qg).sum(), out.q_limited, out.p_limited

    found, wanted = torch.compile(loss, backend="aot_eager", fullgraph=True)(pd), loss(pd)
    for limited, expected in zip(found[1:], wanted[1:], strict=True):
        assert expected.any()
        assert limited.equal(expected)
    assert_allclose(*(torch.autograd.grad(each[0], pd)[0] for each in (found, wanted)), atol=1e-9)
