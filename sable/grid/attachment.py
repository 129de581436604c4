"""Carry values between buses and what is attached to them: generators, or branch ends."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sable.arrays import Array, Ints, namespace
from sable.grid.plants import Plants, plants_of
from sable.libraries import Dual, is_tensor


class Attachment(NamedTuple):
    """The items are on the last axis of the arrays that its methods take."""

    bus: Array
    """(n_item,)"""
    n_bus: int
    groups: Plants | None
    """The items at each bus, so that arrays add them in a fixed order. Tensors need none."""

    def take(self, at_buses: Array) -> Array:
        """The value at each item's bus."""
        if isinstance(at_buses, Dual):
            return at_buses[..., self.bus]
        if is_tensor(at_buses):
            return at_buses.index_select(-1, self.bus)
        return namespace(at_buses).take(at_buses, self.bus, axis=-1)

    def add(self, values: Array) -> Array:
        """The sum at each bus: the transpose of `take`."""
        shape = (*values.shape[:-1], self.n_bus)
        if self.groups is None:
            return values.new_zeros(shape).index_add(-1, self.bus, values)
        at_buses = namespace(values).zeros(shape, values.dtype)
        if len(self.bus):
            at_buses[..., self.groups.bus] = self.groups.total(values)
        return at_buses


def attached(bus: Ints, n_bus: int) -> Attachment:
    return Attachment(bus.astype(np.int64), n_bus, plants_of(bus))


def sum_at(columns: Ints, values: Any, n_bus: int, weights: Any = 1.0) -> Any:
    """Add (batch, n) values into (batch, n_bus). One with no weight is left out, even a NaN."""
    n = len(columns)
    matrix = sp.csr_array((weights * np.ones(n), (columns, np.arange(n))), shape=(n_bus, n))
    matrix.eliminate_zeros()
    return np.ascontiguousarray((matrix @ values.T).T)
