"""Run a job over chunks, with results in order and few chunks in flight."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import numpy as np

from sable.errors import SableError
from sable.solver import Solver, engine_of, solve_quietly
from sable.studies.run.chunks import Chunk, chunk_bytes

_MEMORY_FOR_CHUNKS = 512 * 2**20

Job = Callable[[Solver, Chunk], Any]
"""It is sent to each worker once, so it must pickle. It may run twice for one chunk."""


class ClusterError(SableError, RuntimeError):
    """A machine lacks this Sable, a chunk kept killing its workers, or the scheduler was lost."""


class Pending(Protocol):
    def result(self) -> Any: ...


class Runner(NamedTuple):
    submit: Callable[[Chunk], Pending]
    window: Callable[[], int]
    """How many chunks may be in flight."""

    def results(
        self, chunks: Iterable[Chunk], known: Callable[[Chunk], Any] = lambda _: None
    ) -> Iterator[Any]:
        """In the chunks' order, so sums round alike anywhere. `known` may have one already."""
        waiting: deque[Pending] = deque()
        for chunk in chunks:
            earlier = known(chunk)
            waiting.append(self.submit(chunk) if earlier is None else _done(earlier))
            while waiting and len(waiting) >= self.window():
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


@contextlib.contextmanager
def local_runner(job: Job, solver: Solver, n_chunks: int, chunk_size: int) -> Iterator[Runner]:
    """Threads take whole chunks where memory allows, so that more than the solve is shared."""
    _keep_freed_memory()
    options = engine_of(solver).options
    fitting = _MEMORY_FOR_CHUNKS // chunk_bytes(solver.net, chunk_size)
    at_once = min(options.thread_count, fitting, n_chunks // 2)
    if at_once <= 1 or options.device != "cpu":
        yield Runner(lambda chunk: _done(job(solver, chunk)), lambda: 1)
        return
    solver = Solver(solver.net, *options._replace(threads=-(-options.thread_count // at_once)))
    engine_of(solver).expect_batches()
    solve_quietly(solver)  # compiles in this thread, which Ctrl-C reaches
    pool = ThreadPoolExecutor(at_once, thread_name_prefix="sable-study")
    try:
        yield Runner(lambda chunk: pool.submit(job, solver, chunk), lambda: at_once + 1)
    finally:
        pool.shutdown(cancel_futures=True)


def _keep_freed_memory() -> None:
    """Spare each chunk its page faults, a tenth of the time.

    glibc hands freed memory back once there is more than twice the largest block that it has
    seen freed, counting blocks under 32 MiB. The block below is never touched.
    """
    np.empty(31 * 2**20, np.uint8)


def _done(value: Any) -> Pending:
    future: Future[Any] = Future()
    future.set_result(value)
    return future
