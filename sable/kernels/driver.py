"""From a `@cuda.jit` function to a launch on a real GPU.

numba-cuda compiles a kernel once for each set of argument types, and Sable keeps the machine code
(the *cubin*) on disk. A launch then only lists its arguments' addresses and shapes. Nothing depends
on their values, so a new batch size or a new buffer costs no more than a known one.
"""

import functools
import importlib
from collections.abc import Callable, Hashable
from typing import Any

import numba
import numpy as np
from numba import cuda, types

from sable.arrays import Array, on_device
from sable.cuda_setup import cuda_versions, explaining_compiler
from sable.errors import DeviceError, InputError
from sable.jit.cache import compiling, entry_path, read_entry, write_entry
from sable.kernels.buffers import share

# What a kernel gets for each of Python's own numbers.
_NUMBER_TYPES = {bool: np.bool_, int: np.int64, float: np.float64}


def prepare(
    kernel: Any, grid: tuple[int, int], block: tuple[int, int], arguments: tuple[Any, ...]
) -> Callable[[], None]:
    """A launch on CuPy's current device and stream."""
    core, cupy = importlib.import_module("cuda.core"), importlib.import_module("cupy")
    device = cupy.cuda.runtime.getDevice()
    # A thread that has taken all its memory from CuPy's pool has no CUDA context until this call.
    cupy.cuda.runtime.setDevice(device)
    parameters = _Parameters(device)
    function = _loaded(kernel, tuple(map(parameters.add, arguments)), device)
    stream = cupy.cuda.get_current_stream()
    launch = functools.partial(
        core.launch,
        _core_stream(stream.ptr, device),
        core.LaunchConfig(grid=grid, block=block),
        function,
        *parameters.values,
    )
    return functools.partial(_keeping, launch, parameters.arrays, stream)


@functools.lru_cache(maxsize=64)
def _core_stream(pointer: int, device: int) -> Any:
    """Making one costs a third of a launch's preparation. Each device has its own stream 0."""
    return importlib.import_module("cuda.core").Stream.from_handle(pointer)


def _keeping(launch: Callable[[], None], *owners: Any) -> None:
    """The launch knows only addresses, so their `owners` are here to be kept alive."""
    launch()


class _Parameters:
    """A kernel's arguments as the flat list of numbers that Numba's calling convention asks for."""

    def __init__(self, device: int) -> None:
        self._device = device
        self.values: list[Any] = []
        self.arrays: list[Array] = []

    def add(self, argument: Any) -> Hashable:
        """Returns the argument's type, in a form that is quicker to make than Numba's."""
        if on_device(argument):
            return self._add_array(argument)
        if isinstance(argument, tuple):
            return type(argument), tuple(map(self.add, argument))
        if isinstance(argument, int | float | np.generic):
            number = np.asarray(argument, _NUMBER_TYPES.get(type(argument)))[()]
            self.values += [number.real, number.imag] if number.dtype.kind == "c" else [number]
            return number.dtype
        return self._add_array(share(argument))

    def _add_array(self, array: Array) -> Hashable:
        if not on_device(array):
            raise InputError("A kernel needs device arrays; move this one with cupy.asarray.")
        if array.device.id != self._device:
            raise DeviceError(
                f"An array is on cuda:{array.device.id}, but the kernel would run on "
                f"cuda:{self._device}, which is CuPy's current device."
            )
        self.arrays.append(array)
        no_owner, no_parent = 0, 0
        self.values += no_owner, no_parent, array.size, array.itemsize, array.data.ptr
        self.values += array.shape + array.strides
        return array.dtype, array.ndim, "C" if array.flags.c_contiguous else "A"


def _numba_type(kind: Any) -> Any:
    """From what `_Parameters.add` returns."""
    match kind:
        case bundle, parts:
            return types.BaseTuple.from_types(list(map(_numba_type, parts)), bundle)
        case dtype, ndim, layout:
            return types.Array(numba.from_dtype(dtype), ndim, layout)
    return numba.from_dtype(kind)


@functools.cache
def _loaded(kernel: Any, kinds: tuple[Hashable, ...], device: int) -> Any:
    """The kernel for these argument types, on this device, which is the current one."""
    signature = tuple(map(_numba_type, kinds))
    if not kernel.py_func.__module__.startswith(f"{__package__}."):
        # The cache cannot see what a user's kernel depends on, and its errors are its author's.
        return _load(_compiled(kernel, signature))
    with explaining_compiler(device):
        return _load(_kept_on_disk(kernel, signature, device))


def _kept_on_disk(kernel: Any, signature: tuple[Any, ...], device: int) -> bytes:
    function = kernel.py_func
    variant = str(signature), kernel.targetoptions, _toolchain(device)
    path = entry_path(function.__module__, function.__name__, variant)
    if stored := read_entry(path):
        return stored
    with compiling("GPU"):
        binary = _compiled(kernel, signature)
    write_entry(path, binary)
    return binary


@functools.cache
def _toolchain(device: int) -> tuple[Any, ...]:
    """What decides the machine code besides the source, and whether the driver can load it."""
    cupy = importlib.import_module("cupy")
    capability = cupy.cuda.Device(device).compute_capability
    return capability, cupy.cuda.runtime.driverGetVersion(), cuda_versions()


def _compiled(kernel: Any, signature: tuple[Any, ...]) -> bytes:
    """The name of the kernel's entry point on one line, and then its cubin."""
    # A dispatcher keeps the code for the first device that it meets, so each needs a new one.
    compiled = type(kernel)(kernel.py_func, targetoptions=kernel.targetoptions).compile(signature)
    return b"\n".join([compiled.entry_name.encode(), bytes(compiled.library.get_cubin().code)])


def _load(binary: bytes) -> Any:
    name, _, cubin = binary.partition(b"\n")
    code = importlib.import_module("cuda.core").ObjectCode.from_cubin(cubin)
    return code.get_kernel(name.decode())


@functools.cache
def check_compiler(device: int) -> None:
    """Raise a `DeviceError` now if Numba or CuPy has no kernels for this, the current, device."""
    with explaining_compiler(device):
        prepare(_empty_kernel, (1, 1), (1, 1), (importlib.import_module("cupy").ones(1) + 1,))()


@cuda.jit
def _empty_kernel(array: Array) -> None:
    pass
