"""From IIDM's nodes to our buses.

A node is a bus of the bus-breaker view, whose id outlasts switching, or a point that we add: a
transformer's star, a boundary or a line's open end. Nodes with no impedance between are one bus.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sable.arrays import Floats, Ints
from sable.errors import CaseError
from sable.formats.powsybl import CGMES_ADVICE
from sable.formats.powsybl.source import Frame, Source, limit, names, quoted


class Nodes:
    """`buses` has a row for each bus. The source's own come first, named after their first node."""

    def __init__(self, source: Source, added: Frame, joined: Frame) -> None:
        """`added` has each added node's `kv`, `name`, `vm` and `va`, and the node it lies `beside`.

        `joined` has the pairs `node1` and `node2` that a line without impedance connects.
        """
        own = _own_nodes(source)
        if own.empty:
            raise CaseError(f"the network has no buses. {CGMES_ADVICE}")
        self.area_names, area = _areas(source)
        own["area"] = own["level"].map(area).fillna(0).astype(int)
        added = added.assign(area=own["area"].reindex(added["beside"]).to_numpy(), view="")
        nodes = pd.concat([own.assign(added=False), added.assign(added=True)])
        if nodes.index.has_duplicates:
            raise CaseError(f"bus {quoted(nodes.index[nodes.index.duplicated()])} appears twice")
        self._nodes = nodes.assign(column=_columns(nodes, joined))
        self.buses = self._nodes.drop_duplicates("column")
        in_view = self._nodes[self._nodes["view"] != ""].drop_duplicates("view")
        self._by_view = pd.Series(in_view["column"].to_numpy(), in_view["view"].to_numpy())
        self._busbars = source.attached("busbar_sections")["node"]
        self.kv: Floats = self.buses["kv"].to_numpy(float)

    def __len__(self) -> int:
        return len(self.buses)

    def column(self, nodes: Any) -> Ints:
        return np.asarray(self._nodes["column"].loc[list(nodes)], np.int64)

    def column_in_view(self, bus_ids: Any) -> Ints:
        """The columns of buses of IIDM's bus view; -1 for "", which is none."""
        return np.asarray(self._by_view.reindex(list(bus_ids)).fillna(-1), np.int64)

    def names(self, columns: Any) -> Sequence[str]:
        return list(self.buses.index[columns])

    def labels(self) -> Ints:
        """1, 2, 3... for the source's buses, and -1, -2, -3... for the added ones."""
        added = self.buses["added"].to_numpy(bool)
        return np.where(added, -np.cumsum(added), np.cumsum(~added))

    def aliases(self) -> dict[str, int]:
        """Every other id by which a pypowsybl user knows a bus. A node's own id wins a clash."""
        columns = self._nodes["column"]
        found = dict(zip(self._by_view.index, self._by_view.tolist(), strict=True))
        found |= zip(self._busbars.index, self.column(self._busbars).tolist(), strict=True)
        # UCTE pads its ids with blanks.
        found |= zip(columns.index.str.strip(), columns.tolist(), strict=True)
        found |= zip(columns.index, columns.tolist(), strict=True)
        return {name: column for name, column in found.items() if name not in self.buses.index}


def node_kv(source: Source) -> Any:
    """Each node's nominal voltage."""
    levels = source["bus_breaker_view_buses"]["voltage_level_id"]
    return levels.map(source["voltage_levels"]["nominal_v"]).astype(float)


def _own_nodes(source: Source) -> Frame:
    nodes = source["bus_breaker_view_buses"]
    levels = source["voltage_levels"].reindex(nodes["voltage_level_id"]).set_axis(nodes.index)
    kv, name = node_kv(source), names(nodes, "geographicalName")
    solved = (nodes["v_mag"] > 0) & np.isfinite(nodes["v_mag"] + nodes["v_angle"])
    columns = {
        "name": name.where(name != "", levels["name"].str.strip()),
        "level": nodes["voltage_level_id"],
        "view": nodes["bus_id"],
        "kv": kv,
        "vm": (nodes["v_mag"] / kv).where(solved),
        "va": np.radians(nodes["v_angle"]).where(solved),
        "vm_min": limit(levels["low_voltage_limit"], 0) / kv,
        "vm_max": limit(levels["high_voltage_limit"], np.inf) / kv,
    }
    return pd.DataFrame(columns, nodes.index)


def _columns(nodes: Frame, joined: Frame) -> Ints:
    """Each node's bus, numbered in the order of the buses' first nodes."""
    count = len(nodes)
    view = pd.factorize(nodes["view"].where(nodes["view"] != ""))[0]
    switched = np.flatnonzero(view >= 0)
    # Each bus of the bus view is a further vertex, to which its nodes are tied.
    ends = (
        np.append(switched, nodes.index.get_indexer(joined["node1"])),
        np.append(count + view[switched], nodes.index.get_indexer(joined["node2"])),
    )
    graph = sp.coo_array((np.ones(len(ends[0])), ends), shape=(2 * count, 2 * count))
    return np.asarray(pd.factorize(connected_components(graph, directed=False)[1][:count])[0])


def _areas(source: Source) -> tuple[dict[int, str], Any]:
    """The areas' names, and each voltage level's area: its control area, or else its country."""
    members, areas = source["areas_voltage_levels"], source["areas"]
    is_control = areas["area_type"].str.startswith("ControlArea")
    if len(members):
        members = members.iloc[np.argsort(~is_control[members.index].to_numpy(), kind="stable")]
        members = members.drop_duplicates("voltage_level_id")
        area = pd.Series(members.index, members["voltage_level_id"])
    else:
        area = source["voltage_levels"]["substation_id"].map(source["substations"]["country"])
        area = area.where(area != "").dropna()
    ids = [each for each in areas.index if each in set(area)] if len(members) else sorted(set(area))
    numbers = {each: number for number, each in enumerate(ids, 1)}
    names = {
        number: areas["name"].get(each, "").strip() or each for each, number in numbers.items()
    }
    return names, area.map(numbers)
