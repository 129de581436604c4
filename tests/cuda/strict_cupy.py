"""A stand-in for CuPy on host memory that is at least as strict as CuPy.

It has only the names that Sable uses, which toolchain/test_cupy.py finds in the real CuPy. It
refuses host arrays as operands, arrays of another device, and more memory than `largest_block`.
`events` records what a GPU would have had to do.
"""

import importlib.machinery
import threading
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace

import numpy as np

FUNCTIONS = """abs arange arccos argsort broadcast_arrays broadcast_to concatenate copyto cos eye
full isfinite maximum minimum ones rint ones_like searchsorted sign sin sqrt stack swapaxes take
take_along_axis where zeros zeros_like""".split()  # noqa: SIM905
METHODS = """all any argmax argmin astype clip copy cumsum max min ravel reshape sum swapaxes
view""".split()  # noqa: SIM905
DEVICES = 2

# NumPy has more, such as a reduction's `initial` and `where`.
KEYWORDS = {"axis", "copy", "dtype", "keepdims", "kind", "max", "min", "order", "side"}
# These compute, and so take only arrays and plain numbers.
ELEMENTWISE = {"where", "full", "copyto", "ndarray.clip"}
# All other functions need an array as their first argument, or a list of them.
FROM_NOTHING = {"arange", "empty", "eye", "full", "ones", "zeros"}

events = []
calls = set()
largest_block = np.inf
"""In bytes. A test lowers it to fill the device."""
_current = threading.local()


class OutOfMemoryError(MemoryError):
    __module__ = "cupy.cuda.memory"


def current_device():
    return getattr(_current, "device", 0)


def current_stream():
    return getattr(_current, "streams", {}).get(current_device()) or Stream(0)


def set_device(device):
    _current.device, _current.has_context = device, True


def has_context():
    """A new thread has none, and memory from the pool does not give it one."""
    return getattr(_current, "has_context", False)


class Device:
    compute_capability = "90"

    def __init__(self, device):
        self.id = device

    def __enter__(self):
        self._before = current_device()
        if self.id != self._before:
            set_device(self.id)
        return self

    def __exit__(self, *error):
        _current.device = self._before


class Event:
    def __init__(self, block=False, disable_timing=False):
        self.stream = None

    def record(self, stream):
        self.stream = stream.ptr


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

    def wait_event(self, event):
        if event.stream not in (None, self.ptr):
            events.append(("stream follows", event.stream))


class ndarray(np.lib.mixins.NDArrayOperatorsMixin):
    __module__ = "cupy"

    def __init__(self, memory):
        self.memory, self._device = np.asarray(memory), current_device()
        self.shape, self.dtype = self.memory.shape, self.memory.dtype
        self.ndim, self.size, self.strides = self.memory.ndim, self.memory.size, self.memory.strides
        self.itemsize, self.nbytes = self.memory.itemsize, self.memory.nbytes
        self.flags = SimpleNamespace(c_contiguous=self.memory.flags.c_contiguous)
        self.data = SimpleNamespace(ptr=self.memory.ctypes.data)

    @property
    def device(self):
        return Device(self._device)

    @property
    def T(self):
        return _apply(np.transpose, self)

    def __dlpack_device__(self):
        return 2, self._device

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        assert method == "__call__"
        assert options.keys() <= {"out"}, "CuPy's ufuncs have no `where`"
        _check_operands(inputs)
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
        _check_operands([value])
        memory, key, value = unwrap(self), _index(key), unwrap(value)
        memory[key] = value
        written = memory[key]
        if np.ndim(value) > np.ndim(written):
            raise ValueError("CuPy does not drop a value's leading axes.")
        is_scattered = np.ndim(value) and not np.may_share_memory(written, memory)
        if is_scattered and not np.may_share_memory(value, memory):
            wanted = np.broadcast_to(value, written.shape).astype(memory.dtype, copy=False)
            assert np.array_equal(written, wanted, equal_nan=True), "any of two values may win"
        events.append("assign")

    def get(self):
        events.append(("download", self.memory.nbytes))
        return self.memory.copy()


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


def _check_operands(values):
    """CuPy takes no list, and no subclass of a number such as a `Status`."""
    for value in values:
        is_plain = type(value) in (bool, int, float, complex, type(None))
        if not (is_plain or isinstance(value, ndarray | np.number | np.bool_)):
            raise TypeError(f"Unsupported type {type(value)}")


def _check_call(name, function, inputs, options):
    if not options.keys() <= KEYWORDS | ({"where"} if name == "copyto" else set()):
        raise TypeError(f"CuPy's {name} may lack one of the keywords {list(options)}.")
    if isinstance(function, np.ufunc):
        _check_operands(inputs)
    elif name not in FROM_NOTHING:
        first = inputs[0] if name in ("stack", "concatenate") else inputs[:1]
        if not all(isinstance(each, ndarray) for each in first):
            raise TypeError(f"CuPy's {name} needs a device array.")
    if name in ELEMENTWISE:
        _check_operands(inputs[1:2] if name == "full" else inputs)


def _index(key):
    """CuPy does take host arrays as indices, and uploads them."""
    if isinstance(key, tuple):
        return tuple(map(_index, key))
    if getattr(key, "dtype", None) == np.bool_:  # the host must learn how many are true
        events.append(("download", 4))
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
        _allocate(np.asarray(answer).nbytes)
    return ndarray(answer)


def _allocate(nbytes):
    if nbytes > largest_block:
        raise OutOfMemoryError(f"Out of memory allocating {nbytes:,} bytes.")
    events.append("allocate")


def _recorded(name, function, *bound):
    def call(*inputs, **options):
        calls.add((name, len(inputs), tuple(options)))
        _check_call(name, function, (*bound, *inputs), options)
        return _apply(function, *bound, *inputs, **options)

    return call


def _garbage(shape, dtype=float):
    return np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 113, dtype)


def asarray(a, dtype=None, order=None):
    """As in CuPy, an array that needs no conversion comes back as the same object."""
    if not isinstance(a, ndarray):
        memory = np.array(a, dtype, order=order or "K")
        _allocate(memory.nbytes)
        events.append(("upload", memory.nbytes))
        return ndarray(memory)
    elsewhere = a.device.id != current_device()
    memory = np.array(a.memory, dtype, order=order or "K", copy=elsewhere or None)
    if memory is a.memory:
        return a
    _allocate(memory.nbytes)
    return ndarray(memory)


def ascontiguousarray(a, dtype=None):
    unwrap(a)
    return asarray(a, dtype, "C")


def _flatnonzero(a):
    events.append(("download", 4))  # the host must learn how many there are
    return np.flatnonzero(a)


def _memory_info():
    events.append("memGetInfo")
    return 2**34, 2**35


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
    cupy.linalg = SimpleNamespace(inv=_recorded("linalg.inv", np.linalg.inv))
    cupy.add = SimpleNamespace(at=_recorded("add.at", np.add.at))
    cupy.flatnonzero = _recorded("flatnonzero", _flatnonzero)
    cupy.empty_like = _recorded("empty_like", lambda like: _garbage(like.shape, like.dtype))
    cupy.ndarray, cupy.asarray, cupy.ascontiguousarray = ndarray, asarray, ascontiguousarray
    cupy.from_dlpack = lambda array: array.__dlpack__()
    pool = SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: None)
    cupy.get_default_memory_pool = lambda: pool
    runtime = SimpleNamespace(
        getDevice=current_device,
        setDevice=set_device,
        getDeviceCount=lambda: DEVICES,
        getDeviceProperties=lambda index: {"name": b"A stand-in on the CPU, not a GPU"},
        driverGetVersion=lambda: 0,
        memGetInfo=_memory_info,
    )
    cupy.cuda = SimpleNamespace(
        Device=Device,
        Event=Event,
        Stream=Stream,
        get_current_stream=current_stream,
        runtime=runtime,
        set_allocator=lambda allocator: None,
    )
    return cupy
