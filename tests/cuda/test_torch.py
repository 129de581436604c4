"""What torch asks of a library that shares its CUDA tensors."""

from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

import sable
from sable.arrays import to_host
from tests.cuda import strict_cupy

torch = pytest.importorskip("torch")

from sable.layer import PowerFlow, operators  # noqa: E402
from sable.layer.models import models_of  # noqa: E402

SECOND = torch.device("cuda:1")


@pytest.fixture
def current(monkeypatch):
    """torch's current device, last, which takes no notice of CuPy's."""
    devices = [torch.device("cuda:0")]

    @contextmanager
    def switched(device):
        devices.append(device)
        yield
        devices.pop()

    monkeypatch.setattr(torch.cuda, "device", switched)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: SimpleNamespace(cuda_stream=0x70))
    return devices


def test_a_tensor_is_taken_from_a_device_that_is_not_torchs_current_one(stand_in, current):
    net = sable.load("demo")

    class Elsewhere(torch.Tensor):
        device = SECOND

        def __dlpack_device__(self):
            return 2, 1

        def __dlpack__(self, **options):
            if current[-1] != self.device:
                raise BufferError("not the current device")
            return stand_in.asarray(1.1 * net.pd)

    found = sable.Solver(net, "cuda:1").solve(pd=Elsewhere())
    expected = sable.Solver(net).solve(pd=1.1 * net.pd)
    np.testing.assert_allclose(to_host(found.vm), expected.vm, atol=1e-7)


def test_the_layer_puts_torch_and_cupy_on_one_device_and_stream(stand_in, current):
    layer = PowerFlow(sable.load("demo"))
    with models_of(layer._handle).serving(SECOND) as model:
        assert model.options.device == "cuda:1"
        assert current[-1].index == strict_cupy.current_device() == 1
        assert strict_cupy.current_stream().ptr == 0x70
    assert current[-1].index == strict_cupy.current_device() == 0


@pytest.mark.parametrize("name", ["power_flow", "apply_jacobian", "switch"])
def test_the_compiler_keeps_the_solver_out_of_cuda_graphs(name):
    assert torch.Tag.cudagraph_unsafe in getattr(operators, name).tags


def test_a_result_on_the_device_starts_the_layer(cupy):
    net = sable.load("demo")
    first = sable.Solver(net, "cuda").solve(pd=cupy.asarray(1.1 * net.pd))
    again = PowerFlow(net)(pd=torch.tensor(1.1 * net.pd), start=first)
    assert again.converged.all()
    assert not again.iterations.any()


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_a_pinned_tensor_is_a_host_array(device, monkeypatch):
    net = sable.load("demo")
    monkeypatch.setattr(torch.Tensor, "is_pinned", lambda _: True)
    pd = torch.tensor(1.1 * net.pd)
    assert pd.__dlpack_device__()[0] == torch.utils.dlpack.DLDeviceType.kDLCUDAHost
    found = sable.Solver(net, device).solve(pd=pd)
    np.testing.assert_allclose(found.vm, sable.Solver(net).solve(pd=pd.numpy()).vm, atol=1e-7)
