"""The grid that a solver works on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sable.arrays import Floats, Ints
from sable.errors import CaseError, InputError, some_of
from sable.forking import cached_property
from sable.grid.admittance import bus_admittance
from sable.grid.elements import Elements
from sable.grid.tables import Branches, Buses, Generators
from sable.grid.validation import settle


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A frozen, validated grid, per unit and radians. `sable.load` makes one."""

    name: str
    base_mva: float
    buses: Buses
    gens: Generators
    branches: Branches
    aliases: Mapping[int, int] = field(default_factory=dict)
    """Further labels of buses that have several: label -> column."""
    elements: Mapping[str, Elements] = field(default_factory=dict)
    """For a pandapower net, its tables by name; `sable.pandapower` works with them."""

    def __post_init__(self) -> None:
        if not 0 < self.base_mva < np.inf:
            raise CaseError(f"baseMVA must be a positive number, not {self.base_mva}")
        tables = settle(self.buses, self.gens, self.branches)
        for name, table in zip(("buses", "gens", "branches"), tables, strict=True):
            object.__setattr__(self, name, table)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __repr__(self) -> str:
        return (
            f"<Network {self.name}: {self.n_bus} buses, {self.n_gen} generators, "
            f"{self.n_branch} branches>"
        )

    @property
    def n_bus(self) -> int:
        return len(self.buses.id)

    @property
    def n_gen(self) -> int:
        return len(self.gens.bus)

    @property
    def n_branch(self) -> int:
        return len(self.branches.on)

    @property
    def bus_ids(self) -> Ints:
        """(n_bus,) labels."""
        return self.buses.id

    @property
    def pd(self) -> Floats:
        """(n_bus,) active load."""
        return self.buses.pd

    @property
    def qd(self) -> Floats:
        """(n_bus,) reactive load."""
        return self.buses.qd

    @property
    def pg(self) -> Floats:
        """(n_gen,) scheduled active power."""
        return self.gens.pg

    @property
    def vg(self) -> Floats:
        """(n_gen,) voltage set points."""
        return self.gens.vg

    @cached_property
    def ybus(self) -> sp.csr_array:
        """(n_bus, n_bus) bus admittance matrix."""
        return bus_admittance(self.buses, self.branches)

    def bus_index(self, labels: ArrayLike) -> Ints:
        """The columns of the buses with these labels, in the same shape."""
        wanted = np.asarray(labels)
        flat = wanted.ravel().tolist()
        unknown = [repr(label) for label in flat if label not in self._columns]
        if unknown:
            raise InputError(f"{self.name} has no bus {some_of(unknown)}")
        columns: Any = np.array([self._columns[label] for label in flat], np.int64)
        found: Ints = columns.reshape(wanted.shape)[()]
        return found

    @cached_property
    def _columns(self) -> dict[int, int]:
        return {**dict(zip(self.bus_ids.tolist(), range(self.n_bus), strict=True)), **self.aliases}
