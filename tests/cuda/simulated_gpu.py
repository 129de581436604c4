"""The strict stand-in for CuPy behind the real `Gpu` class, with simulated kernels and cuDSS."""

import sys

from sable import cuda_setup
from sable.backends.cuda import device
from sable.kernels import launch
from sable.kernels.launch import map_arrays
from sable.sparse import cudss
from sable.sparse.cudss import SimulatedLU
from tests.cuda import strict_cupy


def replace_cudss(monkeypatch):
    def simulated_lu(*arguments):
        *buffers, _stream = arguments
        return SimulatedLU(*(map_arrays(strict_cupy.unwrap, part) for part in buffers))

    monkeypatch.setattr(cudss, "version", lambda: (1, 0))
    monkeypatch.setattr(cudss, "CudssLU", simulated_lu)


def install(monkeypatch, run=launch._simulate):
    """Returns the stand-in. `run(function, arguments)` carries out a launch."""

    def recorded_launch(function, arguments):
        strict_cupy.events.append(("launch", function.py_func.__name__))
        run(function, arguments)

    monkeypatch.setitem(sys.modules, "cupy", strict_cupy.module())
    monkeypatch.setattr(device, "SIMULATED", False)
    monkeypatch.setattr(cuda_setup, "_PACKAGES", ("cupy",))
    monkeypatch.setattr(launch, "share", strict_cupy.unwrap)
    monkeypatch.setattr(launch, "_simulate", recorded_launch)
    monkeypatch.setattr(launch, "check_compiler", lambda device: None)
    replace_cudss(monkeypatch)
    return sys.modules["cupy"]
