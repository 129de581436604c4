"""What a study is, and the one driver that runs every study."""

import contextlib
import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

from sable.options import manifest_entries
from sable.solver import Solver, model_of
from sable.solving.options import Options
from sable.solving.rows import fetched
from sable.store.destination import Store
from sable.store.folder import Folder
from sable.store.manifest import Manifest, new_manifest
from sable.store.parts import Part, Tables
from sable.studies.executors import ClusterError, Executor, Extent, Pending
from sable.studies.progress import Elapsed, progress_bar
from sable.studies.sources import Chunk, Source

Total = TypeVar("Total")
Answer = TypeVar("Answer", covariant=True)


class Run(NamedTuple):
    """What a study can use in the driving process, before and after its tasks."""

    scenarios: Source
    solver: Solver
    options: Options
    """Those with which the tasks are solved. On a cluster, `solver` may be on another device."""
    chunk_size: int
    elapsed: Callable[[], Elapsed]

    def labels(self, wanted: set[int]) -> dict[int, str]:
        """Those of these scenarios. They are read again, so that memory never holds them all."""
        labels = itertools.chain.from_iterable(self.scenarios.label_blocks(self.chunk_size))
        return {number: label for number, label in enumerate(labels) if number in wanted}


class Study(Protocol[Total, Answer]):
    """A question about many scenarios. A subclass gives `name`, `compute`, `merge` and `report`.

    The study is pickled and sent to each worker, where only `compute` runs. So it holds settings,
    and no open file.
    """

    name: str
    """A run resumes only in a folder of the same study."""
    action: str = "solving"
    """What the progress bar says."""
    concurrent: bool = True
    """Whether several threads of one process may compute tasks at once."""

    def settings(self, options: Options) -> dict[str, Any]:
        """The manifest's "options", and all else beside the grid and scenarios that decides a part.

        A study with tables lists them under "tables", each with its rows for one scenario.
        """
        return {"options": manifest_entries(options)}

    def tasks(self, scenarios: Source, size: int) -> Iterable[Chunk]:
        """Their rows follow one another, and are the same whenever the run is."""
        return scenarios.chunks(size)

    def extent(self, scenarios: Source, size: int) -> Extent:
        return Extent(scenarios.count, scenarios.count // size, size)

    @abstractmethod
    def compute(self, solver: Solver, task: Chunk) -> tuple[Part, Tables]:
        """Solve a task, and reduce it to what `merge` needs. Only the store sees the tables."""

    def accepts(self, part: Part) -> bool:
        """Whether a stored part has all that this run needs. If not, its task is computed again."""
        return True

    def start(self, run: Run) -> Total | None:
        """The total of no parts."""
        return None

    @abstractmethod
    def merge(self, total: Total, part: Part) -> Total:
        """Add the next part. They come in the order of their tasks, and `total` may be changed."""

    @abstractmethod
    def report(self, total: Total, run: Run) -> Answer: ...


def run(study: Study[Any, Answer], scenarios: Source, store: Store, executor: Executor) -> Answer:
    """Compute each task that the store lacks, merge all the parts, and report."""
    size = store.chunk_size
    this_run = Run(scenarios, executor.solver, executor.options, size, executor.elapsed)
    extent = study.extent(scenarios, size)

    def describe() -> Manifest:
        identity = {"count": scenarios.count, **scenarios.identity()}
        return new_manifest(store.net, study.name, identity, size, study.settings(executor.options))

    def stored(task: Chunk) -> Pending | None:
        part = store.read(task.rows)
        if part is None or not study.accepts(part):
            return None
        scenarios.pass_over(task, part)
        return lambda: _Done(task.rows, part, {}, is_stored=True)

    with store.opened(describe), contextlib.ExitStack() as running:
        # The workers are checked first, so that an unfit cluster costs no earlier results.
        job = partial(_compute, study, store.folder, executor.is_local)
        workers = running.enter_context(executor.start(job, extent, study.concurrent))
        send = workers.submit
        workers = workers._replace(submit=lambda task: send(scenarios.prepared(task)))
        store.begin(executor.solver.net)
        with _advising_to_resume(store.folder):
            total = study.start(this_run)
            with progress_bar(study.action, extent.scenarios, executor.progress) as advance:
                for done in workers.results(study.tasks(scenarios, size), stored):
                    if not done.is_stored:
                        store.write(done.rows, done.part, done.tables)
                    total = study.merge(total, done.part)
                    advance(len(done.rows))
            answer = study.report(total, this_run)
            store.finish(answer)
    return answer


class _Done(NamedTuple):
    rows: range
    part: Part
    tables: Tables
    is_stored: bool


def _compute(
    study: Study[Any, Any], folder: Folder | None, is_local: bool, solver: Solver, task: Chunk
) -> _Done:
    """What a worker does with a task. A part stays on its GPU, unless it is stored or sent."""
    with model_of(solver).backend.placement():
        part, tables = study.compute(solver, task)
        if folder or not is_local:
            part = fetched(part)
    part = part | (task.notes or {})
    # Tables are large, so they are written here. A part alone goes back to the driver, and then
    # the workers need no shared disk.
    if tables and folder:
        folder.write(task.rows, part, tables)
        return _Done(task.rows, part, {}, is_stored=True)
    return _Done(task.rows, part, tables, is_stored=False)


@contextlib.contextmanager
def _advising_to_resume(folder: Folder | None) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, OSError, MemoryError, ClusterError) as error:
        if folder:
            error.add_note(f"the finished parts are in {folder.path}; continue with --resume")
        raise
