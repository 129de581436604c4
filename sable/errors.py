"""Sable's exceptions and warnings."""

import importlib
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

_LIBRARIES = ("sable", "torch", "numpy", "contextlib", "dataclasses")

# From the allocators of CuPy and torch, CUDA's runtime and driver, and torch's calls of those.
_OUT_OF_MEMORY = (
    "OutOfMemoryError",
    "cudaErrorMemoryAllocation",
    "CUDA_ERROR_OUT_OF_MEMORY",
    "CUDA error: out of memory",
    "CUBLAS_STATUS_ALLOC_FAILED",
)


class SableError(Exception):
    """Root of every error that Sable raises on purpose."""


class CaseError(SableError, ValueError):
    """The grid, or the file that describes it, is broken."""


class InputError(SableError, ValueError):
    """An argument or a scenario file is wrong."""


class DeviceError(SableError, RuntimeError):
    """The requested device cannot be used."""


class DeviceFullError(DeviceError, MemoryError):
    """The GPU has no memory left."""


class MissingExtraError(SableError, ImportError):
    """An optional dependency is not installed."""


class ConvergenceError(SableError, RuntimeError):
    """Some scenarios have no solution. `result` is the whole batch's `Result`."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class SableWarning(UserWarning):
    """Root of every warning that Sable gives."""


class CaseWarning(SableWarning):
    """The grid was accepted, but part of it is ignored or reinterpreted."""


class ConvergenceWarning(SableWarning):
    """Some scenarios of a batch have no solution."""


class LowVoltageWarning(ConvergenceWarning):
    """Some of the scenarios that failed are DOUBTFUL, most often for a very low voltage."""


def warn(message: str, category: type[SableWarning]) -> None:
    """Warn at the user's own call, however deep inside Sable, torch or NumPy this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{error.name or module} is not installed. "
            f"Install it with: pip install 'sable-powerflow[{extra}]'"
        ) from error


@contextmanager
def explaining_full_device() -> Iterator[None]:
    """Turn each library's way of saying that the GPU is full into a `DeviceError`."""
    try:
        yield
    except SableError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        if not any(words in cause for words in _OUT_OF_MEMORY):
            raise
        raise DeviceFullError(
            f"The GPU has run out of memory ({cause[:200]}). Pass fewer scenarios at a time, free "
            "the memory that CuPy and torch have cached, with torch.cuda.empty_cache() and "
            "cupy.get_default_memory_pool().free_all_blocks(), or use device='cpu'."
        ) from error


def some_of(items: Any, most: int = 5) -> str:
    """List the first few items for a message: '3, 8, 9 and 40 more'."""
    listed = ", ".join(str(item) for item in items[:most])
    return listed if len(items) <= most else f"{listed} and {len(items) - most} more"
