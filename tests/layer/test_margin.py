"""The margin's gradient against differences of `Solver.margin`, whatever ends it."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import func
from torch.testing import assert_close

import sable
from sable.layer import PowerFlow
from tests.controlled import controlled
from tests.layer import samples
from tests.layer.tensors import leaves
from tests.margins.test_controls import feeder

# The options, the call's other arguments, how much the loads are scaled, and what ends the margin.
SETTINGS = {
    "solvable": ({}, {}, 1, "nose"),
    "unsolvable": ({}, {}, 20, "nose"),
    "features": ({"q_limits": True, "distributed_slack": "pmax"}, {"outage": [1, -1, 5]}, 1, None),
    "voltage": ({}, {"vm_limits": (0.9, 1.2)}, 1, "voltage"),
    "loading": ({}, {"max_loading": 2.0}, 1, "loading"),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_the_gradient_in_every_input_matches_differences(name):
    options, others, scale, limit = SETTINGS[name]
    net = samples.grid(zip_shares=name == "voltage")
    arrays = samples.inputs(net) | samples.parameters(net)
    arrays |= {"pd": scale * arrays["pd"], "qd": scale * arrays["qd"]}
    given, solver = leaves(arrays), sable.Solver(net, **options)
    margin, plain = (
        PowerFlow(net, **options).margin(**given, **others),
        solver.margin(**arrays, **others),
    )
    assert_allclose(margin.value.detach(), plain.value, atol=1e-9)
    assert limit is None or set(margin.limit) == {limit}
    assert ((margin.value < 0) == (scale > 1)).all()
    found = dict(
        zip(given, torch.autograd.grad(margin.value.sum(), list(given.values())), strict=True)
    )
    rng = np.random.default_rng(0)
    for group in (["pd", "qd", "pg"], ["vg", "qg"], list(samples.parameters(net))):
        steps = {n: 1e-4 * rng.normal(size=arrays[n].shape) * abs(arrays[n]) for n in group}
        up, down = (
            solver.margin(
                **arrays | {n: arrays[n] + sign * steps[n] for n in group}, **others
            ).value
            for sign in (1, -1)
        )
        change = sum((found[n].numpy() * steps[n]).sum(1) for n in group)
        assert_allclose(change, (up - down) / 2, rtol=5e-3, atol=3e-8, err_msg=str(group))


def test_the_direction_has_a_gradient_too(net, layer):
    """Twice the direction reaches the same end at half the λ."""
    along = leaves({"qd": samples.inputs(net)["qd"], "x": 0.1 * net.x})
    value = layer.margin(along).value
    slopes = torch.autograd.grad(value.sum(), list(along.values()))
    stretch = sum((slope * part).sum() for slope, part in zip(slopes, along.values(), strict=True))
    assert_close(stretch, -value.sum())


def test_both_modes_and_vmap_agree_and_a_second_derivative_is_refused(layer, given):
    def value(vg):
        return layer.margin(vg=vg).value.sum()

    vg = given["vg"]
    (wanted,) = torch.autograd.grad(value(vg), vg, create_graph=True)
    assert_close(func.vmap(func.grad(value))(vg), wanted, rtol=1e-3, atol=1e-4)
    assert_close(func.jacfwd(value)(vg), wanted)
    with pytest.raises(sable.SableError, match="first derivatives only"):
        wanted.sum().backward()
    assert func.hessian(value)(vg[0]).isnan().any()


def test_a_scenario_without_a_margin_has_no_gradient_and_leaves_the_others(net, layer):
    arrays = samples.inputs(net)
    healthy = leaves(arrays)
    wanted = torch.autograd.grad(layer.margin(**healthy).value.square().sum(), healthy["pd"])[0]
    arrays["qd"][1, 2] = np.nan
    given = leaves(arrays)
    with pytest.warns(sable.ConvergenceWarning, match="1 of 3 margins are NaN"):
        margin = layer.margin(**given)
    assert margin.status.tolist() == [0, sable.Status.INVALID_INPUT, 0]
    (found,) = torch.autograd.grad(margin.value.square().sum(), given["pd"])
    assert not found[1].any()
    assert_close(found[[0, 2]], wanted[[0, 2]], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"along": {"outage": [1]}}, "a name in along"),
        ({"along": {"pd": torch.ones(2)}}, r"along\['pd'\] must have shape"),
        ({"along": torch.ones(6)}, "along must be a dict"),
        ({"start": "flat"}, "an input of margin"),
    ],
)
def test_bad_arguments_are_named(layer, arguments, words):
    with pytest.raises(sable.InputError, match=words):
        layer.margin(**arguments)


def test_the_gradient_where_a_reactive_limit_ends_the_curve():
    net = sable.load("case118")
    solver, vg = sable.Solver(net, q_limits=True), torch.tensor(net.vg, requires_grad=True)
    margin = PowerFlow(net, q_limits=True).margin(vg=vg)
    assert margin.limit.tolist() == ["reactive limit"]
    (found,) = torch.autograd.grad(margin.value.sum(), vg)
    step = 1e-5 * np.random.default_rng(0).normal(size=net.n_gen)
    up, down = solver.margin(vg=[net.vg + step, net.vg - step]).value
    assert_allclose(found.numpy() @ step, (up - down) / 2, rtol=5e-3)


@pytest.mark.parametrize(
    ("net", "keywords"),
    [
        (controlled(False), {}),
        (controlled(True), {"vm_limits": (0.96, 1.1)}),
        (
            feeder(band=(0.9, 0.985), neighbour_mw=1.48),
            {"along": {"pd": -1.0 * (np.arange(5) == 3)}, "vm_limits": "case"},
        ),
    ],
    ids=["nose", "continuous devices hold their targets", "a move breaks a limit"],
)
def test_the_gradient_follows_the_devices(net, keywords):
    keywords = {"along": {"pd": net.pd, "qd": net.qd}} | keywords
    qd = torch.tensor(net.qd, requires_grad=True)
    margin = PowerFlow(net, controls=True).margin(qd=qd, **keywords)
    (found,) = torch.autograd.grad(margin.value.sum(), qd)
    step = 1e-3 * net.qd.max() * np.random.default_rng(0).normal(size=net.n_bus)
    solver = sable.Solver(net, controls=True, tol=1e-10)
    up, down = solver.margin(qd=[net.qd + step, net.qd - step], **keywords).value
    assert_allclose(found.numpy() @ step, (up - down) / 2, rtol=5e-3)
