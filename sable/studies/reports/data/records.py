"""An N-1 study's findings for other programs, as JSON and CSV: in MW, with rows from 1."""

import functools
from collections.abc import Iterator
from typing import Any

from sable.status import Status
from sable.studies.reports.data.findings import Findings, islanding

_COLUMNS = (
    *("finding", "outage", "outage_branch", "outage_generator", "branch", "loading", "bus"),
    *("vm_pu", "base", "limit", "lost_buses", "lost_load_mw", "lost_generation_mw", "status"),
)


def as_json(report: Findings) -> dict[str, Any]:
    return {
        "format_version": 1,
        "case": report.net.name,
        "outages": len(report.outages),
        "converged": len(report.outages) - len(report.unsolved),
        "fallbacks": report.fallbacks,
        "seconds": report.seconds,
        **{kind: list(entries) for kind, entries in _findings(report).items()},
    }


def finding_columns(report: Findings) -> list[str]:
    """The fixed columns, then those of the names that this grid has."""
    known = report._names.columns
    of_outage = (f"outage_{kind}_{n}" for kind in ("branch", "generator") for n in known[kind])
    return [
        *_COLUMNS,
        *of_outage,
        *(f"{kind}_{n}" for kind in ("branch", "bus") for n in known[kind]),
    ]


def finding_rows(report: Findings) -> Iterator[list[Any]]:
    columns = finding_columns(report)[1:]
    for kind, entries in _findings(report).items():
        for entry in entries:
            yield [kind, *(entry.get(column) for column in columns)]


def _findings(report: Findings) -> dict[str, Iterator[dict[str, Any]]]:
    outages, base_mva, names = report.outages, report.net.base_mva, report._names

    @functools.cache
    def outage(k: int) -> dict[str, Any]:
        entry: dict[str, Any] = {"outage": report.name(k)}
        for kind in ("branch", "generator"):
            row = int(outages[kind][k]) if k >= 0 else -1
            entry[f"outage_{kind}"] = row + 1 if row >= 0 else None
            entry |= names.facts(kind, row, f"outage_{kind}_") if row >= 0 else {}
        return entry

    def overloads(table: Any) -> Iterator[dict[str, Any]]:
        for k, row, loading, base, limit in table.tolist():
            found = {"branch": row + 1, "loading": loading, "base": base, "limit": limit}
            yield outage(k) | found | names.facts("branch", row, "branch_")

    def voltages(table: Any) -> Iterator[dict[str, Any]]:
        for k, bus, vm, base, limit in table.tolist():
            found = {"bus": bus, "vm_pu": vm, "base": base, "limit": limit}
            yield outage(k) | found | names.facts("bus", names.column_of[bus], "bus_")

    def losses(k: int) -> dict[str, Any]:
        lost = {
            f"{n}_mw": float(outages[n][k]) * base_mva for n in ("lost_load", "lost_generation")
        }
        return outage(k) | {"lost_buses": int(outages["lost_buses"][k]), **lost}

    return {
        "overloads": overloads(report.overloads),
        "voltage_violations": voltages(report.voltage_violations),
        "base_overloads": overloads(report.base_overloads),
        "base_voltage_violations": voltages(report.base_voltage_violations),
        "lost_supply": map(losses, islanding(report).tolist()),
        "unsolved": (
            outage(k) | {"status": Status(outages["status"][k]).name}
            for k in report.unsolved.tolist()
        ),
    }
