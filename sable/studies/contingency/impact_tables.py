"""The tables of a change's impact, for reports, JSON and CSV: in MW, with rows from 1."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from sable.reports import Column, Room, Table
from sable.reports.model import COUNT
from sable.solving.reporting import option_entries
from sable.store.parts import Records
from sable.studies.contingency.findings import N1Findings, firsts_of
from sable.studies.contingency.impact import EFFECTS, LOST_LOAD, QUANTITIES, VM_CHANGE
from sable.studies.contingency.impact_report import WORDS, Impact
from sable.studies.contingency.tables import TOP, N1Tables, from_one

CSV_COLUMNS = ("effect", "quantity", "before", "after", "element", "only")


class ImpactTables:
    def __init__(self, report: N1Findings, impact: Impact, tables: N1Tables) -> None:
        self._report, self._impact, self._tables = report, impact, tables

    def for_people(self) -> list[Table]:
        """Only a workbook has room for every outage of every element."""
        shown, in_workbook = [], []
        for quantity, table in self._full_tables().items():
            if WORDS[quantity].kind:
                shown.append(self._worst_table(quantity))
                in_workbook.append(table)
            else:
                shown.append(table._replace(in_terminal=TOP, on_page=100))
        return [*shown, self._lone_table(), *in_workbook]

    def csv_records(self) -> Iterator[dict[str, Any]]:
        for table in self._full_tables().values():
            yield from (record | {"finding": "impact"} for record in table.records())
        for record in self._lone_table().records():
            yield record | {"finding": "in_one_grid"}

    def _full_tables(self) -> dict[int, Table]:
        """Every record, in a table for each quantity that was judged."""
        tables = {}
        for quantity, (kind, subject, *_) in enumerate(WORDS):
            if quantity != VM_CHANGE or self._report.changes.is_checked:
                title = f"{'All impact' if kind else 'Impact'} on {subject}"
                columns = self._columns(quantity, self._impact.of(quantity))
                tables[quantity] = Table(title, columns, in_terminal=0, on_page=0)
        return tables

    def _worst_table(self, quantity: int) -> Table:
        found, (kind, subject, *_) = self._impact.of(quantity), WORDS[quantity]
        keys = found["element"] * len(EFFECTS) + found["effect"]
        firsts = firsts_of(keys)
        outages = Column("outages", np.bincount(keys)[keys[firsts]], COUNT)
        return Table(
            f"Impact on {subject}",
            [*self._columns(quantity, found[firsts]), outages],
            f"Each {kind} is listed once for each effect, with its worst outage.",
            TOP,
            long_title=f"Impact on {subject}, each {kind} with its worst outage",
        )

    def _lone_table(self) -> Table:
        impact, rows = self._impact, []
        for side, only in enumerate(("after", "before")):
            net, names = impact.matching[:2][side], (self._report.names, impact.names_before)[side]
            for kind in ("bus", "branch", "generator"):
                matches, is_doubtful = impact.matching.rows[kind][side::2]
                is_lone = (matches < 0) & (net.bus_ids >= 0 if kind == "bus" else True)
                for row in np.flatnonzero(is_lone).tolist():
                    doubt = ", or ambiguous" if is_doubtful[row] else ""
                    rows.append((getattr(names, kind)(row), only + doubt))
            for outage in impact.only_in(side)["outages"].tolist():
                if impact.contingencies[outage].name:
                    rows.append((f"contingency {self._report.title(outage)}", only))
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
        records = [record for table in self._full_tables().values() for record in table.records()]
        return {"against": against, "impact": records}

    def _columns(self, quantity: int, found: Records) -> list[Column]:
        report, kind, unit = self._report, WORDS[quantity].kind, WORDS[quantity].unit
        columns = [
            Column("effect", found["effect"], name="effect", convert=EFFECTS.__getitem__),
            Column("", found["quantity"], name="quantity", convert=QUANTITIES.__getitem__),
        ]
        if kind:
            rows, earlier = self._impact.rows(kind, found["element"])
            title = functools.cache(functools.partial(self._impact.element, quantity))
            columns.append(Column(kind, found["element"], name="element", convert=title))
            if kind == "bus":
                ids_before = self._impact.before.bus_ids[earlier]
                ids = np.where(rows < 0, ids_before, report.net.bus_ids[rows])
                columns.append(Column("bus id", ids, name="bus", room=Room.WORKBOOK))
            else:
                columns.append(Column("branch row", rows, None, "branch", Room.WORKBOOK, from_one))
            columns += self._tables.grid.facts(kind, rows).values()
        scale = report.net.base_mva if quantity == LOST_LOAD else 1
        convert = None if unit else _solved_text
        for name in ("before", "after"):
            columns.append(Column(name, scale * found[name], unit, name, convert=convert))
        if kind:
            columns.append(Column("limit", found["limit"], unit, "limit", Room.PAGE))
        return columns + self._tables.cause_columns(found)


def _solved_text(is_unsolved: float) -> str:
    return "unsolved" if is_unsolved else "solved"
