"""Find a branch, generator, load, shunt or bus by the row, name or buses that a list gives."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from sable.errors import InputError, some_of
from sable.forking import cached_property
from sable.grid.adding import shunts_at
from sable.grid.devices import BusParts, PartKind
from sable.grid.network import Network
from sable.grid.tables import GeneratorKind
from sable.scenarios.contingencies.contingency import (
    whole_branch,
    whole_generator,
)
from sable.scenarios.contingencies.request import (
    Request,
    spelled_alike,
)

_NAMED_BY_INDEX = {
    "branch": ("line", "trafo", "trafo3w", "impedance", "switch"),
    "generator": ("ext_grid", "gen", "sgen", "storage", "dcline"),
}
"""The pandapower tables whose elements a list may name as in "line 5"."""
_PART_KINDS = {
    "load": (PartKind.LOAD,),
    "shunt": (PartKind.FIXED_SHUNT, PartKind.SWITCHED_SHUNT),
    "fixed shunt": (PartKind.FIXED_SHUNT,),
    "switched shunt": (PartKind.SWITCHED_SHUNT,),
}


class RowFinder:
    """Finds one `kind`, "branch" or "generator", by row, by name, or by buses and id."""

    def __init__(self, net: Network, kind: str, first_row: int, buses: "BusFinder") -> None:
        self._net, self._kind, self._first_row = net, kind, first_row
        self._is_branch, self._buses = kind == "branch", buses
        self._table: Any = net.branches if self._is_branch else net.gens

    def find(self, request: Request) -> list[int]:
        """All rows of the one element that is meant."""
        if request.row is not None:
            rows, what = [self._checked(request.row)], ""
        elif request.buses:
            rows, what = self._at_buses(request), request.describe()
        else:
            rows, what = self._by_name.get(spelled_alike(request.name), []), request.describe()
        if request.kind == "DC line":  # A machine's id may be the same as a line's name.
            rows = [*rows, *self._dc_lines.get(spelled_alike(request.name), [])]
            kind, group = self._table.kind, self._table.group
            rows = [r for r in rows if kind[r] == GeneratorKind.DC_TERMINAL or group[r] >= 0]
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
        row = number - self._first_row
        if not 0 <= row < self._table.n_rows:
            last = self._table.n_rows - 1 + self._first_row
            raise InputError(
                f"{self._net.name} has no {self._kind} row {number}; "
                f"rows run from {self._first_row} to {last}"
            )
        return row

    def _at_buses(self, request: Request) -> list[int]:
        columns = sorted(map(self._buses.column, request.buses))
        rows = self._by_columns.get(tuple(columns), [])
        if all(isinstance(label, int) for label in request.buses):  # Joined buses share a column.
            rows = [row for row in rows if self._ends_at(row, request.buses)]
        ids = [spelled_alike(self._ids[row]) for row in rows]
        if not any(ids):  # MATPOWER has none, so they count from 1 in the order of the rows.
            ids = [str(number) for number in range(1, len(rows) + 1)]
        wanted = spelled_alike(request.id)
        return [row for row, id_ in zip(rows, ids, strict=True) if wanted in ("", id_)]

    def _ends_at(self, row: int, numbers: Sequence[int]) -> bool:
        """Whether the source has the element at these buses, or does not say where it is."""
        own = self._ends(row)[1]
        return -1 in own or own == sorted(numbers)

    def _hint(self, request: Request) -> str:
        if not request.buses:
            return ""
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
    def _dc_lines(self) -> dict[str, list[int]]:
        return _named_dc_lines(self._net)

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        """A pandapower table and index, as in "line 5", outranks an id, which outranks a name."""
        found: dict[str, list[int]] = {} if self._is_branch else dict(self._dc_lines)
        for texts in (self._table.name, self._table.text_id):
            rows = defaultdict(list)
            for row in np.flatnonzero(texts != "").tolist():
                rows[spelled_alike(texts[row])].append(row)
            found |= rows
        for name in self._net.elements.keys() & _NAMED_BY_INDEX[self._kind]:
            table = self._net.elements[name]
            for index, own in zip(table.index.tolist(), table.row, strict=True):
                found[spelled_alike(f"{name} {index}")] = [int(r) for r in np.ravel(own) if r >= 0]
        return found


def _named_dc_lines(net: Network) -> dict[str, list[int]]:
    """The terminals of DC lines and of PyPSA's links, by the name of the whole."""
    named = [(net.dc_lines.name, net.dc_lines.gens)]
    if "links" in net.elements:
        named.append((net.elements["links"].index, net.elements["links"].row))
    is_alive = net.buses.in_service[net.gens.bus]
    found: dict[str, list[int]] = defaultdict(list)
    for names, terminals in named:
        for name, rows in zip(names, terminals.tolist(), strict=True):
            found[spelled_alike(name)] += [row for row in rows if row >= 0 and is_alive[row]]
    found.pop("", None)
    return dict(found)


class _Part(NamedTuple):
    """A row of `BusParts`, or a bus's whole load or shunt."""

    kind: int
    bus: int
    value: complex
    bus_id: int = -1
    text_id: str = ""
    name: str = ""
    switched_shunt: int = -1


def _rows_of(parts: BusParts) -> list[_Part]:
    return list(map(_Part, *(getattr(parts, name).tolist() for name in _Part._fields)))


class PartFinder:
    """Finds loads and shunts. Unless the source lists them, a bus has one of each."""

    def __init__(self, net: Network, buses: "BusFinder") -> None:
        self._net, self._buses = net, buses
        self._parts = _rows_of(net.bus_parts)
        self._lists_all = net.rules.lists_all_parts and bool(self._parts)
        self._at_bus: dict[int, list[int]] = defaultdict(list)
        self._by_name: dict[str, list[int]] = defaultdict(list)
        for number, part in enumerate(self._parts):
            self._at_bus[part.bus].append(number)
            for text in {spelled_alike(part.name), spelled_alike(part.text_id)} - {""}:
                self._by_name[text].append(number)

    def find(self, request: Request) -> list[int]:
        """Numbers for `loads` and `shunts`. Without an id, a bus means all that it has."""
        kinds = _PART_KINDS[request.kind]
        if request.buses:
            (label,) = request.buses
            found = self._of_bus(self._buses.column(label), kinds)
            if isinstance(label, int):  # Joined buses share a column.
                found = [k for k in found if self._parts[k].bus_id in (-1, label)]
            ids = [spelled_alike(self._parts[k].text_id) or str(n) for n, k in enumerate(found, 1)]
            wanted = spelled_alike(request.id)
            found = [k for k, id_ in zip(found, ids, strict=True) if wanted in ("", id_)]
        else:
            named = self._by_name.get(spelled_alike(request.name), [])
            found = [k for k in named if self._parts[k].kind in kinds]
            if len(found) > 1:
                raise InputError(f"there is more than one {request.describe()}; give its bus")
            if not found and request.name in self._net.buses.name:
                return self.find(request._replace(buses=(request.name,)))
        if not found:
            raise InputError(f"{self._net.name} has no {request.describe()}")
        return found

    def loads(self, numbers: Collection[int]) -> tuple[tuple[Any, ...], tuple[int, ...]]:
        """A contingency's `loads` and `single_loads`."""
        shares, single = [], []
        for bus, lost in self._sums(numbers, _PART_KINDS["load"]).items():
            everything = self._of_bus(bus, _PART_KINDS["load"])
            total = sum(self._parts[k].value for k in everything)
            if set(everything) <= set(numbers):
                shares.append((bus, 1.0, 1.0))
            else:
                shares.append((bus, lost.real / (total.real or 1), lost.imag / (total.imag or 1)))
                single += [k for k in everything if k in numbers]
        return tuple(shares), tuple(single)

    def shunts(self, numbers: Collection[int]) -> tuple[tuple[int, complex], ...]:
        return tuple(self._sums(numbers, _PART_KINDS["shunt"]).items())

    def switched_shunts(self, numbers: Collection[int]) -> tuple[int, ...]:
        return tuple(sorted({self._parts[k].switched_shunt for k in numbers} - {-1}))

    def _sums(self, numbers: Collection[int], kinds: Collection[int]) -> dict[int, complex]:
        sums: dict[int, complex] = defaultdict(complex)
        for part in (self._parts[k] for k in sorted(numbers)):
            if part.kind in kinds:
                sums[part.bus] += part.value
        return sums

    def _of_bus(self, bus: int, kinds: Collection[int]) -> list[int]:
        """The bus's whole load or shunt becomes a part when it is first asked for."""
        is_load, net = PartKind.LOAD in kinds, self._net
        family = _PART_KINDS["load" if is_load else "shunt"]
        is_listed = any(self._parts[k].kind in family for k in self._at_bus[bus])
        if not is_listed and not self._lists_all:
            # Even a bus without a load in the case has one here, since a scenario may give it one.
            load = _Part(PartKind.LOAD, bus, complex(net.pd[bus], net.qd[bus]))
            for part in [load] if is_load else _rows_of(shunts_at(net, np.array([bus]))):
                self._at_bus[bus].append(len(self._parts))
                self._parts.append(part)
        return [k for k in self._at_bus[bus] if self._parts[k].kind in kinds]


class BusFinder:
    """Finds a bus by its number, text id or name."""

    def __init__(self, net: Network) -> None:
        self._net = net

    def column(self, label: Any) -> int:
        net = self._net
        try:
            return int(net.bus_index([label])[0])
        except InputError:
            found = self._by_name.get(spelled_alike(label), [])
            # PSS/E's long form of a name is twelve characters and then the base voltage.
            name, _, kv = spelled_alike(label).rpartition(" ")
            if not found and kv.replace(".", "", 1).isdecimal():
                named = self._by_name.get(name, [])
                found = [k for k in named if np.isclose(net.buses.base_kv[k], float(kv), rtol=1e-3)]
            if len(found) > 1:
                raise InputError(f"{label!r} could be bus {some_of(net.bus_ids[found])}") from None
            if isinstance(label, int) or not found:
                raise
            return found[0]

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        found = defaultdict(list)
        for column, name in enumerate(self._net.buses.name):
            found[spelled_alike(name)].append(column)
        return found
