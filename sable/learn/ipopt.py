"""Many calls of Ipopt, on every core.

Its linear solver serves one thread at a time, so each core gets a process. They are not
`multiprocessing`'s, which would run the user's script again and may not start inside a Dask worker.
"""

import os
import pickle
import queue
import subprocess
import sys
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from sable.backends.cpu.threads import default_threads
from sable.errors import SableError
from sable.learn import ipopt_worker

# Less work than this does not repay starting processes.
WORTHWHILE_SECONDS = 3.0

Arguments = Callable[[int], dict[str, Any]]


def solve_all(
    ipopt: Any, arguments: Arguments, rows: Sequence[int], workers: int | None
) -> Generator[dict[str, Any], None, None]:
    """The answer for each row, in order. With `workers=None`, quick work stays in this process."""
    count, done, began = workers or default_threads().number, 0, time.perf_counter()
    while done < len(rows):
        left = len(rows) - done
        expected = (time.perf_counter() - began) * left / done if done > 1 else 0
        if min(count, left) > 1 and (workers or expected > WORTHWHILE_SECONDS):
            yield from _in_processes(ipopt, arguments, rows[done:], min(count, left))
            return
        yield ipopt_worker.solve(ipopt, arguments(rows[done]))
        done += 1


def _in_processes(
    ipopt: Any, arguments: Arguments, rows: Sequence[int], count: int
) -> Iterator[dict[str, Any]]:
    program, idle = ipopt.serialize(), queue.SimpleQueue[_Worker]()

    def solve(row: int) -> dict[str, Any]:
        worker = idle.get()
        try:
            return worker.solve(arguments(row))
        finally:
            idle.put(worker)

    workers, threads = [], ThreadPoolExecutor(count)
    try:
        for _ in range(count):
            workers.append(_Worker(program))
            idle.put(workers[-1])
        yield from threads.map(solve, rows)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.process.kill()
        threads.shutdown()
        for worker in workers:
            with suppress(OSError):
                worker.process.__exit__(None, None, None)  # closes the pipes, and waits


class _Worker:
    def __init__(self, program: str) -> None:
        one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", ipopt_worker.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | one_thread | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
        self._unsent: list[Any] = [program]

    def solve(self, arguments: dict[str, Any]) -> dict[str, Any]:
        messages, self._unsent = [*self._unsent, arguments], []
        try:
            for message in messages:
                pickle.dump(message, self.process.stdin)
            self.process.stdin.flush()
            answer: dict[str, Any] = pickle.load(self.process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            raise SableError(
                f"an Ipopt process ended with code {self.process.wait()}, perhaps for want of "
                "memory; ask for fewer workers, or set OMP_NUM_THREADS"
            ) from error
        return answer
