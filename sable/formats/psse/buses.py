"""Buses, with their loads and their fixed and switched shunts."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.errors import CaseError
from sable.formats.limits import MAX_ROWS, Budget
from sable.formats.psse.records import Case, Records
from sable.grid.devices import BusParts, PartKind, Regulates, ShuntSteps, SwitchedShunts
from sable.grid.tables import Buses, BusKind

_BLOCKS = range(1, 9)
_MOST_COMBINATIONS = 1_000


class BusList:
    """The file's buses, which other records name by number."""

    def __init__(self, case: Case) -> None:
        header, records = case["caseid"], case["bus"]
        base = header.number("sbase", 100)
        header.refuse(base <= 0, "sbase", "must be positive, not {}")
        self.base_mva = float(next(iter(base), 100))
        if not len(records):
            raise CaseError("the file has no buses")
        number = records.integer("ibus")
        records.refuse(number <= 0, "ibus", "must be a positive bus number, not {}")
        self._order = np.argsort(number, kind="stable")
        self._sorted = number[self._order]
        self.table = Buses(
            id=number,
            kind=records.code("ide", list(map(int, BusKind)), 1),
            vm=records.number("vm", 1),
            va=np.deg2rad(records.number("va", 0)),
            vm_min=records.number("nvlo", 0.9),
            vm_max=records.number("nvhi", 1.1),
            base_kv=records.number("baskv", 0),
            name=records.text("name"),
            area=records.integer("area", 1),
            zone=records.integer("zone", 1),
        )
        self.alive: Bools = self.table.kind != BusKind.ISOLATED

    def find(self, numbers: Ints) -> Ints:
        """The rows of these buses, or -1. A sign only marks the metered end or the side."""
        place = np.searchsorted(self._sorted, abs(numbers)).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[place] == abs(numbers), self._order[place], -1)

    def rows(self, records: Records, field: str, needed: Bools | bool = True) -> Ints:
        """The rows of the buses that a field names; -1 only where they are not `needed`."""
        numbers = records.integer(field, 0)
        rows = self.find(numbers)
        records.refuse(needed & np.isnan(records.number(field, np.nan)), field, "is missing")
        records.refuse(needed & (rows < 0), field, "names bus {}, which is not in the bus data")
        return rows

    def parts(self, records: Records, kind: PartKind, id_field: str, mva: Complexes) -> BusParts:
        """A section of loads or shunts. One that is out of service counts as 0."""
        rows = self.rows(records, "ibus")
        return BusParts(
            bus=rows,
            kind=np.full(len(rows), kind),
            value=mva * records.status() / self.base_mva,
            bus_id=self.table.id[rows],
            text_id=records.text(id_field, "1"),
        )


def read_loads(records: Records, buses: BusList) -> BusParts:
    generation = records.complex("dgenp", "dgenq") * records.code("dgenm", (0, 1), 0)
    terms = (
        records.complex("pl", "ql") - generation,
        records.complex("ip", "iq"),
        records.complex("yp", "yq").conj(),  # YQ is an admittance, so negative if inductive
    )
    parts = buses.parts(records, PartKind.LOAD, "loadid", terms[0] + terms[1] + terms[2])
    per_unit = np.stack(terms, axis=1) * records.status()[:, None] / buses.base_mva
    return replace(parts, terms=np.stack([per_unit.real, per_unit.imag], axis=2))


def read_fixed_shunts(case: Case, buses: BusList) -> BusParts:
    """Up to version 30, they are fields of the bus records."""
    in_buses = case["bus"].complex("gl", "bl").any()
    records = case["bus" if in_buses else "fixshunt"]
    return buses.parts(records, PartKind.FIXED_SHUNT, "shntid", records.complex("gl", "bl"))


class ShuntTables(NamedTuple):
    parts: BusParts
    table: SwitchedShunts
    steps: ShuntSteps


def read_switched_shunts(records: Records, buses: BusList) -> ShuntTables:
    """The stored admittance BINIT of each, and the totals that its blocks can give."""
    bus, on = buses.rows(records, "ibus"), records.status()
    mode, stored = records.code("modsw", range(7), 1), records.number("binit", 0)
    in_any_order = records.code("adjm", (0, 1), 0) == 1
    counts = np.stack([records.integer(f"n{k}", 0) for k in _BLOCKS], axis=1)
    sizes = records.numbers("b{}", _BLOCKS, 0)
    counts *= np.cumprod((counts > 0) & (sizes != 0), axis=1)  # The first empty block ends them.
    counts *= records.numbers("s{}", _BLOCKS, 1) != 0

    (rows,) = np.nonzero(on & buses.alive[bus] & counts.any(axis=1))
    budget = Budget(MAX_ROWS, "steps of switched shunts")
    levels = [_levels(counts[k].tolist(), sizes[k].tolist(), in_any_order[k], budget) for k in rows]
    positions = [np.arange(len(each)) - (each < 0).sum() for each in levels]  # 0 is all off
    ranges = np.array([(p[0], p[-1], b[0], b[-1]) for p, b in zip(positions, levels, strict=True)])
    ranges, mode = ranges.reshape(-1, 4), mode[rows]
    regulated = buses.find(records.integer("swreg", 0))[rows]
    table = SwitchedShunts(
        bus=bus[rows],
        bs=stored[rows] / buses.base_mva,
        position=np.array(list(map(np.interp, stored[rows], levels, positions))),
        position_range=ranges[:, :2],
        bs_range=ranges[:, 2:] / buses.base_mva,
        regulates=np.where(mode <= 2, Regulates.VOLTAGE, Regulates.REACTIVE_POWER),
        enabled=mode > 0,
        continuous=mode == 2,
        band=records.numbers("vsw{}", ("lo", "hi"), 1)[rows],
        regulated_bus=np.where(regulated == bus[rows], -1, regulated),
        name=records.text("shntid")[rows],
    )
    steps = ShuntSteps(
        shunt=np.repeat(np.arange(len(rows)), [len(each) for each in levels]).astype(np.int64),
        position=np.concatenate([[], *positions]),
        bs=np.concatenate([[], *levels]) / buses.base_mva,
    )
    row_in_table = np.full(len(bus), -1)
    row_in_table[rows] = np.arange(len(rows))
    parts = buses.parts(records, PartKind.SWITCHED_SHUNT, "shntid", np.asarray(1j * stored))
    return ShuntTables(replace(parts, switched_shunt=row_in_table), table, steps)


def _levels(counts: list[int], sizes: list[float], in_any_order: bool, budget: Budget) -> Floats:
    """The totals in Mvar, ascending. Reactors and capacitors each switch on in the file's order."""
    budget.spend(sum(counts))
    steps = [size for count, size in zip(counts, sizes, strict=True) for _ in range(count)]
    totals = {0.0}
    for step in steps if in_any_order else ():
        budget.spend(len(totals))
        totals |= {round(total + step, 9) for total in totals}
        if len(totals) > _MOST_COMBINATIONS:
            break
    for sign in (-1, 1):
        in_order = itertools.accumulate(step for step in steps if step * sign > 0)
        totals |= {round(total, 9) for total in in_order}
    return np.array(sorted(totals))
