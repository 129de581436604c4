import os

import pytest

from sable.kernels import launch
from sable.solving import solve as driver
from tests.cuda.simulated_gpu import install


@pytest.fixture
def stand_in(monkeypatch):
    if not launch.SIMULATED:
        pytest.skip("needs the simulator")

    return install(monkeypatch)


@pytest.fixture
def left_to_cpu(monkeypatch):
    """The rows that the device's switching did not settle."""
    left, finish = [], driver._finish_on_cpu

    def recording(point, setup, rows, start):
        left.extend(rows.tolist())
        finish(point, setup, rows, start)

    monkeypatch.setattr(driver, "_finish_on_cpu", recording)
    return left


@pytest.fixture
def cupy(request):
    """The real CuPy on a GPU, and otherwise the stand-in."""
    if os.environ.get("SABLE_TEST_GPU") == "1":
        return __import__("cupy")
    return request.getfixturevalue("stand_in")


@pytest.fixture(scope="session", params=["blocks", "cudss"])
def linear_solver(request):
    return request.param


@pytest.fixture
def cuda_tensors(cupy, monkeypatch):
    """torch's CUDA tensors: real ones on a GPU, and otherwise those of `strict_torch`."""
    torch = pytest.importorskip("torch")
    if os.environ.get("SABLE_TEST_GPU") == "1":
        if not torch.cuda.is_available():
            pytest.skip("needs a build of torch for CUDA")
        yield
        return
    from tests.cuda import strict_torch

    with strict_torch.installed(monkeypatch):
        yield
