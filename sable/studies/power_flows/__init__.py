"""Solve any number of scenarios, and summarise them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

from sable.arguments import whole_from
from sable.errors import InputError
from sable.grid.criteria import Criteria, criteria_of, monitoring_of
from sable.grid.network import Network
from sable.options import manifest_entries, option, takes_options
from sable.reports.words import printable
from sable.result import point_of
from sable.scenarios.following import can_follow
from sable.solver import Solver, model_of, solve_quietly
from sable.solving.controls.devices import devices_of
from sable.solving.diagnosis import Diagnosis, diagnose
from sable.solving.inputs import INPUTS
from sable.solving.options import Options
from sable.store.destination import RESULTS
from sable.store.parts import Part, Tables
from sable.store.results import (
    DEFAULT_FIELDS,
    STORED_FIELDS,
    chosen_fields,
    result_settings,
    result_tables,
)
from sable.studies.chronology import in_order
from sable.studies.options import (
    ChronologicalOption,
    FollowLoadOption,
    MaxLoadingOption,
    MonitorAreasOption,
    MonitorKvOption,
    RunOptions,
    SolveIslandedOption,
    StartOption,
    TimezoneOption,
    VmLimitsOption,
    split_options,
)
from sable.studies.power_flows.statistics import RunningStatistics, reduce_chunk
from sable.studies.power_flows.summary import Summary, warn_of_concerns
from sable.studies.run import Run, Study, run
from sable.studies.shared.rating import RatingOption, rated
from sable.studies.shared.wording import StudySettings
from sable.studies.sources import Chunk, default_chunk_size, inputs_for, open_source

_CONTROLLED = ("tap", "tap_to", "shift", "gs", "bs")


def _field_names(_: str, fields: Iterable[str] | str) -> list[str] | str:
    names = fields if isinstance(fields, str) else list(fields)
    chosen_fields(names)
    return names


class SolveOptions(NamedTuple):
    fields: Annotated[
        Iterable[str] | str | None,
        option(
            f"what to store: all, none, or a list from inputs, {', '.join(STORED_FIELDS)} "
            f"(default: {','.join(DEFAULT_FIELDS)})",
            check=_field_names,
            metavar="LIST",
            changes_results=False,  # The manifest lists the fields that this choice leads to.
        ),
    ] = None
    start: StartOption = "auto"
    rating: RatingOption = "A"
    vm_limits: VmLimitsOption = None
    max_loading: MaxLoadingOption = 1.0
    solve_islanded: SolveIslandedOption = False
    follow_load: FollowLoadOption = False
    timezone: TimezoneOption = None
    chronological: ChronologicalOption = None
    diagnose: Annotated[
        int,
        option(
            "explain this many of the first failures, as Result.diagnose does",
            check=whole_from(0),
            flag=False,
            changes_results=False,
        ),
    ] = 0
    monitor_areas: MonitorAreasOption = None
    monitor_kv: MonitorKvOption = None


@takes_options(SolveOptions, RunOptions, Options)
def solve(net: Network, scenarios: Any = None, **options: Any) -> Summary:
    """Solve scenarios in fixed memory, and summarise them. Failures give one warning at the end.

    `out` is a folder for Parquet parts, or an .npz or .csv file.

    Args:
        net: The grid, from `sable.load`.
        scenarios: `Samples`, the path of a scenario file, a `ScenarioFile`, a DataFrame with a
            scenario file's columns, or a dict of `Solver.solve`'s arrays. By default the case.
    """
    for name in sorted(options.keys() & set(INPUTS)):
        raise InputError(f"arrays go in one dict, as in solve(net, {{{name!r}: ...}}), without **")
    own, running, solving = split_options(options, SolveOptions)
    executor = running.executor(rated(net, own.rating), solving)
    monitoring = monitoring_of(net, own.monitor_areas, own.monitor_kv)
    criteria = criteria_of(net, own.vm_limits, own.max_loading, monitoring=monitoring)
    size = default_chunk_size(net, executor.options.device)
    store = running.store(net, RESULTS, {"scenarios": scenarios}, size)
    with open_source(
        net,
        scenarios,
        running.progress,
        follow_load=own.follow_load,
        timed=True,
        timezone=own.timezone,
        controls=executor.options.controls,
    ) as source:
        varying = {*source.inputs, *(_CONTROLLED if executor.options.controls else ())}
        curtails = executor.options.controls and net.inverters.n_rows > 0
        fields = None if running.out is None else chosen_fields(own.fields, varying, curtails)
        study = _PowerFlows(net, own, criteria, fields, timed=source.clock is not None)
        how = own.start, own.solve_islanded
        steps = in_order(source, own.chronological, executor.solver, running, *how)
        summary = run(study, steps, store, executor)
    warn_of_concerns(summary, source.units, model_of(executor.solver))
    return summary


@dataclass
class _PowerFlows(Study[RunningStatistics, Summary]):
    net: Network
    own: SolveOptions
    criteria: Criteria
    fields: tuple[str, ...] | None
    """None if no results are kept."""
    timed: bool

    name = "solve"

    def settings(self, options: Options) -> dict[str, Any]:
        entries = manifest_entries(options) | manifest_entries(self.own)
        return {"options": entries} | result_settings(self.net, self.fields or ())

    def compute(self, solver: Solver, task: Chunk) -> tuple[Part, Tables]:
        inputs = inputs_for(solver, task)
        is_series = self.timed if self.own.chronological is None else self.own.chronological
        # Taps and shunts have been carried from row to row already, by the source.
        is_series &= devices_of(model_of(solver)) is None
        how = self.own.start, self.own.solve_islanded
        result = solve_quietly(solver, *how, chronological=is_series, **inputs)
        pd = inputs.get("pd", self.net.pd)
        part, measures = reduce_chunk(result, task.rows, task.labels, pd, self.criteria, self.timed)
        if self.fields is None:
            return part, {}
        stored = measures.stored(self.net)
        return part, result_tables(result, task.rows, task.labels, inputs, stored, self.fields)

    def accepts(self, part: Part) -> bool:
        """A run that is resumed with a time zone may be the first to know the scenarios' times."""
        return not self.timed or "trace.series" in part

    def start(self, run: Run) -> RunningStatistics:
        return RunningStatistics(self.net, self.criteria, run.scenarios.clock)

    def merge(self, total: RunningStatistics, part: Part) -> RunningStatistics:
        total.add(part)
        return total

    def report(self, total: RunningStatistics, run: Run) -> Summary:
        summary = Summary(total, study_settings(self.own, run), run.elapsed(), self.own.rating)
        failed = {each.number: each.label for each in summary.failed[: self.own.diagnose]}
        summary.diagnoses = list(self._diagnoses(failed, run))
        return summary

    def _diagnoses(self, failed: dict[int, str], run: Run) -> Iterator[Diagnosis]:
        """`failed` has the labels of some scenarios by their numbers. Each is solved once more."""
        scenarios = run.scenarios.pick(self.net, failed, run.chunk_size)
        for number, inputs in zip(sorted(failed), scenarios, strict=True):
            result = solve_quietly(run.solver, self.own.start, self.own.solve_islanded, **inputs)
            found = diagnose(point_of(result), f"Scenario {printable(failed[number])}")
            yield Diagnosis.of(_printable_lines(found), _printable_lines(found.in_flags))


def study_settings(own: Any, run: Run) -> StudySettings:
    """What a report repeats of a run. `own` is the study's record of options."""
    options = run.options._asdict() | manifest_entries(own)
    options |= {"timezone": own.timezone, "chunk_size": run.chunk_size}
    source, inputs = run.scenarios, run.scenarios.inputs
    is_alone = run.options.distributed_slack is None and bool(can_follow(run.solver.net).any())
    return StudySettings(
        options,
        source.description,
        source.untimed,
        scales_ratings="rating_scale" in inputs,
        leaves_load_to_slack=is_alone and "pd" in inputs and "pg" not in inputs,
    )


def _printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))
