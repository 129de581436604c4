"""The torch layer and sensitivities, between their own code and the backend, on device arrays."""

import numpy as np
import pytest

import sable
from sable.arrays import to_host
from sable.sensitivity import sensitivities
from tests.cuda.test_device_arrays import OUTAGES, SIZE
from tests.grids import random_case, scenarios

torch = pytest.importorskip("torch")

from sable.layer import PowerFlow, operators  # noqa: E402


def gradients(net, device, options, arguments):
    given = scenarios(net, SIZE)
    given["pd"][1, 0] = np.nan
    inputs = {name: torch.tensor(values, requires_grad=True) for name, values in given.items()}
    layer = PowerFlow(net, device=device, **options)
    out = layer(**inputs, **arguments)
    assert out.converged.any()
    loss = sum((field[out.converged] ** 2).sum() for field in (out.va, out.vm, out.pg, out.qg))
    pg = torch.tensor(given["pg"])
    _, forward = torch.func.jvp(lambda pg: layer(pg=pg, **arguments).vm, (pg,), (pg,))
    return [*torch.autograd.grad(loss, list(inputs.values())), forward]


@pytest.mark.filterwarnings("ignore::sable.SableWarning")
@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({}, {}),
        ({"q_limits": True, "distributed_slack": "pmax"}, OUTAGES | {"solve_islanded": True}),
    ],
)
def test_gradients_through_device_arrays_are_the_cpus(stand_in, monkeypatch, options, arguments):
    net = sable.load(random_case(3, n_loops=2))
    expected = gradients(net, "cpu", options, arguments)

    def as_array(engine, tensor):
        return None if tensor is None else stand_in.asarray(tensor.detach().numpy(), order="C")

    monkeypatch.setattr(operators, "as_array", as_array)
    monkeypatch.setattr(operators, "as_tensor", lambda array, _: torch.from_numpy(to_host(array)))
    for found, wanted in zip(gradients(net, "cuda", options, arguments), expected, strict=True):
        assert wanted.any()
        np.testing.assert_allclose(found, wanted, atol=1e-5)


@pytest.mark.parametrize(("of", "wrt"), [("vm", "pd"), ("qg", "vg"), ("loading", "pg")])
def test_sensitivities_at_device_arrays_are_the_cpus(cupy, of, wrt):
    net, options = sable.load("demo"), {"q_limits": True, "distributed_slack": "pmax"}
    pd = scenarios(net, 2)["pd"]
    expected = sensitivities(sable.Solver(net, **options), of, wrt, pd=pd)
    found = sensitivities(sable.Solver(net, "cuda", **options), of, wrt, pd=cupy.asarray(pd))
    assert expected.values.any()
    np.testing.assert_allclose(found.values, expected.values, atol=1e-5)
