"""Substations with a second busbar, and the terminals that a scenario can move onto it."""

from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sable.arrays import Floats, Ints
from sable.errors import InputError, some_of
from sable.grid.columns import ColumnTable, stacked
from sable.grid.devices import PartKind
from sable.grid.equipment import AnyGrid, Equipment
from sable.grid.tables import BusKind


@dataclass(frozen=True, eq=False, repr=False)
class BusbarTerminals(ColumnTable):
    """One row for each column of the input `busbar`, substation by substation."""

    kind: NDArray[np.str_]
    """"from" or "to" for the end of a branch, or "gen", "load" or "shunt"."""
    row: Ints
    """The branch's or generator's row. That of a load or shunt is in `bus_parts`, or it is the
    bus's column if the source does not list them one by one."""
    bus: Ints
    """The column of its substation's first busbar, which is where the case has it."""
    second: Ints
    """The column of the second busbar."""
    share: Floats
    """(n, 2): a load's share of its bus's pd and qd, or a shunt's of gs and bs; otherwise 0."""

    def __len__(self) -> int:
        return self.n_rows

    def __repr__(self) -> str:
        return f"<BusbarTerminals: {len(self)} at {len(np.unique(self.bus))} substations>"


def with_busbars(net: AnyGrid, buses: ArrayLike) -> AnyGrid:
    """A new grid in which each of these buses, given by their labels, has a second busbar.

    The second busbars follow the other buses in this order, with the next free labels. They are
    empty until a scenario's `busbar` moves some of the grid's `terminals` onto them.
    """
    first, table = np.ravel(net.bus_index(buses)), net.buses
    is_repeated = np.bincount(first, minlength=net.n_bus)[first] > 1
    for wrong, reason in (
        (is_repeated, "is named more than once"),
        (np.isin(first, table.busbar_of), "has a second busbar already"),
        (table.busbar_of[first] >= 0, "is a second busbar itself"),
        (table.kind[first] == BusKind.ISOLATED, "is isolated"),
    ):
        if wrong.any():
            raise InputError(
                f"with_busbars: bus {some_of(np.unique(table.id[first[wrong]]))} {reason}"
            )
    aliases = [label for label in net.aliases if isinstance(label, int | np.integer)]
    empty: dict[str, Any] = {"pd": 0.0, "qd": 0.0, "shunt": 0j, "vm": np.nan, "va": np.nan}
    seconds = replace(
        table.take(first),
        id=max([table.id.max(), 0, *aliases]) + 1 + np.arange(len(first)),
        kind=np.full(len(first), BusKind.ISOLATED),
        name=np.array([f"second busbar of bus {label}" for label in table.id[first]], object),
        text_id=np.full(len(first), "", object),
        busbar_of=first,
        **empty,
    )
    return replace(net, buses=stacked(table, seconds))


def substations(net: Equipment) -> tuple[Ints, Ints]:
    """The columns of the first busbars, and those of the second."""
    second = np.flatnonzero(net.buses.busbar_of >= 0)
    return net.buses.busbar_of[second], second


def parted(terminals: BusbarTerminals, busbar: NDArray[Any], kind: str) -> Ints:
    """The buses whose loads, or shunts, one of these scenarios puts on both busbars."""
    own = np.flatnonzero(terminals.kind == kind)
    bus = terminals.bus[own]
    differs = (busbar[:, own[1:]] != busbar[:, own[:-1]]).any(axis=0)
    return np.unique(bus[1:][differs & (bus[1:] == bus[:-1])])


def refuse_parted_series(net: Any, busbar: NDArray[Any], columns: Container[str]) -> None:
    """The solver sees only each bus's total of the loads that `Origin.columns` give one by one."""
    buses = parted(net.terminals, busbar, "load") if "load_p_mw" in columns else ()
    if len(buses):
        raise InputError(
            f"busbar separates the loads at bus {some_of(net.bus_ids[buses])}, but the scenarios "
            "give each load a power of its own; leave those terminals at 0, and move that power "
            "to the second busbar's column of pd and qd"
        )


class _Movable(NamedTuple):
    rows: Ints
    share: Floats


def terminals_of(net: Equipment) -> BusbarTerminals:
    """Those of open branches and stopped generators count too."""
    ends = {"from": net.branches.from_bus, "to": net.branches.to_bus, "gen": net.gens.bus}
    found = []
    for first, second in zip(*substations(net), strict=True):
        for kind, bus in ends.items():
            found += [(kind, row, first, second, (0, 0)) for row in np.flatnonzero(bus == first)]
        for kind in ("load", "shunt"):
            movable = zip(*_parts_at(net, first, kind == "load"), strict=True)
            found += [(kind, row, first, second, share) for row, share in movable]
    kinds, rows, firsts, seconds, shares = zip(*found, strict=True) if found else [()] * 5
    return BusbarTerminals(
        kind=np.array(kinds, "U5"),
        row=np.array(rows, np.int64),
        bus=np.array(firsts, np.int64),
        second=np.array(seconds, np.int64),
        share=np.array(shares, float).reshape(-1, 2),
    )


def _parts_at(net: Equipment, bus: int, of_loads: bool) -> _Movable:
    """A bus's loads, or its shunts.

    Scenarios give only each bus's total, of which the parts keep their shares. Parts without such
    shares make one terminal and move together. That is so if they have opposite signs or differ in
    how they vary with the voltage, and if one of them is switched.
    """
    parts, buses = net.bus_parts, net.buses
    rows = np.flatnonzero((parts.bus == bus) & ((parts.kind == PartKind.LOAD) == of_loads))
    is_switched = not of_loads and bus in net.switched_shunts.bus
    if not len(rows):
        total = buses.pd[bus] + 1j * buses.qd[bus] if of_loads else buses.shunt[bus]
        count = int(total != 0 or is_switched)
        return _Movable(np.full(count, bus), np.ones((count, 2)))
    value = parts.value[rows]
    terms = parts.terms[rows] if of_loads else np.c_[value.real, value.imag][:, None]
    size = abs(terms).sum(axis=1)
    size = np.where(size.any(axis=0), size, size.sum(axis=1, keepdims=True))
    size = np.where(size.any(axis=0), size, 1)
    share = size / size.sum(axis=0)
    if is_switched or not np.allclose(terms, share[:, None] * terms.sum(axis=0), 1e-9, 0):
        return _Movable(rows[:1], np.ones((1, 2)))
    return _Movable(rows, share)
