"""The document of `studies.solve`."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sable.arrays import Ints
from sable.status import Status
from sable.studies.reports.data.statistics import Statistics, critical_branches, critical_buses
from sable.studies.reports.documents.elements import (
    FLOW_NOTE,
    Elements,
    generator_tables,
    spell_columns,
)
from sable.studies.reports.documents.model import Document, Row, Table
from sable.studies.reports.documents.scope import options_used, unchecked_limits
from sable.studies.reports.plots.summary import plot_summary
from sable.studies.reports.text.summary import heading, overview
from sable.studies.reports.text.tables import counted
from sable.studies.reports.text.times import hours

_NEAREST = 10


def summary_document(summary: Statistics) -> Document:
    net, criteria = summary.net, summary._criteria
    elements = Elements(net, summary._names, net.branches.rating)
    branches, buses = critical_branches(summary), critical_buses(summary)
    overloaded = branches[summary.overload_chance[branches] > 0]
    violated = buses[summary.violation_chance[buses] > 0]
    of_branches, of_buses = (
        partial(_branches, summary, elements),
        partial(_buses, summary, elements),
    )
    rated, bounded = (
        "None." if checked and summary.converged else "Not checked."
        for checked in (net.branches.rating.any(), criteria.bounds_voltage)
    )
    tables = [
        Table("Overloads", of_branches(overloaded), len(overloaded), FLOW_NOTE, if_empty=rated),
        Table("Voltage violations", of_buses(violated), len(violated), if_empty=bounded),
        *generator_tables(
            elements, summary.generators, summary.time, lambda peak: {"worst in": peak.label}
        ),
        _lost_supply(summary, elements),
        _unsolved(summary),
        Table("Worst scenarios", worst := _worst(summary), len(worst), on_page=12),
        Table(
            "Branches",
            of_branches(branches),
            len(branches),
            "Those with a loading, the most critical first.",
            _NEAREST,
            rated,
        ),
        Table(
            "Buses",
            of_buses(buses),
            len(buses),
            "The most critical first.",
            _NEAREST,
            "Not checked.",
        ),
    ]
    return Document(
        heading(net),
        overview(summary),
        list(_unchecked(summary)),
        tables,
        options_used(net, summary._settings),
        partial(plot_summary, summary),
    )


def _unchecked(summary: Statistics) -> Iterator[str]:
    net, time = summary.net, summary.time
    if failed := summary.scenarios - summary.converged:
        lasting = f" ({hours(time.unsolved_hours)})" if time else ""
        yield (
            f"{counted(failed, 'scenario')}{lasting} without a solution. No figure here includes "
            "them, and they may be the worst."
        )
    if summary._doubtful:
        count = counted(summary._doubtful, "scenario")
        yield f"{count} whose solution is probably not the operating point, but is counted."
    if unknown := summary.generators.unknown:
        yield f"The generators in {counted(unknown, 'scenario')} that an earlier release stored."
    yield "Outages, beyond any that the scenarios set: an N-1 study checks those."
    criteria, settings = summary._criteria, summary._settings
    yield from unchecked_limits(net, summary._names, criteria, net.branches.rating, settings)


def _worst_in(summary: Statistics, quantity: str, row: int) -> str | None:
    """Parts that release 0.1 stored have no peaks, so a known one may not be the worst."""
    peak = summary._peaks[quantity].get(row)
    return peak.label if peak and not summary.generators.unknown else None


def _branches(summary: Statistics, elements: Elements, rows: Ints) -> Iterator[Row]:
    loading, spells = summary.loading, summary.time.overloads if summary.time else None
    for row in rows.tolist():
        yield elements.branch(row) | {
            "highest flow (MVA)": elements.flow(row, loading.max[row]),
            "highest (%)": 100 * loading.max[row],
            "mean (%)": 100 * loading.mean[row],
            "limit (%)": 100 * summary._criteria.loading_limit[row],
            "worst in": _worst_in(summary, "loading", row),
            "how often (%)": 100 * summary.overload_chance[row],
            **spell_columns(spells, row),
        }


def _buses(summary: Statistics, elements: Elements, columns: Ints) -> Iterator[Row]:
    vm, criteria = summary.vm, summary._criteria
    spells = summary.time.violations if summary.time else None
    for column in columns.tolist():
        yield elements.bus(column) | {
            "lowest (pu)": vm.min[column],
            "mean (pu)": vm.mean[column],
            "highest (pu)": vm.max[column],
            "lower limit (pu)": criteria.vm_min[column],
            "upper limit (pu)": criteria.vm_max[column],
            "worst in": _worst_in(summary, "vm", column),
            "how often (%)": 100 * summary.violation_chance[column],
            **spell_columns(spells, column),
        }


def _lost_supply(summary: Statistics, elements: Elements) -> Table:
    counts = summary._cut_off
    columns = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist()
    rows = (elements.bus(k) | {"scenarios without supply": counts[k]} for k in columns)
    none = (
        "None." if summary.converged and Status.ISLANDED not in summary.statuses else "Not checked."
    )
    return Table("Lost supply", rows, len(columns), if_empty=none)


def _unsolved(summary: Statistics) -> Table:
    rows = [
        {"scenario": each.label, "status": each.value.name, "advice": Status(each.value).advice}
        for each in summary.failed
    ]
    note = "Only the first are kept. Stored results have every scenario's status."
    return Table(
        "Unsolved", rows, len(rows), note * (summary.scenarios - summary.converged > len(rows))
    )


def _worst(summary: Statistics) -> list[Row]:
    """Rank by rank, so that the first rows have the worst by each measure."""
    names, ranked = summary._names, []
    for measure, title, unit, scale, name in (
        ("loading", "highest loading", "loading (%)", 100, names.branch),
        ("vm_min", "lowest voltage", "voltage (pu)", 1, names.bus),
        ("vm_max", "highest voltage", "voltage (pu)", 1, names.bus),
        ("losses", "highest losses", "losses (MW)", summary.net.base_mva, lambda _: ""),
    ):
        for rank, each in enumerate(summary.worst[measure], 1):
            row = {"rank": rank, "by": title, "scenario": each.label, "at": name(each.where)}
            row |= dict.fromkeys(("loading (%)", "voltage (pu)", "losses (MW)"))
            ranked.append(row | {unit: scale * each.value})
    return sorted(ranked, key=lambda row: row["rank"])
