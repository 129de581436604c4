"""An N-1 study's findings for other programs, as JSON and CSV: in MW, with rows from 1."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

from sable.status import Status
from sable.studies.reports.data.findings import Findings, islanding, ranked_unsolved
from sable.studies.reports.data.timeline import Timeline

_COLUMNS = (
    *("finding", "outage", "outage_branch", "outage_generator", "branch", "loading", "bus"),
    *("vm_pu", "base", "limit", "lost_buses", "lost_load_mw", "lost_generation_mw", "status"),
)
_OF_SCENARIOS = ("scenario", "label", "scenarios")


def as_json(report: Findings) -> dict[str, Any]:
    return {
        "format_version": 1,
        "case": report.net.name,
        "outages": len(report.outages),
        "converged": len(report.outages) - len(report.unsolved),
        "fallbacks": report.fallbacks,
        "scenarios": report.scenarios,
        "rating": report.rating,
        "seconds": report.seconds,
        **{kind: list(entries) for kind, entries in findings_by_kind(report).items()},
        "contingencies": [_contingency(report, k) for k in range(len(report.outages))],
        "time": report.time and report.time.to_dict() | _spells(report, report.time),
        **report.generators._as_json(report._names, report.time),
        "base": {key: value for key, value in report.base.to_dict().items() if key != "seconds"},
    }


def _spells(report: Findings, time: Timeline) -> dict[str, Any]:
    net, real = report.net, report._criteria.watched
    return {
        "branches": {
            "branch": list(range(1, net.n_branch + 1)),
            **time.overloads.columns("overload"),
        },
        "buses": {"bus": net.bus_ids[real].tolist(), **time.violations.columns("violation", real)},
    }


def finding_columns(report: Findings) -> list[str]:
    """The fixed columns, then those of scenarios, and of the names that this grid has."""
    known = report._names.columns
    of_outage = (f"outage_{kind}_{n}" for kind in ("branch", "generator") for n in known[kind])
    return [
        *_COLUMNS,
        *(["margin"] if len(report.unsolved) else []),
        *(_OF_SCENARIOS if report._has_scenarios else ()),
        *of_outage,
        *(f"{kind}_{n}" for kind in ("branch", "bus") for n in known[kind]),
    ]


def finding_rows(report: Findings) -> Iterator[list[Any]]:
    columns = finding_columns(report)[1:]
    for kind, entries in findings_by_kind(report).items():
        for entry in entries:
            yield [kind, *(entry.get(column) for column in columns)]


def findings_by_kind(report: Findings) -> dict[str, Iterator[dict[str, Any]]]:
    outages, base_mva, names = report.outages, report.net.base_mva, report._names

    @functools.cache
    def outage(k: int) -> dict[str, Any]:
        entry: dict[str, Any] = {"outage": report.name(k)}
        for kind in ("branch", "generator"):
            row = int(outages[kind][k]) if k >= 0 else -1
            entry[f"outage_{kind}"] = row + 1 if row >= 0 else None
            entry |= names.facts(kind, row, f"outage_{kind}_") if row >= 0 else {}
        return entry

    def when(*found: int) -> dict[str, Any]:
        """From the worst scenario and the number affected; nothing for the case alone."""
        return (
            dict(zip(_OF_SCENARIOS, (found[0], report.label(found[0]), *found[1:]), strict=False))
            if found
            else {}
        )

    def overloads(table: Any) -> Iterator[dict[str, Any]]:
        for k, row, loading, base, limit, *worst in table.tolist():
            found = {"branch": row + 1, "loading": loading, "base": base, "limit": limit}
            yield outage(k) | found | when(*worst) | names.facts("branch", row, "branch_")

    def voltages(table: Any) -> Iterator[dict[str, Any]]:
        for k, bus, vm, base, limit, *worst in table.tolist():
            found = {"bus": bus, "vm_pu": vm, "base": base, "limit": limit}
            yield (
                outage(k) | found | when(*worst) | names.facts("bus", names.column_of[bus], "bus_")
            )

    def losses(k: int) -> dict[str, Any]:
        lost = {
            f"{n}_mw": float(outages[n][k]) * base_mva for n in ("lost_load", "lost_generation")
        }
        return outage(k) | {"lost_buses": int(outages["lost_buses"][k]), **lost}

    def unsolved(k: int, margin: float) -> dict[str, Any]:
        columns = ("first_unsolved", "unsolved_scenarios") if report._has_scenarios else ()
        first = when(*(int(outages[name][k]) for name in columns))
        return outage(k) | {"status": Status(outages["status"][k]).name, "margin": margin} | first

    return {
        "overloads": overloads(report.overloads),
        "voltage_violations": voltages(report.voltage_violations),
        "base_overloads": overloads(report.base_overloads),
        "base_voltage_violations": voltages(report.base_voltage_violations),
        "lost_supply": map(losses, islanding(report).tolist()),
        "unsolved": itertools.starmap(unsolved, ranked_unsolved(report)),
        "unsolved_scenarios": (
            outage(-1) | {"status": Status(status).name} | when(number)
            for number, status in report.unsolved_scenarios.tolist()
        ),
        "base_lost_supply": (
            outage(-1) | {"lost_buses": lost} | when(number)
            for number, _, lost in report._short_of_supply.tolist()
        ),
    }


def _contingency(report: Findings, k: int) -> dict[str, Any]:
    """What it takes out, and its extremes."""
    each, record, ids = report.contingencies[k], report.outages[k], report.net.bus_ids
    return {
        "outage": report.name(k),
        "branches": [row + 1 for row in each.branches],
        "generators": [row + 1 for row in each.generators],
        "load_buses": [int(ids[bus]) for bus, *_ in each.loads],
        "shunt_buses": [int(ids[bus]) for bus, *_ in each.shunts],
        **{name: float(record[name]) for name in ("vm_min", "vm_max", "loading_max")},
    }
