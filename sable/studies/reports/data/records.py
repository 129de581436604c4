"""An N-1 study's findings for other programs, as JSON and CSV: in MW, with rows from 1."""

from collections.abc import Iterator
from typing import Any

from sable.status import Status
from sable.studies.reports.data.findings import Findings, islanding

FINDING_COLUMNS = (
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


def finding_rows(report: Findings) -> Iterator[list[Any]]:
    for kind, entries in _findings(report).items():
        for entry in entries:
            yield [kind, *(entry.get(column) for column in FINDING_COLUMNS[1:])]


def _findings(report: Findings) -> dict[str, Iterator[dict[str, Any]]]:
    outages, base_mva = report.outages, report.net.base_mva

    def outage(k: int) -> dict[str, Any]:
        rows = {
            f"outage_{kind}": int(outages[kind][k]) + 1 if k >= 0 <= outages[kind][k] else None
            for kind in ("branch", "generator")
        }
        return {"outage": report.name(k), **rows}

    def overloads(table: Any) -> Iterator[dict[str, Any]]:
        for k, branch, loading, base, limit in table.tolist():
            yield outage(k) | {
                "branch": branch + 1,
                "loading": loading,
                "base": base,
                "limit": limit,
            }

    def voltages(table: Any) -> Iterator[dict[str, Any]]:
        for k, bus, vm, base, limit in table.tolist():
            yield outage(k) | {"bus": bus, "vm_pu": vm, "base": base, "limit": limit}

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
