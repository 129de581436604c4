"""A stand-in for CuPy on host memory that is at least as strict as CuPy.

It has only the names that Sable uses, which toolchain/test_cupy.py finds in the real CuPy. It
refuses host arrays as operands, and arrays of another device. `events` records what a GPU would
have had to do.
"""

import importlib.machinery
import threading
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace

import numpy as np

FUNCTIONS = """abs arange ascontiguousarray broadcast_arrays broadcast_to concatenate copyto cos
full isfinite maximum minimum ones rint ones_like sign sin sqrt stack swapaxes take
take_along_axis where zeros""".split()  # noqa: SIM905
METHODS = "all any astype clip copy max min reshape sum swapaxes".split()  # noqa: SIM905
DEVICES = 2

events = []
calls = set()
_current = threading.local()


def current_device():
    return getattr(_current, "device", 0)


def current_stream():
    return getattr(_current, "streams", {}).get(current_device()) or Stream(0)


class Device:
    def __init__(self, device):
        self.id = device

    def __enter__(self):
        self._before, _current.device = current_device(), self.id
        return self

    def __exit__(self, *error):
        _current.device = self._before


class Stream:
    def __init__(self, ptr):
        self.ptr = ptr

    @classmethod
    @contextmanager
    def from_external(cls, obj):
        version, pointer = obj.__cuda_stream__()
        assert version == 0
        before = getattr(_current, "streams", {})
        _current.streams = before | {current_device(): cls(pointer)}
        try:
            yield
        finally:
            _current.streams = before

    def synchronize(self):
        events.append("synchronize")


class ndarray(np.lib.mixins.NDArrayOperatorsMixin):
    __module__ = "cupy"

    def __init__(self, memory):
        self.memory, self._device = np.asarray(memory), current_device()
        self.shape, self.dtype = self.memory.shape, self.memory.dtype
        self.ndim, self.size, self.strides = self.memory.ndim, self.memory.size, self.memory.strides
        self.data = SimpleNamespace(ptr=self.memory.ctypes.data)

    @property
    def device(self):
        return Device(self._device)

    def __dlpack_device__(self):
        return 2, self._device

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        assert method == "__call__"
        return _apply(ufunc, *inputs, **options)

    def __getattr__(self, name):
        if name not in METHODS:
            raise AttributeError(f"the stand-in for CuPy has no ndarray.{name}")
        return _recorded(f"ndarray.{name}", getattr(np.ndarray, name), self)

    def __len__(self):
        return len(self.memory)

    def __bool__(self):
        return bool(self.get())

    def __getitem__(self, key):
        return _apply(lambda memory: memory[_index(key)], self)

    def __setitem__(self, key, value):
        unwrap(self)[_index(key)] = unwrap(value)

    def get(self, out=None):
        events.append(("download", self.memory.nbytes))
        if out is None:
            return self.memory.copy()
        assert (out.dtype, out.shape) == (self.dtype, self.shape)
        np.copyto(out, self.memory)
        return out


def unwrap(value):
    """The memory of device arrays; host arrays are refused."""
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type numpy.ndarray")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrap, value))
    if not isinstance(value, ndarray):
        return value
    if value._device != current_device():
        raise ValueError("The array is not on the current device.")
    return value.memory


def _index(key):
    """CuPy does take host arrays as indices, and uploads them."""
    if isinstance(key, tuple):
        return tuple(map(_index, key))
    return unwrap(asarray(key) if isinstance(key, np.ndarray) else key)


def _apply(function, *inputs, **options):
    inputs = unwrap(inputs)
    with np.errstate(all="ignore"):
        answer = function(*inputs, **{name: unwrap(value) for name, value in options.items()})
    if answer is None:
        return None
    if isinstance(answer, tuple):
        return tuple(map(ndarray, answer))
    if np.asarray(answer).base is None and "out" not in options:
        events.append("allocate")
    return ndarray(answer)


def _recorded(name, function, *bound):
    def call(*inputs, **options):
        calls.add((name, len(inputs), tuple(options)))
        return _apply(function, *bound, *inputs, **options)

    return call


def _garbage(shape, dtype=float):
    return np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 113, dtype)


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        elsewhere = a.device.id != current_device()
        return ndarray(np.array(a.memory, dtype, order=order or "K", copy=elsewhere or None))
    memory = np.array(a, dtype, order=order or "K")
    events.append(("upload", memory.nbytes))
    return ndarray(memory)


class Foreign:
    """Another library's device array, which speaks DLPack only."""

    def __init__(self, array):
        self.array = array

    def __dlpack__(self, **options):
        return self.array

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()


def module():
    """What goes in `sys.modules["cupy"]`."""
    cupy = ModuleType("cupy")
    cupy.__spec__ = importlib.machinery.ModuleSpec("cupy", None)
    for name in FUNCTIONS:
        setattr(cupy, name, _recorded(name, getattr(np, name)))
    cupy.empty = _recorded("empty", _garbage)
    cupy.empty_like = _recorded("empty_like", lambda like: _garbage(like.shape, like.dtype))
    cupy.ndarray, cupy.asarray = ndarray, asarray
    cupy.from_dlpack = lambda array: array.__dlpack__()
    pool = SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: None)
    cupy.get_default_memory_pool = lambda: pool
    runtime = SimpleNamespace(
        getDevice=current_device, getDeviceCount=lambda: DEVICES, memGetInfo=lambda: (2**34, 2**35)
    )
    runtime.getDeviceProperties = lambda index: {"name": b"Stand-in"}
    cupy.cuda = SimpleNamespace(
        Device=Device, Stream=Stream, get_current_stream=current_stream, runtime=runtime
    )
    return cupy
