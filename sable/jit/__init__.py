"""Compile with Numba: quickly, since users wait for it, and only once, since it is kept on disk.

This package changes how Numba compiles, through parts of Numba that are not public. That is why
`pyproject.toml` caps Numba's version.
"""

import functools
import gc
from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np

from sable.jit.cache import DiskCache, cache_folder, compiling_seconds
from sable.jit.calling import address_of, call_at, call_directly
from sable.jit.subroutines import OPTIONS, Function, inlined, subroutine

__all__ = [
    "address_of",
    "as_argument",
    "cache_folder",
    "call_at",
    "call_directly",
    "compiled",
    "compiling_seconds",
    "inlined",
    "subroutine",
]


def compiled(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    dispatcher._cache = DiskCache(dispatcher)
    dispatcher.compile = functools.partial(_without_collecting, dispatcher.compile)
    return cast(Function, dispatcher)


def _without_collecting(compile_for: Callable[[Any], Any], signature: Any) -> Any:
    """Numba makes millions of objects, which Python would search for cycles again and again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        return compile_for(signature)
    finally:
        if collecting:
            gc.enable()


def as_argument(array: Any, dtype: Any = np.float64) -> Any:
    """A contiguous, read-only view. All such views have one Numba type, so code compiles once."""
    view = np.ascontiguousarray(array, dtype)
    view = view.view() if view.flags.aligned else view.copy()
    view.setflags(write=False)
    return view
