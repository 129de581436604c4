"""Run a study's tasks on Dask `distributed`.

The grid and the job travel in a worker plugin. Unlike scattered data, a plugin outlives any
worker, reaches those that join or restart, and is never evicted. It is Dask's own class with the
study as bytes, so that a worker without Sable can still start on a shared scheduler.

Dask sends a module's function by name, and a nested one whole. So whatever must run on a machine
without this Sable is nested, and refers to nothing else of Sable's.
"""

import contextlib
import functools
import hashlib
import importlib
import logging
import os
import pickle
import threading
import time
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import sable
from sable.arguments import whole_number
from sable.errors import (
    DeviceError,
    InputError,
    MissingExtraError,
    SableWarning,
    require,
    some_of,
    warn,
)
from sable.forking import free_after_fork
from sable.grid.network import Network
from sable.solving.options import solver_options
from sable.studies.executors import (
    ClusterError,
    Executor,
    Extent,
    Job,
    Pending,
    Workers,
    study_solver,
)
from sable.studies.sources import Chunk

distributed: Any = require("distributed", "studies")

_LOOPBACK = "127.0.0.1"
_TASKS_PER_THREAD = 2
_RECOUNT_AFTER_S = 2.0
_CONNECT_TIMEOUT_S = 10
# A terminal sends Ctrl-C to the workers too. Their parent stops them, without tracebacks.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
_OF_THE_DEVICE = ("device", "linear_solver")
_BUILDING = free_after_fork(threading.Lock())


class ClusterExecutor(Executor):
    """The workers of a Dask client."""

    def __init__(
        self, net: Network, keywords: Mapping[str, Any], progress: bool | None, client: Any
    ) -> None:
        # The machine that drives a cluster need not have its workers' device.
        left_out = () if keywords.get("device", "cpu") == "cpu" else _OF_THE_DEVICE
        here = {name: value for name, value in keywords.items() if name not in left_out}
        super().__init__(net, here, progress)
        self.options = solver_options(net, keywords)
        if not isinstance(client, distributed.Client) or client.asynchronous:
            raise InputError(f"client must be a synchronous distributed.Client, not {client!r}")
        if client.status != "running":
            raise InputError(f"client is {client.status}")
        self._client = client

    @contextlib.contextmanager
    def start(self, job: Job, extent: Extent, concurrent: bool) -> Iterator[Workers]:
        client, name, difference = self._client, f"sable-{uuid.uuid4().hex}", _install_check()
        _check_installs(client, difference)
        # Each of a worker's threads already takes a task.
        options = self.options._replace(threads=self.options.threads or 1)
        plugin = distributed.WorkerPlugin()
        plugin.study = pickle.dumps((job, concurrent, self.solver.net, options))
        run = _remote_task(name, difference)
        futures: weakref.WeakSet[Any] = weakref.WeakSet()

        def submit(task: Chunk) -> Pending:
            key, pickled = (name, task.rows.start), pickle.dumps(task)
            with _reaching(client), warnings.catch_warnings():
                # Scattering instead would lose a file's rows with the worker that held them.
                warnings.filterwarnings("ignore", "Sending large graph")
                future = client.submit(run, pickled, key=key, priority=-task.rows.start)
            futures.add(future)
            return functools.partial(_outcome, future)

        try:
            with _reaching(client):
                client.register_plugin(_Cleanup(name, client.id), name=name)
            # This fails if a worker is dying, but by then the scheduler and the others have it.
            with contextlib.suppress(OSError):
                client.register_plugin(plugin, name=name)
            yield Workers(submit, _window(client))
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise ClusterError(f"the cluster failed: {error}") from error
        finally:
            for undo, what in (
                (client.cancel, list(futures)),
                (client.unregister_worker_plugin, name),
                (client.unregister_scheduler_plugin, name),
            ):
                with contextlib.suppress(Exception):  # The cluster may be gone.
                    if client.status == "running":
                        undo(what)


class _Cleanup(distributed.SchedulerPlugin):
    """Removes a study's plugins when its client leaves without doing so, as a killed one does."""

    def __init__(self, study: str, client: str) -> None:
        self._study, self._client = study, client

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self._study)
            scheduler.loop.add_callback(self._remove_from_workers, scheduler)

    async def _remove_from_workers(self, scheduler: Any) -> None:
        with contextlib.suppress(ValueError, OSError):  # It never got there, or a worker is dying.
            await scheduler.unregister_worker_plugin(None, self._study)


def _outcome(future: Any) -> Any:
    outcome = future.result()
    if isinstance(outcome, ImportError):
        raise _unfit([str(outcome)])
    return outcome


def _remote_task(study: str, difference: Callable[[], str]) -> Callable[[bytes], Any]:
    """A function of a pickled task. It gives the job's result, or else an `ImportError`."""

    def run(task: bytes) -> Any:
        worker = importlib.import_module("distributed").get_worker()
        plugin = worker.plugins[study]
        # This worker may have joined after the others were checked.
        problem = "" if hasattr(plugin, "job") else difference()
        if problem:
            return ImportError(f"worker {worker.address} {problem}")
        return importlib.import_module(__name__).run_on_worker(worker.address, plugin, task)

    return run


def run_on_worker(address: str, plugin: Any, task: bytes) -> Any:
    """The first task makes the solver, since the plugin's `setup` would block the event loop."""
    try:
        with _BUILDING:
            if not hasattr(plugin, "job"):
                job, concurrent, net, options = pickle.loads(plugin.study)
                plugin.turn = contextlib.nullcontext() if concurrent else threading.Lock()
                plugin.job = functools.partial(job, study_solver(net, options._asdict()))
        with plugin.turn:
            return plugin.job(pickle.loads(task))
    except (DeviceError, MissingExtraError) as error:
        raise type(error)(f"worker {address}: {error}") from None


def _install_check() -> Callable[[], str]:
    """A function that says how the Sable where it runs differs from this one; "" if it does not."""

    def installed() -> tuple[str, str]:
        """The version, and a hash of the code, as checkouts between releases share a version."""
        package, digest = importlib.import_module("sable"), hashlib.sha256()
        for source in sorted(Path(package.__path__[0]).rglob("*.py"), key=Path.as_posix):
            digest.update(source.read_bytes().replace(b"\r\n", b"\n"))
        return package.__version__, digest.hexdigest()

    version, code = installed()

    def difference() -> str:
        try:
            its_version, its_code = installed()
        except Exception as error:
            if isinstance(error, ImportError) and error.name == "sable":
                return "has no Sable"
            return f"cannot import Sable ({' '.join(str(error).split())})"
        if its_version != version:
            return f"has Sable {its_version}"
        return "" if its_code == code else f"has other code, although its Sable is also {version}"

    return difference


def _check_installs(client: Any, difference: Callable[[], str]) -> None:
    with _reaching(client):
        found = {f"scheduler {client.scheduler.address}": client.run_on_scheduler(difference)}
        workers = client.run(difference, on_error="ignore")  # One may be dying.
    found |= {f"worker {address}": workers[address] for address in sorted(workers)}
    problems = [f"{place} {problem}" for place, problem in found.items() if problem]
    if problems:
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
            memory_limit=0,  # A worker has no data to spill, and pausing it would stall the run.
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
