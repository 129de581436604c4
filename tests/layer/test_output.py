"""An `Output` as a model's result: its rows, DistributedDataParallel, and hooks."""

import dataclasses

import numpy as np
import pytest
import torch
from torch import distributed
from torch.testing import assert_close

import sable
from sable.layer import Output, arguments
from sable.solving import topology
from tests.layer.tensors import everything, gradients, loss_of, with_feature


class SetPoints(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer, sizes = layer, (layer.net.n_bus, layer.net.n_gen)
        self.used, self.unused = (torch.nn.Linear(*sizes).double() for _ in range(2))

    def forward(self, pd):
        return self.layer(pd=pd, vg=1 + 0.02 * self.used(pd).tanh())


def weight_gradient(model, run, pd):
    model.zero_grad()
    out = run(pd)
    assert type(out) is Output
    assert len(out) == len(pd)
    (out.vm.square().sum() + out[1:].pf.sum()).backward()
    return model.used.weight.grad.clone()


@pytest.mark.parametrize("rows", [1, slice(1, None), [2, 0], torch.tensor([True, False, True])])
def test_rows_are_those_of_each_field_with_their_gradients(rows):
    layer, given, others = with_feature("all")
    out, chosen = layer(**given, **others), torch.atleast_1d(torch.arange(3)[rows])
    assert_close((out[rows].q_limited, len(out[rows])), (out.q_limited[chosen], len(chosen)))
    found, wanted = (
        torch.autograd.grad(loss_of(values), list(given.values()), retain_graph=True)
        for values in (everything(out[rows]), everything(out)[chosen])
    )
    assert_close(found, wanted)
    assert [len(one) for one in out] == [1, 1, 1]


def test_voltages_as_the_start(layer, given):
    out = layer(**given)
    assert not layer(**given, start=(out.va, out.vm)).iterations.any()
    assert_close(gradients(layer, given, start=(out.va[0], out.vm[0])), gradients(layer, given))


def test_fallback_is_the_solvers(layer, given):
    assert layer(**given).fallback.tolist() == [0, 0, 0]
    stubborn = sable.layer.PowerFlow(layer.net, max_iter=1)
    with pytest.warns(sable.ConvergenceWarning):
        found, wanted = (
            solve(pd=3 * given["pd"].detach()).fallback
            for solve in (stubborn, sable.Solver(layer.net, max_iter=1).solve)
        )
    assert found.tolist() == wanted.tolist() != [0, 0, 0]


@pytest.mark.skipif(not distributed.is_available(), reason="needs torch.distributed")
def test_distributed_data_parallel_finds_the_unused_parameters(layer, given, tmp_path):
    model, pd = SetPoints(layer), given["pd"].detach()
    wanted = weight_gradient(model, model, pd)
    distributed.init_process_group("gloo", f"file://{tmp_path / 'store'}", world_size=1, rank=0)
    try:
        parallel = torch.nn.parallel.DistributedDataParallel(model, find_unused_parameters=True)
        for _ in range(2):  # a wrong count of used parameters shows in the second step
            assert_close(weight_gradient(model, parallel, pd), wanted)
        assert model.unused.weight.grad is None
    finally:
        # If the wrapper outlives the group, it ends gloo's threads while it holds the GIL, which
        # they may still need. The process then hangs for good.
        parallel = None
        distributed.destroy_process_group()


def test_a_hook_on_a_field_sees_and_changes_its_gradient(layer, given):
    model, pd, seen = SetPoints(layer), given["pd"], []
    wanted = weight_gradient(model, model, pd)

    def hooked(pd):
        out = model(pd)
        out.vm.register_hook(seen.append)
        for field in (out.vm, out.pf):
            field.register_hook(lambda gradient: 3 * gradient)
        return out

    assert_close(weight_gradient(model, hooked, pd), 3 * wanted)
    assert_close(seen, [2 * model(pd).vm])


def test_an_output_has_the_arrays_of_a_result():
    net = sable.load("demo")
    out = sable.layer.PowerFlow(net, q_limits=True)(pd=1.3 * net.pd)
    result = sable.Solver(net, q_limits=True).solve(pd=1.3 * net.pd)
    names = [field.name for field in dataclasses.fields(out)]
    assert {"vm", "loading", "status", "q_limited", "tap"} <= set(names) <= set(dir(out))
    for name in names:
        assert_close(getattr(out, name).numpy(), np.array(getattr(result, name)))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_set_points_get_a_warning(layer, given, dtype):
    layer(pd=given["pd"].to(dtype), vg=given["vg"].float())
    with pytest.warns(sable.SableWarning, match="vg is in half precision"):
        layer(vg=given["vg"].to(dtype))


def test_a_step_checks_its_inputs_and_searches_the_graph_once(monkeypatch):
    layer, given, others = with_feature("all")
    others["gen_outage"] = [5, 3, -1]  # a lost slack takes a search of its own
    calls = []
    for module, name in ((arguments, "batch_size"), (topology, "find_references")):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=original, n=name: calls.append(n) or f(*a))
    gradients(layer, given, **others)
    assert calls == ["batch_size", "find_references"]
