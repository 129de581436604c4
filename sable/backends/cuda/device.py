"""All that differs between a GPU and the simulator, apart from `kernels.bind` and cuDSS."""

import importlib
import re
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Array, on_device, working_on
from sable.cuda_setup import count_gpus
from sable.errors import DeviceError
from sable.forking import cached_property
from sable.kernels import launch
from sable.kernels.launch import in_cuda_memory, share
from sable.kernels.threads import SIMULATED
from sable.libraries import mapped
from sable.sparse import cudss
from sable.sparse.cudss import SimulatedLU
from sable.sparse.operators import Csr


class Device:
    """The simulator's device, whose memory is the host's. `Gpu` is a real one."""

    xp: Any = np
    index = 0

    def placement(self) -> AbstractContextManager[Any]:
        """The context in which this is the current device."""
        return nullcontext()

    def adopt(self, array: Any) -> Array:
        """A host array as a NumPy array, or a view of one on this device."""
        if in_cuda_memory(array):
            raise DeviceError("The CUDA simulator takes host arrays; unset NUMBA_ENABLE_CUDASIM.")
        return share(array)

    def upload(self, arrays: Any) -> Any:
        """An array or a bundle of them, contiguous on this device; copied only if need be."""
        return mapped(arrays, lambda array: self.xp.asarray(array, order="C"))

    def after_earlier_calls(self) -> AbstractContextManager[None]:
        """Work queued in here runs after all that was queued in here before, on any stream."""
        return nullcontext()

    def stream(self) -> Any:
        """The caller's stream. It stays valid while it is held."""
        return _Stream(0)

    def synchronize(self) -> None:
        """Wait for the caller's stream."""

    def spare_bytes(self) -> int:
        """How much memory can still be had."""
        return sys.maxsize

    def release_memory(self) -> None:
        """Give unused memory back, so that cuDSS can have it."""

    def require_cudss(self) -> None:
        """Raise a `DeviceError` unless `analyse` can work."""

    def analyse(
        self, pattern: Csr, values: Array, rhs: Array, solution: Array
    ) -> SimulatedLU | cudss.CudssLU:
        """A sparse LU of one block's `pattern`, bound to buffers with a row for each block."""
        return SimulatedLU(pattern, values, rhs, solution)


class Gpu(Device):
    """A CUDA device, through CuPy. Numba and cuDSS follow CuPy's current device."""

    def __init__(self, index: int | None) -> None:
        count = count_gpus()
        self.xp = importlib.import_module("cupy")
        self.index = self.xp.cuda.runtime.getDevice() if index is None else index
        if self.index >= count:
            raise DeviceError(f"There is no cuda:{index}; the devices are 0 to {count - 1}.")
        with self.placement():
            launch.check_compiler(self.index)

    def placement(self) -> AbstractContextManager[Any]:
        return working_on(self.xp.cuda.Device(self.index))

    def adopt(self, array: Any) -> Array:
        with self.placement():
            shared = share(array)
        if on_device(shared) and shared.device.id != self.index:
            raise DeviceError(
                f"An array is on cuda:{shared.device.id}, but the solver is on cuda:{self.index}."
            )
        return shared

    @contextmanager
    def after_earlier_calls(self) -> Iterator[None]:
        stream = self.stream()
        stream.wait_event(self._last_call)  # the stream waits, not the host
        try:
            yield
        finally:
            self._last_call.record(stream)

    @cached_property
    def _last_call(self) -> Any:
        return self.xp.cuda.Event(disable_timing=True)

    def stream(self) -> Any:
        return self.xp.cuda.get_current_stream()

    def synchronize(self) -> None:
        self.stream().synchronize()

    def spare_bytes(self) -> int:
        free, _ = self.xp.cuda.runtime.memGetInfo()
        return int(free + self.xp.get_default_memory_pool().free_bytes())

    def release_memory(self) -> None:
        self.xp.get_default_memory_pool().free_all_blocks()

    def require_cudss(self) -> None:
        cudss.version()

    def analyse(self, pattern: Csr, values: Array, rhs: Array, solution: Array) -> cudss.CudssLU:
        self.release_memory()
        return cudss.CudssLU(pattern, values, rhs, solution, self.stream().ptr)


def open_device(name: str) -> Device:
    """The device called "cuda", which is CuPy's current one, or "cuda:N"."""
    parsed = re.fullmatch(r"cuda(?::([0-9]+))?", name)
    if parsed is None:
        raise DeviceError(f"{name!r} is not a CUDA device; write 'cuda' or 'cuda:N'.")
    index = None if parsed[1] is None else int(parsed[1])
    if not SIMULATED:
        return Gpu(index)
    if index:
        raise DeviceError(f"There is no {name}; the CUDA simulator has only cuda:0.")
    return Device()


def device_names() -> list[str]:
    """What each usable device calls itself."""
    if SIMULATED:
        return ["Numba's simulator, on the CPU"]
    count, runtime = count_gpus(), importlib.import_module("cupy").cuda.runtime
    return [runtime.getDeviceProperties(index)["name"].decode() for index in range(count)]


def why_no_cudss() -> str | None:
    """Why cuDSS cannot be loaded, if it is needed and cannot."""
    try:
        if not SIMULATED:
            cudss.version()
    except DeviceError as error:
        return str(error)
    return None


@contextmanager
def use_stream(pointer: int, device_index: int) -> Iterator[None]:
    """Run this thread's Sable calls on another library's stream; the simulator ignores it.

    For torch: `use_stream(torch.cuda.current_stream(device).cuda_stream, device.index)`.
    The stream must outlive the solvers that ran on it, as torch's streams do.
    """
    if SIMULATED:
        yield
        return
    gpu = Gpu(device_index)
    with gpu.placement(), gpu.xp.cuda.Stream.from_external(_Stream(pointer)):
        yield


class _Stream(NamedTuple):
    """A stream known only by its address, in the CUDA stream protocol."""

    ptr: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.ptr

    def synchronize(self) -> None:
        """The simulator's work is done as soon as it is launched."""
