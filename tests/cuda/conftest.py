import os

import pytest

from sable.kernels import launch
from sable.solving import rows
from sable.solving import solve as driver
from tests.cuda import strict_cupy
from tests.cuda.simulated_gpu import install


@pytest.fixture
def stand_in(monkeypatch):
    if not launch.SIMULATED:
        pytest.skip("needs the simulator")

    return install(monkeypatch)


@pytest.fixture
def fetched_floats(monkeypatch):
    """The shapes of the floating-point arrays that the host has read from the stand-in."""
    shapes, get, download = [], strict_cupy.ndarray.get, rows.download

    def noted(arrays):
        shapes.extend(array.shape for array in arrays if array.dtype.kind == "f")
        return arrays

    monkeypatch.setattr(strict_cupy.ndarray, "get", lambda array: get(*noted([array])))
    monkeypatch.setattr(rows, "download", lambda xp, arrays: download(xp, noted(arrays)))
    return shapes


@pytest.fixture
def left_to_cpu(monkeypatch):
    """The rows that the device's switching did not settle."""
    left, finish = [], driver._finish_on_cpu

    def recording(point, setup, chosen, start):
        left.extend(chosen.tolist())
        finish(point, setup, chosen, start)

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
