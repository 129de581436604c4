"""torch's other ways to run and differentiate a module give what plain autograd does."""

import copy
import gc
import io
import multiprocessing
import shutil
import subprocess
import sys
import weakref

import pytest
import torch
from torch import func
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from sable.layer import PowerFlow
from sable.layer.models import models_of
from tests.layer.tensors import as_function, everything, gradients, loss_of, with_feature


@pytest.fixture(params=["plain", "all"])
def setting(request):
    return with_feature(request.param)


def test_func_grad(setting):
    layer, given, arguments = setting
    found = func.grad(lambda given: loss_of(everything(layer(**given, **arguments))))(given)
    assert_close(tuple(found.values()), gradients(layer, given, **arguments))


def test_every_nesting_of_modes_gives_the_same_hessian(setting):
    layer, given, arguments = setting

    def loss(scale):
        scaled = {
            name: x.detach() * factor
            for (name, x), factor in zip(given.items(), scale, strict=True)
        }
        return loss_of(everything(layer(**scaled, **arguments)))

    at, slope = torch.ones(len(given), dtype=torch.float64), func.grad(loss)
    steps = 1e-6 * torch.eye(len(at), dtype=torch.float64)
    wanted = torch.stack([(slope(at + step) - slope(at - step)) / 2e-6 for step in steps])
    found = [
        outer(inner(loss))(at)
        for outer in (func.jacrev, func.jacfwd)
        for inner in (func.jacrev, func.jacfwd)
    ]
    found += [torch.autograd.functional.hessian(loss, at, vectorize=v) for v in (False, True)]
    assert_close(found, [wanted] * len(found), rtol=1e-5, atol=1e-5)


def test_vmap_over_batches_with_an_unmapped_batched_input(setting):
    layer, given, arguments = setting
    loads = given["pd"].detach()[:, None] * torch.tensor([[0.9], [1.1]])
    out = func.vmap(lambda pd: layer(pd=pd, qd=given["qd"], **arguments), in_dims=1)(loads)
    for k in range(2):
        alone = layer(pd=loads[:, k], qd=given["qd"], **arguments)
        assert_close(
            (out.vm[k], out.qg[k], out.pf[k]), (alone.vm, alone.qg, alone.pf), equal_nan=True
        )
        assert out.converged[k].all()


def test_gradients_for_each_sample_with_mapped_outages():
    layer, given, arguments = with_feature("all")

    def loss(given, outage, gen_outage):
        out = layer(**given, outage=outage[None], gen_outage=gen_outage[None], solve_islanded=True)
        return loss_of(everything(out))

    outages = (torch.tensor(arguments[name]) for name in ("outage", "gen_outage"))
    found = func.vmap(func.grad(loss))(given, *outages)
    assert_close(tuple(found.values()), gradients(layer, given, **arguments))


def test_compile_in_one_graph(setting):
    layer, given, arguments = setting
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert_close(gradients(compiled, given, **arguments), gradients(layer, given, **arguments))


@pytest.mark.skipif(not shutil.which("c++"), reason="Inductor needs a C++ compiler")
def test_compile_with_inductor(layer, given):
    def loss(pd):
        return layer(pd=pd).vm.square().sum()

    # Inductor would spend most of its time on vector instructions and headers for its own loops.
    options = {"cpp.vec_isa_ok": False, "cpp_cache_precompile_headers": False, "compile_threads": 1}
    pd, compiled = given["pd"], torch.compile(loss, fullgraph=True, options=options)
    assert_close(*(torch.autograd.grad(f(pd), pd) for f in (compiled, loss)))


def test_compile_with_a_changing_batch(layer, given):
    def loss(pd, vg):
        out = layer(pd=pd, vg=vg)
        step = layer.solve_jacobian(out.va, out.vm, layer.mismatch(out.va, out.vm))
        return step.sum() + out.pg.square().sum()

    compiled = torch.compile(loss, fullgraph=True, dynamic=True, backend="aot_eager")
    for size in (3, 2):
        tensors = [given[name][:size].detach().clone().requires_grad_() for name in ("pd", "vg")]
        found, wanted = (torch.autograd.grad(f(*tensors), tensors) for f in (compiled, loss))
        assert_close(found, wanted)


def test_fields_first_read_inside_a_transform(layer, given):
    def outflow(out):
        return out.pf.sum()

    out, one = layer(**given), torch.ones((), dtype=torch.float64)
    found = torch.compile(outflow, fullgraph=True, backend="aot_eager")(out)
    func.jacfwd(lambda scale: scale * out.qg)(one)
    fresh = layer(**given)
    losses = found + out.qg.sum(), outflow(fresh) + fresh.qg.sum()
    assert_close(*(torch.autograd.grad(loss, given["pd"]) for loss in losses))


def test_forward_mode_inside_compile_is_not_zero(layer, given):
    def change(pd):
        return func.jvp(lambda pd: layer(pd=pd).vm, (pd,), (torch.ones_like(pd),))[1]

    pd = given["pd"].detach()
    assert change(pd).any()
    assert_close(torch.compile(change, fullgraph=True, backend="aot_eager")(pd), change(pd))


def test_compile_as_the_first_use_in_a_process():
    program = """
import sable, sable.layer, torch
layer = sable.layer.PowerFlow(sable.load("demo"))
@torch.compile(backend="eager")
def step(pd):
    layer(pd=pd).loading.sum().backward()
pd = torch.tensor(layer.net.pd, requires_grad=True)
step(pd)
assert pd.grad.any() and pd.grad.isfinite().all()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing(layer, given, reentrant):
    function, tensors = as_function(layer, given)
    loss_of(checkpoint(function, *tensors, use_reentrant=reentrant)).backward()
    assert_close(tuple(tensor.grad for tensor in tensors), gradients(layer, given))


def test_fields_read_after_a_checkpoint(layer, given):
    def run(**given):
        return checkpoint(layer, **given, use_reentrant=False)

    assert_close(gradients(run, given), gradients(layer, given))


def _saved_and_loaded(layer):
    stream = io.BytesIO()
    torch.save(layer, stream)
    stream.seek(0)
    return torch.load(stream, weights_only=False)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, _saved_and_loaded])
def test_a_copy_keeps_the_options_and_outlives_the_original(duplicate):
    layer, given, arguments = with_feature("all", refine=False)
    wanted, twin = gradients(layer, given, **arguments), duplicate(layer)
    del layer
    gc.collect()
    assert_close(gradients(twin, given, **arguments), wanted, rtol=0, atol=0)


@pytest.mark.parametrize("compiled", [False, True])
def test_the_graph_keeps_the_solver_alive_and_no_longer(net, given, compiled):
    layer = PowerFlow(net)
    models = weakref.ref(models_of(layer._handle))
    (wanted,) = torch.autograd.grad(layer(pd=given["pd"]).vm.sum(), given["pd"])
    run = torch.compile(layer, fullgraph=True, backend="aot_eager") if compiled else layer
    loss = run(pd=given["pd"]).vm.sum()
    del layer, run
    torch.compiler.reset()
    gc.collect()
    assert_close(torch.autograd.grad(loss, given["pd"])[0], wanted)
    del loss
    gc.collect()
    assert compiled or models() is None


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_data_loader_workers(net, given):
    layer, loads = PowerFlow(net, threads=2), given["pd"].detach().repeat(20, 1)
    wanted = layer(pd=loads)  # starts the threads, which a fork does not inherit
    loader = torch.utils.data.DataLoader(
        [loads, loads],
        batch_size=None,
        collate_fn=layer,
        num_workers=2,
        multiprocessing_context="fork",
        timeout=60,
    )
    assert_close([everything(out) for out in loader], [everything(wanted)] * 2)
