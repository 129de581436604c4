"""The few operations that let one piece of code serve NumPy arrays and CuPy arrays."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sable.errors import explaining_full_device

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]

# A float64 array in host memory (NumPy) or device memory (CuPy).
Array: TypeAlias = Any

Uploads: TypeAlias = Callable[..., Array]
"""The small arrays that one call or one study has sent to its device. See `shared_beside`."""

_uploads: ContextVar[Uploads | None] = ContextVar("uploads", default=None)
_MOST_UPLOADS_KEPT = 128
SMALL_BYTES = 2**20
"""Up to this size, a copy to or from a device costs less than the wait that goes with it."""


def on_device(array: Array) -> bool:
    """Whether this is a CuPy array."""
    kind = type(array)
    return kind is not np.ndarray and kind.__module__.partition(".")[0] == "cupy"


def namespace(array: Array) -> Any:
    """The module whose functions work on this array."""
    return importlib.import_module("cupy") if on_device(array) else np


def device_of(array: Array) -> AbstractContextManager[Any]:
    """The context in which to compute with this array: CuPy uses the current device."""
    return working_on(array.device) if on_device(array) else nullcontext()


@contextmanager
def working_on(device: Any) -> Iterator[None]:
    """Make this CuPy device the current one. If it runs out of memory, that is a `DeviceError`."""
    with explaining_full_device(), device, sharing_uploads(_uploads.get() or new_uploads()):
        yield


def new_uploads() -> Uploads:
    return lru_cache(_MOST_UPLOADS_KEPT)(_uploaded)


@contextmanager
def sharing_uploads(uploads: Uploads) -> Iterator[None]:
    """In here, `shared_beside` keeps its arrays in `uploads`, and finds them there."""
    token = _uploads.set(uploads)
    try:
        yield
    finally:
        _uploads.reset(token)


def _uploaded(device: int, content: bytes, dtype: Any, shape: tuple[int, ...]) -> Array:
    """`device` is the current one, and is here only as a part of the cache's key."""
    return importlib.import_module("cupy").asarray(np.frombuffer(content, dtype).reshape(shape))


def to_host(array: Array) -> NDArray[Any]:
    """This array in host memory, copied only if it is not there."""
    return np.asarray(array.get() if on_device(array) else array)


def beside(other: Array, array: Array) -> Array:
    """`array` in the memory where `other` lives, copied only if it is not there."""
    if not on_device(other):
        return to_host(array)
    with device_of(other):
        return namespace(other).asarray(array)


def shared_beside(other: Array, array: Array) -> Array:
    """As `beside`, for an array that will only be read, such as row numbers or limits.

    Many steps of a call need the same small arrays, so each is uploaded only the first time.
    """
    if not on_device(other) or on_device(array) or array.nbytes > SMALL_BYTES:
        return beside(other, array)
    with device_of(other):
        upload = _uploads.get() or _uploaded
        return upload(other.device.id, array.tobytes(), array.dtype, array.shape)


def take_rows(array: Array, rows: Ints) -> Array:
    """The chosen scenarios of an array; a single row is shared by all and stays."""
    return array if array is None or len(array) == 1 else array[shared_beside(array, rows)]


def own_rows(array: Array, size: int) -> Array:
    """A writable copy with one row for each scenario."""
    copy = namespace(array).empty((size, *array.shape[1:]), array.dtype)
    copy[...] = array
    return copy
