"""The document of `studies.n1`. It has a table for each kind of finding, with all its columns."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from sable.status import Status
from sable.studies.reports.data.findings import Findings, critical
from sable.studies.reports.data.peaks import Peak
from sable.studies.reports.data.records import findings_by_kind
from sable.studies.reports.documents.elements import (
    FLOW_NOTE,
    Elements,
    generator_tables,
    spell_columns,
)
from sable.studies.reports.documents.model import Detail, Document, Row, Table
from sable.studies.reports.documents.scope import options_used, unchecked_limits
from sable.studies.reports.plots.n1 import plot_n1
from sable.studies.reports.text.n1 import heading, overview, unchecked
from sable.studies.reports.text.tables import counted

_TITLES = {
    "overloads": "New overloads",
    "voltage_violations": "New voltage violations",
    "base_overloads": "Base overloads",
    "base_voltage_violations": "Base voltage violations",
    "unsolved": "Unsolved outages",
}
_BASE_NOTE = "Beyond the limit with no outage. The outage is the one that makes it worst."
_NOTES = {
    "overloads": FLOW_NOTE,
    **dict.fromkeys(("base_overloads", "base_voltage_violations"), _BASE_NOTE),
    "unsolved": "With a margin of -0.1, load and generation must fall by 10 % for a solution.",
}
_HEADINGS = {
    "lost_load_mw": "lost load (MW)",
    "lost_generation_mw": "lost generation (MW)",
    "scenario": Detail("scenario number"),
    "label": "scenario",
}
_OF_SCENARIOS = ("unsolved_scenarios", "base_lost_supply")
_PAIRS_ON_PAGE = 50


def n1_document(report: Findings) -> Document:
    base = report.base
    elements = Elements(report.net, report._names, base.net.branches.rating)
    no_ratings, no_limits = unchecked(report)
    titles = {report.name(k): report._title(k) for k in range(len(report.outages))}

    def if_empty(kind: str) -> str:
        if (no_ratings and "overloads" in kind) or (no_limits and "voltage" in kind):
            return "Not checked."
        is_partial = len(report.unsolved) or len(report.unsolved_scenarios)
        return "None in what was solved." if is_partial and "unsolved" not in kind else "None."

    def cause(peak: Peak) -> Row:
        outage, scenario = divmod(peak.number, report.scenarios)
        when = {"scenario": report.label(scenario)} if report._has_scenarios else {}
        return {"worst outage": report._title(outage), **when}

    tables = [
        Table(title, rows, len(rows), "Each once, at its worst.", if_empty=if_empty(kind))
        for title, kind, rows in (
            ("Critical branches", "overloads", list(_critical(report, elements, "loading"))),
            ("Critical buses", "voltage", list(_critical(report, elements, "vm"))),
        )
    ]
    counts = {kind: sum(1 for _ in found) for kind, found in findings_by_kind(report).items()}
    for kind, entries in findings_by_kind(report).items():
        if kind in _OF_SCENARIOS and not report._has_scenarios:
            continue
        title = _TITLES.get(kind, kind.replace("_", " ").capitalize())
        note = _NOTES.get(kind, "")
        rows = map(partial(_row, report, elements, titles), entries)
        tables.append(Table(title, rows, counts[kind], note, _PAIRS_ON_PAGE, if_empty(kind)))
    tables += generator_tables(elements, report.generators, report.time, cause, base.generators)
    tables.append(Table("Contingencies", _contingencies(report), len(report.outages), on_page=0))
    return Document(
        heading(report),
        overview(report),
        list(_unchecked(report)),
        tables,
        options_used(report.net, base._settings),
        partial(plot_n1, report),
    )


def _row(
    report: Findings, elements: Elements, titles: dict[str, str], entry: dict[str, Any]
) -> Row:
    row = {}
    if "loading" in entry or "vm_pu" in entry:
        quantity = "loading" if "loading" in entry else "vm"
        values = (
            entry[key] for key in ("vm_pu" if quantity == "vm" else quantity, "base", "limit")
        )
        element = entry["bus"] if quantity == "vm" else entry["branch"] - 1
        row = _violation(report, elements, quantity, element, *values)
        shown = ("branch", "bus", "loading", "vm_pu", "base", "limit")
        entry = {
            k: v
            for k, v in entry.items()
            if k not in shown and not k.startswith(("branch_", "bus_"))
        }
    row["outage"] = titles.get(entry["outage"], entry["outage"])
    # Every row has every key, as the names of an outage of one kind say nothing of the other.
    for kind in ("branch", "generator"):
        for key in (kind, *(f"{kind}_{name}" for name in report._names.columns[kind])):
            row[Detail(f"outage {key.replace('_', ' ')}")] = entry.get(f"outage_{key}")
    others = {key: value for key, value in entry.items() if not key.startswith("outage")}
    return row | {_HEADINGS.get(key, key.replace("_", " ")): v for key, v in others.items()}


def _violation(
    report: Findings, elements: Elements, quantity: str, element: int, *values: float
) -> Row:
    """`element` is a branch's row or a bus's id, and `values` the worst, base and limit."""
    if quantity == "vm":
        headings = "voltage (pu)", "no outage (pu)", "limit (pu)"
        return elements.bus(report._names.column_of[element]) | dict(
            zip(headings, values, strict=True)
        )
    headings = "loading (%)", "no outage (%)", "limit (%)"
    flow = {"flow (MVA)": elements.flow(element, values[0])}
    return (
        elements.branch(element) | flow | dict(zip(headings, 100 * np.array(values), strict=True))
    )


def _critical(report: Findings, elements: Elements, quantity: str) -> Iterator[Row]:
    for outage, element, value, base, limit, *when in critical(report, quantity).tolist():
        row = _violation(report, elements, quantity, element, value, base, limit)
        row["worst outage"] = report._title(outage)
        row |= {"scenario": report.label(when[0])} if when else {}
        if report.time and report.base.time:
            place = report._names.column_of[element] if quantity == "vm" else element
            row |= spell_columns(report.time._spells_of(quantity), place)
            row[Detail("beyond with no outage (h)")] = report.base.time._spells_of(quantity).hours[
                place
            ]
        yield row


def _contingencies(report: Findings) -> Iterator[Row]:
    names = report._names
    for k, (each, record) in enumerate(zip(report.contingencies, report.outages, strict=True)):
        members = (
            *map(names.branch, each.branches),
            *map(names.generator, each.generators),
            *(f"load at {names.bus(bus)}" for bus, *_ in each.loads),
            *(f"shunt at {names.bus(bus)}" for bus, *_ in each.shunts),
        )
        yield {
            "outage": report._title(k),
            "takes out": "; ".join(members),
            "status": Status(record["status"]).name,
            "highest loading (%)": 100 * record["loading_max"],
            "lowest voltage (pu)": record["vm_min"],
            "highest voltage (pu)": record["vm_max"],
        }


def _unchecked(report: Findings) -> Iterator[str]:
    net, base = report.net, report.base
    if count := len(report.unsolved):
        where = " in some scenario" * report._has_scenarios
        yield f"{counted(count, 'outage')} without a solution{where}. They may be the worst."
    if count := len(report.unsolved_scenarios):
        yield f"{counted(count, 'scenario')} without a solution even with no outage."
    if count := len(report.doubtful):
        yield f"{counted(count, 'outage')} whose solution is probably not the operating point."
    for field, table, one in (
        ("branches", net.branches, "branch"),
        ("generators", net.gens, "generator"),
    ):
        taken = [row for each in report.contingencies for row in getattr(each, field)]
        if left := int(table.on.sum() - table.on[list(set(taken))].sum()):
            in_service = counted(int(table.on.sum()), one, field)
            yield f"The outage of {left:,} of {in_service} in service."
    yield "Outages of several elements at once, beyond those listed, and any corrective action."
    if report.rating != "A":
        ratings = net.branches.ratings
        unrated = (ratings[:, "ABC".index(report.rating)] == 0) & (ratings[:, 0] > 0)
        if count := int(unrated.sum()):
            lacking = counted(count, "branch", "branches")
            yield f"Rating {report.rating} of {lacking} without one. Rating A was used instead."
    rating = base.net.branches.rating
    yield from unchecked_limits(net, report._names, report._criteria, rating, base._settings)
