"""Buses, with their loads and fixed shunts."""

import numpy as np

from sable.arrays import Bools, Complexes, Ints
from sable.errors import CaseError
from sable.grid.tables import Buses, BusKind
from sable.io.psse.records import Case, Records


class BusList:
    """The file's buses, which other records name by number. Power here is per unit."""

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
            shunt=records.complex("gl", "bl") / self.base_mva,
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

    def total(self, rows: Ints, power_mva: Complexes) -> Complexes:
        """(n_bus,) sums, per unit."""
        total = np.zeros(self.table.n_rows, complex)
        np.add.at(total, rows, power_mva / self.base_mva)
        return total


def loads(records: Records, buses: BusList) -> Complexes:
    """(n_bus, 3): the parts of each bus's load that vary with 1, Vm and Vm²."""
    rows, on = buses.rows(records, "ibus"), records.status()
    generation = records.complex("dgenp", "dgenq") * records.code("dgenm", (0, 1), 0)
    parts = (
        records.complex("pl", "ql") - generation,
        records.complex("ip", "iq"),
        records.complex("yp", "yq").conj(),  # YQ is an admittance, so negative if inductive
    )
    return np.stack([buses.total(rows, part * on) for part in parts], axis=1)


def fixed_shunts(records: Records, buses: BusList) -> Complexes:
    return buses.total(buses.rows(records, "ibus"), records.complex("gl", "bl") * records.status())
