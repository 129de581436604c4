"""Where the elements of a pandapower or PyPSA network lie in the grid's tables."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.grid.columns import Table

LOAD_TABLES = ("load", "motor", "asymmetric_load")
"""The tables whose elements add up to a bus's `pd` and `qd`."""


@dataclass(frozen=True, eq=False, repr=False)
class Elements(Table):
    """One of the source's tables, in its own order."""

    index: Any
    """pandapower's indices or PyPSA's names."""
    row: Ints
    """Its bus column, generator row or branch row; (n, 3) for trafo3w, (n, 2) for dcline."""
    power: Complexes | None = None
    """p_mw + j q_mvar as in the table."""
    scale: Floats | None = None
    """From `power` to per unit: scaling, sign and base. It is 0 for what is out of service."""
    zip_share: Floats | None = None
    """(n, 2, 2), as `Buses.zip_share`."""
    share: Floats | None = None
    """A bus's part of its column's demand: 1 or 0; NaN if out of service or if it takes more."""
    bus: Ints | None = None
    """The place of its bus in the source's table of buses, some of which share a column."""
    shunt: Complexes | None = None
    """The power that its constant admittance draws at 1 p.u., per unit."""
    gen_row: Ints | None = None
    """The generator row of an element whose `row` is a branch."""
    has_curve: Bools | None = None
    """Whether its reactive limits were read from a capability curve."""
    unrated_loading: Floats | None = None
    """0, or what the source reports as the loading of a branch that has no rating."""
    closable: Bools | None = None
    """In the shape of `row`: the branches that putting it in service would close."""
    device: Ints | None = None
    """Its row among the grid's tap changers or switched shunts, or -1."""
    model: Any = field(default=None, metadata={"not_a_column": True})
    """How a table of transformers or shunts responds to other positions."""


def bus_demand(
    n_bus: int, tables: Mapping[str, Elements], p_mw: Floats, q_mvar: Floats
) -> tuple[Floats, Floats, Floats | None]:
    """`pd`, `qd` and `zip_load`, with these (batch or 1, n) powers in the table "load"."""
    loads: Any = tables["load"]
    others = [tables[name] for name in LOAD_TABLES[1:]]
    fixed: Any = sum(sum_at(t.row, per_unit(t, t.power)[None], n_bus) for t in others)
    pd = sum_at(loads.row, p_mw, n_bus, loads.scale) + fixed.real
    qd = sum_at(loads.row, q_mvar, n_bus, loads.scale) + fixed.imag
    if loads.zip_share is None:
        return pd, qd, None
    parts = np.empty((len(qd if len(pd) == 1 else pd), n_bus, 2, 2))
    for law, side in np.ndindex(2, 2):
        weights = loads.scale * loads.zip_share[:, law, side]
        parts[..., law, side] = sum_at(loads.row, (p_mw, q_mvar)[side], n_bus, weights)
    return pd, qd, parts


def per_unit(table: Elements, power: Any) -> Any:
    """What these powers amount to. An element that is out of service gives 0, even for NaN."""
    scale: Any = table.scale
    with np.errstate(invalid="ignore"):
        return np.where(scale != 0, power * scale, 0)


def sum_at(columns: Ints, values: Any, n_bus: int, weights: Any = 1.0) -> Any:
    """Add (batch, n) values into (batch, n_bus). One with no weight is left out, even a NaN."""
    n = len(columns)
    matrix = sp.csr_array((weights * np.ones(n), (columns, np.arange(n))), shape=(n_bus, n))
    matrix.eliminate_zeros()
    return np.ascontiguousarray((matrix @ values.T).T)
