"""An N-1 study as a report for people."""

from functools import partial
from typing import Any

import numpy as np

from sable.arrays import Ints
from sable.grid.tables import BusKind
from sable.status import Status
from sable.studies.reports.data.findings import (
    MOST_MARGINS,
    Findings,
    islanding,
    ranked_unsolved,
    worst_of_each,
)
from sable.studies.reports.data.peaks import Peak
from sable.studies.reports.text.outputs import outputs_overview, outputs_sections
from sable.studies.reports.text.tables import amount, counted, percent, printable, section, table
from sable.studies.reports.text.times import energy, hours, spell_cells, spell_header, time_overview

TOP = 10


def describe(report: Findings, top: int = TOP) -> str:
    """`top` is the most rows in any table."""
    outages = report.outages
    lines = [printable(heading(report)), *table(overview(report), "<<")]
    lines += _overloads(report, "New overloads", report.overloads, top, new=True)
    lines += _slack_note(report, report.overloads["outage"], "overload") if top else []
    lines += _voltages(report, "New voltage violations", report.voltage_violations, top, new=True)

    cut = islanding(report)
    rows = [
        [
            report._title(k),
            outages["lost_buses"][k],
            *(amount(report.net, outages[name][k], 2) for name in ("lost_load", "lost_generation")),
        ]
        for k in cut[:top]
    ]
    header = ["outage", "buses", "load MW", "generation MW"]
    lines += section("Lost supply", header, rows, "<>>>", len(cut))
    lines += [
        f"  note: {printable(report._title(k))} parts the slack from most of the grid, "
        "which counts as lost"
        for k in cut[:top]
        if report.contingencies[k].branches
        and 2 * outages["lost_buses"][k] > report._criteria.watched.sum()
    ]
    lines += _unsolved(report, top)
    lines += _hours(report, top)
    lines += outputs_sections(
        report.net, report.generators, report._names, report.time, top, partial(_cause, report)
    )

    title = _already(report)
    lines += _overloads(report, f"Overloads {title}", report.base_overloads, top, new=False)
    lines += _voltages(
        report, f"Voltage violations {title}", report.base_voltage_violations, top, new=False
    )
    return "\n".join(lines)


def heading(report: Findings) -> str:
    rows = report.outages["branch"], report.outages["generator"]
    branches, generators = (int((each >= 0).sum()) for each in rows)
    what = f"{counted(branches, 'branch', 'branches')} and {counted(generators, 'generator')}"
    if branches + generators < len(report.outages) or report.contingencies[-1].name:
        what = counted(len(report.outages), "contingency", "contingencies")
    when = f" in {counted(report.scenarios, 'scenario')}" if report._has_scenarios else ""
    against = "" if report.rating == "A" else f", against rating {report.rating}"
    return f"{report.net.name}: N-1 of {what}{when}{against}"


def _cause(report: Findings, peak: Peak) -> str:
    outage, scenario = divmod(peak.number, report.scenarios)
    return report._title(outage) + f", {report.label(scenario)}" * report._has_scenarios


def _hours(report: Findings, top: int) -> list[str]:
    lines: list[str] = []
    if not (report.time and report.base.time):
        return lines
    for quantity, name, word, kind in (
        ("loading", report._names.branch, "overloaded", "Branches"),
        ("vm", report._names.bus, "outside", "Buses"),
    ):
        spells, own = (each._spells_of(quantity) for each in (report.time, report.base.time))
        order = np.argsort(-spells.hours, kind="stable")[: np.count_nonzero(spells.hours)].tolist()
        rows = [[name(k), *spell_cells(spells, k), hours(own.hours[k])] for k in order[:top]]
        header = ["", *spell_header(word), "with no outage"]
        lines += section(
            f"{kind} beyond a limit under some outage", header, rows, "<>>>>", len(order)
        )
    return lines


def _of_time(report: Findings) -> list[tuple[str, str]]:
    if not (time := report.time):
        return []
    overloaded, outside = hours(time.overloads.hours_of_any), hours(time.violations.hours_of_any)
    no_ratings, no_limits = unchecked(report)
    parts = (
        (f"an overload in {overloaded}", no_ratings),
        (f"a voltage violation in {outside}", no_limits),
    )
    beyond = ", ".join(text for text, excuse in parts if not excuse)
    rows = [("energy", f"with no outage, {energy(time)}"), ("under some outage", beyond)]
    return time_overview(time) + [row for row in rows if row[1]]


def _of_generators(report: Findings) -> list[tuple[str, str]]:
    net, names = report.net, report._names
    noun = "power flow" if report._has_scenarios else "outage"
    own = outputs_overview(net, report.base.generators, names, "scenario")
    return [
        *((f"{title}, no outage", text) for title, text in own),
        *outputs_overview(net, report.generators, names, noun),
    ]


def _already(report: Findings) -> str:
    return "already with no outage" if report._has_scenarios else "already in the base case"


def _unsolved(report: Findings, top: int) -> list[str]:
    header, rows = ["outage", "status", "margin"], []
    for k, margin in ranked_unsolved(report)[:top]:
        record = report.outages[k]
        rows.append(
            [
                report._title(k),
                Status(record["status"]).name,
                "none" if np.isnan(margin) else f"{100 * margin:+.1f} %",
            ]
        )
        if report._has_scenarios:
            rows[-1] += [
                report.label(record["first_unsolved"]),
                f"{record['unsolved_scenarios']:,}",
            ]
    header += ["first in", "scenarios"] if report._has_scenarios else []
    failed = report.unsolved_scenarios
    own = [[report.label(number), Status(status).name] for number, status in failed[:top].tolist()]
    return [
        *section("Unsolved outages", header, rows, "<<><>", len(report.unsolved)),
        *(
            [f"  note: only the first {MOST_MARGINS:,} have a margin"]
            * (len(report.unsolved) > MOST_MARGINS)
        ),
        *(_slack_note(report, report.unsolved, "failure") if top else []),
        *section("Unsolved with no outage", ["scenario", "status"], own, "<<", len(failed)),
    ]


def _of_scenarios(report: Findings) -> list[tuple[str, str]]:
    rows = []
    if count := len(report.unsolved_scenarios):
        text = f"{counted(count, 'scenario')} with no solution even with no outage"
        rows.append(("not checked", text))
    if count := len(short := report._short_of_supply):
        first = report.label(short["scenario"][0])
        rows.append(("already cut off", f"buses in {counted(count, 'scenario')}, first in {first}"))
    return rows


def overview(report: Findings) -> list[tuple[str, str]]:
    def found(new: Any, already: Any) -> str:
        causes = counted(len(np.unique(new["outage"])), "outage")
        text = f"{len(new):,} new, from {causes}" if len(new) else "none new"
        return f"{text}; {len(already):,} {_already(report)}" if len(already) else text

    count, (no_ratings, no_limits) = len(report.outages), unchecked(report)
    by_fallback, bus = report.fallbacks, report._names.bus
    solved = f"{count - len(report.unsolved):,} of {counted(count, 'outage')}"
    if report._has_scenarios:
        solved += (
            f", each in {counted(report.scenarios - len(report.unsolved_scenarios), 'scenario')},"
        )
    unit = "power flow" if report._has_scenarios else "outage"
    voltages = found(report.voltage_violations, report.base_voltage_violations)
    return [
        ("converged", f"{solved} in {report._elapsed}"),
        *_of_scenarios(report),
        *([("fallbacks", f"solved {counted(by_fallback, unit)}")] if by_fallback else []),
        ("overloads", no_ratings or found(report.overloads, report.base_overloads)),
        ("voltage violations", no_limits or voltages),
        ("lost supply", lost_supply(report)),
        *_of_time(report),
        *_of_generators(report),
        *(
            ("new slack", f"{bus(column)}, whatever its limits, without {report._title(outage)}")
            for outage, column in report._new_slacks
        ),
    ]


def unchecked(report: Findings) -> tuple[str, str]:
    """Why loadings and voltages were not checked; empty where they were."""
    return (
        ""
        if report.rating != "A" or report.net.branches.rating.any()
        else "the case has no ratings",
        "" if report._criteria.bounds_voltage else "the case has no limits",
    )


def lost_supply(report: Findings) -> str:
    if not len(cut := islanding(report)):
        return "none"
    most = amount(report.net, report.outages["lost_load"][cut[0]], 2)
    return f"in {counted(len(cut), 'outage')}, up to {most} MW of load"


def _slack_note(report: Findings, causes: Ints, finding: str) -> list[str]:
    """One slack that makes up a whole power station strains the grid as no real response would."""
    trips = np.array([bool(each.generators) for each in report.contingencies])
    count = np.count_nonzero((trips | (report.outages["lost_generation"] > 0))[causes])
    if not count or report._shares_slack or not (report.net.buses.kind == BusKind.PV).any():
        return []
    return [
        f"  note: in {count:,} of {counted(len(causes), finding)} the slack alone makes up lost "
        "generation; --distributed-slack shares it"
    ]


def _overloads(report: Findings, title: str, found: Any, top: int, new: bool) -> list[str]:
    worst, counts = worst_of_each(found)
    rows = [
        [report._names.branch(branch), percent(loading), percent(base), report._title(outage)]
        for outage, branch, loading, base, *_ in worst[:top].tolist()
    ]
    header = ["", "loading", "base"]
    if report._criteria.has_own_loading_limits:
        header.append("limit")
        for row, limit in zip(rows, worst["limit"], strict=False):
            row.insert(-1, percent(limit))
    return _violations(report, title, header, rows, worst, counts, new)


def _voltages(report: Findings, title: str, found: Any, top: int, new: bool) -> list[str]:
    worst, counts = worst_of_each(found)
    names = report._names
    rows = [
        [
            names.bus_in_area(names.column_of[bus]),
            *(f"{vm:.4f}", f"{base:.4f}", f"{limit:g}", report._title(outage)),
        ]
        for outage, bus, vm, base, limit, *_ in worst[:top].tolist()
    ]
    return _violations(report, title, ["", "vm pu", "base", "limit"], rows, worst, counts, new)


def _violations(
    report: Findings,
    title: str,
    header: list[str],
    rows: list[list[str]],
    worst: Any,
    counts: Ints,
    new: bool,
) -> list[str]:
    """A row for each element, so that one weak branch cannot crowd the others out."""
    align, header = "<".ljust(len(header), ">") + "<", [*header, "worst outage"]
    if report._has_scenarios:
        align, header = f"{align}<>", [*header, "worst scenario", "scenarios"]
        for row, record in zip(rows, worst, strict=False):
            row += [report.label(record["scenario"]), f"{record['scenarios']:,}"]
    if new:
        align, header = f"{align}>", [*header, "outages"]
        rows = [[*row, f"{count:,}"] for row, count in zip(rows, counts, strict=False)]
    return section(title, header, rows, align, len(counts))
