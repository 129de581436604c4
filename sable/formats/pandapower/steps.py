"""Characteristic tables, which list an element's parameters for each tap position or step."""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.errors import CaseError
from sable.formats.pandapower.errors import refuse
from sable.formats.pandapower.tables import numbers


class Steps(NamedTuple):
    """Each element's own copy of its rows."""

    listed: Bools
    """(n,): the elements that have rows."""
    key: Complexes
    """(m,), sorted: the element's position + 1j * the step."""
    values: Floats
    """(m, k)"""

    def at(self, elements: Ints, steps: Floats) -> Floats:
        """(..., k) values; NaN where there is no row."""
        wanted = elements + 1j * steps
        row = np.searchsorted(self.key, wanted)
        padded = np.vstack([self.values, np.full(self.values.shape[1], np.nan)])
        return np.asarray(padded[np.where(np.append(self.key, -1)[row] == wanted, row, -1)])


def steps_of(n: int, elements: Ints, steps: Floats, values: Floats) -> Steps:
    key = elements + 1j * steps
    order = np.argsort(key, kind="stable")
    return Steps(np.isin(np.arange(n), elements), key[order], values[order])


def read_steps(net: Any, name: str, flag: str, position: str, columns: list[str]) -> Steps:
    """The rows of the elements that set `flag`. One in service needs a row for its `position`."""
    table, source = net[name], f"{name.removesuffix('3w')}_characteristic_table"
    listed = np.flatnonzero(numbers(table, flag, 0))
    if not len(listed):
        return steps_of(len(table), listed, np.empty(0), np.empty((0, len(columns))))
    rows = net.get(source)
    refuse(name, table.index[listed], [rows is None] * len(listed), f"{flag} needs net.{source}")
    try:
        ids, steps, *values = (
            rows[column].to_numpy(float, na_value=np.nan)
            for column in ("id_characteristic", "step", *columns)
        )
    except KeyError as error:
        raise CaseError(f"net.{source} has no column {error.args[0]}") from None
    own = [
        np.flatnonzero(ids == each) for each in numbers(table, "id_characteristic_table")[listed]
    ]
    row, elements = np.concatenate(own), np.repeat(listed, list(map(len, own)))
    found = steps_of(len(table), elements, steps[row], np.stack(values, axis=1)[row])
    missing = np.isnan(found.at(listed, numbers(table, position)[listed])).any(axis=1)
    reason = f"net.{source} gives no {', '.join(columns)} for its id_characteristic_table and"
    missing &= table.in_service.to_numpy(bool)[listed]
    refuse(name, table.index[listed], missing, f"{reason} {position}")
    return found
