"""What runs on a Dask cluster's scheduler and workers, some of which may lack this Sable.

Dask sends a module's function by name, and a nested one whole. So whatever must run without Sable
is nested here, and refers to nothing else of Sable's.
"""

import functools
import hashlib
import importlib
import pickle
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sable.errors import DeviceError, MissingExtraError
from sable.forking import free_after_fork
from sable.solver import Solver, engine_of

_BUILDING = free_after_fork(threading.Lock())


def install_check() -> Callable[[], str]:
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
        return "" if its_code == code else f"has other code as its Sable {version}"

    return difference


def worker_task(study: str, difference: Callable[[], str]) -> Callable[[bytes], Any]:
    """A function of a pickled chunk. It gives the job's result, or else an `ImportError`."""

    def run(chunk: bytes) -> Any:
        worker = importlib.import_module("distributed").get_worker()
        plugin = worker.plugins[study]
        # This worker may have joined after the others were checked.
        if not hasattr(plugin, "job") and (problem := difference()):
            return ImportError(f"worker {worker.address} {problem}")
        return importlib.import_module(__name__).solve_chunk(worker.address, plugin, chunk)

    return run


def solve_chunk(address: str, plugin: Any, chunk: bytes) -> Any:
    """The plugin's `study` is the pickled job, grid and options. It then keeps the solver too."""
    try:
        with _BUILDING:  # not in the plugin's `setup`, which would block the worker's event loop
            if not hasattr(plugin, "job"):
                job, net, options = pickle.loads(plugin.study)
                solver = Solver(net, **options._asdict())
                engine_of(solver).expect_batches()
                plugin.job = functools.partial(job, solver)
        return plugin.job(pickle.loads(chunk))
    except (DeviceError, MissingExtraError) as error:
        raise type(error)(f"worker {address}: {error}") from None
