"""Solve any number of scenarios chunk by chunk."""

import contextlib
import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from sable.arguments import one_of, whole_number
from sable.errors import InputError, SableWarning, warn
from sable.grid.criteria import Criteria, criteria_of
from sable.grid.network import Network
from sable.scenarios.clock import open_clock
from sable.solver import Solver, solve_quietly
from sable.solving.inputs import INPUTS
from sable.solving.starts import STARTS
from sable.store.folder import Folder, claimed_folder
from sable.store.layout import Rows, chosen_fields
from sable.studies.diagnoses import diagnose_failures
from sable.studies.reports.data.settings import StudySettings
from sable.studies.reports.data.tally import Tally, tally_of
from sable.studies.reports.data.timeline import Timeline
from sable.studies.reports.data.trace import SERIES, Trace
from sable.studies.reports.summary import Summary
from sable.studies.reports.text.concerns import warn_of_concerns
from sable.studies.run.array_source import ArraySource
from sable.studies.run.chunks import Chunk, chunk_size_for
from sable.studies.run.following import Following
from sable.studies.run.output import (
    FILE_WRITERS,
    advising_to_resume,
    checked_destination,
    earlier_manifest,
    manifest_of,
    recorded_options,
)
from sable.studies.run.progress import progress_bar
from sable.studies.run.rows import rows_of
from sable.studies.run.sources import open_source
from sable.studies.run.venue import Venue
from sable.studies.stopwatch import Stopwatch

_OLD_LIMITS = (
    "release 0.1 began this run, and its parts count overloads without the branches' own loading "
    "limits; the results are right, but for a summary by one rule start again with --overwrite"
)


def solve(
    net: Network,
    scenarios: Any = None,
    *,
    out: str | os.PathLike[str] | None = None,
    fields: Iterable[str] | str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    vm_limits: tuple[float, float] | None = None,
    max_loading: float = 1.0,
    timezone: str | None = None,
    start: str = "auto",
    solve_islanded: bool = False,
    follow_load: bool = False,
    diagnose: int = 0,
    chunk_size: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Summary:
    """Solve scenarios in fixed memory, and summarise them. Failures give one warning at the end.

    Args:
        net: The grid, from `sable.load`.
        scenarios: `Samples`, the path of a scenario file, a `ScenarioFile`, a DataFrame with a
            scenario file's columns, or a dict of `Solver.solve`'s arrays. By default the case.
        out: A folder for Parquet parts, or an .npz or .csv file.
        fields: What `out` holds: names such as "vm_pu" and "inputs", or "all" or "none".
        resume: Finish the run in the folder `out`, if there is one.
        overwrite: Replace the results in `out`.
        vm_limits: One (lowest, highest) pair for all buses, instead of the case's limits.
        max_loading: The loading above which a branch is overloaded; 1 is its rating, or the
            share of it that the source allows (`net.max_loading`).
        timezone: That of timestamps that give none, such as "Europe/Berlin" or "UTC".
        start: "auto", "flat", "case" or "dc".
        solve_islanded: Solve what stays supplied where an outage cuts buses off.
        follow_load: Scale the generators that the scenarios do not set, so that generation keeps
            the case's proportion to the load.
        diagnose: For how many of the first failures to find out why, as `Result.diagnose` does.
        chunk_size: Scenarios solved at a time; by default chosen from the grid's size.
        client: A Dask `distributed.Client` whose workers do the solving.
        progress: Whether to show a bar; by default only on a terminal.
        **options: Those of `Solver`.
    """
    stopwatch = Stopwatch()
    for name in sorted(options.keys() & set(INPUTS)):
        raise InputError(f"arrays go in one dict, as in solve(net, {{{name!r}: ...}}), without **")
    venue, criteria = Venue(net, options, client), criteria_of(net, vm_limits, max_loading)
    switches = {"solve_islanded": solve_islanded, "follow_load": follow_load}
    switches = {name: one_of(name, value, (False, True)) for name, value in switches.items()}
    job = _Job(one_of("start", start, STARTS), switches["solve_islanded"], criteria)
    diagnose = whole_number("diagnose", diagnose, least=0)
    path = checked_destination(out, scenarios, resume, overwrite)
    fields = fields if fields is None or isinstance(fields, str) else list(fields)
    usual_fields = chosen_fields(fields)  # checked before a long file is read
    earlier = earlier_manifest(path, resume)
    if earlier and chunk_size is None:
        chunk_size = earlier["chunk_size"]
    size, append = chunk_size_for(net, chunk_size), None
    with contextlib.ExitStack() as resources:
        source = open_source(net, scenarios, progress, resources)
        if earlier and isinstance(source, ArraySource) and "labels" not in earlier["scenarios"]:
            source.labels = None  # The parts that are already stored have none.
        if follow_load:
            source = Following(net, source)
        if earlier and "case_columns" not in earlier and criteria.has_own_loading_limits:
            warn(_OLD_LIMITS, SableWarning)
        clock, untimed = open_clock(source.label_blocks, timezone, resources)
        timeline, job.timed = Timeline(net, clock) if clock else None, clock is not None
        own = {"start": job.start, "vm_limits": vm_limits, "max_loading": criteria.loading}
        used = venue.options._asdict() | own | switches
        if path is not None:
            controlled = ("tap", "tap_to", "shift", "gs", "bs") if venue.options.controls else ()
            chosen = chosen_fields(fields, {*source.inputs, *controlled})
            if earlier and "case_columns" not in earlier and earlier["fields"] == [*usual_fields]:
                chosen = usual_fields  # release 0.1 left the other inputs out of "all"
            settings = recorded_options(solve, used)
            manifest, job.fields = manifest_of(net, source, settings, size, chosen), chosen
            if writer := FILE_WRITERS.get(path.suffix.lower()):
                append = resources.enter_context(writer(path, manifest))
            else:
                job.folder = resources.enter_context(
                    claimed_folder(Folder, path, manifest, resume, overwrite)
                )
        runner = resources.enter_context(venue.runner(job, source.count // size, size))
        if job.folder:
            job.folder.begin()
            resources.enter_context(advising_to_resume(job.folder))
        advance = resources.enter_context(progress_bar("solving", source.count, progress))
        total = None
        for tally, trace, rows in runner.results(source.chunks(size), partial(job.stored, net)):
            total = tally if total is None else total.merged(tally)
            if timeline:
                timeline.add(trace)
            if append:
                append(rows)
            advance(int(tally.statuses.sum()))
        assert total is not None  # no source is empty
        if timeline:
            timeline.close(total.numbers())
        failed = {each.number: each.label for each in total.worst["failed"][:diagnose]}
        how = failed, job.start, job.solve_islanded
        diagnoses = (
            list(diagnose_failures(venue.solver, source.chunks(size), *how)) if failed else []
        )
    warn_of_concerns(net, total, source.units)
    asked = StudySettings(
        used | {"timezone": timezone, "chunk_size": size}, source.description, untimed
    )
    summary = Summary(net, criteria, total, timeline, asked, stopwatch.read())
    summary.diagnoses = diagnoses
    return summary


@dataclass
class _Job:
    start: str
    solve_islanded: bool
    criteria: Criteria
    fields: tuple[str, ...] | None = None
    """None if no results are kept."""
    folder: Folder | None = None
    timed: bool = False

    def __call__(self, solver: Solver, chunk: Chunk) -> tuple[Tally, Trace | None, Rows | None]:
        """The chunk's tally, and its rows if they are wanted and not written here."""
        net, inputs = solver.net, chunk.inputs(solver.net)
        result = solve_quietly(solver, self.start, self.solve_islanded, **inputs)
        pd = inputs.get("pd", net.pd)
        tally, measures, trace = tally_of(
            chunk.rows, chunk.labels, pd, result, self.criteria, self.timed
        )
        if self.fields is None or (trace and self.folder and self.folder.note_of(chunk.rows)):
            return tally, trace, None
        rows = rows_of(chunk, inputs, result, measures.stored(net), self.fields)
        if self.folder is None:
            return tally, trace, rows
        self.folder.write_parts(
            rows, tally.to_json() | ({"trace": trace.to_json(SERIES)} if trace else {})
        )
        return tally, trace, None

    def stored(self, net: Network, chunk: Chunk) -> tuple[Tally, Trace | None, None] | None:
        """Release 0.1 stored no trace. Its timed chunks are solved again, but not written again."""
        note = self.folder and self.folder.note_of(chunk.rows)
        if not (self.folder and note) or (self.timed and "trace" not in note):
            return None
        trace = None
        if self.timed:
            table = self.folder.read_part(chunk.rows, "").read(list(SERIES))
            trace = Trace.from_json(note["trace"], **{n: table[n].to_numpy() for n in SERIES})
        return Tally.from_json(note, net), trace, None
