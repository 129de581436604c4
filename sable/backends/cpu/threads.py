"""Share work among our own threads.

Numba's thread pools are not used: OpenMP's does not survive a fork, and the other aborts when
two threads call it at once.
"""

import contextlib
import functools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

from sable.errors import SableWarning, warn
from sable.forking import free_after_fork

Piece = TypeVar("Piece")

_NUMBERS_IN_A_SLICE = 200_000

# A child that was forked in the middle of an import would wait for that module for ever.
_IMPORTING = free_after_fork(threading.Lock())


@functools.cache
def _pool(helpers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(helpers, thread_name_prefix="sable")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


class ThreadCount(NamedTuple):
    number: int
    reason: str


def default_threads() -> ThreadCount:
    """The least of the usable cores, a container's quota rounded up, and OMP_NUM_THREADS."""
    count = ThreadCount(usable_cores(), "one for each usable core")
    quota = _cores_within_quota(count.number)
    if quota < count.number:
        count = ThreadCount(quota, f"the CPU quota of {quota} {'core' if quota == 1 else 'cores'}")
    asked = threads_in_environment()
    return asked if asked and asked.number <= count.number else count


def threads_in_environment() -> ThreadCount | None:
    """What OMP_NUM_THREADS asks for. Warns if it is set to something that is no count."""
    written = os.environ.get("OMP_NUM_THREADS", "").strip()
    outermost = written.partition(",")[0].strip()  # OpenMP takes a count for each nesting level
    if outermost.isdecimal() and int(outermost) > 0:
        return ThreadCount(int(outermost), f"OMP_NUM_THREADS={written}")
    if written:
        warn(f"OMP_NUM_THREADS={written} is ignored; write a number from 1 up", SableWarning)
    return None


@functools.cache
def _cores_within_quota(usable: int) -> int:
    """Importing joblib takes far longer than a small solve, so only large calls come here.

    joblib counts only the `usable` cores, so its answer is kept for each number of them.
    """
    if not threading.main_thread().is_alive():
        return 1  # Python is shutting down, and refuses both that import and new threads
    with _IMPORTING:
        import joblib

        return int(joblib.cpu_count())


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def share(worker: Callable[[Iterator[Piece]], None], pieces: Iterable[Piece], threads: int) -> None:
    """Run `worker` on up to `threads` threads, this one included, each drawing pieces as it goes.

    An exception here, Ctrl-C included, ends the others after their current piece.
    """
    waiting = deque(pieces)

    def draw() -> Iterator[Piece]:
        while True:
            try:
                piece = waiting.popleft()
            except IndexError:
                return
            yield piece

    helpers = []
    try:
        with contextlib.suppress(RuntimeError):  # no thread starts once the main one has ended
            for _ in range(min(threads, len(waiting)) - 1):
                helpers.append(_pool(threads - 1).submit(worker, draw()))
        worker(draw())
    finally:
        waiting.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def share_rows(
    task: Callable[[slice], None], size: int, row_length: int, threads: int | None
) -> None:
    """Run `task` on slices that together cover `size` rows."""
    if size * row_length <= _NUMBERS_IN_A_SLICE:
        if size:
            task(slice(0, size))
        return
    # The slices are of one size, so that the threads finish together.
    step = math.ceil(size / math.ceil(size * row_length / _NUMBERS_IN_A_SLICE))

    def worker(firsts: Iterator[int]) -> None:
        for first in firsts:
            task(slice(first, first + step))

    share(worker, range(0, size, step), threads or default_threads().number)
