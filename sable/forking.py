"""What a forked child needs so as not to hang.

A child has only the thread that forked. A lock that another thread held at that moment would stay
locked for good.
"""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from numba.core.compiler_lock import global_compiler_lock

Lock = TypeVar("Lock", bound=Any)

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property:
        """`functools.cached_property`, without the lock that it shares among all instances on
        Python 3.11. Two threads may both compute a value, and then both get the first."""

        def __init__(self, compute: Callable[[Any], Any]) -> None:
            self.compute, self.__doc__ = compute, compute.__doc__

        def __set_name__(self, owner: type, name: str) -> None:
            self.name = name

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.name, self.compute(instance))


def free_after_fork(lock: Lock) -> Lock:
    """Make each fork wait for this module-level lock, so that the child finds it free."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
    return lock


# Numba holds this while it compiles a function or loads one from its cache.
free_after_fork(global_compiler_lock._lock)
