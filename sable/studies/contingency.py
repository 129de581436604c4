"""N-1: every contingency, in the case or in every scenario."""

import contextlib
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable.arguments import one_of
from sable.errors import ConvergenceError, InputError
from sable.grid.criteria import criteria_of
from sable.grid.network import Network
from sable.grid.ratings import RATINGS
from sable.result import loading_and_losses
from sable.scenarios.clock import open_clock
from sable.solver import Solver, solve_quietly
from sable.solving.starts import STARTS
from sable.status import Status
from sable.store.folder import FINDINGS, claimed_folder
from sable.store.notes import NoteFolder
from sable.studies.reports.data.aftermath import Aftermath, Observed, Observer
from sable.studies.reports.data.findings import MOST_MARGINS, Scope, mentioned_scenarios
from sable.studies.reports.data.screening import Screen, Screened, Screening, Totals
from sable.studies.reports.data.settings import StudySettings
from sable.studies.reports.n1 import N1Report
from sable.studies.reports.summary import Summary
from sable.studies.reports.text.concerns import warn_of_outages
from sable.studies.run.chunks import Chunk, chunk_size_for
from sable.studies.run.contingency_list import chosen_contingencies, refuse_regulating_shunts
from sable.studies.run.following import Following
from sable.studies.run.margins import unsolved_margins
from sable.studies.run.output import (
    advising_to_resume,
    checked_findings_destination,
    earlier_manifest,
    manifest_of,
    recorded_options,
)
from sable.studies.run.progress import progress_bar
from sable.studies.run.rating import rated
from sable.studies.run.sources import Source, open_source
from sable.studies.run.sweep import ContingencySweep
from sable.studies.run.venue import Venue
from sable.studies.stopwatch import Stopwatch


def n1(
    net: Network,
    scenarios: Any = None,
    *,
    branches: Any = None,
    generators: Any = None,
    contingencies: Any = None,
    rating: str = "A",
    vm_limits: tuple[float, float] | None = None,
    vm_limits_after: tuple[float, float] | None = None,
    max_loading: float = 1.0,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    start: str = "auto",
    follow_load: bool = False,
    timezone: str | None = None,
    chunk_size: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> N1Report:
    """Solve what stays supplied after each contingency, and report the violations.

    With none of `branches`, `generators` and `contingencies`, each branch and generator in service
    is taken out in turn; otherwise only those given. The arguments not listed are those of `solve`.
    Raises `ConvergenceError` if no scenario has a solution before any contingency.

    Args:
        scenarios: As for `solve`. Every contingency is solved in each.
        branches, generators: "all", rows from 0, or a table with a group of rows in each line.
        contingencies: A dict such as {"name": {"branches": [3, 4], "generators": [1]}}, or the
            path of a CSV, xlsx or .con file.
        rating: "A", "B" or "C": the one that loadings are multiples of.
        vm_limits_after: The pair that holds after a contingency; by default as before it.
        out: A .csv file for the findings, or a folder, which can be resumed and gets that file.
    """
    stopwatch, rating = Stopwatch(), one_of("rating", rating, RATINGS)
    venue, start = Venue(rated(net, rating), options, client), one_of("start", start, STARTS)
    before = after = criteria_of(net, vm_limits, max_loading)
    if vm_limits_after is not None:
        after = criteria_of(net, vm_limits_after, max_loading, "vm_limits_after")
    chosen = chosen_contingencies(net, branches, generators, contingencies)
    if venue.options.controls:
        refuse_regulating_shunts(net, chosen)
    sources = {"scenarios": scenarios, "contingencies": contingencies}
    path = checked_findings_destination(out, sources, resume, overwrite)
    if (earlier := earlier_manifest(path, resume)) and chunk_size is None:
        chunk_size = earlier["chunk_size"]
    size, screen, folder = chunk_size_for(net, chunk_size), Screen(before, after), None
    if scenarios is None:
        _check_base_case(venue.solver, start, follow_load)
    with contextlib.ExitStack() as resources:
        source = open_source(net, scenarios, progress, resources)
        if one_of("follow_load", follow_load, (False, True)):
            source = Following(net, source)
        sweep = ContingencySweep(net, chosen, source.count, size)
        clock, untimed = open_clock(source.label_blocks, timezone, resources)
        own = {"start": start, "rating": rating, "follow_load": bool(follow_load)}
        limits = {"vm_limits": vm_limits, "vm_limits_after": vm_limits_after}
        used = venue.options._asdict() | own | limits | {"max_loading": before.loading}
        if path is not None and path.suffix.lower() != ".csv":
            wanted = manifest_of(net, source, recorded_options(n1, used), size, ())
            wanted |= {"study": "n1", **sweep.identity()}
            folder = resources.enter_context(
                claimed_folder(NoteFolder, path, wanted, resume, overwrite)
            )
        runner = resources.enter_context(
            venue.runner(_Job(start, screen, sweep, clock is not None), sweep.n_tasks, size)
        )
        if folder:
            folder.begin()
            resources.enter_context(advising_to_resume(folder))
        with progress_bar("solving", sweep.count, progress) as advance:
            totals, tasks = Totals(), sweep.tasks(source.chunks(sweep.scenario_block))
            aftermath = Aftermath(net, clock)
            for done in runner.results(tasks, lambda task: _stored(net, folder, task)):
                if folder and done.is_new:
                    folder.write_note(
                        done.pairs, done.found._asdict() | {"observed": done.observed.to_array()}
                    )
                block = sweep.locate(done.pairs)[1]
                totals.add(done.found, block.start)
                aftermath.add(done.observed, is_last=block.stop == len(chosen))
                advance(len(done.pairs))
        found = totals.whole()
        _check_some_solution(found, source)
        margins = unsolved_margins(venue.solver, source, sweep, found.outages, size, MOST_MARGINS)
        scope = Scope(net, chosen, None if scenarios is None else source.count, screen, rating)
        mentioned, tally = mentioned_scenarios(found), aftermath.total.base
        assert tally is not None
        labels = _labels(source, size, mentioned | aftermath.close(found, source.count))
        asked = StudySettings(
            used | {"timezone": timezone, "chunk_size": size}, source.description, untimed
        )
        base = Summary(
            venue.solver.net, before, tally, aftermath.base_time, asked, stopwatch.read()
        )
        report = N1Report(venue.solver, scope, found, base, aftermath, labels, stopwatch.read())
        report.margins = margins[report.unsolved]
        if path is not None:
            report.to_csv(path / FINDINGS if folder else path, overwrite=True)
    warn_of_outages(report)
    return report


@dataclass(frozen=True)
class _Done:
    pairs: range
    found: Screened
    observed: Observed
    is_new: bool = True


@dataclass(frozen=True)
class _Job:
    start: str
    screen: Screen
    sweep: ContingencySweep
    timed: bool

    def __call__(self, solver: Solver, task: Chunk) -> _Done:
        net, (scenarios, contingencies) = solver.net, self.sweep.locate(task.rows)
        given = task.inputs(net)
        base = solve_quietly(solver, self.start, True, **given)
        screening = Screening(self.screen, base, scenarios, is_first=contingencies.start == 0)
        observer = Observer(self.screen, base, scenarios, self.sweep.n_scenarios, self.timed)
        if contingencies.start == 0:
            observer.add_base(task.labels, given.get("pd", net.pd))
        if (count := len(screening.solved)) < len(scenarios):
            given = {
                n: each if len(each) == 1 else each[screening.solved] for n, each in given.items()
            }
        for block in self.sweep.calls(contingencies, count) if count else ():
            inputs = self.sweep.inputs(net, given, count, block)
            result = solve_quietly(solver, self.start, True, **inputs)
            screening.add(result, block, loading := loading_and_losses(result)[0])
            observer.add(result, block, loading)
        return _Done(task.rows, screening.screened(contingencies), observer.observed())


def _stored(net: Network, folder: NoteFolder | None, task: Chunk) -> _Done | None:
    note = folder and folder.read_note(task.rows, (*Screened._fields, "observed"))
    if not note:
        return None
    observed = Observed.from_array(note.pop("observed"), net)
    return _Done(task.rows, Screened(**note), observed, is_new=False)


def _check_base_case(solver: Solver, start: str, follow_load: Any) -> None:
    if follow_load:
        raise InputError("follow_load needs scenarios")
    base = solve_quietly(solver, start)
    if not base.converged[0]:
        status = Status(base.status[0])
        raise ConvergenceError(f"the base case is {status.name}: {status.advice}", base)


def _check_some_solution(found: Screened, source: Source) -> None:
    if np.count_nonzero(found.scenarios["status"]) == source.count:
        status = Status(found.scenarios["status"][0])
        raise ConvergenceError(
            f"no scenario has a solution, even with no contingency; the first is {status.name}: "
            f"{status.advice}; {source.units}"
        )


def _labels(source: Source, size: int, wanted: set[int]) -> dict[int, str]:
    """A second pass, so that memory holds only the labels that the findings mention."""
    labels = (label for block in source.label_blocks(size) for label in block)
    return {number: label for number, label in enumerate(labels) if number in wanted}
