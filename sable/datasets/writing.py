"""Draw, solve and store a data set chunk by chunk."""

import contextlib
import os
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sable.arguments import whole_number
from sable.datasets.folder import DatasetFolder
from sable.datasets.layout import DATASET_VERSION, MOST_SAMPLES, SOLVED
from sable.datasets.optima import Optima, controllable
from sable.datasets.power_flows import power_flows
from sable.datasets.reading import Dataset, read
from sable.datasets.recipe import Recipe, checked_recipe
from sable.datasets.sampler import Sampler
from sable.errors import CaseWarning, ConvergenceWarning, InputError, SableWarning, warn
from sable.grid.network import Network
from sable.solver import Solver
from sable.solving.inputs import counts_of
from sable.solving.options import Options
from sable.store.folder import claimed_folder
from sable.store.manifest import Manifest
from sable.studies.run.chunks import Chunk, chunk_size_for
from sable.studies.run.output import (
    advising_to_resume,
    checked_folder,
    earlier_manifest,
    manifest_header,
)
from sable.studies.run.progress import progress_bar
from sable.studies.run.venue import Venue

# A part is read whole, so it is smaller than a study's. One of optima also takes long to solve.
_PARTS_IN_A_STUDY_CHUNK, _MOST_OPTIMA = 2, 128
_OF_THE_MACHINE = ("device", "linear_solver", "threads")


def write(
    net: Network,
    out: str | os.PathLike[str],
    samples: int = 1000,
    *,
    seed: int = 0,
    load_range: tuple[float, float] = (0.9, 1.1),
    spread: float = 0.1,
    dispatch_spread: float | None = None,
    voltage_spread: float = 0.0,
    outages: int | tuple[int, int] = 0,
    outage_of: str = "both",
    impedance_spread: float = 0.0,
    near_nose: tuple[float, float] | None = None,
    optimum: bool = False,
    cost_spread: float = 0.0,
    resume: bool = False,
    overwrite: bool = False,
    chunk_size: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Dataset:
    """Write a data set in fixed memory, and open it. Sample k depends only on the seed and k.

    A spread s multiplies each value by its own 1 + U[-s, s].

    Args:
        net: The grid, from `sable.load`.
        out: The folder.
        samples: How many to draw. Those without a solution are kept, and marked.
        load_range: Of the factor that all of a sample's loads share.
        spread: Of each bus's P and Q, on top of that factor.
        dispatch_spread: Of each generator's P, before they are scaled to the load; 0.1 by default.
        voltage_spread: Of the voltage set points.
        outages: Up to this many elements are out in a sample, or a pair (fewest, most).
        outage_of: "branches", "generators" or "both".
        impedance_spread: Of each branch's r and x.
        near_nose: Scale each sample until its loading margin is a random one in this range.
        optimum: Store each sample's optimal power flow, instead of its power flow.
        cost_spread: Of each generator's cost, in an optimum.
        resume: Finish the data set in `out`, if there is one.
        overwrite: Replace what is in `out`.
        chunk_size: Samples in one part; by default chosen from the grid's size.
        client: A Dask `distributed.Client` whose workers solve and write.
        progress: Whether to show a bar; by default only on a terminal.
        **options: Those of `Solver`. An optimum takes `threads`, and `max_iter` for Ipopt.
    """
    arguments = locals()
    recipe = checked_recipe(**{name: arguments[name] for name in Recipe._fields})
    count = whole_number("samples", samples, least=1, most=MOST_SAMPLES)
    path = checked_folder(out, resume, overwrite)
    if recipe.optimum:
        optima, settings = _optima(options, client)
        with warnings.catch_warnings(action="ignore", category=CaseWarning):  # of idle controls
            venue = Venue(controllable(net), {"threads": 1}, client)
    else:
        optima, venue = None, Venue(net, options, client)
        settings = _settings(venue.options)
    grid = venue.solver.net
    sampler = Sampler(grid, recipe, case_solves=recipe.optimum or _solves(grid))
    size = _chunk_size(net, recipe, chunk_size, earlier_manifest(path, resume))
    manifest, statuses = _manifest(net, count, recipe, settings, size), Counter[str]()
    with contextlib.ExitStack() as resources:
        enter = resources.enter_context
        folder = enter(claimed_folder(DatasetFolder, path, manifest, resume, overwrite))
        runner = enter(venue.runner(_Job(sampler, optima, folder), count // size, size))
        folder.begin()
        enter(advising_to_resume(folder))
        folder.write_grid(grid)
        advance = enter(progress_bar("sampling", count, progress))
        chunks = (Chunk.of_arrays(rows, {}) for rows in folder.chunks())
        for note in runner.results(chunks, lambda chunk: folder.note_of(chunk.rows)):
            statuses.update(note)
            advance(sum(note.values()))
    _warn_of_unsolved(path, statuses)
    return read(path)


@dataclass
class _Job:
    sampler: Sampler
    optima: Optima | None
    folder: DatasetFolder

    def __call__(self, solver: Solver, chunk: Chunk) -> dict[str, int]:
        rows, inputs = chunk.rows, self.sampler.draw(chunk.rows)
        if self.optima:
            batch = self.optima(solver, rows, inputs)
        else:
            batch = power_flows(solver, self.sampler.recipe, rows, inputs)
        return self.folder.write_batch(solver.net, batch)


def _settings(options: Options) -> dict[str, Any]:
    """Those at their default are left out, so that a release with more options can resume."""
    usual = Options()._asdict()
    return {
        name: value
        for name, value in options._asdict().items()
        if name not in _OF_THE_MACHINE and not np.array_equal(value, usual[name])
    }


def _solves(net: Network) -> bool:
    """With the default options, so that the user's do not change the samples."""
    with warnings.catch_warnings(action="ignore", category=SableWarning):
        return bool(Solver(net, threads=1).solve().converged[0])


def _optima(options: dict[str, Any], client: Any) -> tuple[Optima, dict[str, Any]]:
    """With the settings that its answers depend on."""
    for name in sorted(options.keys() - {"threads", "max_iter"}):
        known = "is for power flows" if name in Options._fields else "is not an option"
        raise InputError(f"{name} {known}; an optimum takes only threads and max_iter")
    given = {k: whole_number(k, v, least=1) for k, v in options.items() if v is not None}
    workers = given.pop("threads", None if client is None else 1)
    return Optima(given | {"workers": workers}), given


def _chunk_size(net: Network, recipe: Recipe, given: Any, earlier: Manifest | None) -> int:
    if given is not None or earlier:
        return chunk_size_for(net, earlier["chunk_size"] if earlier and given is None else given)
    size = max(chunk_size_for(net, None) // _PARTS_IN_A_STUDY_CHUNK, 16)
    return min(size, _MOST_OPTIMA) if recipe.optimum else size


def _manifest(
    net: Network, count: int, recipe: Recipe, settings: dict[str, Any], size: int
) -> Manifest:
    drawn = {name: np.asarray(value).tolist() for name, value in recipe._asdict().items()}
    return manifest_header(net, {"count": count, **drawn}, settings, size) | {
        "study": "dataset",
        "dataset_version": DATASET_VERSION,
        "base_mva": float(net.base_mva),
        "fields": [],
        "axes": dict(counts_of(net)),
    }


def _warn_of_unsolved(path: Path, statuses: Counter[str]) -> None:
    if failed := ", ".join(f"{n:,} {name}" for name, n in statuses.most_common() if name != SOLVED):
        unsolved = statuses.total() - statuses[SOLVED]
        warn(
            f"{unsolved:,} of the {statuses.total():,} samples in {path} are not solved "
            f"({failed}); their outputs are NaN",
            ConvergenceWarning,
        )
