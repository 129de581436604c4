"""IIDM's nodes, which are the buses of our `Equipment`.

A node is a bus of the bus-breaker view, whose id outlasts switching, or a point that we add: a
transformer's star, a boundary or a line's open end.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sable.arrays import Floats, Ints
from sable.errors import CaseError
from sable.formats.powsybl import CGMES_ADVICE
from sable.formats.powsybl.source import BASE_MVA, Frame, IidmTables, limit, names, quoted
from sable.grid.connectivity import best_in_each, components
from sable.grid.tables import Branches, BranchKind, Buses, BusKind


class Nodes:
    """The source's own nodes come first.

    Closed switches and lines without impedance tie some together. The first of those is their
    leader, and stands for them all wherever a voltage is held or measured.
    """

    def __init__(self, source: IidmTables, added: Frame, lines: Frame) -> None:
        """`added` has each added node's `kv`, `name`, `vm` and `va`, and the node it lies `beside`.

        `lines` has the pairs `node1` and `node2` that a line without impedance connects.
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
        self._nodes, self._rows = nodes, pd.Series(np.arange(len(nodes)), nodes.index)
        view = nodes["view"].to_numpy()
        first = np.flatnonzero((view != "") & ~nodes["view"].duplicated())
        self._by_view = pd.Series(first, view[first])
        self._busbars = source.attached("busbar_sections")["node"]

        self.kv: Floats = nodes["kv"].to_numpy(float)
        self.switches = self._closed_switches(source)
        from_node = np.append(self.switches.from_bus, self.row(lines["node1"]))
        to_node = np.append(self.switches.to_bus, self.row(lines["node2"]))
        group = components(len(self), from_node, to_node)
        self.leader = best_in_each(group, np.arange(len(self)))[group]
        self.vm: Floats = nodes["vm"].to_numpy(float)[self.leader]
        """The stored magnitude, or NaN."""

    def _closed_switches(self, source: IidmTables) -> Branches:
        """Those between two nodes, which are then one bus in IIDM's bus view."""
        switches, view = source["switches"], self._nodes["view"].to_numpy()
        first, second = (
            self._nodes.index.get_indexer(switches[f"bus_breaker_bus{end}_id"]) for end in "12"
        )
        is_tie = ~switches["open"].to_numpy(bool) & (first >= 0) & (second >= 0) & (first != second)
        is_tie &= view[first] != ""  # The bus view leaves out nodes to which nothing is connected.
        # Only UCTE gives a coupler a limit, and pypowsybl keeps that as a property.
        amperes = pd.to_numeric(switches.get("currentLimit", np.nan), errors="coerce")
        mva = np.nan_to_num(np.asarray(np.sqrt(3) * self.kv[first] * amperes / 1000))
        ties = Branches(
            from_bus=first,
            to_bus=second,
            on=is_tie,
            tie_x=np.zeros(len(first)),
            kind=np.full(len(first), BranchKind.SWITCH),
            rating=np.c_[mva, mva].clip(0) / BASE_MVA,
            rated_by_current=np.ones(len(first), bool),
            name=names(switches, "elementName"),
            text_id=switches.index,
        )
        return ties.take(is_tie)

    def __len__(self) -> int:
        return len(self._nodes)

    def row(self, nodes: Any) -> Ints:
        return np.asarray(self._rows.loc[list(nodes)], np.int64)

    def row_in_view(self, bus_ids: Any) -> Ints:
        """The rows of buses of IIDM's bus view; -1 for "", which is none."""
        return np.asarray(self._by_view.reindex(list(bus_ids)).fillna(-1), np.int64)

    def leader_in_view(self, bus_ids: Any) -> Ints:
        rows = self.row_in_view(bus_ids)
        return np.where(rows < 0, -1, self.leader[rows])

    def names(self, rows: Any) -> Sequence[str]:
        return list(self._nodes.index[rows])

    def labels(self) -> Ints:
        """1, 2, 3... for the source's buses, and -1, -2, -3... for added ones; leaders first."""
        order = np.argsort(self.leader != np.arange(len(self)), kind="stable")
        added = self._nodes["added"].to_numpy(bool)[order]
        return np.where(added, -np.cumsum(added), np.cumsum(~added))[np.argsort(order)]

    def buses(self, slacks: Ints) -> Buses:
        """Without loads and shunts."""
        buses = self._nodes
        kind = np.full(len(self), BusKind.PQ)
        kind[slacks] = BusKind.SLACK
        return Buses(
            id=self.labels(),
            kind=kind,
            vm=self.vm,
            va=buses["va"].to_numpy(float)[self.leader],
            vm_min=buses["vm_min"].fillna(0).to_numpy(float),
            vm_max=buses["vm_max"].fillna(np.inf).to_numpy(float),
            base_kv=self.kv,
            name=buses["name"],
            text_id=buses.index,
            area=buses["area"].fillna(0),
        )

    def aliases(self) -> dict[str, int]:
        """Every other id by which a pypowsybl user knows a bus. A node's own id wins a clash."""
        ids, rows = self._nodes.index, range(len(self))
        found = dict(zip(self._by_view.index, self._by_view.tolist(), strict=True))
        found |= zip(self._busbars.index, self.row(self._busbars).tolist(), strict=True)
        # UCTE pads its ids with blanks.
        found |= zip(ids.str.strip(), rows, strict=True)
        return {name: row for name, row in found.items() if name not in ids}


def node_kv(source: IidmTables) -> Any:
    """Each node's nominal voltage."""
    levels = source["bus_breaker_view_buses"]["voltage_level_id"]
    return levels.map(source["voltage_levels"]["nominal_v"]).astype(float)


def _own_nodes(source: IidmTables) -> Frame:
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


def _areas(source: IidmTables) -> tuple[dict[int, str], Any]:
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
