"""Compile with Numba: quickly, since users wait for it, and only once, since it is kept on disk."""

import functools
import gc
from collections.abc import Callable, Hashable
from typing import Any, cast

import numba
import numpy as np

from sable.jit.cache import cache_folder, compiling_seconds, keep_on_disk
from sable.jit.deferred import address_of, call_at
from sable.jit.records import type_by_reference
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

_entry_points: dict[Hashable, Callable[..., Any]] = {}


def compiled(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    keep_on_disk(dispatcher)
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


def call_directly(function: Any, variant: Hashable, *arguments: Any) -> None:
    """Call a `compiled` function whose argument types depend on `variant` alone.

    Numba takes longer to work out the types of nested tuples than a small solve takes.
    Named tuples arrive as records: see `sable.jit.records`.
    """
    if (function, variant) not in _entry_points:
        _entry_points[function, variant] = function.compile(
            tuple(map(type_by_reference, arguments))
        )
    _entry_points[function, variant](*arguments)


def as_argument(array: Any, dtype: Any = np.float64) -> Any:
    """A contiguous, read-only view: one Numba type whatever came in, so one compilation."""
    view = np.ascontiguousarray(array, dtype)
    view = view.view() if view.flags.aligned else view.copy()
    view.flags.writeable = False
    return view
