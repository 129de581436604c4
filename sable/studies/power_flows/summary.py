"""What `studies.solve` returns: its sentences, tables, JSON and figure."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sable.arrays import Ints
from sable.reports import Column, Report, Reportable, Room, Table, plots
from sable.reports.json_text import JSON_VERSION
from sable.reports.model import COUNT, MW, MWH, PERCENT, PU
from sable.reports.plots import BAND, LIMIT, LINE, fitted
from sable.reports.words import counted, hours, percent
from sable.solving.diagnosis import Diagnosis
from sable.solving.model import Model
from sable.solving.reporting import (
    SOLVE_THE_REST,
    base_case_hint,
    describe_failures,
    describe_options,
    meaning_of,
    option_entries,
    warn_of_failures,
)
from sable.status import Status
from sable.studies.power_flows.statistics import RankedScenario, Statistics
from sable.studies.power_flows.verdict import findings, verdict
from sable.studies.shared import wording
from sable.studies.shared.extremes import Range, largest_first
from sable.studies.shared.time_plots import SERIES_ROWS, CriticalBranch, draw_series
from sable.studies.shared.wording import NOT_CHECKED, PLURALS, QUANTITIES, GridWording, Topics

_SHOWN, _BARS = 5, 8
_NEAREST_ON_PAGE = 10
_BUSES_LISTED_IN_FULL = 30
_SUSPICIOUS_LOAD_RATIO = 5
_SELF_EXPLANATORY = {Status.CONVERGED, Status.ISLANDED}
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
        buses, branches = _shown_buses(self), self.critical_branches()[:_BARS]
        title = f"{self.net.name}: {self.converged:,} of {self.scenarios:,} converged"
        rows = SERIES_ROWS if self.time and self.converged else 0
        bars = [len(buses), len(branches)]
        figure, (voltages, loadings), series = plots.canvas(title, bars, rows)
        _draw_ranges(voltages, self, "vm", buses)
        _draw_ranges(loadings, self, "loading", branches)
        if self.time and rows:
            draw_series(series, self.time, self.criteria, _peaks(self, branches))
        return figure

    def to_report(self) -> Report:
        net, grid = self.net, _wording(self)
        sizes = (
            counted(int((net.bus_ids >= 0).sum()), "bus", "buses"),
            counted(net.n_gen, "generator"),
            counted(net.n_branch, "branch", "branches"),
        )
        overloads, branches = _branch_tables(self, grid)
        violations, buses = _bus_tables(self, grid)
        has_failures = bool(self.statuses.keys() - _SELF_EXPLANATORY)

        def cause(numbers: Ints) -> list[Column]:
            return [Column("worst in", numbers, convert=self.label)]

        return Report(
            f"{net.name}: {', '.join(sizes)}",
            _run_topics(self) + (_result_topics(self, grid) if self.converged else []),
            [
                overloads,
                violations,
                *wording.generator_tables(grid, self.generators, self.time, cause, _SHOWN),
                *_curtailment(self, grid),
                _lost_supply(self, grid),
                _unsolved(self),
                buses,
                branches,
                _worst_scenarios(self),
            ],
            notes=wording.slack_notes(self.settings, self.generators, has_failures),
            verdict=list(verdict(self, grid)),
            findings=list(findings(self, grid)),
            unchecked=list(_unchecked(self, grid)),
            options=wording.options_used(net, self.settings),
            figure=self.plot,
        )

    def to_dict(self) -> dict[str, Any]:
        """What `sable solve --json` prints: in MW, with branch rows from 1."""
        net, grid = self.net, _wording(self)
        extreme = {name: rows[0].value if rows else np.nan for name, rows in self.worst.items()}
        worst = {
            measure: [_worst_entry(self, measure, each) for each in scenarios]
            for measure, scenarios in self.worst.items()
        }
        worst["losses_mw"] = worst.pop("losses")
        return {
            "format_version": JSON_VERSION,
            "case": net.name,
            "options": option_entries(self.options),
            **wording.criteria_entries(self.criteria),
            "scenarios": self.scenarios,
            "converged": self.converged,
            "statuses": {status.name: count for status, count in self.statuses.items()},
            "fallbacks": self.fallbacks,
            "fallbacks_unknown": self.fallbacks_unknown,
            "vm_min": extreme["vm_min"],
            "vm_max": extreme["vm_max"],
            "loading_max": extreme["loading"],
            "with_violation": self.with_violation,
            "with_overload": self.with_overload,
            "load_mw": self.load.times(net.base_mva),
            "losses_mw": self.losses.times(net.base_mva),
            "with_lost_supply": self.with_lost_supply,
            "lost_load_mw": self.lost_load.times(net.base_mva),
            "curtailed_mw": self.curtailed and self.curtailed.times(net.base_mva),
            "curtailed": [row for table in _curtailment(self, grid) for row in table.records()],
            "time": self.time and self.time.to_dict(),
            "mean_iterations": self.mean_iterations,
            "seconds": self.seconds,
            "worst": worst,
            "failed": list(_unsolved(self).records()),
            "buses": _element_entry(self, grid, "vm", np.flatnonzero(self.criteria.watched)),
            "branches": _element_entry(self, grid, "loading", np.arange(net.n_branch)),
            **wording.generator_entries(grid, self.generators, self.time),
        }


def warn_of_concerns(summary: Summary, units: str, model: Model) -> None:
    """The warnings of `Solver.solve`, once for a whole study. `units` names the scenarios'."""

    def naming(status: Status) -> str:
        labels = [each.label for each in summary.failed if each.value == status]
        return wording.some_scenarios(labels[:_SHOWN], summary.statuses[status])

    if summary.failed:
        lines = [describe_failures(summary.sums.statuses, naming, _advice)]
        if not summary.diagnoses and summary.statuses.keys() - _SELF_EXPLANATORY:
            lines.append("diagnose=3 finds out why the first three failed")
        usual = np.abs(summary.net.pd).sum()
        ratio = summary.highest_failed_load / usual if usual else 0
        if ratio > _SUSPICIOUS_LOAD_RATIO:
            lines.append(f"the load is up to {ratio:.4g} times the case's; {units}")
        message = "\n  ".join(lines) + base_case_hint(model)
        warn_of_failures(message, Status.DOUBTFUL in summary.statuses)


def _advice(status: Status) -> str:
    options = {
        Status.ISLANDED: SOLVE_THE_REST,
        Status.MAX_ITERATIONS: "raise max_iter or --max-iter",
    }
    return "; ".join(filter(None, (meaning_of(status), options.get(status))))


def _run_topics(summary: Statistics) -> Topics:
    scenarios = counted(summary.scenarios, "scenario")
    topics = [("converged", f"{summary.converged:,} of {scenarios} in {summary.elapsed}")]
    failures = [f"{n:,} {status.name}" for status, n in summary.statuses.items() if status]
    if failures:
        topics.append(("failed", ", ".join(failures)))
    if summary.fallbacks:
        topics.append(("fallbacks", f"solved {counted(summary.fallbacks, 'scenario')}"))
    topics.append(("solved with", describe_options(summary.options)))
    topics += wording.criteria_topics(summary.criteria)
    return topics + (wording.period_topics(summary.time) if summary.time else [])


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
        lasting = f" ({hours(time.spells[quantity].hours_of_any)})" if time else ""
        return f"{what} in {counted(count, 'scenario')}{lasting}"

    topics = [("load", power(summary.load)), ("losses", power(summary.losses))]
    if summary.with_lost_supply:
        count = counted(summary.with_lost_supply, "scenario")
        most = grid.amount(summary.lost_load.max)
        topics.append(("lost supply", f"in {count}, up to {most} MW of load"))
    if summary.curtailed:
        topics.append(
            ("curtailed", power(summary.curtailed) if summary.curtailed.max else "nothing")
        )
    if time:
        topics.append(("energy", wording.energy(time)))
    if summary.worst["vm_min"]:
        low, high = summary.worst["vm_min"][0].value, summary.worst["vm_max"][0].value
        judged = QUANTITIES["vm"].if_unchecked
        if criteria.bounds_voltage:
            judged = how_often(summary.with_violation, "outside limits", "vm")
        topics.append(("voltage", f"{low:.4f} to {high:.4f} pu, {judged}"))
    loading = QUANTITIES["loading"].if_unchecked
    if summary.worst["loading"]:
        limit = "a limit" if criteria.has_own_loading_limits else f"{100 * criteria.loading:g} %"
        judged = how_often(summary.with_overload, f"above {limit}", "loading")
        of_rating = "" if summary.rating == "A" else f" of rating {summary.rating}"
        loading = f"up to {percent(summary.worst['loading'][0].value)}{of_rating}, {judged}"
    topics.append(("loading", loading))
    return topics + wording.generator_topics(grid, summary.generators, "scenario")


def _wording(summary: Statistics) -> GridWording:
    return GridWording(summary.net, summary.names, summary.rating, summary.settings.scales_ratings)


def _unchecked(summary: Statistics, grid: GridWording) -> Iterator[str]:
    if summary.failed:
        failed = counted(summary.scenarios - summary.converged, "scenario")
        lasting = f" ({hours(summary.time.unsolved_hours)})" if summary.time else ""
        yield (
            f"{failed}{lasting} without a solution. No figure here includes them, and they may be "
            "the worst."
        )
    yield "Outages, beyond any that the scenarios set: an N-1 study checks those."
    if summary.rating != "A":
        yield from wording.substitute_ratings(summary.net, summary.rating)
    yield from wording.unchecked_limits(
        grid, summary.criteria, summary.settings, summary.generators
    )


def _branch_tables(summary: Statistics, grid: GridWording) -> tuple[Table, Table]:
    overloads, branches = _limit_tables(summary, grid, "loading", summary.critical_branches())
    return (
        overloads._replace(note=wording.FLOW_NOTE, long_title="Overloaded branches"),
        branches._replace(
            note="The rated branches, the most critical first.", long_title="Most loaded branches"
        ),
    )


def _bus_tables(summary: Statistics, grid: GridWording) -> tuple[Table, Table]:
    critical = summary.critical_buses()
    violations, buses = _limit_tables(summary, grid, "vm", critical)
    violations = violations._replace(long_title="Buses outside their limits")
    if summary.scenarios == 1 and len(critical) <= _BUSES_LISTED_IN_FULL:
        in_case_order = np.argsort(critical)
        buses = buses._replace(in_terminal=len(critical), digest=in_case_order)
        return violations._replace(in_terminal=0), buses
    which = "nearest their limits" if summary.criteria.bounds_voltage else "with the lowest voltage"
    return violations, buses._replace(long_title=f"Buses {which}")


def _limit_tables(
    summary: Statistics, grid: GridWording, quantity: str, critical: Ints
) -> tuple[Table, Table]:
    """The elements beyond a limit, and all. The terminal shows the second if the first is empty."""
    observed, kind = summary.observed[quantity], QUANTITIES[quantity].kind
    beyond = critical[observed.chance[critical] > 0]
    if_empty = "None." if summary.converged and observed.is_checked else NOT_CHECKED

    def label(number: int) -> str | None:
        return summary.label(number) if number >= 0 else None

    def columns(rows: Ints) -> list[Column]:
        figures = _loading_columns if quantity == "loading" else _voltage_columns
        columns = grid.elements(kind, rows) + figures(summary, grid, rows)
        if summary.scenarios > 1:
            peak_in = observed.extremes.peak_in[rows]
            columns.append(Column("worst in", peak_in, room=Room.PAGE, convert=label))
            columns += wording.frequency_columns(quantity, observed, summary.time, rows)
        return columns

    title = wording.VIOLATIONS[quantity].capitalize()
    of_all = Table(
        PLURALS[kind].capitalize(),
        columns(critical),
        "The most critical first.",
        in_terminal=0 if len(beyond) else _SHOWN,
        on_page=_NEAREST_ON_PAGE,
        if_empty=if_empty,
        digest=range(min(len(critical), _SHOWN)),
    )
    return Table(title, columns(beyond), in_terminal=_SHOWN, if_empty=if_empty), of_all


def _loading_columns(summary: Statistics, grid: GridWording, rows: Ints) -> list[Column]:
    _, mean, highest = _range_columns(summary, "loading", rows)
    flow = grid.flow("highest flow", rows, summary.loading.max[rows])
    limit = wording.loading_limit_column(summary.criteria, summary.criteria.loading_limit[rows])
    if summary.scenarios == 1:
        return [flow._replace(heading="flow"), highest._replace(heading="loading"), limit]
    return [flow, highest, mean, limit]


def _voltage_columns(summary: Statistics, grid: GridWording, buses: Ints) -> list[Column]:
    lowest, mean, highest = _range_columns(summary, "vm", buses)
    limits = [
        Column("lower limit", summary.criteria.vm_min[buses], PU, text="g"),
        Column("upper limit", summary.criteria.vm_max[buses], PU, text="g"),
    ]
    if summary.scenarios == 1:
        outside = wording.yes_column("outside", summary.violation_chance[buses] > 0)
        return [lowest._replace(heading="voltage"), *limits, outside]
    return [lowest, mean._replace(room=Room.PAGE), highest, *limits]


def _range_columns(summary: Statistics, quantity: str, rows: Ints) -> list[Column]:
    (low, mean, high), words = summary.observed[quantity].range, QUANTITIES[quantity]
    return [
        Column("lowest", low[rows], words.unit, f"{words.range_key}_min"),
        Column("mean", mean[rows], words.unit, f"{words.range_key}_mean"),
        Column("highest", high[rows], words.unit, f"{words.range_key}_max"),
    ]


def _element_entry(
    summary: Statistics, grid: GridWording, quantity: str, rows: Ints
) -> dict[str, list[Any]]:
    columns = _range_columns(summary, quantity, rows)
    columns += wording.frequency_columns(quantity, summary.observed[quantity], summary.time, rows)
    return grid.entry(QUANTITIES[quantity].kind, rows, columns)


def _curtailment(summary: Statistics, grid: GridWording) -> Iterator[Table]:
    if summary.curtailed_by_gen is None:
        return
    _, mean, highest = summary.curtailed_by_gen
    rows, base_mva = largest_first(np.nan_to_num(mean)), summary.net.base_mva
    columns = [
        *grid.elements("generator", rows),
        Column("mean curtailed", mean[rows] * base_mva, MW, "mean_mw"),
        Column("most curtailed", highest[rows] * base_mva, MW, "max_mw"),
    ]
    if summary.time:
        columns.append(Column("energy", summary.time.curtailed_mwh_by_gen[rows], MWH, "mwh"))
    note = "The scheduled power that inverters held back, by their curves and limits."
    yield Table("Curtailment", columns, note, in_terminal=_SHOWN)


def _lost_supply(summary: Statistics, grid: GridWording) -> Table:
    buses = largest_first(summary.sums.cut_off)
    counts = Column("scenarios without supply", summary.sums.cut_off[buses], COUNT)
    is_checked = summary.converged and Status.ISLANDED not in summary.statuses
    if_empty = "None." if is_checked else NOT_CHECKED
    columns = [*grid.elements("bus", buses), counts]
    return Table("Lost supply", columns, in_terminal=0, if_empty=if_empty)


def _unsolved(summary: Statistics) -> Table:
    failed, note = summary.failed, ""
    if summary.scenarios - summary.converged > len(failed):
        note = "Only the first are kept. Stored results have every scenario's status."
    columns = [
        Column("", [each.number for each in failed], name="scenario"),
        Column("scenario", [each.label for each in failed], name="label"),
        Column("status", [each.value.name for each in failed], name="status"),
        Column("advice", [_advice(each.value) for each in failed]),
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


def _worst_entry(summary: Statistics, measure: str, scenario: RankedScenario) -> dict[str, Any]:
    entry = {"scenario": scenario.number, "label": scenario.label, "value": scenario.value}
    if measure == "losses":
        return entry | {"value": scenario.value * summary.net.base_mva}
    kind = "branch" if measure == "loading" else "bus"
    where = scenario.where
    number = where + 1 if kind == "branch" else int(summary.net.bus_ids[where])
    return entry | {kind: number} | summary.names.facts(kind, where, f"{kind}_")


def _shown_buses(summary: Statistics) -> Ints:
    """The most critical, but always those of the lowest and the highest voltage."""
    order = summary.critical_buses()
    extremes = [each.where for name in ("vm_min", "vm_max") for each in summary.worst[name][:1]]
    shown = list(dict.fromkeys([*extremes, *order[:_BARS]]))[:_BARS]
    return order[np.isin(order, shown)]


def _peaks(summary: Statistics, branches: Ints) -> list[CriticalBranch]:
    """A peak's scenario is known if the branch is overloaded, or if it is one of the worst."""
    ranked = {each.where: each.number for each in reversed(summary.worst["loading"])}
    peaks = []
    for row in branches.tolist():
        number = int(summary.sums.loading.peak_in[row])
        scenario = number if number >= 0 else ranked.get(row)
        title = summary.names.branch(row)
        peaks.append(CriticalBranch(row, title, summary.loading.max[row], scenario))
    return peaks


def _draw_ranges(axes: Any, summary: Statistics, quantity: str, rows: Ints) -> None:
    """A bar for each element from its lowest to its highest value, with its mean and limits."""
    observed, words = summary.observed[quantity], QUANTITIES[quantity]
    of_branches = quantity == "loading"
    axes.set_xlabel(f"{words.word} ({words.unit.symbol})")
    verdict = "no limits checked"
    if len(rows):
        low, mean, high = (words.unit.scale * values[rows] for values in observed.range)
        limits, y = words.unit.scale * np.array(observed.limits)[:, rows], -np.arange(len(rows))
        axes.hlines(y, low, high, color=BAND, linewidth=8, capstyle="butt", label="range")
        axes.plot(mean, y, ".", color=LINE, label="mean")
        if np.isfinite(limits).any():
            axes.plot(limits.ravel(), np.tile(y, 2), "|", color=LIMIT, markersize=14, label="limit")
        plots.name_bars(axes, [fitted(getattr(summary.names, words.kind)(row)) for row in rows])
        plots.note_bars(axes, [", ".join(_notes(summary, quantity, row)) for row in rows])
        if observed.is_checked:
            beyond = np.count_nonzero(observed.chance > 0)
            verdict = f"{beyond:,} {'overloaded' if of_branches else 'outside limits'}"
    elif of_branches and not observed.is_checked:
        plots.say(axes, words.if_unchecked)
    else:
        plots.say(axes, f"no {words.word}s to show")
    plots.head(axes, f"Critical {PLURALS[words.kind]}: {verdict}")


def _notes(summary: Statistics, quantity: str, row: int) -> Iterator[str]:
    """What stands beside an element's bar."""
    if quantity == "loading":
        yield percent(summary.loading.max[row])
    chance = summary.observed[quantity].chance[row]
    if chance and summary.time:
        spells = summary.time.spells[quantity]
        yield f"beyond for {hours(spells.hours[row])}, longest {hours(spells.longest[row])}"
    elif chance:
        yield f"beyond in {percent(chance)} of scenarios" if summary.scenarios > 1 else "beyond"
