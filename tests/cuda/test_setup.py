"""What happens where there is no usable GPU."""

import importlib.util
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import sable
from sable import cuda_setup
from sable.kernels import SIMULATED, launch
from sable.kernels.launch import launch_shape
from tests.cuda import strict_cupy


def without_simulator(*arguments):
    environment = os.environ | {"NUMBA_ENABLE_CUDASIM": "0", "CUDA_VISIBLE_DEVICES": ""}
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


def test_a_missing_extra_or_driver_is_a_device_error_that_says_what_to_do():
    ended = without_simulator("-c", "import sable; sable.Solver(sable.load('demo'), 'cuda')")
    last_line = ended.stderr.splitlines()[-1]
    assert last_line.startswith("sable.errors.DeviceError")
    has_extra = importlib.util.find_spec("cupy")
    assert ("nvidia-smi" if has_extra else "pip install 'sable-powerflow[cuda12]'") in last_line


@pytest.mark.skipif(not SIMULATED, reason="needs the simulator")
def test_the_simulator_has_one_device_and_takes_host_arrays():
    net = sable.load("demo")
    with pytest.raises(sable.DeviceError, match="only cuda:0"):
        sable.Solver(net, "cuda:1")
    with pytest.raises(sable.DeviceError, match="takes host arrays"):
        sable.Solver(net, "cuda:0").solve(pd=strict_cupy.ndarray(np.ones(net.n_bus)))


@pytest.mark.parametrize("work", [(1, 1), (1, 10**6), (256, 1354), (10**6, 14), (5, 0)])
def test_a_launch_is_within_the_hardwares_limits_and_covers_the_items(work):
    (across, down), (width, height) = launch_shape(*work)
    assert across * width >= work[1]
    assert down * height >= min(work[0], 65535)
    assert 0 < down <= 65535
    assert across > 0
    assert width % 32 == 0
    assert width * height <= 128


def fake_cupy(monkeypatch, version):
    """CuPy for CUDA 13, on a machine whose driver has this version and shows no device."""

    def refuse():
        raise RuntimeError("cudaErrorInsufficientDriver")

    runtime = SimpleNamespace(getDeviceCount=refuse, driverGetVersion=lambda: version)
    monkeypatch.setitem(sys.modules, "cupy", SimpleNamespace(cuda=SimpleNamespace(runtime=runtime)))
    monkeypatch.setattr(cuda_setup, "_PACKAGES", ())
    monkeypatch.setattr(cuda_setup, "cuda_versions", lambda: {"cupy-cuda13x": "14.2.0"})


@pytest.mark.parametrize(
    ("version", "advice"),
    [
        (0, "Install NVIDIA's driver"),
        (11080, "Update the driver. Without"),
        (12040, "Update the driver, or install 'sable-powerflow[cuda12]'"),
        (13000, "CUDA_VISIBLE_DEVICES"),
    ],
)
def test_the_advice_fits_the_driver(monkeypatch, version, advice):
    fake_cupy(monkeypatch, version)
    with pytest.raises(sable.DeviceError, match=re.escape(advice)):
        cuda_setup.count_gpus()


def test_a_cupy_that_cannot_be_imported_is_told_from_a_missing_driver(monkeypatch, tmp_path):
    fake_cupy(monkeypatch, 13000)
    (tmp_path / "cupy.py").write_text("raise OSError('libcudart.so.13:\\n no such file')")
    monkeypatch.delitem(sys.modules, "cupy")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(sable.DeviceError, match=r"CuPy .*13: no such file.*--upgrade.*\[cuda13\]"):
        cuda_setup.count_gpus()


@pytest.mark.parametrize(
    ("absent", "advice"), [("nvvm", "pip install nvidia-nvvm,"), (None, "no newer than nvJitLink")]
)
def test_a_compiler_that_fails_is_explained(monkeypatch, absent, advice):
    def load(name):
        if name == absent:
            raise RuntimeError(name)

    fake_cupy(monkeypatch, 13000)
    pathfinder = SimpleNamespace(load_nvidia_dynamic_lib=load)
    monkeypatch.setitem(sys.modules, "cuda.pathfinder", pathfinder)
    sys.modules["cupy"].ones = lambda size: 1 / 0
    with pytest.raises(sable.DeviceError, match=f"ZeroDivisionError.*{advice}"):
        launch.check_compiler.__wrapped__(0)


def test_a_numba_cuda_that_cannot_be_imported_gives_the_same_error_each_time():
    code = """
import sable, sys
sys.modules["numba.cuda"] = None
for attempt in range(2):
    try:
        sable.Solver(sable.load("demo"), "cuda")
    except sable.DeviceError as error:
        print(error)
"""
    first, second = without_simulator("-c", code).stdout.splitlines()
    assert first == second
    assert "pip install --upgrade" in first
