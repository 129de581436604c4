"""What `studies.n1` returns, and the sentences and the figure of its report."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sable.arrays import Ints
from sable.errors import CaseWarning, ConvergenceWarning, some_of, warn
from sable.reports import Report, Reportable, plots
from sable.reports.csv_files import write_csv
from sable.reports.json_text import JSON_VERSION
from sable.reports.plots import NAMED, fitted
from sable.reports.words import counted, hours, percent, printable
from sable.solving.model import Model
from sable.solving.options import Options
from sable.solving.reporting import (
    base_case_hint,
    describe_options,
    option_entries,
    warn_of_failures,
)
from sable.store.parts import Records
from sable.studies.contingency.findings import N1Findings, first_of_each
from sable.studies.contingency.impact_report import Impact
from sable.studies.contingency.impact_tables import CSV_COLUMNS, ImpactTables
from sable.studies.contingency.remedies.wording import RemedyTables, WithRemedies
from sable.studies.contingency.tables import N1Tables, already
from sable.studies.contingency.verdict import findings, verdict
from sable.studies.shared import wording
from sable.studies.shared.time_plots import SERIES_ROWS, CriticalBranch, draw_series
from sable.studies.shared.timeline import Timeline
from sable.studies.shared.wording import PLURALS, QUANTITIES, VIOLATIONS, GridWording, Topics

_NAMED_SCENARIOS, _NAMED_OUTAGES = 5, 3
_BARS = 10
_CSV_VERSION = 2


class N1Report(WithRemedies, Reportable):
    """Tables as NumPy record arrays, per unit and with rows from 0. Print it for a report.

    `pandas.DataFrame` takes any of them. Violations are ranked worst first. Their `outage` is a
    position in `outages`, and their `base` is the value with no outage.
    """

    comparison: Impact | None = None
    """That with the grid of `against`, if one was given."""

    def __repr__(self) -> str:
        return (
            f"<N1Report {self.net.name}: {len(self.outages)} outages, {len(self.overloads)} "
            f"overloads, {len(self.voltage_violations)} voltage violations>"
        )

    @property
    def options(self) -> Options:
        """Those of the solver, with "auto" resolved."""
        return self.base.options

    @property
    def impact(self) -> Records | None:
        """What the change causes, worsens and relieves; None unless `against` was given.

        Its columns are outage, branch, bus, before, after, limit, effect, quantity and
        branch_before, and with scenarios also scenario and scenarios.
        """
        return self.comparison.records if self.comparison else None

    def _called(self, outage: int, titled: bool) -> str:
        if self.comparison and outage >= len(self.outages):
            return self.comparison.outage_before(outage, titled)
        return super()._called(outage, titled)

    def plot(self) -> Any:
        """A Matplotlib figure of the worst new violations, and of any time series.

        For a change that overloads a branch or harms a voltage, it shows that instead.
        """
        if self.comparison and self.comparison.has_bars():
            return self.comparison.plot()
        title = f"{self.net.name}: the worst new violations under N-1"
        if len(self.unsolved):
            title += f"\nunsolved and not shown: {counted(len(self.unsolved), 'outage')}"
        if len(self.islanding()):
            title += f"\nsupply is lost {_lost_supply(self, GridWording(self.net, self.names))}"

        worst = {}
        for quantity, (new, _, _) in self.violations.items():
            worst[quantity] = new[first_of_each(new)[:_BARS]]
        bars = [1.3 * len(found) for found in worst.values()]  # A label may take two lines.
        figure, panels, series = plots.canvas(title, bars, SERIES_ROWS if self.time else 0)
        for axes, (quantity, found) in zip(panels, worst.items(), strict=True):
            _draw_new_violations(axes, self, quantity, found)
        if self.time:
            critical = self.violations["loading"].critical()[: len(NAMED)]
            branches = [
                CriticalBranch(row, self.names.branch(row), loading, scenario)
                for row, loading, scenario in critical[["element", "value", "scenario"]].tolist()
            ]
            draw_series(series, self.time, self.criteria, branches, " under the worst outage")
        return figure

    def to_report(self) -> Report:
        tables, base = N1Tables(self), self.base
        has_news = any(len(each.new) for each in self.violations.values())
        report = Report(
            _title(self),
            _overview(self, tables.grid),
            tables.for_people(),
            notes=wording.slack_notes(base.settings, base.generators, bool(base.failed)),
            verdict=list(verdict(self, tables.grid)),
            findings=list(findings(self, tables.grid)),
            unchecked=list(_unchecked(self, tables.grid)),
            options=wording.options_used(self.net, base.settings),
            figure=self.plot if self.time or has_news else None,
        )
        if self.comparison:
            report = _with_impact(report, self, self.comparison, tables)
        return RemedyTables(self, tables).added_to(report)

    def to_dict(self) -> dict[str, Any]:
        """What `sable n1 --json` prints: in MW, with rows from 1."""
        tables = N1Tables(self)
        impact = self.comparison and ImpactTables(self, self.comparison, tables)
        return {
            "format_version": JSON_VERSION,
            "case": self.net.name,
            "options": option_entries(self.options),
            **wording.criteria_entries(self.criteria),
            **({} if self.vm_change is None else {"vm_change": self.vm_change}),
            "outages": len(self.outages),
            "converged": len(self.outages) - len(self.unsolved),
            "fallbacks": self.fallbacks,
            "scenarios": self.scenarios,
            "rating": self.rating,
            "seconds": self.seconds,
            **(impact.json_entries() if impact else {}),
            **tables.json_entries(),
            **RemedyTables(self, tables).json_entries(),
            **wording.generator_entries(tables.grid, self.generators, self.time),
            "base": {key: value for key, value in self.base.to_dict().items() if key != "seconds"},
        }

    def to_csv(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write every finding, as `sable n1 --out` does."""
        tables = N1Tables(self)
        columns, records = tables.csv_columns(), tables.csv_records()
        if self.comparison:
            impact = ImpactTables(self, self.comparison, tables).csv_records()
            columns, records = [*columns, *CSV_COLUMNS], itertools.chain(impact, records)
        columns, records = RemedyTables(self, tables).added_to_csv(columns, records)
        write_csv(Path(path).expanduser(), columns, records, overwrite, _CSV_VERSION)


def _with_impact(plain: Report, report: N1Report, impact: Impact, tables: N1Tables) -> Report:
    """The change comes first, and then the security of the grid that has it."""
    other, (answer, *rest) = impact.before.name, plain.verdict or ["its limits are not judged."]
    against = "before and after a change" if other == report.net.name else f"compared with {other}"
    security = f"With the change, {answer[0].lower()}{answer[1:]}"
    return plain._replace(
        title=f"{plain.title}, {against}",
        verdict=[*impact.verdict(), " ".join([security, *rest])],
        findings=list(impact.findings()) or plain.findings,
        overview=[*impact.topics(), *plain.overview],
        tables=[*ImpactTables(report, impact, tables).for_people(), *plain.tables],
        notes=[*impact.notes(), *plain.notes],
        unchecked=[*impact.unchecked(), *plain.unchecked],
        figure=report.plot if impact.has_bars() else None,
    )


def warn_of_outages(report: N1Findings, model: Model) -> None:
    """The warnings of `Solver.solve`, once for a whole study."""

    def naming(outages: Ints) -> str:
        return some_of([printable(report.title(k)) for k in outages.tolist()], _NAMED_OUTAGES)

    failed = report.unsolved_scenarios["scenario"]
    if len(failed):
        labels = [report.label(k) for k in failed[:_NAMED_SCENARIOS]]
        which = wording.some_scenarios(labels, len(failed))
        warn(
            f"{len(failed):,} of {counted(report.scenarios, 'scenario')} did not converge even "
            f"with no outage, so no contingency is checked in {which}{base_case_hint(model)}",
            ConvergenceWarning,
        )
    lines, total = [], counted(len(report.outages), "outage")
    if len(failures := report.failures()):
        count = f"{len(failures):,} of {total}"
        lines.append(f"{count} did not converge, so their limits are unchecked: {naming(failures)}")
    if len(report.blackouts):
        count = f"{len(report.blackouts):,} of {total}"
        lines.append(f"the whole grid loses its supply after {count}: {naming(report.blackouts)}")
    if lines:
        warn_of_failures("\n  ".join(lines), len(report.doubtful) > 0)
    if len(report.locked):
        which = naming(np.unique(report.locked["outage"]))
        warn(
            f"a plant kept switching, and is locked at its reactive limit, in outage {which}",
            CaseWarning,
        )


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
    topics.append(("solved with", describe_options(report.base.options)))
    topics += wording.criteria_topics(report.criteria)
    topics += [(what, _violations(report, each)) for each, what in VIOLATIONS.items()]
    if report.changes.is_checked:
        count = f"{len(report.changes.new):,}" if len(report.changes.new) else "none"
        topics.append(("voltage changes", f"{count} beyond {report.vm_change:g} pu"))
    topics.append(("lost supply", _lost_supply(report, grid)))
    if report.time:
        topics += _time_topics(report, report.time)
    for topic, text in wording.generator_topics(grid, report.base.generators, "scenario"):
        topics.append((f"{topic}, no outage", text))
    topics += wording.generator_topics(grid, report.generators, noun)
    for outage, column in report.new_slacks:
        bus, cause = report.names.bus(column), report.title(outage)
        topics.append(("new slack", f"{bus}, without {cause}"))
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


def _violations(report: N1Findings, quantity: str) -> str:
    new, existing, is_checked = report.violations[quantity]
    if not is_checked:
        return QUANTITIES[quantity].if_unchecked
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
    topics = [*wording.period_topics(time), ("energy", f"with no outage, {wording.energy(time)}")]
    parts = [
        f"{what} in {hours(time.spells[quantity].hours_of_any)}"
        for quantity, what in (("loading", "an overload"), ("vm", "a voltage violation"))
        if report.violations[quantity].is_checked
    ]
    if parts:
        topics.append(("under some outage", ", ".join(parts)))
    return topics


def _unchecked(report: N1Report, grid: GridWording) -> Iterator[str]:
    net = report.net
    if len(report.failures()):
        count = counted(len(report.failures()), "outage")
        where = " in some scenario" if report.has_scenarios else ""
        yield f"{count} without a solution{where}. They may be the worst."
    if len(report.unsolved_scenarios):
        count = counted(len(report.unsolved_scenarios), "scenario")
        yield f"{count} without a solution even with no outage."
    branches = {row for each in report.contingencies for row in each.branches}
    generators = {row for each in report.contingencies for row in each.generators}
    for kind, on, taken in (
        ("branch", net.branches.on, branches),
        ("generator", net.gens.on, generators),
    ):
        left = int(on.sum() - on[list(taken)].sum())
        if left:
            in_service = counted(int(on.sum()), kind, PLURALS[kind])
            yield f"The outage of {left:,} of {in_service} in service."
    action = "" if report.sought else ", and any corrective action"
    yield f"Outages of several elements at once, beyond those listed{action}."
    if report.rating != "A":
        yield from wording.substitute_ratings(net, report.rating)
    base = report.base
    yield from wording.unchecked_limits(grid, report.criteria, base.settings, base.generators)


def _draw_new_violations(axes: Any, report: N1Findings, quantity: str, worst: Records) -> None:
    """Each from its value with no outage to that under its worst outage."""
    words, (_, existing, is_checked) = QUANTITIES[quantity], report.violations[quantity]
    axes.set_xlabel(f"{words.word} ({words.unit.symbol})")
    if not is_checked:
        plots.say(axes, words.if_unchecked)
        return
    if not len(worst):
        plots.say(axes, f"none new; {len(existing):,} with no outage" if len(existing) else "none")
        return
    base, value, limit = (words.unit.scale * worst[name] for name in ("base", "value", "limit"))
    plots.shifts(axes, base, value, limit, ("base case", "after the outage"))
    name = getattr(report.names, words.kind)
    labels, notes = [], []
    for found in worst:
        cause = f"without {fitted(report.title(found['outage']))}"
        labels.append(plots.joined([fitted(name(found["element"])), cause]))
        note = percent(found["value"]) if quantity == "loading" else f"{found['value']:.4f}"
        if report.has_scenarios:
            note += f", {fitted(report.label(found['scenario']), 28)}"
        notes.append(note)
    plots.name_bars(axes, labels)
    plots.note_bars(axes, notes)
    plots.head(axes, f"New {VIOLATIONS[quantity]}")
