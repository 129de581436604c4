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
from sable.transfers import SMALL_BYTES, upload

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]

# A float64 array in host memory (NumPy) or device memory (CuPy).
Array: TypeAlias = Any

# The small arrays that one call or one study has on its device. For a device's number and an
# array's content it gives a list, which is empty until the copy is put in it.
_uploads: ContextVar[Callable[..., list[Array]] | None] = ContextVar("uploads", default=None)
_MOST_UPLOADS_KEPT = 128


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
    token = _uploads.set(_uploads.get() or lru_cache(_MOST_UPLOADS_KEPT)(lambda *content: []))
    try:
        with explaining_full_device(), device:
            yield
    finally:
        _uploads.reset(token)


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
    if not on_device(other) or on_device(array):
        return beside(other, array)
    return known_beside(other, array, lambda: upload(namespace(other), [array])[0])


def known_beside(other: Array, array: NDArray[Any], make: Callable[[], Array]) -> Array:
    """A host array's copy on the device of `other`. If the call has none yet, `make` gives it.

    `shared_beside` then finds it. So what the device can work out for itself need not be uploaded.
    """
    with device_of(other):
        if array.nbytes > SMALL_BYTES:
            return make()
        if not array.size:
            return namespace(other).empty(array.shape, array.dtype)
        if array.dtype == np.int64 and array.ndim == 1 and _counts_up(array):
            return namespace(other).arange(int(array[0]), int(array[-1]) + 1, dtype=np.int64)
        uploads = _uploads.get()
        assert uploads is not None
        kept = uploads(other.device.id, array.tobytes(), array.dtype, array.shape)
        if not kept:
            kept.append(make())
        return kept[0]


def _counts_up(numbers: Ints) -> bool:
    return bool((np.diff(numbers) == 1).all())


def finite_or_zero(values: Array) -> Array:
    """CuPy's `nan_to_num` would make the host wait."""
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, 0)


def one_row_if_alike(array: NDArray[Any]) -> NDArray[Any]:
    """A `1|B` host array with a single row, if all of them are the same."""
    return array[:1] if len(array) and (array == array[:1]).all() else array


def take_rows(array: Array, rows: Ints) -> Array:
    """The chosen scenarios of an array; a single row is shared by all and stays."""
    return array if array is None or len(array) == 1 else array[shared_beside(array, rows)]


def own_rows(array: Array, size: int) -> Array:
    """A writable copy with one row for each scenario."""
    copy = namespace(array).empty((size, *array.shape[1:]), array.dtype)
    copy[...] = array
    return copy
