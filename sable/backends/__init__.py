"""All that depends on the device. `seam` says what a backend does, and `cpu` and `cuda` do it.

The rest of Sable imports only this module and `seam`. CUDA is loaded when it is first needed.
Wherever `threads` is None, it stands for `default_threads()`.
"""

from contextlib import AbstractContextManager

from sable.arrays import Array, Bools, Ints, on_device
from sable.backends.cpu.backend import CpuBackend
from sable.backends.cpu.flows import CpuFlows
from sable.backends.cpu.interior import InteriorPoint
from sable.backends.cpu.screening import strained_on_host
from sable.backends.cpu.threads import ThreadCount, default_threads, share, usable_cores
from sable.backends.cpu.tiling import tile_width, vector_bits
from sable.backends.pivoting import solve as solve_with_pivoting
from sable.backends.pivoting import solve_linear as solve_linear_with_pivoting
from sable.backends.seam import Backend, Flows, Grid, LinearSolver, Screen
from sable.branches import FlowTables

__all__ = [
    "InteriorPoint",
    "ThreadCount",
    "batch_factor",
    "default_threads",
    "find_strained",
    "gpu_index",
    "gpu_names",
    "open_backend",
    "open_flows",
    "share",
    "solve_linear_with_pivoting",
    "solve_with_pivoting",
    "tile_width",
    "usable_cores",
    "use_stream",
    "vector_bits",
    "why_no_cudss",
]


def open_backend(
    grid: Grid, device: str, threads: int | None = None, linear_solver: LinearSolver = "auto"
) -> Backend:
    """Analyse a grid for "cpu", "cuda" or "cuda:N"."""
    if device == "cpu":
        return CpuBackend(grid, threads)
    from sable.backends.cuda import CudaBackend

    return CudaBackend(grid, device, linear_solver)


def batch_factor(device: str) -> int:
    """How many times as large as on the CPU a batch should be. This does not open the device.

    A batch should fit a CPU's caches, but must give each of a GPU's multiprocessors some scenarios.
    """
    return 1 if device == "cpu" else 8


def open_flows(tables: FlowTables, threads: int | None = None) -> Flows:
    """The branch flows for arrays that are in the same memory as these tables."""
    if not on_device(tables.from_bus):
        return CpuFlows(tables, threads)
    from sable.backends.cuda.flows import CudaFlows

    return CudaFlows(tables)


def find_strained(
    screen: Screen, va: Array, vm: Array, outage: Ints, threads: int | None = None
) -> Bools:
    """(B,) on the host: whether the voltages pass a bound. The screen must be in their memory.

    The branches in the (1|B, k) `outage` carry nothing, so any angle may lie across them.
    """
    if not on_device(va):
        return strained_on_host(screen, va, vm, outage, threads)
    from sable.backends.cuda.flows import strained_on_device

    return strained_on_device(screen, va, vm, outage)


def use_stream(pointer: int, device_index: int) -> AbstractContextManager[None]:
    """Run this thread's calls on another library's CUDA stream: see `cuda.use_stream`."""
    from sable.backends.cuda import device

    return device.use_stream(pointer, device_index)


def gpu_index(name: str) -> int | None:
    """Check that "cuda" or "cuda:N" can be used, and give its number.

    Numba's simulator has no number, since its memory is the host's.
    """
    from sable.backends.cuda import device

    opened = device.open_device(name)
    return opened.index if isinstance(opened, device.Gpu) else None


def gpu_names() -> tuple[list[str], bool]:
    """What each usable GPU calls itself, and whether Numba's simulator stands in for them."""
    from sable.backends.cuda import device

    return device.device_names(), device.SIMULATED


def why_no_cudss() -> str | None:
    """Why `linear_solver="cudss"` cannot be used, if so. The simulator has SuperLU in its place."""
    from sable.backends.cuda import device

    return device.why_no_cudss()
