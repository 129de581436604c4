"""From pandapower's indices to the grid's rows."""

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sable.arrays import Ints
from sable.errors import InputError, some_of
from sable.grid.elements import Elements
from sable.grid.network import Network


def rows(grid: Network, table: str, indices: ArrayLike | None = None) -> Ints:
    """Where elements lie in the grid, in the shape of `indices` (default: the whole table).

    "line", "trafo" and "impedance" give branch rows, for `outage=`; "trafo3w" adds a last axis
    for its three windings. "gen", "sgen", "storage" and "ext_grid" give generator rows, for
    `gen_outage=`. "bus", "load" and "shunt" give bus columns.
    """
    elements = table_of(grid, table)
    return elements.row[slice(None) if indices is None else positions(elements, table, indices)]


def table_of(grid: Network, table: str) -> Elements:
    if not isinstance(grid, Network) or grid.source_format != "pandapower":
        raise InputError("expected the grid that sable.load returns for a pandapower net")
    if table not in grid.elements:
        raise InputError(f"unknown table {table!r}; choose from {', '.join(grid.elements)}")
    return grid.elements[table]


def _as_index(label: Any) -> Any:
    """The header of a CSV or JSON file is text."""
    if isinstance(label, str) and (number := re.fullmatch(r"\s*([+-]?\d{1,19})(\.0*)?\s*", label)):
        return int(number[1])
    return label


def positions(elements: Elements, table: str, indices: ArrayLike) -> Ints:
    wanted = np.asarray(indices)
    if wanted.dtype == bool:
        raise InputError(f"expected indices of net.{table}, not a mask")
    known = {index: position for position, index in enumerate(elements.index.tolist())}
    flat = list(map(_as_index, wanted.ravel().tolist()))
    unknown = [repr(index) for index in flat if index not in known]
    if unknown:
        raise InputError(f"the grid has no {table} {some_of(unknown)}")
    return np.array([known[index] for index in flat], np.int64).reshape(wanted.shape)
