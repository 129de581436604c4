"""The fields of a saved case that MATPOWER passes over, and Sable reads back.

They keep the elements' identity, so that the case can be compared with the grid that it came from.
Most are a column of a table, named as in `branch_circuit`. Two list buses:

- `bus_labels` pairs a number with the label that MATPOWER does not allow, as it is 0 or negative.
- `bus_at_limit` lists the PV buses that were written as PQ, as they had reached a reactive limit.
  The case of a grid that enforces such limits by default has this list, even if it is empty.

`saved_from` names the source's format if outages have other results in the case than in the source.
`unmodelled` lists what the case lacks of the source, for the reports' "Not checked".
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sable.arrays import Bools, Ints
from sable.errors import CaseError, CaseWarning, warn
from sable.formats.matpower.variables import NAME_LISTS, SOURCE_NUMBERS
from sable.grid.equipment import Equipment
from sable.grid.tables import BusKind

_TABLES = {"bus": "buses", "gen": "gens", "branch": "branches"}


def bus_numbers(grid: Equipment) -> Ints:
    """The labels, with new numbers after the highest in place of those that are not positive."""
    numbers, lacks_one = grid.bus_ids.copy(), grid.bus_ids <= 0
    numbers[lacks_one] = numbers.max(initial=0) + 1 + np.arange(lacks_one.sum())
    return numbers


def source_fields(grid: Equipment, at_limit: Bools | None) -> dict[str, Any]:
    """Those that say something of this grid, and the names."""
    numbers, found = bus_numbers(grid), {}
    if (numbers != grid.bus_ids).any():
        found["bus_labels"] = np.c_[numbers, grid.bus_ids][numbers != grid.bus_ids]
    if at_limit is not None:
        found["bus_at_limit"] = numbers[at_limit]
    ends = np.c_[grid.branches.from_bus, grid.branches.to_bus]
    implied = {"gen_bus_id": grid.bus_ids[grid.gens.bus], "branch_bus_ids": grid.bus_ids[ends]}
    for field in (*SOURCE_NUMBERS, *NAME_LISTS):
        prefix, column = field.split("_", 1)
        table = getattr(grid, _TABLES[prefix])
        values, usual = getattr(table, column), table.__dataclass_fields__[column].metadata["fill"]
        if ((values != usual) & (values != implied.get(field, usual))).any():
            found[field] = values
    return found


def with_source_fields(grid: Equipment, given: Mapping[str, Any]) -> Equipment:
    columns: dict[str, dict[str, Any]] = {table: {} for table in _TABLES.values()}
    for field in given.keys() - {"bus_labels", "bus_at_limit"}:
        prefix, column = field.split("_", 1)
        old = getattr(getattr(grid, _TABLES[prefix]), column)
        if np.size(given[field]) == old.size:
            columns[_TABLES[prefix]][column] = np.reshape(given[field], old.shape)
        else:
            warn(f"ignoring {field}: it does not have one entry for each row", CaseWarning)
    if "bus_labels" in given:
        if given["bus_labels"].size % 2:
            raise CaseError("bus_labels must hold pairs of a bus number and a label")
        labels = dict(given["bus_labels"].reshape(-1, 2).tolist())
        columns["buses"]["id"] = [labels.get(number, number) for number in grid.bus_ids.tolist()]
    if "bus_at_limit" in given:
        kind = grid.buses.kind
        is_held = np.isin(grid.bus_ids, given["bus_at_limit"]) & (kind == BusKind.PQ)
        columns["buses"]["kind"] = np.where(is_held, BusKind.PV, kind)
        grid = replace(grid, rules=grid.rules._replace(q_limits="reversible"))
    tables = {name: replace(getattr(grid, name), **each) for name, each in columns.items() if each}
    return replace(grid, **tables)
