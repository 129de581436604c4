"""The study that draws, solves and stores a data set chunk by chunk."""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sable.arguments import whole_number
from sable.datasets.labels import OptimumLabels, with_power_flows
from sable.datasets.layout import DATASET_VERSION, MOST_SAMPLES, SOLVED, Batch, as_tables
from sable.datasets.reading import Dataset, read
from sable.datasets.sampling import Recipe, Sampler
from sable.errors import CaseWarning, ConvergenceWarning, InputError, warn
from sable.grid.network import Network
from sable.options import manifest_entries, takes_options
from sable.solver import Solver, model_of
from sable.solving.inputs import Inputs, counts_of
from sable.solving.options import Options
from sable.solving.reporting import base_case_hint
from sable.store.destination import DATASET
from sable.store.parts import SCENARIOS, Part, Tables
from sable.studies.options import RunOptions, split_options
from sable.studies.run import Run, Study, run
from sable.studies.sources import Chunk, Source, default_chunk_size, split

SAMPLES = 1000

# A part is read whole, so it is smaller than a study's. One of optima also takes long to solve.
_PARTS_IN_A_STUDY_CHUNK = 2
_FEWEST_IN_A_PART, _MOST_OPTIMA_IN_A_PART = 16, 128

# A data set may be finished, and solved again, on another device.
_OF_THE_MACHINE = ("device", "linear_solver")

Labels = Callable[[Solver, range, Inputs], Batch]
"""Gives the samples with these numbers and inputs their answers."""


@takes_options(Recipe, RunOptions, Options)
def write(
    net: Network, out: str | os.PathLike[str], samples: int = SAMPLES, **options: Any
) -> Dataset:
    """Write a data set to the folder `out` in fixed memory, and open it.

    Sample k depends only on the seed and k. Samples without a solution are kept, and marked.
    A spread s multiplies each value by its own 1 + U[-s, s]. Of the solver's options, an optimum
    takes only `threads` and `max_iter`.
    """
    if out is None:
        raise InputError("out must be the path of a folder, not None")
    recipe, running, solving = split_options(options | {"out": out}, Recipe)
    begun = running.resumed_manifest()
    if begun and recipe.within_range is None and not begun["scenarios"].get("within_range"):
        recipe = recipe._replace(within_range=False)  # A run keeps what it began with.
    recipe = recipe.completed()
    count = whole_number("samples", samples, least=1, most=MOST_SAMPLES)

    labels: Labels
    if recipe.optimum:
        recorded = _optimum_options(solving)
        workers = recorded.pop("threads", None if running.client is None else 1)
        labels = OptimumLabels(net, recorded | {"workers": workers})
        with warnings.catch_warnings(action="ignore", category=CaseWarning):  # of idle controls
            executor = running.executor(OptimumLabels.grid_for(net), {"threads": 1})
    else:
        labels = partial(with_power_flows, recipe)
        executor = running.executor(net, solving)
        entries = manifest_entries(executor.options)
        recorded = {name: value for name, value in entries.items() if name not in _OF_THE_MACHINE}

    store = running.store(net, DATASET, chunk_size=_part_size(net, recipe))
    sampler = Sampler(executor.solver.net, recipe)
    study = _DatasetStudy(sampler, labels, recorded, concurrent=not recipe.optimum)
    statuses = run(study, _SampleNumbers(count, recipe), store, executor)
    _warn_of_unsolved(out, statuses, executor.solver)
    return read(out)


class _SampleNumbers(Source):
    """Chunks that hold only their numbers, since the samples are drawn where they are solved."""

    def __init__(self, count: int, recipe: Recipe) -> None:
        self.count, self._recipe = count, recipe

    def identity(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in self._recipe._asdict().items()}

    def chunks(self, size: int) -> Iterator[Chunk]:
        return (Chunk.of_arrays(rows, {}) for rows in split(self.count, size))


@dataclass
class _DatasetStudy(Study[Counter[str], Counter[str]]):
    """Its answer is how many samples have each status."""

    sampler: Sampler
    labels: Labels
    recorded: dict[str, Any]
    """The options on which the answers depend."""
    concurrent: bool = True

    name = "dataset"
    action = "sampling"

    def settings(self, options: Options) -> dict[str, Any]:
        counts = dict(counts_of(self.sampler.net))
        return {
            "options": self.recorded,
            "dataset_version": DATASET_VERSION,
            "base_mva": float(self.sampler.net.base_mva),
            "axes": counts,
            "tables": {SCENARIOS: 1} | counts,
        }

    def compute(self, solver: Solver, task: Chunk) -> tuple[Part, Tables]:
        batch = self.labels(solver, task.rows, self.sampler.draw(task.rows))
        found = Counter(batch.status.tolist())
        part = {"status": np.array(list(found)), "count": np.array(list(found.values()))}
        return part, as_tables(solver.net, batch)

    def start(self, run: Run) -> Counter[str]:
        return Counter()

    def merge(self, total: Counter[str], part: Part) -> Counter[str]:
        total.update(dict(zip(part["status"].tolist(), part["count"].tolist(), strict=True)))
        return total

    def report(self, total: Counter[str], run: Run) -> Counter[str]:
        return total


def _optimum_options(solving: dict[str, Any]) -> dict[str, Any]:
    for name in solving:
        if name not in ("threads", "max_iter"):
            raise InputError(
                f"{name} is for power flows; an optimum takes only threads and max_iter"
            )
    given = {name: value for name, value in solving.items() if value is not None}
    return {name: whole_number(name, value, least=1) for name, value in given.items()}


def _part_size(net: Network, recipe: Recipe) -> int:
    size = max(default_chunk_size(net) // _PARTS_IN_A_STUDY_CHUNK, _FEWEST_IN_A_PART)
    return min(size, _MOST_OPTIMA_IN_A_PART) if recipe.optimum else size


def _warn_of_unsolved(out: str | os.PathLike[str], statuses: Counter[str], solver: Solver) -> None:
    unsolved = statuses.total() - statuses[SOLVED]
    if unsolved:
        kinds = [f"{count:,} {name}" for name, count in statuses.most_common() if name != SOLVED]
        hint = base_case_hint(model_of(solver))
        if "OUT_OF_RANGE" in statuses:
            hint += "; within_range=False (--no-within-range) lets generators pass their ranges"
        warn(
            f"{unsolved:,} of the {statuses.total():,} samples in {os.fspath(out)} are not solved "
            f"({', '.join(kinds)}); their outputs are NaN{hint}",
            ConvergenceWarning,
        )
