import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import sable
from sable.layer import OptimalPowerFlow
from sable.optimum import attempts
from sable.optimum.derivatives import DIFFERENTIABLE, OUTPUTS
from sable.solving.inputs import INPUTS
from tests.optimum.helpers import pypower_case
from tests.optimum.test_ipopt import whole  # noqa: F401


@pytest.fixture(scope="module")
def opf(whole):  # noqa: F811
    """Without a cost on reactive power, some of the optimum's `qg` would not be unique."""
    reactive = np.tile([2, 0, 0, 3, 0.01, 0, 0, 0, 0, 0], (whole.n_gen, 1))
    gens = replace(whole.gens, cost=np.vstack([whole.gens.cost, reactive]))
    return OptimalPowerFlow(replace(whole, gens=gens), tol=1e-9)


def loads(opf, *factors, dtype=torch.float64):
    return torch.tensor(np.outer(factors, opf.net.pd), dtype=dtype, requires_grad=True)


def assert_finite_differences_agree(opf, name, value, fixed, where=1.0):
    """Along a random direction in the entries `where`. Gives the slope of the cost."""
    random = np.random.default_rng(0)
    value = torch.tensor(value, requires_grad=True)
    direction = torch.tensor(random.normal(size=value.shape) * where)
    out, above, below = (opf(**fixed | {name: value + h * direction}) for h in (0, 1e-5, -1e-5))
    for field in OUTPUTS:
        weight = torch.tensor(random.normal(size=getattr(out, field).shape))
        (found,) = torch.autograd.grad(getattr(out, field), value, weight, retain_graph=True)
        wanted = ((getattr(above, field) - getattr(below, field)) * weight).sum() / 2e-5
        assert (found * direction).sum().item() == pytest.approx(wanted.item(), rel=2e-3, abs=1e-3)
    return (above.cost - below.cost).detach() / 2e-5


@pytest.mark.parametrize("name", sorted(set(DIFFERENTIABLE) - {"pg", "qg", "pg_min", "pg_max"}))
def test_each_gradient_is_that_of_finite_differences(opf, name):
    net = opf.net
    others = {"cost_scale": np.ones(net.n_gen), "zip_load": np.zeros((net.n_bus, 2, 2))}
    value = 0.98 * (others[name] if name in others else INPUTS[name].case(net))
    fixed = {"rating_scale": np.full(net.n_branch, 0.6), "pd": np.outer([1, 0.9], net.pd)}
    assert_finite_differences_agree(opf, name, value, fixed)


@pytest.mark.parametrize(("name", "rows"), [("pg_min", [0, 3]), ("pg_max", [1, 2])])
def test_a_limit_that_binds_has_a_gradient(opf, name, rows):
    value = getattr(opf.net.gens, name).copy()
    value[rows] = {"pg_min": (1.5, -0.05), "pg_max": (0.9, 0.6)}[name]
    fixed = {"pd": np.outer([1, 0.9], opf.net.pd), "gen_outage": [-1, rows[1]]}
    where = np.isin(np.arange(len(value)), rows)
    assert assert_finite_differences_agree(opf, name, value, fixed, where).abs().min() > 1


@pytest.mark.parametrize("name", ["pg", "qg"])
def test_the_power_of_a_unit_that_may_not_move_has_a_gradient(name):
    case = pypower_case("case9")
    case["gen"][2, [1, 8, 9]], case["gen"][2, 2:5], case["bus"][2, 1] = 60, 5, 1
    opf = OptimalPowerFlow(sable.load(case), tol=1e-9)
    value, fixed = np.outer([1, 1.2], getattr(opf.net.gens, name)), {}
    assert assert_finite_differences_agree(opf, name, value, fixed).abs().min() > 0.01


def test_equal_limits_that_move_together_have_the_gradient_of_the_power_they_hold():
    case = pypower_case("case9")
    case["gen"][1, 10:16] = 0, 200, -200, 200, -60, -40  # The curve binds at high powers.
    opf = OptimalPowerFlow(sable.load(case), tol=1e-9)

    def answers(power):
        row = torch.arange(opf.net.n_gen) == 1
        low, high = (torch.tensor(each) for each in (opf.net.gens.pg_min, opf.net.gens.pg_max))
        out = opf(pg_min=torch.where(row, power, low), pg_max=torch.where(row, power, high))
        return out.cost / 1000, *out[1:5]

    for power in (0.8, 1.9):
        held = torch.tensor(power, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(answers, held, eps=1e-5, atol=1e-3)


def test_gradcheck(opf):
    def answers(pd, cost_scale):
        out = opf(pd, cost_scale=cost_scale, gen_outage=[-1, 4])
        return out.cost / 1000, *out[1:5]

    scale = torch.ones(opf.net.n_gen, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(answers, (loads(opf, 1, 0.8), scale), eps=1e-5, atol=1e-4)


def test_a_failed_scenario_is_nan_with_no_gradient_and_leaves_the_others_alone(opf):
    found = []
    for factors in ([1, 0.9], [1, 0.9, 5, np.nan]):
        pd, x = loads(opf, *factors), torch.tensor(opf.net.x, requires_grad=True)
        out = opf(pd, x=x)
        sum((each**2).sum() for each in out[:5]).backward()
        found.append((pd.grad[:2], x.grad))
    assert out.status.tolist() == [0, 0, sable.Status.INFEASIBLE, sable.Status.INVALID_INPUT]
    assert all(each[2:].isnan().all() for each in out[:5])
    assert not pd.grad[2:].any()
    for alone, beside in zip(*found, strict=True):
        assert_allclose(beside, alone, rtol=1e-9, equal_nan=False)


def test_what_only_ipopt_could_answer_fails(opf, monkeypatch):
    monkeypatch.setattr(attempts, "ATTEMPTS", [attempts.ATTEMPTS[0]._replace(max_iter=1)])
    out = opf(loads(opf, 1))
    assert not out.converged[0]
    assert out.cost.isnan().all()


def test_the_gradient_of_the_cost_is_the_price_in_float32_and_after_copying(opf):
    for layer in (opf, copy.deepcopy(opf), pickle.loads(pickle.dumps(opf))):
        pd, qd = loads(opf, 1, 0.9, dtype=torch.float32), opf.net.qd.copy()
        out = layer(pd, qd)
        qd[:] = np.nan
        out.cost.sum().backward()
        assert out.cost.dtype == pd.grad.dtype == torch.float32
        assert_allclose(pd.grad, out.optima.duals["pd"], rtol=1e-6)
    jacobian = torch.func.jacrev(lambda pd: opf(pd).cost)(pd.detach())
    assert_allclose(jacobian, torch.eye(2)[:, :, None] * pd.grad)


def test_what_it_cannot_do_is_an_error(opf):
    pd = loads(opf, 1)
    (gradient,) = torch.autograd.grad(opf(pd).cost.sum(), pd, create_graph=True)
    with pytest.raises(sable.SableError, match="only first derivatives"):
        (gradient.sum() + pd.sum()).backward()
    with pytest.raises(sable.SableError, match="in reverse mode"):
        torch.func.jvp(lambda pd: opf(pd).cost, (pd,), (pd,))
    with pytest.raises(sable.SableError, match="in place of vmap"):
        torch.vmap(lambda pd: opf(pd).cost)(pd)
    with pytest.raises(sable.InputError, match="no gradient in vg"):
        opf(vg=torch.tensor(opf.net.gens.vg, requires_grad=True))
    lines = replace(opf.net.dc_lines, p_min=np.array([np.nan]), p_max=np.array([np.nan]))
    with pytest.raises(sable.InputError, match="no gradient in pg, since a DC line"):
        OptimalPowerFlow(replace(opf.net, dc_lines=lines))(
            pg=torch.tensor(opf.net.pg, requires_grad=True)
        )
    with pytest.raises(sable.CaseError, match="AC emulation"):
        OptimalPowerFlow(replace(opf.net, dc_lines=replace(lines, droop=np.array([2.0]))))
    with pytest.raises(sable.DeviceError, match="CPU only, but pd is on meta"):
        opf(pd.to("meta"))
    with pytest.raises(sable.DeviceError, match="CPU only"):
        OptimalPowerFlow(opf.net, device="cuda")


@pytest.mark.parametrize("name", ["b", "g", "tap"])
def test_what_has_no_effect_on_a_tie_has_no_gradient(name):
    net = sable.load("demo").added(
        buses={"id": 99},
        branches=[
            {"from_bus": 9, "to_bus": 99, "tie": True},
            {"from_bus": 8, "to_bus": 99, "x": 0.1},
        ],
    )
    value = torch.tensor(INPUTS[name].case(net), requires_grad=True)
    OptimalPowerFlow(net)(**{name: value}).cost.sum().backward()
    assert value.grad[-2] == 0 != value.grad[-1]
