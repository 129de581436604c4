"""What `studies.solve` returns, and its report."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sable.arrays import Ints
from sable.errors import ConvergenceWarning, warn
from sable.reports import COUNT, MW, PERCENT, PU, Column, Report, Reportable, Room, Table
from sable.reports.words import counted, hours, percent, printable
from sable.solving.diagnosis import Diagnosis
from sable.solving.reporting import describe_failures, warn_of_doubt
from sable.status import Status
from sable.studies.extremes import Extremes, Range, largest_first
from sable.studies.figures import plot_summary
from sable.studies.statistics import Statistics
from sable.studies.wording import (
    FLOW_NOTE,
    NO_LIMITS,
    NO_RATINGS,
    NOT_CHECKED,
    GridWording,
    Topics,
    energy,
    frequency_columns,
    generator_tables,
    generator_topics,
    loading_limit_column,
    options_used,
    period_topics,
    some_scenarios,
    unchecked_limits,
    yes_column,
)

_SHOWN = 5
_NEAREST_ON_PAGE = 10
_BUSES_LISTED_IN_FULL = 30
_SUSPICIOUS_LOAD_RATIO = 5
_MEASURES = {
    "vm_min": "lowest voltage",
    "vm_max": "highest voltage",
    "loading": "highest loading",
    "losses": "highest losses",
}


class Summary(Statistics, Reportable):
    """Statistics over all scenarios, per unit and in the case's row order. Print it for a report.

    Ranges and chances are taken over the scenarios that converged. Auxiliary and isolated buses
    are NaN.
    """

    diagnoses: list[Diagnosis]
    """Of the first failures, if `diagnose` asked for them."""

    def __repr__(self) -> str:
        return f"<Summary {self.net.name}: {self.converged} of {self.scenarios} converged>"

    def plot(self) -> Any:
        """A Matplotlib figure of the critical buses and branches, and of any time series."""
        return plot_summary(self)

    def to_report(self) -> Report:
        net, grid = self.net, GridWording(self.net, self.names)
        sizes = (
            counted(int((net.bus_ids >= 0).sum()), "bus", "buses"),
            counted(net.n_gen, "generator"),
            counted(net.n_branch, "branch", "branches"),
        )
        overloads, branches = _branch_tables(self, grid)
        violations, buses = _bus_tables(self, grid)

        def cause(numbers: Ints) -> list[Column]:
            return [Column("worst in", numbers, convert=self.label)]

        return Report(
            f"{net.name}: {', '.join(sizes)}",
            _run_topics(self) + (_result_topics(self, grid) if self.converged else []),
            [
                overloads,
                violations,
                *generator_tables(grid, self.generators, self.time, cause, _SHOWN),
                _lost_supply(self, grid),
                _unsolved(self),
                buses,
                branches,
                _worst_scenarios(self),
            ],
            unchecked=list(_unchecked(self, grid)),
            options=options_used(net, self.settings),
            figure=self.plot,
        )


def warn_of_concerns(summary: Statistics, units: str) -> None:
    """The warnings of `Solver.solve`, once for a whole study. `units` names the scenarios'."""

    def naming(status: Status) -> str:
        labels = [each.label for each in summary.failed if each.value == status]
        return some_scenarios(labels[:_SHOWN], summary.statuses[status])

    if summary.failed:
        lines = [describe_failures(summary.sums.statuses, naming)]
        usual = np.abs(summary.net.pd).sum()
        ratio = summary.highest_failed_load / usual if usual else 0
        if ratio > _SUSPICIOUS_LOAD_RATIO:
            lines.append(f"the load is up to {ratio:.4g} times the case's; {units}")
        warn("\n  ".join(lines), ConvergenceWarning)
    if summary.doubtful:
        first = summary.doubtful[0]
        place = printable(summary.names.bus(first.where))
        warn_of_doubt(some_scenarios([first.label], summary.with_doubt), first.value, place)


def _run_topics(summary: Statistics) -> Topics:
    scenarios = counted(summary.scenarios, "scenario")
    topics = [("converged", f"{summary.converged:,} of {scenarios} in {summary.elapsed}")]
    failures = [f"{n:,} {status.name}" for status, n in summary.statuses.items() if status]
    if failures:
        topics.append(("failed", ", ".join(failures)))
    if summary.fallbacks:
        topics.append(("fallbacks", f"solved {counted(summary.fallbacks, 'scenario')}"))
    return topics + (period_topics(summary.time) if summary.time else [])


def _result_topics(summary: Statistics, grid: GridWording) -> Topics:
    base_mva, criteria, time = summary.net.base_mva, summary.criteria, summary.time
    decimals = 1 if abs(summary.losses.mean) * base_mva >= 10 else 3

    def power(pu: Range) -> str:
        low, mean, high = (f"{value * base_mva:,.{decimals}f}" for value in pu)
        return f"{mean} MW" if low == high else f"{low} to {high} MW, mean {mean}"

    def how_often(count: int, what: str, quantity: str) -> str:
        if summary.scenarios == 1:
            return what if count else "within limits"
        if not count:
            return "always within limits"
        lasting = f" ({hours(time.spells(quantity).hours_of_any)})" if time else ""
        return f"{what} in {counted(count, 'scenario')}{lasting}"

    topics = [("load", power(summary.load)), ("losses", power(summary.losses))]
    if summary.with_lost_supply:
        count = counted(summary.with_lost_supply, "scenario")
        most = grid.amount(summary.lost_load.max)
        topics.append(("lost supply", f"in {count}, up to {most} MW of load"))
    if time:
        topics.append(("energy", energy(time)))
    if summary.worst["vm_min"]:
        low, high = summary.worst["vm_min"][0].value, summary.worst["vm_max"][0].value
        verdict = NO_LIMITS
        if criteria.bounds_voltage:
            verdict = how_often(summary.with_violation, "outside limits", "vm")
        topics.append(("voltage", f"{low:.4f} to {high:.4f} pu, {verdict}"))
    loading = NO_RATINGS
    if summary.worst["loading"]:
        limit = "a limit" if criteria.has_own_loading_limits else f"{100 * criteria.loading:g} %"
        verdict = how_often(summary.with_overload, f"above {limit}", "loading")
        loading = f"up to {percent(summary.worst['loading'][0].value)}, {verdict}"
    return [*topics, ("loading", loading), *generator_topics(grid, summary.generators, "scenario")]


def _unchecked(summary: Statistics, grid: GridWording) -> Iterator[str]:
    if summary.failed:
        failed = counted(summary.scenarios - summary.converged, "scenario")
        lasting = f" ({hours(summary.time.unsolved_hours)})" if summary.time else ""
        yield (
            f"{failed}{lasting} without a solution. No figure here includes them, and they may be "
            "the worst."
        )
    if summary.with_doubt:
        count = counted(summary.with_doubt, "scenario")
        yield f"{count} whose solution is probably not the operating point, but is counted."
    yield "Outages, beyond any that the scenarios set: an N-1 study checks those."
    yield from unchecked_limits(grid, summary.criteria, summary.settings)


def _branch_tables(summary: Statistics, grid: GridWording) -> tuple[Table, Table]:
    """The overloaded branches, and all. The terminal shows the second if the first is empty."""
    loading, chance, criteria = summary.loading, summary.overload_chance, summary.criteria

    def columns(rows: Ints) -> list[Column]:
        highest, limit = (
            loading.max[rows],
            loading_limit_column(criteria, criteria.loading_limit[rows]),
        )
        if summary.scenarios == 1:
            flow = grid.flow("flow", rows, highest)
            return [*grid.branches(rows), flow, Column("loading", highest, PERCENT), limit]
        return [
            *grid.branches(rows),
            grid.flow("highest flow", rows, highest),
            Column("highest", highest, PERCENT),
            Column("mean", loading.mean[rows], PERCENT),
            limit,
            _worst_in(summary, summary.sums.loading, rows),
            *frequency_columns(chance, summary.time.overloads if summary.time else None, rows),
        ]

    critical = summary.critical_branches()
    overloaded = critical[chance[critical] > 0]
    if_empty = "None." if summary.converged and summary.net.branches.rating.any() else NOT_CHECKED
    overloads = Table(
        "Overloads",
        columns(overloaded),
        FLOW_NOTE,
        in_terminal=_SHOWN,
        if_empty=if_empty,
        long_title="Overloaded branches",
    )
    branches = Table(
        "Branches",
        columns(critical),
        "Those with a loading, the most critical first.",
        in_terminal=0 if len(overloaded) else _SHOWN,
        on_page=_NEAREST_ON_PAGE,
        if_empty=if_empty,
        long_title="Most loaded branches",
        digest=range(min(len(critical), _SHOWN)),
    )
    return overloads, branches


def _bus_tables(summary: Statistics, grid: GridWording) -> tuple[Table, Table]:
    """The buses outside their limits, and all. The terminal shows one of the two."""
    vm, chance, criteria = summary.vm, summary.violation_chance, summary.criteria

    def columns(buses: Ints) -> list[Column]:
        limits = [
            Column("lower limit", criteria.vm_min[buses], PU, text="g"),
            Column("upper limit", criteria.vm_max[buses], PU, text="g"),
        ]
        if summary.scenarios == 1:
            outside = yes_column("outside", chance[buses] > 0)
            return [*grid.buses(buses), Column("voltage", vm.min[buses], PU), *limits, outside]
        return [
            *grid.buses(buses),
            Column("lowest", vm.min[buses], PU),
            Column("mean", vm.mean[buses], PU, room=Room.PAGE),
            Column("highest", vm.max[buses], PU),
            *limits,
            _worst_in(summary, summary.sums.vm, buses),
            *frequency_columns(chance, summary.time.violations if summary.time else None, buses),
        ]

    critical = summary.critical_buses()
    violated = critical[chance[critical] > 0]
    is_bounded = criteria.bounds_voltage
    violations = Table(
        "Voltage violations",
        columns(violated),
        in_terminal=_SHOWN,
        if_empty="None." if summary.converged and is_bounded else NOT_CHECKED,
        long_title="Buses outside their limits",
    )
    buses = Table(
        "Buses",
        columns(critical),
        "The most critical first.",
        in_terminal=0 if len(violated) else _SHOWN,
        on_page=_NEAREST_ON_PAGE,
        if_empty=NOT_CHECKED,
        long_title="Buses nearest their limits" if is_bounded else "Buses with the lowest voltage",
        digest=range(min(len(critical), _SHOWN)),
    )
    if summary.scenarios == 1 and len(critical) <= _BUSES_LISTED_IN_FULL:
        violations = violations._replace(in_terminal=0)
        in_case_order = np.argsort(critical)
        buses = buses._replace(in_terminal=len(critical), long_title="", digest=in_case_order)
    return violations, buses


def _worst_in(summary: Statistics, extremes: Extremes, rows: Ints) -> Column:
    def label(number: int) -> str | None:
        return summary.label(number) if number >= 0 else None

    return Column("worst in", extremes.peak_in[rows], room=Room.PAGE, convert=label)


def _lost_supply(summary: Statistics, grid: GridWording) -> Table:
    buses = largest_first(summary.sums.cut_off)
    counts = Column("scenarios without supply", summary.sums.cut_off[buses], COUNT)
    is_checked = summary.converged and Status.ISLANDED not in summary.statuses
    if_empty = "None." if is_checked else NOT_CHECKED
    return Table("Lost supply", [*grid.buses(buses), counts], in_terminal=0, if_empty=if_empty)


def _unsolved(summary: Statistics) -> Table:
    failed, note = summary.failed, ""
    if summary.scenarios - summary.converged > len(failed):
        note = "Only the first are kept. Stored results have every scenario's status."
    columns = [
        Column("scenario", [each.label for each in failed]),
        Column("status", [each.value.name for each in failed]),
        Column("advice", [each.value.advice for each in failed]),
    ]
    return Table("Unsolved", columns, note, in_terminal=0)


def _worst_scenarios(summary: Statistics) -> Table:
    """Rank by rank, so that the first rows have the worst by each measure."""
    rows = []
    for measure, title in _MEASURES.items():
        for rank, each in enumerate(summary.worst[measure], 1):
            row: dict[str, Any] = {"rank": rank, "by": title, "scenario": each.label}
            if measure == "losses":
                row["losses"] = each.value * summary.net.base_mva
                row["result"] = f"{row['losses']:,.5g} MW"
            elif measure == "loading":
                row["loading"], row["at"] = each.value, summary.names.branch(each.where)
                row["result"] = f"{percent(each.value)} on {row['at']}"
            else:
                row["voltage"], row["at"] = each.value, summary.names.bus(each.where)
                row["result"] = f"{each.value:.4f} pu at {row['at']}"
            rows.append(row)
    rows.sort(key=lambda row: row["rank"])
    columns = [
        Column(heading, [row.get(heading) for row in rows], unit, room=room)
        for heading, unit, room in (
            ("rank", None, Room.PAGE),
            ("by", None, Room.TERMINAL),
            ("scenario", None, Room.TERMINAL),
            ("result", None, Room.TERMINAL),
            ("at", None, Room.WORKBOOK),
            ("loading", PERCENT, Room.WORKBOOK),
            ("voltage", PU, Room.WORKBOOK),
            ("losses", MW, Room.WORKBOOK),
        )
    ]
    return Table(
        "Worst scenarios",
        columns,
        in_terminal=len(_MEASURES) if summary.converged > 1 else 0,
        on_page=3 * len(_MEASURES),
        digest=range(sum(row["rank"] == 1 for row in rows)),
    )
