"""Other libraries' arrays as kernel arguments, without a copy."""

import importlib
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from sable.arrays import Array, on_device

# DLPack's device types kDLCUDA and kDLCUDAManaged.
_CUDA_MEMORY = (2, 13)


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
