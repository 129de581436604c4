"""Turn tables as a reader found them into a grid that can be solved, or say why not."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sable.arrays import Bools, Ints
from sable.errors import CaseError, CaseWarning, some_of, warn
from sable.grid.columns import AnyTable
from sable.grid.connectivity import islands, leading_buses
from sable.grid.dc_lines import without_broken_lines
from sable.grid.equipment import POINTERS, Equipment
from sable.grid.tables import TIE_PARAMETERS, Branches, Buses, BusKind, Generators
from sable.physics import LEAST_IMPEDANCE


def settle(equipment: Equipment) -> tuple[Buses, Generators, Branches]:
    """Apply MATPOWER's rules, so that `kind`, `on` and `regulates` say what really happens."""
    if not 0 < equipment.base_mva < np.inf:
        raise CaseError(f"baseMVA must be a positive number, not {equipment.base_mva}")
    buses, gens, branches = equipment.buses, equipment.gens, equipment.branches
    _check_labels(buses)
    for table, column, target, lowest in POINTERS:
        rows = getattr(getattr(equipment, table), column)
        last = getattr(equipment, target).n_rows - 1
        for row in rows[(rows < lowest) | (rows > last)][:1]:
            raise CaseError(f"{table}.{column} holds {row}, but must be from {lowest} to {last}")
    alive = buses.in_service
    closed = branches.on & alive[branches.from_bus] & alive[branches.to_bus]
    branches = _with_column(branches, "on", closed)
    for name, usual in TIE_PARAMETERS.items() if branches.is_tie.any() else ():
        values = np.where(branches.is_tie, usual, getattr(branches, name))
        branches = _with_column(branches, name, values)
    gens = _with_column(gens, "on", gens.on & alive[gens.bus])
    gens = without_broken_lines(equipment, gens)
    buses = _with_bare_buses_isolated(buses, gens, branches)
    buses = _with_column(buses, "kind", _working_kinds(buses, gens))
    held = np.isin(buses.kind, (BusKind.PV, BusKind.SLACK))
    gens = _with_column(gens, "regulates", gens.regulates & held[gens.bus])
    _check_values(buses, gens, branches)
    _check_supply(buses, branches)
    _warn_of_differing_set_points(buses, gens, leading_buses(equipment))
    return buses, gens, branches


def _with_column(table: AnyTable, name: str, values: Any) -> AnyTable:
    """The table itself if nothing changes, since a new one copies and checks every column."""
    old = getattr(table, name)
    if old.dtype == values.dtype and np.array_equal(old, values):
        return table
    changes: dict[str, Any] = {name: values}
    return replace(table, **changes)


def _check_labels(buses: Buses) -> None:
    if len(buses.id) == 0:
        raise CaseError("the grid has no buses")
    labels, counts = np.unique(buses.id, return_counts=True)
    if (counts > 1).any():
        raise CaseError(f"bus {some_of(labels[counts > 1])} appears more than once")
    texts = Counter(buses.text_id[buses.text_id != ""].tolist())
    repeated = [repr(text) for text, count in texts.items() if count > 1]
    if repeated:
        raise CaseError(f"bus {some_of(repeated)} appears more than once")
    for row in np.flatnonzero(~np.isin(buses.kind, list(BusKind)))[:1]:
        raise CaseError(f"bus {buses.id[row]} has type {buses.kind[row]}; expected 1, 2, 3 or 4")


def _with_bare_buses_isolated(buses: Buses, gens: Generators, branches: Branches) -> Buses:
    used = ~buses.in_service | (buses.pd != 0) | (buses.qd != 0) | (buses.shunt != 0)
    for columns in (
        branches.from_bus[branches.on],
        branches.to_bus[branches.on],
        gens.bus[gens.on],
    ):
        used[columns] = True
    if used.all():
        return buses
    warn(f"nothing is connected to bus {some_of(buses.id[~used])}, so it is isolated", CaseWarning)
    return replace(buses, kind=np.where(used, buses.kind, BusKind.ISOLATED))


def floating_slacks(buses: Buses, gens: Generators) -> Bools:
    """(n_bus,): the slacks that hold their angle but not their magnitude."""
    floats = np.zeros(len(buses.id), bool)
    floats[gens.bus[gens.on & gens.balances]] = True
    floats[gens.bus[gens.on & gens.regulates]] = False
    return np.asarray(floats & (buses.kind == BusKind.SLACK))


def _working_kinds(buses: Buses, gens: Generators) -> Ints:
    regulated = np.zeros(len(buses.id), bool)
    regulated[gens.bus[gens.on & gens.regulates]] = True
    regulated |= floating_slacks(buses, gens)
    kind = np.where(regulated | ~buses.in_service, buses.kind, BusKind.PQ)
    if not (kind == BusKind.SLACK).any():
        candidates = np.flatnonzero(kind == BusKind.PV)
        if len(candidates) == 0:
            raise CaseError("the grid has no slack or PV bus with a running generator")
        kind[candidates[0]] = BusKind.SLACK
        warn(
            f"no slack bus has a running generator, so bus {buses.id[candidates[0]]} is the slack",
            CaseWarning,
        )
    return kind.astype(np.int64)


def _check_values(buses: Buses, gens: Generators, branches: Branches) -> None:
    def bus(row: int) -> str:
        return f"bus {buses.id[row]}"

    def generator(row: int) -> str:
        return f"generator {row + 1} (at {bus(gens.bus[row])})"

    def branch(row: int) -> str:
        return f"branch {row + 1} ({bus(branches.from_bus[row])} to {bus(branches.to_bus[row])})"

    alive = buses.in_service
    for name, values in (("Pd", buses.pd), ("Qd", buses.qd), ("the shunt", buses.shunt)):
        _refuse(~np.isfinite(values), bus, name, values)
    for name, values in (("Vm", buses.vm), ("Va", buses.va)):
        _refuse(alive & ~np.isfinite(values), bus, name, values)
    for name, values in (("Pg", gens.pg), ("Qg", gens.qg), ("Vg", gens.vg)):
        _refuse(~np.isfinite(values), generator, name, values)
    _refuse(gens.on & gens.regulates & (gens.vg <= 0), generator, "Vg", gens.vg)
    for name, values in (("Qmin", gens.qg_min), ("Qmax", gens.qg_max)):
        _refuse(gens.on & np.isnan(values), generator, name, values)
    for row in np.flatnonzero(~np.isfinite(branches.admittance).all(axis=1))[:1]:
        raise CaseError(f"{branch(row)} is closed, but its impedance is zero or not a number")
    for row in np.flatnonzero((abs(branches.admittance) > 1 / LEAST_IMPEDANCE).any(axis=1))[:1]:
        raise CaseError(
            f"{branch(row)} has an impedance below {LEAST_IMPEDANCE:g} per unit, so rounding "
            "would swamp the power at its buses; merge them or raise it"
        )


def _refuse(wrong: Bools, place: Callable[[int], str], name: str, values: Any) -> None:
    for row in np.flatnonzero(wrong)[:1]:
        raise CaseError(f"{place(row)}: {name} cannot be {values[row]}")


def _check_supply(buses: Buses, branches: Branches) -> None:
    island = islands(len(buses.id), branches)
    supplied = np.isin(island, island[buses.kind == BusKind.SLACK])
    lost = ~supplied & buses.in_service
    if lost.any():
        raise CaseError(
            f"no slack bus is connected to bus {some_of(buses.id[lost])}; "
            "give that island a slack, or mark its buses as isolated (type 4)"
        )


def _warn_of_differing_set_points(buses: Buses, gens: Generators, leader: Ints) -> None:
    holding = gens.on & gens.regulates
    own, held, vg = leader[gens.bus[holding]], leader[gens.held_bus[holding]], gens.vg[holding]
    for bus, values, relation, what in (
        (held, vg, "at" if (held == own).all() else "that hold", "Vg"),
        (own, held, "at", "the bus that they hold"),
    ):
        one_of_them = np.zeros(len(buses.id))
        one_of_them[bus] = values
        differing = np.unique(bus[values != one_of_them[bus]])
        if len(differing):
            warn(
                f"the generators {relation} bus {some_of(buses.id[differing])} differ in {what}; "
                "the last running one sets the voltage",
                CaseWarning,
            )
