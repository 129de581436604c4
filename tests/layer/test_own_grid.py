"""Derivatives in each scenario's own branches and shunts, against differences."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import func
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import sable
from sable.layer import PowerFlow
from tests.layer import samples
from tests.layer.tensors import as_function, everything, gradients, leaves, loss_of, with_feature


def setting(feature, **options):
    layer, _, arguments = with_feature(feature, **options)
    return layer, leaves(samples.parameters(layer.net)), arguments


@pytest.mark.parametrize("feature", ["plain", "all"])
def test_values_and_gradients_are_the_solvers(feature):
    layer, given, arguments = setting(feature)
    solver = sable.Solver(layer.net, tol=1e-12, **samples.FEATURES[feature][1])
    out = layer(**given, **arguments)
    result = solver.solve(**samples.parameters(layer.net), **arguments)
    assert result.converged.all()
    weights = {name: torch.randn_like(getattr(out, name)) for name in samples.FIELDS}
    for name in (*samples.FIELDS, "branch_on"):
        wanted = getattr(result, name)
        assert_allclose(getattr(out, name).detach(), wanted, atol=1e-12, err_msg=name)
    loss = sum((getattr(out, name) * weight).sum() for name, weight in weights.items())
    pulled = result.vjp(weights, given)
    for name, found in zip(given, torch.autograd.grad(loss, list(given.values())), strict=True):
        assert_allclose(found, pulled[name], atol=1e-7, err_msg=name)


@pytest.mark.parametrize("feature", ["plain", "all"])
def test_first_and_second_derivatives_match_differences(feature):
    layer, given, arguments = setting(feature)
    if not layer.net.branches.on.all():  # a central difference cannot be taken at 0
        arguments = arguments | {"closed": given.pop("closed").detach()}
    function, tensors = as_function(layer, given, **arguments)
    assert gradcheck(function, tensors, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(function, tensors, fast_mode=True, check_fwd_over_rev=True)


def test_every_nesting_of_modes_gives_the_same_hessian():
    layer, given, arguments = setting("all")
    given = {name: given[name].detach() for name in ("x", "shift", "bs", "closed")}
    given["tap"], given["qd"] = torch.tensor(layer.net.tap), torch.tensor(layer.net.qd)

    def loss(scale):
        scaled = {name: x * factor for (name, x), factor in zip(given.items(), scale, strict=True)}
        return loss_of(everything(layer(**scaled, **arguments)))

    at, slope = torch.ones(len(given), dtype=torch.float64), func.grad(loss)
    steps = 1e-6 * torch.eye(len(at), dtype=torch.float64)
    wanted = torch.stack([(slope(at + step) - slope(at - step)) / 2e-6 for step in steps])
    modes = func.jacrev, func.jacfwd
    found = [outer(inner(loss))(at) for outer in modes for inner in modes]
    found.append(torch.autograd.functional.hessian(loss, at, vectorize=True))
    assert_close(found, [wanted] * len(found), rtol=1e-5, atol=1e-4)


def test_third_derivatives_match_differences():
    layer, given, _ = setting("plain")

    def slope(x, tap):
        loss = loss_of(everything(layer(x=x, tap=tap)))
        return torch.autograd.grad(loss, (x, tap), create_graph=True)

    assert gradgradcheck(slope, (given["x"], given["tap"]), fast_mode=True)


def test_gradients_for_each_sample_and_under_the_compiler():
    layer, given, _ = setting("plain")
    given = {name: given[name] for name in ("x", "closed")}
    wanted = gradients(layer, given)
    found = func.vmap(func.grad(lambda given: loss_of(everything(layer(**given)))))(given)
    assert_close(tuple(found.values()), wanted)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert_close(gradients(compiled, given), wanted)


def test_the_equations_hold_for_a_scenarios_own_grid():
    layer, given, _ = setting("plain")
    given["closed"].detach()[1, samples.SPUR] = 0
    out = layer(**given, solve_islanded=True)
    assert out.energised.all(1).tolist() == [True, False, True]
    assert layer.mismatch(out.va, out.vm, pg=out.pg, qg=out.qg, **given).abs().max() < 1e-10
    assert_close(layer.flows(out.va, out.vm, **given), (out.pf, out.qf, out.pt, out.qt))

    vm = out.vm.detach().nan_to_num(1)  # The equations below are those of the intact grid.

    def equations(va, x, bs):
        errors = layer.mismatch(va, vm, x=x, bs=bs)
        return layer.solve_jacobian(va, vm, errors, x=x, bs=bs)

    tensors = out.va.detach().nan_to_num(0).requires_grad_(), given["x"], given["bs"]
    assert gradcheck(equations, tensors, fast_mode=True, check_forward_ad=True)
    with pytest.raises(TypeError, match="'ratio'"):
        layer.flows(out.va, out.vm, ratio=given["tap"])


def test_an_open_branch_has_the_gradient_of_closing_it(net):
    layer = PowerFlow(net.edited(closed=np.arange(net.n_branch) != 5), tol=1e-13)
    closed = torch.tensor(layer.net.branches.on, dtype=torch.float64, requires_grad=True)

    def loss(closed):
        out = layer(closed=closed)
        return out.vm.sum() + out.pg.square().sum() + out.qt.sum()

    (found,) = torch.autograd.grad(loss(closed), closed)
    step = 1e-7 * (closed == 0).double()
    assert abs(found[5]) > 0.01
    assert_close(found[5], (loss(closed + step) - loss(closed)) / 1e-7, rtol=1e-4, atol=0)


def test_an_invalid_grid_passes_no_gradient_and_leaves_its_neighbours(layer):
    arrays = samples.parameters(layer.net, 5)
    good, shared = [1, 4], {"b": arrays.pop("b")[0]}
    alone = leaves({name: values[good] for name, values in arrays.items()} | shared)
    arrays["x"][0, 1] = arrays["r"][0, 1] = arrays["tap"][2, 3] = 0
    arrays["shift"][3, 0] = arrays["bs"][3, 2] = np.nan
    given = leaves(arrays | shared)
    with pytest.warns(sable.ConvergenceWarning, match="INVALID_INPUT in scenario 0, 2, 3"):
        out = layer(**given)
    assert torch.equal(everything(out).isfinite().all(dim=1), out.converged)

    def derivatives(values, given):
        loss, tensors = loss_of(values), list(given.values())
        plain = torch.autograd.grad(loss, tensors, retain_graph=True)
        first = torch.autograd.grad(loss, tensors, create_graph=True)
        return *plain, *torch.autograd.grad(sum(x.square().sum() for x in first), tensors)

    poisoned = everything(out) * torch.where(out.converged, 1, torch.nan)[:, None]
    pairs = derivatives(poisoned, given), derivatives(everything(layer(**alone)), alone)
    for found, wanted in zip(*pairs, strict=True):
        assert found.ndim == 1 or (found[[0, 2, 3]] == 0).all()
        assert_close(found if found.ndim == 1 else found[good], wanted, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("linear_solver", ["blocks", "cudss"])
def test_the_cuda_backend_has_the_same_gradients(linear_solver):
    layer, given, arguments = setting("limits+outage", device="cuda", linear_solver=linear_solver)
    assert not layer(**given, **arguments).fallback.any()
    wanted = gradients(setting("limits+outage")[0], given, **arguments)
    assert_close(gradients(layer, given, **arguments), wanted, rtol=0, atol=1e-6)
