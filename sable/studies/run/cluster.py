"""Run chunks on Dask `distributed`.

The grid and the job travel in a worker plugin. Unlike scattered data, a plugin outlives any
worker, reaches those that join or restart, and is never evicted.
"""

import contextlib
import functools
import logging
import threading
import time
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from sable.arguments import whole_number
from sable.errors import InputError, SableWarning, require, warn
from sable.grid.network import Network
from sable.solver import Solver
from sable.solving.options import Options
from sable.studies.run.chunks import Chunk
from sable.studies.run.runner import ClusterError, Job, Runner

distributed: Any = require("distributed", "studies")

_LOOPBACK = "127.0.0.1"
_TASKS_PER_THREAD = 2
_RECOUNT_AFTER_S = 2.0
_CONNECT_TIMEOUT_S = 10
# A terminal sends Ctrl-C to the workers too. Their parent stops them, without tracebacks.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
_BUILDING = threading.Lock()


class _Study(distributed.WorkerPlugin):
    def __init__(self, job: Job, net: Network, options: Options) -> None:
        self._job, self._net, self._options = job, net, options
        self._solver: Solver | None = None

    def run(self, chunk: Chunk) -> Any:
        with _BUILDING:  # not in `setup`, which would block the worker's event loop
            self._solver = self._solver or Solver(self._net, *self._options)
        return self._job(self._solver, chunk)


def _run_on_worker(study: str, chunk: Chunk) -> Any:
    return distributed.get_worker().plugins[study].run(chunk)


@contextlib.contextmanager
def cluster_runner(job: Job, net: Network, options: Options, client: Any) -> Iterator[Runner]:
    if not isinstance(client, distributed.Client) or client.asynchronous:
        raise InputError(f"client must be a synchronous distributed.Client, not {client!r}")
    if client.status != "running":
        raise InputError(f"client is {client.status}")
    name = f"sable-{uuid.uuid4().hex}"
    # Each of a worker's threads already takes a chunk.
    study = _Study(job, net, options._replace(threads=options.threads or 1))
    futures: weakref.WeakSet[Any] = weakref.WeakSet()

    def submit(chunk: Chunk) -> Any:
        # Inside a partial, Dask does not search the chunk for keys and tasks.
        task = functools.partial(_run_on_worker, name, chunk)
        with _reaching(client), warnings.catch_warnings():
            # Scattering instead would lose a file's rows with the worker that held them.
            warnings.filterwarnings("ignore", "Sending large graph")
            future = client.submit(task, key=(name, chunk.rows.start), priority=-chunk.rows.start)
        futures.add(future)
        return future

    try:
        # This fails if a worker is dying, but by then the scheduler and the others have it.
        with contextlib.suppress(OSError):
            client.register_plugin(study, name=name)
        yield Runner(submit, _window(client))
    except (distributed.KilledWorker, distributed.CancelledError) as error:
        raise ClusterError(f"the cluster failed: {error}") from error
    finally:
        with contextlib.suppress(Exception):  # the cluster may be gone
            if client.status == "running":
                client.cancel(list(futures))
                client.unregister_worker_plugin(name)


@contextlib.contextmanager
def _reaching(client: Any) -> Iterator[None]:
    """What Dask raises for a lost scheduler depends on how far the client has closed."""
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) or client.status != "running":
            raise ClusterError(f"the cluster failed: its scheduler is gone ({error})") from error
        raise


def _window(client: Any) -> Callable[[], int]:
    """Follows the cluster's size. `scheduler_info` would list only the first few workers."""

    @functools.lru_cache(maxsize=1)
    def threads(_period: float) -> int:
        with _reaching(client):
            return sum(client.nthreads().values())

    def window() -> int:
        return _TASKS_PER_THREAD * max(1, threads(time.monotonic() // _RECOUNT_AFTER_S))

    if not threads(0):
        warn("the cluster has no workers yet; waiting for one", SableWarning)
    return window


@contextlib.contextmanager
def local_client(workers: int) -> Iterator[Any]:
    """A client of new worker processes that listen on loopback only and serve no pages."""
    count = whole_number("workers", workers, least=1, most=1024)
    no_pages: dict[str, Any] = {f"distributed.{n}.http.routes": [] for n in ("scheduler", "worker")}
    with (
        require("dask", "studies").config.set(no_pages),
        distributed.LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            processes=True,
            host=_LOOPBACK,
            dashboard_address=None,
            # Even without a dashboard the scheduler opens an HTTP port, by default 8787.
            scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
            memory_limit=0,  # a worker holds no data to spill, and pausing it would stall the run
            preload=[_IGNORE_CTRL_C],
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def remote_client(address: str) -> Any:
    """A client of a running scheduler. Use it in a `with` block."""
    try:
        return distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
