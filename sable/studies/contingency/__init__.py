"""N-1: every contingency, in the case or in every scenario."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np

from sable.arrays import Floats
from sable.errors import ConvergenceError, InputError
from sable.grid.criteria import Monitoring, criteria_of, monitoring_of
from sable.grid.network import Network
from sable.margin import find_margin
from sable.options import SWITCH, manifest_entries, option, takes_options
from sable.scenarios.contingencies.paired import PairedLists
from sable.solver import Solver, model_of, solve_quietly, solver_on_cpu
from sable.solving.options import Options
from sable.solving.reporting import base_case_hint, meaning_of
from sable.status import Status
from sable.store.destination import Outlets
from sable.store.parts import Part, Tables
from sable.store.results import axes_of
from sable.studies.chronology import in_order
from sable.studies.contingency.comparison import (
    Comparison,
    TaskComparison,
    matched,
    monitored_before,
    options_before,
    outcome_of,
    single_loads,
)
from sable.studies.contingency.findings import MOST_MARGINS, Scope
from sable.studies.contingency.flows import TaskFlows, upsets_balance
from sable.studies.contingency.impact import RunningImpact
from sable.studies.contingency.impact_report import Impact
from sable.studies.contingency.outages import all_of_each_kind, chosen_contingencies, planned_sweep
from sable.studies.contingency.paired_scenarios import PairedSource
from sable.studies.contingency.remedies.search import find_remedies
from sable.studies.contingency.report import N1Report, warn_of_outages
from sable.studies.contingency.sweep import ContingencySweep
from sable.studies.contingency.violations import Found, N1Criteria, RunningFindings, TaskFindings
from sable.studies.executors import Extent
from sable.studies.options import (
    ChronologicalOption,
    FollowLoadOption,
    MaxLoadingOption,
    MonitorAreasOption,
    MonitorKvOption,
    RunOptions,
    StartOption,
    TimezoneOption,
    VmChangeOption,
    VmLimitsAfterOption,
    VmLimitsOption,
    split_options,
)
from sable.studies.power_flows import study_settings
from sable.studies.run import Run, Study, run
from sable.studies.shared.rating import RatingOption, rated
from sable.studies.sources import (
    Chunk,
    Source,
    default_chunk_size,
    inputs_for,
    open_source,
    split,
)

_OUTLETS = Outlets(
    "a file of findings must end in .csv; see also --json", (".csv",), report_file="findings.csv"
)


class N1Options(NamedTuple):
    start: StartOption = "auto"
    rating: RatingOption = "A"
    follow_load: FollowLoadOption = False
    vm_limits: VmLimitsOption = None
    vm_limits_after: VmLimitsAfterOption = None
    max_loading: MaxLoadingOption = 1.0
    timezone: TimezoneOption = None
    chronological: ChronologicalOption = None
    monitor_areas: MonitorAreasOption = None
    monitor_kv: MonitorKvOption = None
    vm_change: VmChangeOption = None
    remedies: Annotated[
        bool,
        option(
            "for each outage that breaks a limit, look for the least redispatch and the single "
            "switching actions that clear it",
            choices=SWITCH,
            changes_results=False,  # They are sought after the stored parts, so any run may resume.
        ),
    ] = False

    def criteria(self, net: Network, monitoring: Monitoring) -> N1Criteria:
        limits = None if self.rating == "A" else rated(net, self.rating).end_limits
        before = criteria_of(net, self.vm_limits, self.max_loading, monitoring=monitoring)
        after = criteria_of(
            net,
            self.vm_limits if self.vm_limits_after is None else self.vm_limits_after,
            self.max_loading,
            "vm_limits_after",
            monitoring=monitoring,
            vm_change=self.vm_change,
        )
        return N1Criteria(before, after, limits)


@takes_options(N1Options, RunOptions, Options)
def n1(
    net: Network,
    scenarios: Any = None,
    *,
    branches: Any = None,
    generators: Any = None,
    contingencies: Any = None,
    against: Network | None = None,
    **options: Any,
) -> N1Report:
    """Solve what stays supplied after each contingency, and report the violations.

    With none of `branches`, `generators` and `contingencies`, each branch and generator in service
    is taken out in turn; otherwise only those given. `out` is a .csv file for the findings, or a
    folder, which gets that file at the end. Raises `ConvergenceError` if no scenario has a solution
    before any contingency.

    Args:
        scenarios: As for `solve`. Every contingency is solved in each.
        branches, generators: "all", rows from 0, or a table with a group of rows in each line.
        contingencies: A dict such as {"name": {"branches": [3, 4], "generators": [1]}}, the path
            of a CSV, xlsx or .con file, or "all" for each branch and generator.
        against: The grid before a change, where `net` is that after it. The report's `impact`
            then has what the change causes, worsens and relieves. Rows are those of `net`.
    """
    own, running, solving = split_options(options, N1Options)
    executor = running.executor(net, solving, security=True)
    criteria = own.criteria(net, monitoring_of(net, own.monitor_areas, own.monitor_kv))
    matching = None if against is None else matched(net, against)
    lists = matching and PairedLists(matching)
    chosen = chosen_contingencies(net, branches, generators, contingencies, lists)
    given = {"scenarios": scenarios, "contingencies": contingencies}
    store = running.store(net, _OUTLETS, given, default_chunk_size(net, executor.options.device))
    if scenarios is None and own.follow_load:
        raise InputError("follow_load needs scenarios")
    if scenarios is None:
        _check_base_case(executor.solver, own)
    with open_source(
        net,
        scenarios,
        running.progress,
        follow_load=own.follow_load,
        timed=True,
        timezone=own.timezone,
        controls=executor.options.controls,
    ) as source:
        scope = Scope(net, chosen, None if scenarios is None else source.count, own.rating)
        planned = partial(
            planned_sweep, scenarios, source.count, store.chunk_size, executor.options
        )
        sweep = planned(net, chosen)
        study = _N1(scope, own, criteria, sweep, source.clock is not None, running.progress)
        steps = in_order(source, own.chronological, executor.solver, running, own.start)
        if matching and lists:
            before = matching.before
            others = all_of_each_kind(before, branches, generators, contingencies)
            loads = partial(single_loads, matching, sweep.trips)
            study.comparison = comparison = Comparison(
                matching,
                options_before(matching, solving),
                own.criteria(before, monitored_before(matching, criteria.after.monitoring)),
                planned(before, lists.before(chosen, others), loads),
                chosen,
            )
            solver = comparison.solver(executor.solver)
            if scenarios is None:
                _check_base_case(solver, own, "the base case before the change")
            carried = comparison.carried(source)
            steps = PairedSource(
                steps, in_order(carried, own.chronological, solver, running, own.start)
            )
        report = run(study, steps, store, executor)
    warn_of_outages(report, model_of(executor.solver))
    return report


_Total = tuple[RunningFindings, RunningImpact]


@dataclass
class _N1(Study[_Total, N1Report]):
    scope: Scope
    own: N1Options
    criteria: N1Criteria
    sweep: ContingencySweep
    timed: bool
    progress: bool | None = None
    comparison: Comparison | None = None
    last_task: tuple[TaskFlows, TaskFindings] | None = None
    """Kept only on a GPU, which a solve of a few scenarios would leave nearly idle."""

    name = "n1"

    def settings(self, options: Options) -> dict[str, Any]:
        entries = manifest_entries(options) | manifest_entries(self.own)
        identity = self.sweep.identity() | (self.comparison.identity() if self.comparison else {})
        return {"options": entries, "axes": axes_of(self.scope.net)} | identity

    def tasks(self, scenarios: Source, size: int) -> Iterable[Chunk]:
        return self.sweep.tasks(scenarios.chunks(self.sweep.scenario_block))

    def extent(self, scenarios: Source, size: int) -> Extent:
        return Extent(self.sweep.count, self.sweep.n_tasks, size)

    def compute(self, solver: Solver, task: Chunk) -> tuple[Part, Tables]:
        start, sweep = self.own.start, self.sweep
        scenarios, contingencies = place = sweep.locate(task.rows)
        given, last = inputs_for(solver, task), self.last_task
        flows = TaskFlows(solver, sweep, start, given, *place, earlier=last[0] if last else None)
        findings = TaskFindings(
            self.criteria,
            flows.intact,
            scenarios,
            contingencies,
            sweep.n_scenarios,
            task.labels,
            flows.pd,
            self.timed,
            last[1].already if last and last[0].intact is flows.intact else (None, None),
        )
        has_own_memory = model_of(solver).backend.shortcuts is not None
        if has_own_memory:
            self.last_task = flows, findings
        impact = self.comparison and TaskComparison(
            self.comparison, solver, start, task, place, flows, self.criteria
        )
        solved = len(flows.solved)
        for block in sweep.calls(contingencies, solved, full=has_own_memory) if solved else ():
            result = flows.under(block)
            loading = findings.add(result, block)
            outcome = impact and outcome_of(result, len(block), loading=loading)
            del result  # Its flows would otherwise take up memory during the next solve.
            if impact and outcome:
                impact.add(block, outcome)
            del loading, outcome
        return findings.part() | (impact.part() if impact else {}), {}

    def accepts(self, part: Part) -> bool:
        """A run that is resumed with a time zone may be the first to know the scenarios' times."""
        return not self.timed or "trace.series" in part or "worst.series" in part

    def start(self, run: Run) -> _Total:
        count = len(self.scope.contingencies)
        findings = RunningFindings(run.solver.net, self.criteria, count, run.scenarios.clock)
        return findings, RunningImpact()

    def merge(self, total: _Total, part: Part) -> _Total:
        total[0].add(part)
        if self.comparison:
            total[1].add(part)
        return total

    def report(self, total: _Total, run: Run) -> N1Report:
        findings, impact = total[0], total[1].records()
        _check_some_solution(findings.found, run)
        if self.comparison and not total[1].solved_before:
            raise ConvergenceError(
                "no scenario has a solution before the change, even with no contingency"
            )
        margins = self._unsolved_margins(findings.found, run)
        labels = run.labels(
            findings.mentioned_scenarios() | set(np.unique(impact["scenario"]).tolist())
        )
        settings = study_settings(self.own, run)
        report = N1Report(
            run.solver, self.scope, findings, margins, labels, settings, run.elapsed()
        )
        if self.comparison:
            report.comparison = Impact(report, self.comparison, impact)
        if self.own.remedies:
            how = self.criteria, self.sweep, self.own.start
            report.sought = find_remedies(report, *how, run, self.progress)
            labels |= run.labels({each.scenario for each in report.sought.found})
        return report

    def _unsolved_margins(self, found: Found, run: Run) -> Floats:
        """Those of the first contingencies that failed, each where it failed first."""
        # A margin is a long chain of small solves, which the CPU does soonest.
        solver, net, size = solver_on_cpu(run.solver), run.solver.net, run.chunk_size
        status, failed_in = found.outages["status"], found.outages["first_unsolved"]
        is_hopeless = np.isin(status, (Status.ISLANDED, Status.INVALID_INPUT))
        short = found.without_reserve  # Their reserve, and not the grid, is what they lack.
        is_hopeless[short["outage"]] |= short["scenario"] == failed_in[short["outage"]]
        unsolved = np.flatnonzero(status)[:MOST_MARGINS]
        unsolved = unsolved[~is_hopeless[unsolved]]

        margins, numbers = np.full(len(status), np.nan), np.unique(failed_in[unsolved]).tolist()
        for number, given in zip(numbers, run.scenarios.pick(net, numbers, size), strict=True):
            chosen = unsolved[failed_in[unsolved] == number].tolist()
            scenario, solved = range(number, number + 1), np.zeros(1, np.int64)
            flows = TaskFlows(solver, self.sweep, self.own.start, given, scenario, chosen, solved)
            for block in split(len(chosen), size):
                failures = chosen[block.start : block.stop]
                margins[failures] = find_margin(
                    model_of(solver),
                    flows.inputs(failures),
                    solve_islanded=True,
                    trips_load=upsets_balance(self.scope.contingencies, failures, 1),
                    failed=status[failures],
                ).value
        return margins


def _check_base_case(solver: Solver, own: N1Options, name: str = "the base case") -> None:
    base = solve_quietly(solver, own.start)
    if not base.converged[0]:
        status = Status(base.status[0])
        hint = base_case_hint(model_of(solver))
        raise ConvergenceError(f"{name} is {status.name}: {meaning_of(status)}{hint}", base)


def _check_some_solution(found: Found, run: Run) -> None:
    source = run.scenarios
    if np.count_nonzero(found.scenarios["status"]) == source.count:
        status = Status(found.scenarios["status"][0])
        raise ConvergenceError(
            f"no scenario has a solution, even with no contingency; the first is {status.name}: "
            f"{meaning_of(status)}; {source.units}{base_case_hint(model_of(run.solver))}"
        )
