"""The kernels' source compiled for this processor, and run by a single thread.

It needs none of NVIDIA's packages, like the simulator, and is quick enough for real grids.
"""

import hashlib
from collections import namedtuple
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType

import numba

from sable.jit.cache import DiskCache

# As on a GPU, nothing counts references. That took most of the time to compile, and to run.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
compiled = numba.njit(**_OPTIONS, no_cpython_wrapper=True)


def _lone_thread():
    """What the kernels use of `numba.cuda`."""
    cuda, atomic, axes = ModuleType("cuda"), ModuleType("atomic"), namedtuple("Axes", "x y")

    def atomic_max(array, index, value):
        array[index] = max(array[index], value)

    cuda.atomic, atomic.max = atomic, compiled(atomic_max)
    cuda.threadIdx = cuda.blockIdx = axes(0, 0)
    cuda.blockDim = cuda.gridDim = axes(1, 1)
    cuda.grid, cuda.gridsize = compiled(lambda count: (0, 0)), compiled(lambda count: (1, 1))
    cuda.syncthreads = compiled(lambda: None)
    cuda.shfl_xor_sync = compiled(lambda mask, value, lanes: value)
    return cuda


_CUDA = _lone_thread()


@cache
def native(function):
    """A kernel's or device function's Python, with the same done to those that it calls."""
    names = function.__globals__ | {"cuda": _CUDA}
    for name in function.__code__.co_names:
        if hasattr(names.get(name), "py_func"):
            names[name] = native(names[name].py_func)
    return compiled(FunctionType(function.__code__, names, function.__name__))


@cache
def _kept_on_disk(kernel):
    """Compiling takes longer than the counts. The cache knows Sable's source, but not this file."""
    function = native(kernel).py_func
    digest = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:16]
    name = f"{function.__name__}_native_{digest}"
    dispatcher = numba.njit(FunctionType(function.__code__, function.__globals__, name), **_OPTIONS)
    dispatcher._cache = DiskCache(dispatcher)
    return dispatcher


def launch(function, arguments):
    """In the place of `launch._simulate`."""
    _kept_on_disk(function.py_func)(*arguments)
