"""Launching a kernel, on a device or in Numba's simulator."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numba import cuda

from sable.forking import free_after_fork
from sable.kernels import driver
from sable.kernels.buffers import map_arrays, share
from sable.kernels.loading import SIMULATED
from sable.kernels.threads import WARP

Launch: TypeAlias = Callable[[], None]
Shape: TypeAlias = tuple[int, int]

_BLOCK = 128
_MOST_BLOCKS_IN_Y = 65535

# The simulator keeps its launch in global variables.
_simulator_lock = free_after_fork(threading.Lock())


def bind(kernel: Any, work: Shape, *arguments: Any) -> Launch:
    """Prepare a launch over `work` = (scenarios, items in each); call the result to run it.

    Arrays may come from any DLPack producer, alone or in bundles, and are never copied. The launch
    goes to the stream that is CuPy's current one now. The simulator takes host arrays.
    """
    return _bind(kernel, *launch_shape(*work), arguments)


def bind_teams(kernel: Any, scenarios: int, workers: int, *arguments: Any) -> Launch:
    """As `bind`, for a kernel that gives each scenario a team of `workers` threads."""
    return _bind(kernel, (scenarios, 1), (workers, 1), arguments)


def _bind(kernel: Any, grid: Shape, block: Shape, arguments: tuple[Any, ...]) -> Launch:
    if SIMULATED:
        shared = [map_arrays(share, part) for part in arguments]
        return partial(_simulate, cuda.jit(device=True)(kernel.py_func), shared)
    return driver.prepare(kernel, grid, block, arguments)


def launch_shape(scenarios: int, items: int) -> tuple[Shape, Shape]:
    """The grid and the block, as (x, y), that give each item of each scenario a thread."""
    width = WARP if items <= WARP else 2 * WARP if items <= 2 * WARP else _BLOCK
    height = _BLOCK // width
    down = min(max(-(-scenarios // height), 1), _MOST_BLOCKS_IN_Y)
    across = max(-(-items // width), 1)
    return (across, down), (width, height)


def _simulate(function: Any, arguments: list[Any]) -> None:
    # Each simulated thread is an OS thread, so one is quickest.
    with _simulator_lock:
        _run_quietly[1, 1](function, arguments)


@cuda.jit
def _run_quietly(function: Any, arguments: list[Any]) -> None:
    """Overflow in silence, as a device does. Arrays in a list also escape a slow wrapper."""
    with np.errstate(all="ignore"):
        function(*arguments)
