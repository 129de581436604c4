"""The tables of a change's impact, for reports, JSON and CSV: in MW, with rows from 1."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from sable.reports import Column, Room, Table
from sable.reports.model import COUNT, MW, PERCENT, PU
from sable.solving.reporting import option_entries
from sable.store.parts import Records
from sable.studies.contingency.findings import N1Findings, firsts_of
from sable.studies.contingency.impact import EFFECTS, QUANTITIES
from sable.studies.contingency.impact_report import (
    KINDS,
    LOST_LOAD,
    SUBJECTS,
    VM_CHANGE,
    Impact,
)
from sable.studies.contingency.tables import TOP, N1Tables, from_one

CSV_COLUMNS = ("effect", "quantity", "before", "after", "element", "only")

_UNITS = (PERCENT, PU, PU, MW, None)


class ImpactTables:
    def __init__(self, report: N1Findings, impact: Impact, tables: N1Tables) -> None:
        self._report, self._impact, self._tables = report, impact, tables

    def for_people(self) -> list[Table]:
        """Only a workbook has room for every outage of every element."""
        shown, full = [], self._full_tables()
        for quantity, table in zip(self._quantities(), full, strict=True):
            found = self._impact.found[self._impact.found["quantity"] == quantity]
            if not KINDS[quantity]:
                shown.append(table._replace(in_terminal=TOP, on_page=100))
                continue
            keys = found["element"] * len(EFFECTS) + found["effect"]
            firsts = firsts_of(keys)
            outages = Column("outages", np.bincount(keys)[keys[firsts]], COUNT)
            title = f"Impact on {SUBJECTS[quantity]}"
            shown.append(
                Table(
                    title,
                    [*self._columns(quantity, found[firsts]), outages],
                    f"Each {KINDS[quantity]} is listed once for each effect, with its worst "
                    "outage.",
                    TOP,
                    long_title=f"{title}, each {KINDS[quantity]} with its worst outage",
                )
            )
        of_pairs = [table for k, table in zip(self._quantities(), full, strict=True) if KINDS[k]]
        return [*shown, self._lone_table(), *of_pairs]

    def csv_records(self) -> Iterator[dict[str, Any]]:
        for table in self._full_tables():
            yield from (record | {"finding": "impact"} for record in table.records())
        for record in self._lone_table().records():
            yield record | {"finding": "in_one_grid"}

    def _full_tables(self) -> list[Table]:
        """Every record, in a table for each quantity."""
        return [
            Table(
                f"{'All impact' if KINDS[quantity] else 'Impact'} on {SUBJECTS[quantity]}",
                self._columns(
                    quantity, self._impact.found[self._impact.found["quantity"] == quantity]
                ),
                in_terminal=0,
                on_page=0,
            )
            for quantity in self._quantities()
        ]

    def _lone_table(self) -> Table:
        rows = []
        for side, (only, names) in enumerate(
            (("after", self._report.names), ("before", self._impact.names_before))
        ):
            net = (self._report.net, self._impact.before)[side]
            for kind in ("bus", "branch", "generator"):
                matches, is_doubtful = self._impact.matching.rows[kind][side::2]
                for row in np.flatnonzero(matches < 0).tolist():
                    if kind != "bus" or net.bus_ids[row] >= 0:
                        rows.append(
                            (
                                getattr(names, kind)(row),
                                f"{only}, or ambiguous" if is_doubtful[row] else only,
                            )
                        )
            named = [
                k
                for k in self._impact.only_in(side)["outages"].tolist()
                if self._impact.contingencies[k].name
            ]
            rows += [(f"contingency {self._report.title(k)}", only) for k in named]
        columns = [
            Column("element", [title for title, _ in rows], name="element"),
            Column("exists only", [only for _, only in rows], name="only"),
        ]
        return Table("In one grid only", columns, "After the change, or before it.", TOP)

    def json_entries(self) -> dict[str, Any]:
        """For JSON: in MW, with rows from 1."""
        against: dict[str, Any] = {
            "case": self._impact.before.name,
            "options": option_entries(self._impact.options),
            "buses_matched_by": self._impact.matching.buses_by,
            "notes": self._impact.notes(),
        }
        for side, key in enumerate(("only_after", "only_before")):
            lone = self._impact.only_in(side)
            against[key] = {
                "buses": lone["buses"].tolist(),
                **{name: (lone[name] + 1).tolist() for name in ("branches", "generators")},
                "outages": list(map(self._report.name, lone["outages"].tolist())),
            }
        records = [record for table in self._full_tables() for record in table.records()]
        return {"against": against, "impact": records}

    def _quantities(self) -> list[int]:
        is_asked = self._report.changes.is_checked
        return [k for k in range(len(QUANTITIES)) if is_asked or k != VM_CHANGE]

    def _columns(self, quantity: int, found: Records) -> list[Column]:
        report, kind, unit = self._report, KINDS[quantity], _UNITS[quantity]
        columns = [
            Column("effect", found["effect"], name="effect", convert=EFFECTS.__getitem__),
            Column("", found["quantity"], name="quantity", convert=QUANTITIES.__getitem__),
        ]
        if kind:
            rows, earlier = self._impact.rows(kind, found["element"])
            title = functools.cache(functools.partial(self._impact.element, quantity))
            columns.append(Column(kind, found["element"], name="element", convert=title))
            if kind == "bus":
                ids = np.where(
                    rows < 0, self._impact.before.bus_ids[earlier], report.net.bus_ids[rows]
                )
                columns.append(Column("bus id", ids, name="bus", room=Room.WORKBOOK))
            else:
                columns.append(Column("branch row", rows, None, "branch", Room.WORKBOOK, from_one))
            columns += self._tables.grid.facts(kind, rows).values()
        if unit is None:
            columns += [
                Column(n, found[n], name=n, convert=_solved_text) for n in ("before", "after")
            ]
        else:
            scale = report.net.base_mva if quantity == LOST_LOAD else 1
            columns += [Column(n, scale * found[n], unit, n) for n in ("before", "after")]
        if kind:
            columns.append(Column("limit", found["limit"], unit, "limit", Room.PAGE))
        columns += self._tables.outage_columns(found["outage"])
        if report.has_scenarios:
            columns += self._tables.scenario_columns(found["scenario"], found["scenarios"])
        return columns


def _solved_text(is_unsolved: float) -> str:
    return "unsolved" if is_unsolved else "solved"
