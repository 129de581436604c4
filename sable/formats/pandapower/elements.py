"""What a grid keeps of a pandapower net's tables, for scenarios and results by their indices.

Nothing here needs pandapower or pandas, so a pickled grid opens without them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.errors import InputError
from sable.formats.pandapower.shunts import Shunts, Svcs
from sable.formats.pandapower.transformers import Transformers
from sable.grid.attachment import sum_at
from sable.grid.devices import SourceTable
from sable.grid.network import Network

_AnyElements = TypeVar("_AnyElements", bound=SourceTable)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BusElements(SourceTable):
    share: Floats
    """1 if anything is connected to it, otherwise 0. NaN if it is out of service."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OneBusElements(SourceTable):
    bus: Ints
    """The place of its bus in `net.bus`."""
    shunt: Complexes | None = None
    """The power that its constant admittance draws at 1 p.u., per unit."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Injections(OneBusElements):
    """Loads, whose `row` is a bus column, or elements that became generator rows."""

    power: Complexes
    """p_mw + j q_mvar as in the table."""
    scale: Floats
    """From `power` to per unit: scaling, sign and base. It is 0 for what is out of service."""
    zip_share: Floats | None = None
    """(n, 2, 2): the shares of a load that vary with (Vm, Vm²), each for (P, Q)."""
    p_range: Floats | None = None
    """(n, 2): under `enforce_p_lims`, what p_mw is clipped to before it is scaled."""

    def clipped(self, p_mw: Floats) -> Floats:
        return p_mw if self.p_range is None else np.clip(p_mw, *self.p_range.T)

    def per_unit(self, power: Any) -> Any:
        """What these powers amount to. An element that is out of service gives 0, even for NaN."""
        with np.errstate(invalid="ignore"):
            return np.where(self.scale != 0, power * self.scale, 0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ShuntElements(OneBusElements):
    model: Shunts = field(metadata={"not_a_column": True})
    device: Ints
    """Its row among the grid's switched shunts, or -1."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SvcElements(OneBusElements):
    """`row` is -1 for one that does not regulate."""

    model: Svcs = field(metadata={"not_a_column": True})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BranchElements(SourceTable):
    """For three-winding transformers, `row` is (n, 3)."""

    closable: Bools | None = None
    """In the shape of `row`: the branches that putting it in service would close."""
    unrated_loading: Floats | None = None
    """0, or what pandapower reports as the loading of a branch that has no rating."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TransformerElements(BranchElements):
    model: Transformers = field(metadata={"not_a_column": True})
    device: Ints
    """The row of its first changer among the grid's tap changers, or -1."""


def elements_of(grid: Network, table: str, kind: type[_AnyElements]) -> _AnyElements:
    """One table of a grid that was read from a pandapower net. `kind` is the type that it has."""
    if not isinstance(grid, Network) or not isinstance(grid.elements.get("bus"), BusElements):
        raise InputError("expected the grid that sable.load returns for a pandapower net")
    if table not in grid.elements:
        raise InputError(f"unknown table {table!r}; choose from {', '.join(grid.elements)}")
    elements = grid.elements[table]
    assert isinstance(elements, kind)
    return elements


def bus_demand(
    n_bus: int,
    tables: Mapping[str, Injections],
    p_mw: Floats | None = None,
    q_mvar: Floats | None = None,
) -> tuple[Floats, Floats]:
    """(batch or 1, n_bus) `pd` and `qd` of the load tables, perhaps with other powers in "load"."""
    loads = tables["load"]
    p_mw = loads.power.real[None] if p_mw is None else p_mw
    q_mvar = loads.power.imag[None] if q_mvar is None else q_mvar
    others = [table for name, table in tables.items() if name != "load"]
    fixed: Any = sum(sum_at(each.row, each.per_unit(each.power)[None], n_bus) for each in others)
    pd = sum_at(loads.row, p_mw, n_bus, loads.scale) + fixed.real
    qd = sum_at(loads.row, q_mvar, n_bus, loads.scale) + fixed.imag
    return pd, qd
