"""Find branches and generators by row, by name, or by buses and id."""

from collections import defaultdict
from typing import Any

import numpy as np

from sable.errors import InputError, some_of
from sable.forking import cached_property
from sable.grid.network import Network
from sable.grid.tables import GeneratorKind
from sable.scenarios.contingencies.contingency import whole_branch, whole_generator
from sable.scenarios.contingencies.request import Request, spelled_alike

_PANDAPOWER_TABLES = {
    "branch": ("line", "trafo", "trafo3w", "impedance", "switch"),
    "generator": ("ext_grid", "gen", "sgen", "storage", "dcline"),
}


class Equipment:
    """The rows of one `kind`, "branch" or "generator". Users count them from `first_row`."""

    def __init__(self, net: Network, kind: str, first_row: int) -> None:
        self._net, self._kind, self._first_row = net, kind, first_row
        self._is_branch = kind == "branch"
        self._table: Any = net.branches if self._is_branch else net.gens

    def find(self, request: Request) -> list[int]:
        """All rows of the one element that is meant."""
        if request.row is not None:
            rows, what = [self._checked(request.row)], ""
        elif request.buses:
            rows, what = self._at_buses(request), described(request)
        else:
            rows, what = self._by_name.get(spelled_alike(request.name), []), described(request)
        if request.kind == "DC line":
            rows = [row for row in rows if self._table.kind[row] == GeneratorKind.DC_TERMINAL]
        whole = whole_branch if self._is_branch else whole_generator
        elements = sorted({tuple(whole(self._net, row)) for row in rows})
        if not elements:
            raise InputError(f"{self._net.name} has no {what}{self._hint(request)}")
        if len(elements) > 1:
            numbers = some_of([each[0] + self._first_row for each in elements])
            remedy = "its row" if request.id or request.name else "its id or its row"
            raise InputError(f"the {what} could be any of the rows {numbers}; give {remedy}")
        return list(elements[0])

    def _checked(self, number: int) -> int:
        if not 0 <= (row := number - self._first_row) < self._table.n_rows:
            last = self._table.n_rows - 1 + self._first_row
            raise InputError(
                f"{self._net.name} has no {self._kind} row {number}; "
                f"rows run from {self._first_row} to {last}"
            )
        return row

    def _at_buses(self, request: Request) -> list[int]:
        columns = sorted(bus_column(self._net, label) for label in request.buses)
        rows = self._by_columns.get(tuple(columns), [])
        if all(isinstance(label, int) for label in request.buses):  # Joined buses share a column.
            asked = sorted(request.buses)
            rows = [row for row in rows if -1 in (own := self._ends(row)[1]) or own == asked]
        ids = [spelled_alike(self._ids[row]) for row in rows]
        if not any(ids):  # MATPOWER has none, so they count from 1 in the order of the rows.
            ids = [str(number) for number in range(1, len(rows) + 1)]
        wanted = spelled_alike(request.id)
        return [row for row, id_ in zip(rows, ids, strict=True) if wanted in ("", id_)]

    def _hint(self, request: Request) -> str:
        if not request.buses:
            return ""
        if len(request.buses) == 2 and len(set(self._net.bus_index(request.buses))) == 1:
            return ": these buses are joined into one, and Sable cannot open the tie between them"
        others = self._at_buses(request._replace(id=""))
        ids = [repr(self._ids[row] or str(number)) for number, row in enumerate(others, 1)]
        return f", only {some_of(ids)}" if ids else ""

    @property
    def _ids(self) -> Any:
        return self._table.circuit if self._is_branch else self._table.text_id

    def _ends(self, row: int) -> tuple[list[int], list[int]]:
        """The sorted columns of an element's buses, and the source's numbers for them or -1."""
        table = self._table
        if not self._is_branch:
            return [int(table.bus[row])], [int(table.bus_id[row])]
        rows = self._windings.get(table.group[row], [row])
        columns = np.c_[table.from_bus[rows], table.to_bus[rows]]
        outer = (self._net.bus_ids[columns] >= 0) | (len(rows) == 1)  # not the star point
        return sorted(columns[outer].tolist()), sorted(table.bus_ids[rows][outer].tolist())

    @cached_property
    def _windings(self) -> dict[int, list[int]]:
        windings = defaultdict(list)
        for row in np.flatnonzero(self._table.group >= 0).tolist():
            windings[int(self._table.group[row])].append(row)
        return windings

    @cached_property
    def _by_columns(self) -> dict[tuple[int, ...], list[int]]:
        """A three-winding transformer is there once, by its first row."""
        table, found = self._table, defaultdict(list)
        ends = np.c_[table.from_bus, table.to_bus] if self._is_branch else table.bus[:, None]
        for row, columns in enumerate(np.sort(ends).tolist()):
            if not self._is_branch or table.group[row] < 0:
                found[tuple(columns)].append(row)
            elif row == self._windings[table.group[row]][0]:
                found[tuple(self._ends(row)[0])].append(row)
        return found

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        """A pandapower table and index, as in "line 5", outranks an id, which outranks a name."""
        found: dict[str, list[int]] = {}
        for texts in (self._table.name, self._table.text_id):
            rows = defaultdict(list)
            for row in np.flatnonzero(texts != "").tolist():
                rows[spelled_alike(texts[row])].append(row)
            found |= rows
        for name in set(_PANDAPOWER_TABLES[self._kind]) & set(self._net.elements):
            table = self._net.elements[name]
            for index, own in zip(table.index.tolist(), table.row, strict=True):
                found[spelled_alike(f"{name} {index}")] = [int(r) for r in np.ravel(own) if r >= 0]
        return found


def bus_column(net: Network, label: Any) -> int:
    try:
        return int(net.bus_index([label])[0])
    except InputError:
        # PSS/E's long form of a name is twelve characters and then the base voltage.
        name, _, kv = spelled_alike(label).rpartition(" ")
        names = np.array(list(map(spelled_alike, net.buses.name)))
        found = names == spelled_alike(label)
        if not found.any() and kv.replace(".", "", 1).isdecimal():
            found = (names == name) & np.isclose(net.buses.base_kv, float(kv), rtol=1e-3)
        if found.sum() > 1:
            raise InputError(f"{label!r} could be bus {some_of(net.bus_ids[found])}") from None
        if isinstance(label, int) or not found.any():
            raise
        return int(found.argmax())


def described(request: Request) -> str:
    """Such as "branch between buses 1 and 2 with id '3'"."""
    if not request.buses:
        return f"{request.kind} named {request.name[:60]!r}"
    *first, last = map(str, request.buses)
    where = f"between buses {', '.join(first)} and {last}" if first else f"at bus {last}"
    return f"{request.kind} {where}" + (f" with id {request.id[:20]!r}" if request.id else "")
