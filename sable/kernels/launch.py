"""Launching a kernel, on a device or in Numba's simulator."""

import importlib
import threading
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, TypeAlias

import numpy as np
from numba import cuda

from sable.forking import free_after_fork
from sable.kernels.buffers import Span, map_arrays, share

SIMULATED: bool = ".simulator" in cuda.jit.__module__
"""Whether NUMBA_ENABLE_CUDASIM=1 was set when Numba was imported."""

Launch: TypeAlias = Callable[[], None]
Shape: TypeAlias = tuple[int, int]

_WARP, _BLOCK = 32, 128
_MOST_BLOCKS_IN_Y = 65535
# Numba warns about fewer. A block with no work returns at once.
_FEWEST_BLOCKS = 128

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
    shared = [map_arrays(share, part) for part in arguments]
    if SIMULATED:
        return partial(_simulate, cuda.jit(device=True)(kernel.py_func), shared)
    stream = importlib.import_module("cupy").cuda.get_current_stream().ptr
    launch = _prepare(kernel, grid, block, stream, *(map_arrays(Span.of, part) for part in shared))
    return partial(_keeping, launch, shared)


def launch_shape(scenarios: int, items: int) -> tuple[Shape, Shape]:
    """The grid and the block, as (x, y), that give each item of each scenario a thread."""
    width = _WARP if items <= _WARP else 2 * _WARP if items <= 2 * _WARP else _BLOCK
    height = _BLOCK // width
    down = min(max(-(-scenarios // height), 1), _MOST_BLOCKS_IN_Y)
    across = max(-(-items // width), -(-_FEWEST_BLOCKS // down))
    return (across, down), (width, height)


@lru_cache(maxsize=512, typed=True)
def _prepare(kernel: Any, grid: Shape, block: Shape, stream: int, *spans: Any) -> Launch:
    """Viewing, typing and flattening the arguments cost more than a launch, so do them once.

    CuPy's pool hands out the same spans again, so later solves find their launches here too.
    """
    views = [map_arrays(Span.view, part) for part in spans]
    specialized, numba_stream = kernel.specialize(*views), cuda.external_stream(stream)
    try:
        return _flattened(specialized, grid, block, numba_stream, views)
    except (AttributeError, ImportError, TypeError):  # another numba-cuda, with other internals
        return partial(specialized[grid, block, numba_stream], *views)


def _flattened(
    specialized: Any, grid: Shape, block: Shape, stream: Any, views: list[Any]
) -> Launch:
    """What numba-cuda 0.30 does at each launch, but for the launch itself."""
    dispatcher = importlib.import_module("numba.cuda.dispatcher")
    (compiled,), stream = specialized.overloads.values(), dispatcher.driver._to_core_stream(stream)
    scalars: list[Any] = []
    for kind, view in zip(compiled.argument_types, views, strict=True):
        compiled._prepare_args(kind, view, stream, [], scalars)
    shape = dispatcher.LaunchConfig(grid=(*grid, 1), block=(*block, 1), shmem_size=0)
    function = compiled._codelibrary.get_cufunc().kernel
    return partial(dispatcher.launch, stream, shape, function, *scalars)


def _keeping(launch: Launch, owners: list[Any]) -> None:
    """`owners` are here to be kept alive."""
    launch()


def _simulate(function: Any, arguments: list[Any]) -> None:
    # Each simulated thread is an OS thread, so one is quickest.
    with _simulator_lock:
        _run_quietly[1, 1](function, arguments)


@cuda.jit
def _run_quietly(function: Any, arguments: list[Any]) -> None:
    """Overflow in silence, as a device does. Arrays in a list also escape a slow wrapper."""
    with np.errstate(all="ignore"):
        function(*arguments)
