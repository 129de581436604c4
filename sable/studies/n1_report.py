"""What `studies.n1` returns, and the sentences of its report."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sable.arrays import Floats, Ints
from sable.atomic import check_destination
from sable.errors import ConvergenceWarning, some_of, warn
from sable.reports import Report, Reportable
from sable.reports.csv_files import write_csv
from sable.reports.words import counted, hours, printable
from sable.solver import Solver
from sable.solving.reporting import warn_of_doubt
from sable.studies.figures import plot_n1
from sable.studies.findings import N1Findings, Scope
from sable.studies.n1_tables import N1Tables, already
from sable.studies.progress import Elapsed
from sable.studies.statistics import StudySettings
from sable.studies.summary import Summary
from sable.studies.timeline import Timeline
from sable.studies.violations import RunningFindings
from sable.studies.wording import (
    NO_LIMITS,
    NO_RATINGS,
    GridWording,
    Topics,
    energy,
    generator_topics,
    options_used,
    period_topics,
    some_scenarios,
    unchecked_limits,
)

_NAMED_SCENARIOS, _NAMED_OUTAGES = 5, 3


class N1Report(N1Findings, Reportable):
    """Tables as NumPy record arrays, per unit and with rows from 0. Print it for a report.

    `pandas.DataFrame` takes any of them. Violations are ranked worst first. Their `outage` is a
    position in `outages`, and their `base` is the value with no outage.
    """

    def __init__(
        self,
        solver: Solver,
        scope: Scope,
        total: RunningFindings,
        margins: Floats,
        labels: Mapping[int, str],
        settings: StudySettings,
        elapsed: Elapsed,
    ) -> None:
        """The clock of `total` must still be open.

        `margins` has a value for each contingency, and `labels` those of the scenarios that `total`
        mentions, if they have any.
        """
        base = Summary(total.base, settings, elapsed)
        super().__init__(solver, scope, total, base, margins, labels, elapsed)

    def __repr__(self) -> str:
        return (
            f"<N1Report {self.net.name}: {len(self.outages)} outages, {len(self.overloads)} "
            f"overloads, {len(self.voltage_violations)} voltage violations>"
        )

    def plot(self) -> Any:
        """A Matplotlib figure of the worst new violations, and of any time series."""
        title = f"{self.net.name}: the worst new violations under N-1"
        if len(self.unsolved):
            title += f"\nunsolved and not shown: {counted(len(self.unsolved), 'outage')}"
        if len(self.islanding()):
            title += f"\nsupply is lost {_lost_supply(self, GridWording(self.net, self.names))}"
        return plot_n1(self, title)

    def to_report(self) -> Report:
        tables = N1Tables(self)
        return Report(
            _title(self),
            _overview(self, tables.grid),
            tables.for_people(),
            unchecked=list(_unchecked(self, tables.grid)),
            options=options_used(self.net, self.base.settings),
            figure=self.plot,
        )

    def to_dict(self) -> dict[str, Any]:
        """What `sable n1 --json` prints: in MW, with rows from 1."""
        return {
            "format_version": 1,
            "case": self.net.name,
            "outages": len(self.outages),
            "converged": len(self.outages) - len(self.unsolved),
            "fallbacks": self.fallbacks,
            "scenarios": self.scenarios,
            "rating": self.rating,
            "seconds": self.seconds,
            **N1Tables(self).json_entries(),
            "contingencies": [self._contingency_entry(k) for k in range(len(self.outages))],
            "time": self.time and self._time_entry(self.time),
            **self.generators.to_dict(self.names, self.time),
            "base": {key: value for key, value in self.base.to_dict().items() if key != "seconds"},
        }

    def to_csv(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write every finding, as `sable n1 --out` does."""
        path, tables = Path(path).expanduser(), N1Tables(self)
        check_destination(path, overwrite)
        write_csv(path, tables.csv_columns(), tables.csv_records())

    def _contingency_entry(self, k: int) -> dict[str, Any]:
        """What it takes out, and its extremes."""
        each, record, ids = self.contingencies[k], self.outages[k], self.net.bus_ids
        return {
            "outage": self.name(k),
            "branches": [row + 1 for row in each.branches],
            "generators": [row + 1 for row in each.generators],
            "load_buses": [int(ids[bus]) for bus, *_ in each.loads],
            "shunt_buses": [int(ids[bus]) for bus, *_ in each.shunts],
            **{name: float(record[name]) for name in ("vm_min", "vm_max", "loading_max")},
        }

    def _time_entry(self, time: Timeline) -> dict[str, Any]:
        watched = self.criteria.watched
        branches = {"branch": list(range(1, self.net.n_branch + 1))}
        buses = {"bus": self.net.bus_ids[watched].tolist()}
        return time.to_dict() | {
            "branches": branches | time.overloads.columns("overload"),
            "buses": buses | time.violations.columns("violation", watched),
        }


def warn_of_outages(report: N1Findings) -> None:
    """The warnings of `Solver.solve`, once for a whole study."""

    def naming(outages: Ints) -> str:
        return some_of([printable(report.title(k)) for k in outages.tolist()], _NAMED_OUTAGES)

    failed = report.unsolved_scenarios["scenario"]
    if len(failed):
        which = some_scenarios([report.label(k) for k in failed[:_NAMED_SCENARIOS]], len(failed))
        warn(
            f"{len(failed):,} of {counted(report.scenarios, 'scenario')} did not converge even "
            f"with no outage, so no contingency is checked in {which}",
            ConvergenceWarning,
        )
    if len(report.unsolved):
        count = f"{len(report.unsolved):,} of {counted(len(report.outages), 'outage')}"
        which = naming(report.unsolved)
        warn(
            f"{count} did not converge, so their limits are unchecked: {which}", ConvergenceWarning
        )
    if len(report.doubtful):
        lowest = report.outages["vm_min"][report.doubtful].min()
        warn_of_doubt(f"the outage of {naming(report.doubtful)}", lowest, "")


def _title(report: N1Findings) -> str:
    branches = int((report.outages["branch"] >= 0).sum())
    generators = int((report.outages["generator"] >= 0).sum())
    what = f"{counted(branches, 'branch', 'branches')} and {counted(generators, 'generator')}"
    if branches + generators < len(report.outages) or report.contingencies[-1].name:
        what = counted(len(report.outages), "contingency", "contingencies")
    when = f" in {counted(report.scenarios, 'scenario')}" if report.has_scenarios else ""
    against = "" if report.rating == "A" else f", against rating {report.rating}"
    return f"{report.net.name}: N-1 of {what}{when}{against}"


def _overview(report: N1Findings, grid: GridWording) -> Topics:
    noun = "power flow" if report.has_scenarios else "outage"
    topics = _run_topics(report)
    if report.fallbacks:
        topics.append(("fallbacks", f"solved {counted(report.fallbacks, noun)}"))
    topics += [
        ("overloads", _violations(report, "loading", NO_RATINGS)),
        ("voltage violations", _violations(report, "vm", NO_LIMITS)),
        ("lost supply", _lost_supply(report, grid)),
    ]
    if report.time:
        topics += _time_topics(report, report.time)
    for topic, text in generator_topics(grid, report.base.generators, "scenario"):
        topics.append((f"{topic}, no outage", text))
    topics += generator_topics(grid, report.generators, noun)
    for outage, column in report.new_slacks:
        bus, cause = report.names.bus(column), report.title(outage)
        topics.append(("new slack", f"{bus}, whatever its limits, without {cause}"))
    return topics


def _run_topics(report: N1Findings) -> Topics:
    count, failed, cut = len(report.outages), report.unsolved_scenarios, report.cut_off_scenarios
    solved = f"{count - len(report.unsolved):,} of {counted(count, 'outage')}"
    if report.has_scenarios:
        solved += f", each in {counted(report.scenarios - len(failed), 'scenario')},"
    topics = [("converged", f"{solved} in {report.elapsed}")]
    if len(failed):
        text = f"{counted(len(failed), 'scenario')} with no solution even with no outage"
        topics.append(("not checked", text))
    if len(cut):
        first = report.label(cut["scenario"][0])
        text = f"buses in {counted(len(cut), 'scenario')}, first in {first}"
        topics.append(("already cut off", text))
    return topics


def _violations(report: N1Findings, quantity: str, if_unchecked: str) -> str:
    new, existing, is_checked = report.violations[quantity]
    if not is_checked:
        return if_unchecked
    causes = counted(len(np.unique(new["outage"])), "outage")
    text = f"{len(new):,} new, from {causes}" if len(new) else "none new"
    return f"{text}; {len(existing):,} {already(report)}" if len(existing) else text


def _lost_supply(report: N1Findings, grid: GridWording) -> str:
    cut = report.islanding()
    if not len(cut):
        return "none"
    most = grid.amount(report.outages["lost_load"][cut[0]], 2)
    return f"in {counted(len(cut), 'outage')}, up to {most} MW of load"


def _time_topics(report: N1Findings, time: Timeline) -> Topics:
    topics = [*period_topics(time), ("energy", f"with no outage, {energy(time)}")]
    parts = [
        f"{what} in {hours(time.spells(quantity).hours_of_any)}"
        for quantity, what in (("loading", "an overload"), ("vm", "a voltage violation"))
        if report.violations[quantity].is_checked
    ]
    if parts:
        topics.append(("under some outage", ", ".join(parts)))
    return topics


def _unchecked(report: N1Findings, grid: GridWording) -> Iterator[str]:
    net = report.net
    if len(report.unsolved):
        count = counted(len(report.unsolved), "outage")
        where = " in some scenario" if report.has_scenarios else ""
        yield f"{count} without a solution{where}. They may be the worst."
    if len(report.unsolved_scenarios):
        count = counted(len(report.unsolved_scenarios), "scenario")
        yield f"{count} without a solution even with no outage."
    if len(report.doubtful):
        count = counted(len(report.doubtful), "outage")
        yield f"{count} whose solution is probably not the operating point."
    for one, several, on in (
        ("branch", "branches", net.branches.on),
        ("generator", "generators", net.gens.on),
    ):
        taken = {row for each in report.contingencies for row in getattr(each, several)}
        left = int(on.sum() - on[list(taken)].sum())
        if left:
            yield f"The outage of {left:,} of {counted(int(on.sum()), one, several)} in service."
    yield "Outages of several elements at once, beyond those listed, and any corrective action."
    ratings = net.branches.ratings
    unrated = (ratings[:, "ABC".index(report.rating)] == 0) & (ratings[:, 0] > 0)
    if unrated.any():
        lacking = counted(int(unrated.sum()), "branch", "branches")
        yield f"Rating {report.rating} of {lacking} without one. Rating A was used instead."
    yield from unchecked_limits(grid, report.criteria, report.base.settings)
