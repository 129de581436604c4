"""What reports call buses, branches and generators.

A label identifies an element, as in `branch 7 (101-102 circuit 2)`: its row from 1, then how the
source finds it. A title is the label and then the source's name for it, if there is one.
"""

from typing import Any

import numpy as np

from sable.arrays import Ints
from sable.forking import cached_property
from sable.grid.network import Network
from sable.grid.tables import MACHINE_ID_LENGTH

Columns = dict[str, list[Any]]

_UUID_LENGTH = 32


class Names:
    """The methods take rows and bus columns from 0."""

    def __init__(self, net: Network) -> None:
        self._net = net

    def bus(self, column: int) -> str:
        """The title."""
        buses, text_id = self._net.buses, self._readable_id(self._net.buses, column)
        label = f"bus {buses.id[column]}" + (f" ({text_id})" if text_id else "")
        return _titled(label, buses.name[column], text_id)

    def branch(self, row: int, whole: bool = False) -> str:
        """The title. A branch that has no name goes by those of its ends.

        With `whole`, a winding stands for its three-winding transformer.
        """
        branches, names = self._net.branches, self._net.buses.name
        ends = [names[end] for end in self._ends(row)]
        name = branches.name[row] or (" - ".join(ends) if all(ends) else "")
        return _titled(self.branch_label(row, whole), name, self._branch_place(row))

    def generator(self, row: int) -> str:
        """The title. A generator that has no name goes by that of its bus."""
        gens = self._net.gens
        name = gens.name[row] or self._net.buses.name[gens.bus[row]]
        return _titled(self.generator_label(row), name, self._generator_place(row))

    def branch_label(self, row: int, whole: bool = False) -> str:
        return f"branch {row + 1} ({self._branch_place(row, whole)})"

    def generator_label(self, row: int) -> str:
        return f"generator {row + 1} ({self._generator_place(row)})"

    def bus_in_area(self, column: int) -> str:
        if "area" not in self.columns["bus"]:
            return self.bus(column)
        area = int(self._net.buses.area[column])
        return _titled(f"{self.bus(column)}, area {area}", self._net.area_names.get(area, ""), "")

    def facts(self, kind: str, row: int, prefix: str = "") -> dict[str, Any]:
        """One row of `columns[kind]`, for other programs."""
        return {prefix + name: values[row] for name, values in self.columns[kind].items()}

    @cached_property
    def columns(self) -> dict[str, Columns]:
        return names_of(self._net)

    def _branch_place(self, row: int, whole: bool = False) -> str:
        branches = self._net.branches
        if known := self._source_branches.get(row):
            return " ".join(known.split()[: 2 if whole else None])  # the third word is the side
        if known := self._readable_id(branches, row):
            return known
        ends = own = branch_bus_ids(self._net, row)
        group = branches.group[row]
        if group >= 0:
            ends = branch_bus_ids(self._net, branches.group == group)
            ends = ends[ends >= 0]  # without the star point
        place = "-".join(map(str, ends))
        if circuit := branches.circuit[row]:
            place += f" circuit {circuit}"
        if group >= 0 and not whole:
            place += f", winding at {own.max()}"
        return place

    def _generator_place(self, row: int) -> str:
        gens = self._net.gens
        if known := self._source_generators.get(row):
            return known
        text_id = self._readable_id(gens, row)
        if len(text_id) > MACHINE_ID_LENGTH:
            return text_id
        return f"bus {generator_bus_ids(self._net, row)}" + (f" id {text_id}" if text_id else "")

    def _ends(self, row: int) -> list[int]:
        """Those of a winding are its transformer's three buses, without the star point."""
        branches = self._net.branches
        group = branches.group[row]
        if group < 0:
            return [branches.from_bus[row], branches.to_bus[row]]
        ends = np.c_[branches.from_bus, branches.to_bus][branches.group == group].ravel()
        return list(dict.fromkeys(ends[self._net.bus_ids[ends] >= 0].tolist()))

    @staticmethod
    def _readable_id(table: Any, row: int) -> str:
        """The text id, or the name in place of an id that is too long for a person to use."""
        text_id, name = str(table.text_id[row]), str(table.name[row])
        return name if len(text_id) >= _UUID_LENGTH and name else text_id

    @cached_property
    def _source_branches(self) -> dict[int, str]:
        return source_places(self._net, self._net.rules.branch_tables)

    @cached_property
    def _source_generators(self) -> dict[int, str]:
        return source_places(self._net, self._net.rules.generator_tables)


def _titled(label: str, name: str, already_said: str) -> str:
    name = " ".join(name.split())  # fixed-width formats pad their names
    return f'{label} "{name}"' if name and name != " ".join(already_said.split()) else label


def names_of(net: Network) -> dict[str, Columns]:
    """For "bus", "generator" and "branch", only those columns that say something of this grid."""
    buses, gens, branches = net.buses, net.gens, net.branches
    bus = _given(name=buses.name, text_id=buses.text_id)
    if net.area_names or len(np.unique(buses.area[buses.id >= 0])) > 1:
        bus["area"] = buses.area.tolist()
        bus |= _given(area_name=[net.area_names.get(area, "") for area in bus["area"]])
    generator = _given(name=gens.name, text_id=gens.text_id)
    if generator:
        generator["bus"] = generator_bus_ids(net).tolist()
    branch = _given(name=branches.name, text_id=branches.text_id, circuit=branches.circuit)
    if branch:
        branch["from_bus"], branch["to_bus"] = branch_bus_ids(net).T.tolist()
    return {"bus": bus, "generator": generator, "branch": branch}


def source_places(net: Network, tables: tuple[str, ...]) -> dict[int, str]:
    """By row, the element of these tables of the source that it came from, as in "line 4"."""
    places: dict[int, str] = {}
    for name in set(tables) & set(net.elements):
        table = net.elements[name]
        for index, rows in zip(table.index.tolist(), table.row.tolist(), strict=True):
            if name == "trafo3w":
                sides = zip(rows, ("hv", "mv", "lv"), strict=True)
                places |= {row: f"{name} {index} {side}" for row, side in sides}
            else:
                places[rows] = f"{name} {index}"
    return places


def generator_bus_ids(net: Network, rows: Any = slice(None)) -> Ints:
    """The numbers that the source gives, which differ from `bus_ids` where buses were joined."""
    own = net.gens.bus_id[rows]
    return np.asarray(np.where(own >= 0, own, net.bus_ids[net.gens.bus[rows]]))


def branch_bus_ids(net: Network, rows: Any = slice(None)) -> Ints:
    """The same for the from and to ends, on the last axis."""
    branches = net.branches
    ends = np.stack([branches.from_bus[rows], branches.to_bus[rows]], -1)
    own = branches.bus_ids[rows]
    return np.asarray(np.where(own >= 0, own, net.bus_ids[ends]))


def _given(**columns: Any) -> Columns:
    return {name: list(texts) for name, texts in columns.items() if any(texts)}
