"""Merge the buses that ties join. The others' numbers and names become aliases of the one kept."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sable.arrays import Complexes, Ints
from sable.grid.tables import Buses, BusKind

_LEAST_LOAD = 1e-12


class Joined(NamedTuple):
    buses: Buses
    column: Ints
    """For each bus as read, its row in `buses`. A last entry takes -1, for no bus, to itself."""
    aliases: dict[Any, int]

    def moved(self, table: Any, *pointers: str) -> Any:
        """The table with these columns pointing into `buses`."""
        return replace(table, **{name: self.column[getattr(table, name)] for name in pointers})


def join(buses: Buses, ties: Ints, loads: Complexes) -> Joined:
    """`loads` (n_bus, 3) vary with 1, Vm and Vm². A swing bus is kept, or else the first."""
    count = buses.n_rows
    graph = sp.coo_array((np.ones(len(ties)), tuple(ties.T)), shape=(count, count))
    group = connected_components(graph, directed=False)[1]
    by_rank = np.argsort(buses.kind != BusKind.SLACK, kind="stable")
    leaders = by_rank[np.unique(group[by_rank], return_index=True)[1]]
    kept = np.sort(leaders)
    column = np.searchsorted(kept, leaders[group])

    def merged(operation: np.ufunc, values: Any) -> Any:
        result = values[kept].copy()
        operation.at(result, column[others], values[others])
        return result

    others = np.flatnonzero(kept[column] != np.arange(count))
    columns = {name: values[kept] for name, values in buses.columns().items()} | {
        "kind": merged(np.maximum, buses.kind),
        "shunt": merged(np.add, buses.shunt),
        "vm_min": merged(np.maximum, buses.vm_min),
        "vm_max": merged(np.minimum, buses.vm_max),
        **_load_columns(merged(np.add, loads)),
    }
    uses = Counter(buses.name.tolist())
    aliases: dict[Any, int] = {int(buses.id[row]): int(column[row]) for row in others}
    aliases |= {n: int(column[row]) for row in others if (n := buses.name[row]) and uses[n] == 1}
    return Joined(Buses(**columns), np.append(column, -1), aliases)


def _load_columns(loads: Complexes) -> dict[str, Any]:
    parts = np.stack([loads.real, loads.imag], axis=2)
    total, varying = parts.sum(axis=1), parts[:, 1:]
    # Parts that cancel at 1 per unit can only be shares of a total that is not quite zero.
    total[(total == 0) & varying.any(axis=1)] = _LEAST_LOAD
    share = varying / np.where(total == 0, 1, total)[:, None] if varying.any() else None
    return {"pd": total[:, 0], "qd": total[:, 1], "zip_share": share}
