"""The torch layer and sensitivities, between their own code and the backend, on device arrays."""

import numpy as np
import pytest

import sable
from sable.sensitivity import sensitivities
from tests.cuda.test_device_arrays import OUTAGES, SIZE
from tests.grids import random_case, scenarios

torch = pytest.importorskip("torch")

from sable.layer import PowerFlow  # noqa: E402


def gradients(net, device, options, arguments):
    given = scenarios(net, SIZE)
    given["pd"][1, 0] = np.nan
    inputs = {name: torch.tensor(values, device=device) for name, values in given.items()}
    layer, pg = PowerFlow(net, **options), inputs["pg"].clone()
    out = layer(**{name: values.requires_grad_() for name, values in inputs.items()}, **arguments)
    assert out.converged.any()
    fields = out.va, out.vm, out.pg, out.qg, out.loading
    loss = sum((field[out.converged] ** 2).sum() for field in fields)
    _, forward = torch.func.jvp(lambda pg: layer(pg=pg, **arguments).vm, (pg,), (pg,))
    return [
        *torch.autograd.grad(loss, list(inputs.values())),
        forward,
        out.status,
        out.fallback + 1,
    ]


@pytest.mark.filterwarnings("ignore::sable.SableWarning")
@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({}, {}),
        ({"q_limits": True, "distributed_slack": "pmax"}, OUTAGES | {"solve_islanded": True}),
    ],
)
def test_gradients_through_cuda_tensors_are_the_cpus(cuda_tensors, options, arguments):
    net = sable.load(random_case(3, n_loops=2))
    expected, found = (gradients(net, device, options, arguments) for device in ("cpu", "cuda"))
    for on_gpu, on_cpu in zip(found, expected, strict=True):
        assert on_cpu.any()
        assert on_gpu.is_cuda
        np.testing.assert_allclose(on_gpu.cpu(), on_cpu, atol=1e-5)


def test_so_are_mapped_and_second_derivatives(cuda_tensors):
    net = sable.load(random_case(3, n_loops=2))
    layer = PowerFlow(net)

    def derivatives(device):
        def gradient(pd):
            return torch.func.grad(lambda own: layer(pd=own).qg.square().sum())(pd)

        pd = torch.tensor(scenarios(net, 2)["pd"], device=device)
        second = torch.func.grad(lambda own: gradient(own).sum())(pd[0])
        return torch.func.vmap(gradient)(pd).cpu(), second.cpu()

    torch.testing.assert_close(derivatives("cuda"), derivatives("cpu"), rtol=0, atol=1e-6)


@pytest.mark.parametrize(("of", "wrt"), [("vm", "pd"), ("qg", "vg"), ("loading", "pg")])
def test_sensitivities_at_device_arrays_are_the_cpus(cupy, of, wrt):
    net, options = sable.load("demo"), {"q_limits": True, "distributed_slack": "pmax"}
    pd = scenarios(net, 2)["pd"]
    expected = sensitivities(sable.Solver(net, **options), of, wrt, pd=pd)
    found = sensitivities(sable.Solver(net, "cuda", **options), of, wrt, pd=cupy.asarray(pd))
    assert expected.values.any()
    np.testing.assert_allclose(found.values, expected.values, atol=1e-5)
