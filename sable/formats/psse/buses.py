"""Buses, with their loads and fixed shunts."""

from typing import Any

import numpy as np

from sable.arrays import Bools, Complexes, Ints
from sable.errors import CaseError
from sable.formats.psse.records import Case, Records
from sable.grid.devices import BusParts, PartKind
from sable.grid.tables import Buses, BusKind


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
        repeated = np.zeros(len(number), bool)
        repeated[self._order[1:]] = np.diff(self._sorted) == 0
        records.refuse(repeated, "ibus", "repeats bus {}")
        self.table = Buses(
            id=number,
            kind=records.code("ide", list(map(int, BusKind)), 1),
            pd=np.zeros(len(number)),
            qd=np.zeros(len(number)),
            shunt=np.zeros(len(number), complex),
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

    def total(self, rows: Ints, values: Complexes) -> Complexes:
        """(n_bus,) sums."""
        total = np.zeros(self.table.n_rows, complex)
        np.add.at(total, rows, values)
        return total

    def parts(self, records: Records, kind: PartKind, id_field: str, mva: Any) -> BusParts:
        """A section of loads or shunts. One that is out of service counts as 0."""
        rows = self.rows(records, "ibus")
        return BusParts(
            bus=rows,
            kind=np.full(len(rows), kind),
            value=mva * records.status() / self.base_mva,
            bus_id=self.table.id[rows],
            text_id=records.text(id_field, "1"),
        )


def loads(records: Records, buses: BusList) -> tuple[BusParts, Complexes]:
    """Each load, and the (n_bus, 3) sums of the terms that vary with 1, Vm and Vm²."""
    generation = records.complex("dgenp", "dgenq") * records.code("dgenm", (0, 1), 0)
    terms = (
        records.complex("pl", "ql") - generation,
        records.complex("ip", "iq"),
        records.complex("yp", "yq").conj(),  # YQ is an admittance, so negative if inductive
    )
    parts, on = buses.parts(records, PartKind.LOAD, "loadid", sum(terms)), records.status()
    return parts, np.stack(
        [buses.total(parts.bus, term * on / buses.base_mva) for term in terms], axis=1
    )


def fixed_shunts(case: Case, buses: BusList) -> BusParts:
    """Up to version 30, they are fields of the bus records."""
    in_buses = case["bus"].complex("gl", "bl").any()
    records = case["bus" if in_buses else "fixshunt"]
    return buses.parts(records, PartKind.FIXED_SHUNT, "shntid", records.complex("gl", "bl"))
