"""Launch a kernel on any library's arrays, on a GPU or in Numba's simulator.

On a GPU, numba-cuda compiles a kernel once for each set of argument types, and Sable keeps the
machine code (the *cubin*) on disk. A launch then only lists its arguments' addresses and shapes.
Nothing depends on their values, so a new batch size or a new buffer costs no more than a known one.
"""

import functools
import importlib
import math
import sys
import threading
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import numba
import numpy as np
from numba import cuda, types

from sable.arrays import Array, on_device
from sable.cuda_setup import cuda_versions, explaining_compiler
from sable.errors import DeviceError, InputError
from sable.forking import free_after_fork
from sable.jit.cache import compiling, entry_path, read_entry, write_entry
from sable.kernels.threads import SIMULATED, WARP

Launch: TypeAlias = Callable[[], None]
Extent: TypeAlias = tuple[int, int]

_BLOCK = 128
_MOST_BLOCKS_IN_Y = 65535

# DLPack's device types kDLCUDA and kDLCUDAManaged.
_CUDA_MEMORY = (2, 13)

# What a kernel gets for each of Python's own numbers.
_NUMBER_TYPES = {bool: np.bool_, int: np.int64, float: np.float64}

# The simulator keeps its launch in global variables.
_simulator_lock = free_after_fork(threading.Lock())

# While it runs a launch, it replaces this module's `cuda`, for other threads too.
_jit = cuda.jit


def bind(kernel: Any, work: Extent, *arguments: Any) -> Launch:
    """Prepare a launch over `work` = (scenarios, items in each); call the result to run it.

    Arrays may come from any DLPack producer, alone or in bundles, and are never copied. The launch
    goes to the stream that is CuPy's current one now. The simulator takes host arrays.
    """
    return _bind(kernel, *launch_shape(*work), arguments)


def bind_teams(kernel: Any, scenarios: int, workers: int, *arguments: Any) -> Launch:
    """As `bind`, for a kernel that gives each scenario a team of `workers` threads."""
    return _bind(kernel, (scenarios, 1), (workers, 1), arguments)


def _bind(kernel: Any, grid: Extent, block: Extent, arguments: tuple[Any, ...]) -> Launch:
    if SIMULATED:
        shared = [map_arrays(share, part) for part in arguments]
        return functools.partial(_simulate, _jit(device=True)(kernel.py_func), shared)
    return _prepare(kernel, grid, block, arguments)


def launch_shape(scenarios: int, items: int) -> tuple[Extent, Extent]:
    """The grid and the block, as (x, y), that give each item of each scenario a thread."""
    width = _BLOCK if items > 2 * WARP else WARP * max(math.ceil(items / WARP), 1)
    height = _BLOCK // width
    down = min(max(math.ceil(scenarios / height), 1), _MOST_BLOCKS_IN_Y)
    across = max(math.ceil(items / width), 1)
    return (across, down), (width, height)


def _simulate(function: Any, arguments: list[Any]) -> None:
    # Each simulated thread is an OS thread, so one is quickest.
    with _simulator_lock:
        _run_quietly[1, 1](function, arguments)


@cuda.jit
def _run_quietly(function: Any, arguments: list[Any]) -> None:
    """Run a function without NumPy's warnings, as a device gives none.

    The arrays come in a list, since the simulator would put a slow wrapper around each argument.
    """
    with np.errstate(all="ignore"):
        function(*arguments)


def in_cuda_memory(array: Any) -> bool:
    """Whether this is some library's array on a CUDA device."""
    if hasattr(array, "__dlpack_device__"):
        return array.__dlpack_device__()[0] in _CUDA_MEMORY
    return hasattr(array, "__cuda_array_interface__")


def share(array: Any) -> Array:
    """A CuPy view of an array on a CUDA device, or a NumPy array for anything on the host.

    DLPack makes CuPy's current stream wait for whatever is still writing the array.
    """
    if on_device(array):
        return array
    has_dlpack = hasattr(array, "__dlpack__")
    if in_cuda_memory(array):
        cupy = importlib.import_module("cupy")
        with _exportable(array):
            return cupy.from_dlpack(array) if has_dlpack else cupy.asarray(array)
    if has_dlpack and not hasattr(array, "__array__"):
        return np.from_dlpack(array)
    return np.asarray(array)


def _exportable(array: Any) -> AbstractContextManager[Any]:
    """torch exports only from its current device, which CuPy cannot always change.

    While no context exists on that device, torch remembers its number instead of asking CUDA.
    """
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(array, torch.Tensor):
        return nullcontext()
    return torch.cuda.device(array.device)  # type: ignore[no-any-return]


def map_arrays(function: Any, bundle: Any) -> Any:
    """Apply `function` to an array, or to each array in nested named tuples."""
    if isinstance(bundle, tuple):
        return type(bundle)(*(map_arrays(function, part) for part in bundle))
    return bundle if isinstance(bundle, int | float | np.generic) else function(bundle)


def _prepare(kernel: Any, grid: Extent, block: Extent, arguments: tuple[Any, ...]) -> Launch:
    """A launch on CuPy's current device and stream."""
    core, cupy = importlib.import_module("cuda.core"), importlib.import_module("cupy")
    device = cupy.cuda.runtime.getDevice()
    # A thread that has taken all its memory from CuPy's pool has no CUDA context until this call.
    cupy.cuda.runtime.setDevice(device)
    parameters = _FlatArguments(device)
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
    """Cached, since making one is a third of a launch's cost. Each device has its own stream 0."""
    return importlib.import_module("cuda.core").Stream.from_handle(pointer)


def _keeping(launch: Launch, *owners: Any) -> None:
    """The launch knows only addresses, so their `owners` are here to be kept alive."""
    launch()


class _FlatArguments:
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
    """Numba's type for what `_FlatArguments.add` returns."""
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
    stored = read_entry(path)
    if stored:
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
        _prepare(_empty_kernel, (1, 1), (1, 1), (importlib.import_module("cupy").ones(1) + 1,))()


@cuda.jit
def _empty_kernel(array: Array) -> None:
    pass
