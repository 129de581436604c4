"""What a grid's source calls its elements, as columns that reports and result files can carry."""

from typing import Any

import numpy as np

from sable.arrays import Ints
from sable.grid.network import Network

Columns = dict[str, list[Any]]

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "switch", "xward")
GENERATOR_TABLES = ("ext_grid", "gen", "sgen", "storage", "asymmetric_sgen")
"""Those of a pandapower net that become rows of the grid's tables."""


def names_of(net: Network) -> dict[str, Columns]:
    """For "bus", "generator" and "branch", only those columns that say something of this grid."""
    buses, gens, branches = net.buses, net.gens, net.branches
    bus = _given(name=buses.name, text_id=buses.text_id)
    if net.area_names or len(np.unique(buses.area[buses.id >= 0])) > 1:
        bus["area"] = buses.area.tolist()
        bus |= _given(area_name=[net.area_names.get(area, "") for area in bus["area"]])
    if generator := _given(name=gens.name, text_id=gens.text_id):
        generator["bus"] = generator_bus_ids(net).tolist()
    if branch := _given(name=branches.name, text_id=branches.text_id, circuit=branches.circuit):
        branch["from_bus"], branch["to_bus"] = branch_bus_ids(net).T.tolist()
    return {"bus": bus, "generator": generator, "branch": branch}


def pandapower_places(net: Network, tables: tuple[str, ...]) -> dict[int, str]:
    """By row, the element that it came from, as in "line 4"; nothing for another source."""
    places: dict[int, str] = {}
    if net.source_format != "pandapower":
        return places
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
    ends, own = (
        np.stack([branches.from_bus[rows], branches.to_bus[rows]], -1),
        branches.bus_ids[rows],
    )
    return np.asarray(np.where(own >= 0, own, net.bus_ids[ends]))


def _given(**columns: Any) -> Columns:
    return {name: list(texts) for name, texts in columns.items() if any(texts)}
