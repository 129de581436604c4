"""Tables that scale a transformer's impedance with its ratio or its phase shift."""

from typing import Any

import numpy as np

from sable.arrays import Complexes, Floats, Ints
from sable.errors import CaseWarning, some_of, warn
from sable.formats.psse.records import Records


class Corrections:
    def __init__(self, records: Records) -> None:
        table, at = records.integer("itable"), records.number("tap", 0)
        factor = records.complex("refact", "imfact")
        self._tables: dict[int, tuple[Floats, Complexes]] = {}
        used = np.flatnonzero(factor != 0)  # Zeros fill up a table's last line.
        for number, rows in _grouped(table[used]):
            rows = used[rows[np.argsort(at[used[rows]], kind="stable")]]
            self._tables[number] = at[rows], factor[rows]

    def check(self, tables: Ints) -> None:
        if missing := sorted(set(tables.tolist()) - {0, *self._tables}):
            warn(
                f"transformers name the impedance correction table {some_of(missing)}, which the "
                "file lacks, so they are not corrected",
                CaseWarning,
            )

    def factors(self, tables: Ints, at: Floats) -> Complexes:
        """For each table at that ratio or angle. Beyond a table's ends, the end's factor holds."""
        factors = np.ones(tables.size, complex)
        for number, rows in _grouped(tables.ravel()):
            if number in self._tables:
                factors[rows] = np.interp(at.ravel()[rows], *self._tables[number])
        return factors.reshape(tables.shape)


def _grouped(numbers: Ints) -> Any:
    """Each distinct number, with the rows that hold it."""
    order = np.argsort(numbers, kind="stable")
    distinct, starts = np.unique(numbers[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)
