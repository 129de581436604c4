"""Where a study's tasks are computed. This process is one place, and `cluster` has the other."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sable.backends import use_stream
from sable.errors import SableError
from sable.grid.network import Network
from sable.solver import Solver, expect_batches, model_of, solve_quietly
from sable.solving.options import Options
from sable.studies.progress import start_stopwatch
from sable.studies.sources import Chunk

_MEMORY_FOR_TASKS = 512 * 2**20
_BYTES_PER_ELEMENT = 64  # Roughly what solving and writing takes for each bus and branch.

Job = Callable[[Solver, Chunk], Any]
"""It is sent to each worker once, so it must pickle. It may run twice for one task."""


class ClusterError(SableError, RuntimeError):
    """A machine lacks this Sable, a task kept killing its workers, or the scheduler was lost."""


class Extent(NamedTuple):
    """How much work a run is."""

    scenarios: int
    """The rows of all the tasks."""
    tasks: int
    """Roughly how many tasks of full size there are."""
    power_flows: int
    """A task takes about the memory of this many."""


Pending = Callable[[], Any]
"""Waits for a task, and gives what the job made of it."""


class Workers(NamedTuple):
    """Threads or processes that are ready to run one job."""

    submit: Callable[[Chunk], Pending]
    window: Callable[[], int]
    """How many tasks may be in flight."""

    def results(
        self, tasks: Iterable[Chunk], stored: Callable[[Chunk], Pending | None]
    ) -> Iterator[Any]:
        """In the tasks' order, so that sums round alike anywhere. A stored task is not run."""
        waiting: deque[Pending] = deque()
        for task in tasks:
            waiting.append(stored(task) or self.submit(task))
            while waiting and len(waiting) >= self.window():
                yield waiting.popleft()()
        while waiting:
            yield waiting.popleft()()


class Executor(ABC):
    """The place of one run. Its stopwatch starts when it is made."""

    options: Options
    """Those with which the tasks are solved."""
    is_local = False
    """Whether that happens in this process."""

    def __init__(self, net: Network, keywords: Mapping[str, Any], progress: bool | None) -> None:
        self.elapsed, self.progress = start_stopwatch(), progress
        self.solver = study_solver(net, keywords)
        """One in this process, for what a study does before and after its tasks."""
        self.options = model_of(self.solver).options

    @abstractmethod
    def start(
        self, job: Job, extent: Extent, concurrent: bool
    ) -> contextlib.AbstractContextManager[Workers]:
        """Without `concurrent`, a process runs the job for one task at a time."""


class LocalExecutor(Executor):
    """Threads take whole tasks where memory allows, so that more than the solve is shared."""

    is_local = True

    @contextlib.contextmanager
    def start(self, job: Job, extent: Extent, concurrent: bool) -> Iterator[Workers]:
        _keep_freed_memory()
        if model_of(self.solver).backend.shortcuts:
            with _feeding_gpu(self.solver, job, concurrent) as workers:
                yield workers
            return
        net, threads = self.solver.net, self.options.thread_count
        task_bytes = extent.power_flows * (net.n_bus + net.n_branch) * _BYTES_PER_ELEMENT
        at_once = min(threads, _MEMORY_FOR_TASKS // task_bytes, extent.tasks // 2)
        if at_once <= 1 or not concurrent:
            yield Workers(lambda task: partial(job, self.solver, task), lambda: 1)
            return
        threads_each = math.ceil(threads / at_once)
        solver = study_solver(net, self.options._replace(threads=threads_each)._asdict())
        solve_quietly(solver)  # This compiles in the thread that Ctrl-C reaches.
        pool = ThreadPoolExecutor(at_once, thread_name_prefix="sable-study")
        try:
            yield Workers(lambda task: pool.submit(job, solver, task).result, lambda: at_once + 1)
        finally:
            pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _feeding_gpu(solver: Solver, job: Job, concurrent: bool) -> Iterator[Workers]:
    """Two threads take turns on the device, and one prepares its task while the other waits.

    All use one stream, so the driver can merge their parts there. The block is a single
    `placement`, so the limits that each task needs are uploaded only once.
    """
    backend, is_warm = model_of(solver).backend, False
    on_stream = partial(use_stream, 0, int(backend.device.partition(":")[2]))

    def in_thread(task: Chunk) -> Any:
        with on_stream():
            return job(solver, task)

    def submit(task: Chunk) -> Pending:
        nonlocal is_warm
        if is_warm and concurrent:
            return pool.submit(copy_context().run, in_thread, task).result
        done, is_warm = job(solver, task), True  # This compiles in the thread that Ctrl-C reaches.
        return lambda: done

    pool = ThreadPoolExecutor(2, thread_name_prefix="sable-study")
    backend.wait()  # for what the study has done so far, on the caller's stream
    try:
        with backend.placement(), on_stream():
            yield Workers(submit, lambda: 3 if concurrent else 1)
    finally:
        pool.shutdown(cancel_futures=True)


def study_solver(net: Network, keywords: Mapping[str, Any]) -> Solver:
    solver = Solver(net, **keywords)
    expect_batches(solver)
    return solver


def _keep_freed_memory() -> None:
    """Spare each task its page faults, a tenth of the time.

    glibc hands freed memory back once there is more than twice the largest block that it has
    seen freed, counting blocks under 32 MiB. The block below is never touched.
    """
    np.empty(31 * 2**20, np.uint8)
