"""N-1: take out each branch and generator in turn."""

from typing import Any, NamedTuple

import numpy as np

from sable.arguments import one_of
from sable.arrays import Bools, Ints
from sable.errors import ConvergenceError, InputError
from sable.grid.criteria import criteria_of
from sable.grid.name_columns import GENERATOR_TABLES
from sable.grid.network import Network
from sable.grid.tables import BranchKind, GeneratorKind
from sable.solver import Solver, solve_quietly
from sable.status import Status
from sable.studies.reports.data.screening import Screen, Screened
from sable.studies.reports.n1 import N1Report
from sable.studies.reports.text.concerns import warn_of_outages
from sable.studies.run.chunks import Chunk, chunk_size_for, split
from sable.studies.run.progress import progress_bar
from sable.studies.run.venue import STARTS, Venue
from sable.studies.stopwatch import Stopwatch

_ARGUMENTS = {"branches": "outage", "generators": "gen_outage"}


def n1(
    net: Network,
    *,
    branches: Any = None,
    generators: Any = None,
    vm_limits: tuple[float, float] | None = None,
    max_loading: float = 1.0,
    start: str = "auto",
    chunk_size: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> N1Report:
    """Solve what stays supplied after each single outage, and report the violations.

    `branches` and `generators` are each "all" (in service) or rows from 0. With neither, all of
    both are taken out; with one, only those. The other arguments are those of `solve`.
    Raises `ConvergenceError` if the base case has no solution.
    """
    stopwatch = Stopwatch()
    venue, criteria = Venue(net, options, client), criteria_of(net, vm_limits, max_loading)
    start, size = one_of("start", start, STARTS), chunk_size_for(net, chunk_size)
    if branches is None and generators is None:
        branches = generators = "all"
    real_branches, real_generators = _equipment(net)
    branches = _rows("branches", branches, real_branches)
    generators = _rows("generators", generators, real_generators)
    if not (count := len(branches) + len(generators)):
        raise InputError("there is no outage to study")
    base = solve_quietly(venue.solver, start)
    if not base.converged[0]:
        status = Status(base.status[0])
        raise ConvergenceError(f"the base case is {status.name}: {status.advice}", base)

    screen, screened = Screen.around(base, criteria), []
    chunks = (_outage_chunk(rows, branches, generators) for rows in split(count, size))
    with (
        venue.runner(_Job(start, screen), count, size) as runner,
        progress_bar("solving", count, progress) as advance,
    ):
        for part in runner.results(chunks):
            screened.append(part)
            advance(len(part.outages))
    report = N1Report(venue.solver, screen, screened, stopwatch.read())
    warn_of_outages(report)
    return report


class _Job(NamedTuple):
    start: str
    screen: Screen

    def __call__(self, solver: Solver, chunk: Chunk) -> Screened:
        inputs = chunk.inputs(solver.net)
        result = solve_quietly(solver, self.start, solve_islanded=True, **inputs)
        return self.screen.of(result, inputs, chunk.rows.start)


def _outage_chunk(rows: range, branches: Ints, generators: Ints) -> Chunk:
    """Outages are numbered with the branches first."""
    inputs = {
        "outage": np.append(branches, np.full(len(generators), -1))[rows.start : rows.stop],
        "gen_outage": np.append(np.full(len(branches), -1), generators)[rows.start : rows.stop],
    }
    return Chunk.of_arrays(rows, inputs)


def _equipment(net: Network) -> tuple[Bools, Bools]:
    """The rows in service, without those that stand in for other grids and cannot trip."""
    branches, generators = net.branches.on.copy(), net.gens.on.copy()
    branches &= net.branches.kind != BranchKind.EQUIVALENT
    generators &= net.gens.kind != GeneratorKind.EQUIVALENT
    if net.source_format == "pandapower":
        branches[net.elements["xward"].row] = False
        named = [net.elements[table].row for table in GENERATOR_TABLES]
        generators &= np.isin(np.arange(net.n_gen), np.concatenate(named))
    return branches, generators


def _rows(name: str, chosen: Any, in_service: Bools) -> Ints:
    if isinstance(chosen, str) and chosen == "all":
        return np.flatnonzero(in_service)
    wrong = InputError(f'{name} must be "all" or integer rows, not {chosen!r:.60}')
    try:
        rows = np.asarray([] if chosen is None else chosen)
    except ValueError:
        raise wrong from None
    if rows.size and rows.dtype.kind not in "iu":
        raise wrong
    if rows.size > len(np.atleast_1d(rows)):  # a column, as `np.argwhere` gives, has no groups
        raise InputError(
            f"{name} has groups of rows, but n1 takes out one element at a time. For several at "
            f"once use studies.solve(net, {{{_ARGUMENTS[name]!r}: groups}}), or else a flat list"
        )
    rows = rows.ravel()
    for row in rows[(rows < 0) | (rows >= len(in_service))][:1]:
        raise InputError(f"{name} names row {row}, but rows run from 0 to {len(in_service) - 1}")
    return np.array(list(dict.fromkeys(rows.tolist())), np.int64)
