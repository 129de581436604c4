"""Run chunks on Dask `distributed`.

The grid and the job travel in a worker plugin. Unlike scattered data, a plugin outlives any
worker, reaches those that join or restart, and is never evicted. It is Dask's own class with the
study as bytes, so that a worker without Sable can still start on a shared scheduler.
"""

import contextlib
import functools
import logging
import os
import pickle
import time
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import sable
from sable.arguments import whole_number
from sable.errors import InputError, SableWarning, require, some_of, warn
from sable.grid.network import Network
from sable.solving.options import Options
from sable.studies.run.chunks import Chunk
from sable.studies.run.remote import install_check, worker_task
from sable.studies.run.runner import ClusterError, Job, Runner

distributed: Any = require("distributed", "studies")

_LOOPBACK = "127.0.0.1"
_TASKS_PER_THREAD = 2
_RECOUNT_AFTER_S = 2.0
_CONNECT_TIMEOUT_S = 10
# A terminal sends Ctrl-C to the workers too. Their parent stops them, without tracebacks.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"


class _Cleanup(distributed.SchedulerPlugin):
    """Removes a study's plugins when its client leaves without doing so, as a killed one does."""

    def __init__(self, study: str, client: str) -> None:
        self._study, self._client = study, client

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self._study)
            scheduler.loop.add_callback(self._remove_from_workers, scheduler)

    async def _remove_from_workers(self, scheduler: Any) -> None:
        with contextlib.suppress(ValueError, OSError):  # it never got there, or a worker is dying
            await scheduler.unregister_worker_plugin(None, self._study)


class _Task(NamedTuple):
    future: Any

    def result(self) -> Any:
        if isinstance(outcome := self.future.result(), ImportError):
            raise _unfit([str(outcome)])
        return outcome


@contextlib.contextmanager
def cluster_runner(job: Job, net: Network, options: Options, client: Any) -> Iterator[Runner]:
    if not isinstance(client, distributed.Client) or client.asynchronous:
        raise InputError(f"client must be a synchronous distributed.Client, not {client!r}")
    if client.status != "running":
        raise InputError(f"client is {client.status}")
    name, difference = f"sable-{uuid.uuid4().hex}", install_check()
    _check_installs(client, difference)
    run, plugin = worker_task(name, difference), distributed.WorkerPlugin()
    # Each of a worker's threads already takes a chunk.
    plugin.study = pickle.dumps((job, net, options._replace(threads=options.threads or 1)))
    futures: weakref.WeakSet[Any] = weakref.WeakSet()

    def submit(chunk: Chunk) -> _Task:
        key, pickled = (name, chunk.rows.start), pickle.dumps(chunk)
        with _reaching(client), warnings.catch_warnings():
            # Scattering instead would lose a file's rows with the worker that held them.
            warnings.filterwarnings("ignore", "Sending large graph")
            future = client.submit(run, pickled, key=key, priority=-chunk.rows.start)
        futures.add(future)
        return _Task(future)

    try:
        with _reaching(client):
            client.register_plugin(_Cleanup(name, client.id), name=name)
        # This fails if a worker is dying, but by then the scheduler and the others have it.
        with contextlib.suppress(OSError):
            client.register_plugin(plugin, name=name)
        yield Runner(submit, _window(client))
    except (distributed.KilledWorker, distributed.CancelledError) as error:
        raise ClusterError(f"the cluster failed: {error}") from error
    finally:
        for undo, what in (
            (client.cancel, list(futures)),
            (client.unregister_worker_plugin, name),
            (client.unregister_scheduler_plugin, name),
        ):
            with contextlib.suppress(Exception):  # the cluster may be gone
                if client.status == "running":
                    undo(what)


def _check_installs(client: Any, difference: Callable[[], str]) -> None:
    with _reaching(client):
        found = {f"scheduler {client.scheduler.address}": client.run_on_scheduler(difference)}
        workers = client.run(difference, on_error="ignore")  # one may be dying
    found |= {f"worker {address}": workers[address] for address in sorted(workers)}
    if problems := [f"{place} {problem}" for place, problem in found.items() if problem]:
        raise _unfit(problems)


def _unfit(problems: list[str]) -> ClusterError:
    remedy = f"install the same Sable as here, {sable.__version__}, on every machine of the cluster"
    return ClusterError(f"{some_of(problems, most=3)}; {remedy}")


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
        require("dask", "studies").config.set(no_pages) as config,
        _restoring_environment(config["distributed"]["nanny"]["pre-spawn-environ"]),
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


@contextlib.contextmanager
def _restoring_environment(names: Iterable[str]) -> Iterator[None]:
    """Dask sets OMP_NUM_THREADS=1 and the like for its workers in this process, for good."""
    before = {name: os.environ.get(name) for name in (*names, "PYTHONHASHSEED")}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def remote_client(address: str) -> Any:
    """A client of a running scheduler. Use it in a `with` block."""
    try:
        return distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
