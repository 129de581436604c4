"""The grid on which scenarios with busbars are solved, whose pattern serves every split.

Nothing can change its bus once a grid has been analysed. So a `SpreadNetwork` has a *copy* of each
element for every way in which its terminals can be placed: two of a generator at a substation, and
four of a line between two substations. A scenario keeps one copy of each and takes the others out.
No backend or control needs to know more than that.

Elements that depend on each other form a *bundle*, and are copied together. Examples are a
transformer with its tap changer, and the two ends of a DC line. A bundle's *placing* is the binary
number whose digits are its terminals' busbars. Placing 0 is the case's, and keeps the user's rows.

What regulates a substation from elsewhere has a *sensor* there, which counts as one more terminal.
It is on the first busbar, unless all the substation's branches have left that.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Ints
from sable.errors import CaseError, some_of
from sable.grid.attachment import Attachment, attached
from sable.grid.connectivity import components
from sable.grid.devices import BusParts
from sable.grid.equipment import POINTERS, TABLES
from sable.grid.network import Network
from sable.grid.terminals import substations
from sable.grid.ties import as_loaded

_MOST_TERMINALS = 6
"""Of one bundle, which then has 64 copies."""

_COPIED = tuple(name for name in TABLES if name not in ("buses", "bus_parts"))
_COLUMN_OF = {
    "from": ("branches", "from_bus"),
    "to": ("branches", "to_bus"),
    "gen": ("gens", "bus"),
    "shunt": ("switched_shunts", "bus"),
}
"""The column that each kind of terminal changes."""
_REGULATORS = ("gens", "tap_changers", "switched_shunts")


class Copies(NamedTuple):
    """How the rows of one table are copied. Bundle 0 stands for all that cannot move."""

    origin: Attachment
    """For each row of the spread table, the user's row."""
    bundle: Attachment
    """For each, its bundle."""
    placing: Array
    """For each, the placing of that bundle in which it is present."""
    first: Attachment
    """For each of the user's rows, its copy in placing 0."""
    movable: Attachment
    """The user's rows that have copies."""
    row: Array
    """(n + 1, most placings): the copy of each of the user's rows. The last is for -1."""


class PartShares(NamedTuple):
    """How the terminals of loads, or of shunts, divide their substation's total."""

    terminal: Attachment
    substation: Attachment
    share: Array
    """(2, n), for the active and the reactive part."""
    fixed: Array
    """(n_substation,): 1 where there is no such terminal, so that all stays; otherwise 0."""


class BusbarTables(NamedTuple):
    first: Attachment
    """Each substation's first busbar."""
    second: Attachment
    digits: tuple[Attachment, ...]
    """Each bundle's first terminal, then its second, and so on. After the user's terminals, the
    columns go on with one for the sensors of each substation."""
    weights: Array
    """(len(digits), n_bundle): the value of that digit, or 0 if the bundle has no such terminal."""
    copies: dict[str, Copies]
    """By the table's name. The "devices" are the tap changers and then the switched shunts."""
    loads: PartShares
    shunts: PartShares
    ends: PartShares | None
    """The terminals of the closed branches, or None if the grid has no sensors."""
    case: dict[str, Array]
    """The case's values of the inputs that a split changes, each with one row."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpreadNetwork(Network):
    """All its copies are in service at once, so it is never solved as it stands."""

    source: Network
    tables: BusbarTables

    def __post_init__(self) -> None:
        """Its source has been checked already."""

    @property
    def terminals(self) -> Any:
        return self.source.terminals


def busbar_tables(net: Network) -> BusbarTables | None:
    """Those of a spread grid, be it joined or not."""
    loaded = as_loaded(net)
    return loaded.tables if isinstance(loaded, SpreadNetwork) else None


def source_row(net: Network, branch: Any) -> Any:
    """The user's row for a branch of a grid that may be spread."""
    tables = busbar_tables(net)
    return branch if tables is None else tables.copies["branches"].origin.bus[branch]


def as_in_case(net: Network) -> Network:
    """A spread grid, be it joined or not, with only the case's own branches and shunts in use."""
    loaded = as_loaded(net)
    assert isinstance(loaded, SpreadNetwork)
    is_used = (loaded.tables.copies["branches"].placing == 0) | loaded.branches.is_tie
    return replace(
        net,
        branches=replace(net.branches, on=net.branches.on & is_used),
        buses=replace(net.buses, shunt=loaded.source.buses.shunt),
    )


def spread(net: Network) -> SpreadNetwork:
    bundles = _Bundles(net)
    copies = {name: bundles.copies(name) for name in _COPIED}
    tables = {each.name: getattr(net, each.name) for each in fields(Network)}
    tables |= {name: bundles.table(name, copies) for name in _COPIED}

    copies["devices"] = bundles.copies("tap_changers", "switched_shunts")

    first, second = substations(net)
    home = np.where(net.buses.busbar_of < 0, np.arange(net.n_bus), net.buses.busbar_of)
    alike = {name: getattr(net.buses, name)[home] for name in ("kind", "vm", "va", "shunt")}
    tables |= {"buses": replace(net.buses, **alike), "bus_parts": BusParts.none()}

    case = {"pd": net.pd, "qd": net.qd, "closed": net.branches.on}
    is_switched = np.isin(first, net.switched_shunts.bus).any()
    case |= {"gs": net.gs} if net.gs[first].any() else {}
    case |= {"bs": net.bs} if net.bs[first].any() or is_switched else {}
    terminals = net.terminals
    is_end = np.isin(terminals.kind, ("from", "to"))
    is_end[is_end] = net.branches.on[terminals.row[is_end]]
    busbars = BusbarTables(
        attached(first, net.n_bus),
        attached(second, net.n_bus),
        *bundles.digits(),
        copies,
        _shares(net, terminals.kind == "load", second),
        _shares(net, terminals.kind == "shunt", second),
        _shares(net, is_end, second) if bundles.has_sensors else None,
        {name: values[None] for name, values in case.items()},
    )
    return SpreadNetwork(**tables, source=net, tables=busbars)


def _shares(net: Network, is_chosen: Bools, second: Ints) -> PartShares:
    terminals, chosen = net.terminals, np.flatnonzero(is_chosen)
    substation = np.asarray(np.searchsorted(second, terminals.second[chosen]))
    return PartShares(
        attached(chosen, len(terminals)),
        attached(substation, len(second)),
        terminals.share[chosen].T.copy(),
        1.0 - np.isin(np.arange(len(second)), substation),
    )


class _Bundles:
    """Which rows are copied together, and for which terminals."""

    def __init__(self, net: Network) -> None:
        self._net, terminals = net, net.terminals
        self._moved_by = {column: self._terminals(kind) for kind, column in _COLUMN_OF.items()}
        label_of = self._labels()
        moving = np.unique(np.concatenate([t[t >= 0] for t in self._moved_by.values()]))
        first, second = substations(net)
        sensing, substation = self._sensors(label_of, first)
        self.has_sensors = len(sensing) > 0

        # From here on, the sensors follow the terminals.
        labels = label_of["terminals"] = np.append(label_of["terminals"], sensing)
        self._moving = np.append(moving, len(terminals) + np.arange(len(sensing)))
        self._bus = np.append(terminals.bus, first[substation])
        self._second = np.append(terminals.second, second[substation])
        self._column = np.append(np.arange(len(terminals)), len(terminals) + substation)
        self._n_column = len(terminals) + (len(first) if self.has_sensors else 0)
        known = np.unique(labels[self._moving])
        number = np.zeros(sum(map(len, label_of.values())), np.int64)
        number[known] = 1 + np.arange(len(known))
        self._bundle = {name: number[own] for name, own in label_of.items()}

        self._count = np.bincount(number[labels[self._moving]], minlength=1)
        self._digit = np.zeros(len(labels), np.int64)
        for bundle in np.flatnonzero(self._count > 1):
            own = self._bundle["terminals"] == bundle
            if own.sum() > _MOST_TERMINALS:
                raise CaseError(
                    f"{own.sum()} terminals at bus {some_of(net.bus_ids[self._bus[own]])} "
                    f"belong to one device, but at most {_MOST_TERMINALS} of them can change busbar"
                )
            self._digit[own] = np.arange(own.sum())

    def _terminals(self, kind: str) -> Ints:
        """For each row of the table that has this kind of terminal, its own or -1."""
        terminals, (table, column) = self._net.terminals, _COLUMN_OF[kind]
        bus, chosen = getattr(getattr(self._net, table), column), terminals.kind == kind
        if kind == "shunt":  # All the switched shunts at a bus have one terminal.
            at_bus = np.full(self._net.n_bus, -1)
            at_bus[terminals.bus[chosen]] = np.flatnonzero(chosen)
            return np.asarray(at_bus[bus])
        found = np.full(len(bus), -1)
        found[terminals.row[chosen]] = np.flatnonzero(chosen)
        return found

    def _labels(self) -> dict[str, Ints]:
        """For each table's rows and for the terminals, labels that are equal within a bundle."""
        net = self._net
        sizes = {name: getattr(net, name).n_rows for name in (*_COPIED, "terminals")}
        start = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        group = net.gens.group
        _, first, inverse = np.unique(group, return_index=True, return_inverse=True)
        links = [("gens", "gens", np.where(group < 0, -1, first[inverse]))]
        links += [(table, "terminals", own) for (table, _), own in self._moved_by.items()]
        for table, column, target, _ in POINTERS:
            if table in _COPIED and target in _COPIED:
                links.append((table, target, getattr(getattr(net, table), column)))
        near = [start[table] + np.flatnonzero(rows >= 0) for table, _, rows in links]
        far = [start[target] + rows[rows >= 0] for _, target, rows in links]
        labels = components(sum(sizes.values()), np.concatenate(near), np.concatenate(far))
        return {name: labels[start[name] : start[name] + size] for name, size in sizes.items()}

    def _sensors(self, label_of: dict[str, Ints], first: Ints) -> tuple[Ints, Ints]:
        """For each sensor, the label of its bundle and the number of its substation."""
        wanted = set()
        for name in _REGULATORS:
            table = getattr(self._net, name)
            rows = np.flatnonzero((table.regulates != 0) & np.isin(table.regulated_bus, first))
            wanted |= set(zip(label_of[name][rows], table.regulated_bus[rows], strict=True))
        own = set(zip(label_of["terminals"], self._net.terminals.bus, strict=True))
        labels, buses = np.array(sorted(wanted - own), np.int64).reshape(-1, 2).T
        return labels, np.nonzero(buses[:, None] == first)[1]

    def digits(self) -> tuple[tuple[Attachment, ...], Array]:
        """As in `BusbarTables`."""
        shape = max(1, self._count.max()), len(self._count)
        terminal, weight = np.zeros(shape, np.int64), np.zeros(shape, np.int8)
        place = self._digit[self._moving], self._bundle["terminals"][self._moving]
        terminal[place], weight[place] = self._column[self._moving], 2 ** place[0]
        return tuple(Attachment(each, self._n_column, None) for each in terminal), weight

    def copies(self, *names: str) -> Copies:
        """Each table's are in order of their placings, so rows that must stay together do."""
        bundle, counts = np.concatenate([self._bundle[name] for name in names]), 2**self._count
        placing, origin = np.nonzero(np.arange(counts.max())[:, None] < counts[bundle])
        order = np.argsort(origin >= len(self._bundle[names[0]]), kind="stable")
        placing, origin = placing[order], origin[order]
        row = np.full((len(bundle) + 1, counts.max()), -1)
        row[origin, placing] = np.arange(len(origin))
        return Copies(
            Attachment(origin, len(bundle), None),
            Attachment(bundle[origin], len(counts), None),
            placing.astype(np.int8),
            Attachment(row[:-1, 0].copy(), len(origin), None),
            Attachment(np.flatnonzero(bundle), len(bundle), None),
            row,
        )

    def table(self, name: str, copies: dict[str, Copies]) -> Any:
        """The table with its copies, which point to one another and to their own busbars."""
        table = getattr(self._net, name)
        origin, placing = copies[name].origin.bus, copies[name].placing.astype(np.int64)
        table = replace(table, cost=None) if name == "gens" else table
        if len(origin) == table.n_rows:
            return table
        table, changes = table.take(origin), {}
        for column, target in ((each[1], each[2]) for each in POINTERS if each[0] == name):
            rows = getattr(table, column)
            if target != "buses":
                changes[column] = copies[target].row[rows, placing]
                continue
            own = self._moved_by.get((name, column))
            terminal = self._at(copies[name].bundle.bus, rows) if own is None else own[origin]
            is_moved = (terminal >= 0) & ((placing >> self._digit[terminal]) % 2 == 1)
            changes[column] = np.where(is_moved, self._second[terminal], rows)
        if name == "gens":
            apart = placing * (table.group.max() + 1)
            changes["group"] = np.where(table.group < 0, -1, table.group + apart)
        if name == "branches":  # A tie's copies would join the two busbars.
            changes["on"] = table.on & ~(table.is_tie & (placing > 0))
        return replace(table, **changes)

    def _at(self, bundle: Ints, bus: Ints) -> Ints:
        """Each bundle's terminal or sensor at that bus, or -1. What regulates it follows that."""
        at = zip(self._bundle["terminals"], self._bus, strict=True)
        known = {place: terminal for terminal, place in enumerate(at) if place[0]}
        return np.array([known.get(place, -1) for place in zip(bundle, bus, strict=True)])
