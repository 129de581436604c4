"""Sums over the generators of each island, on the host or on a device.

Values are (B, n_gen), and each generator gets its island's answer. One without supply may count
towards any island, so its value must be zero.
"""

import numpy as np

from sable.arrays import Array, Ints, namespace, on_device, take_rows
from sable.grid.tables import BusKind
from sable.solving.model import Model, Setup
from sable.solving.slack import island_numbers, island_totals, totals_at


class Islands:
    """The sums on the host, where one pass serves any number of islands."""

    def __init__(self, model: Model, reference: Ints, size: int) -> None:
        """`reference` is (1|B, n_bus), as in `Balance`."""
        self._of_buses, self._of_gens = reference, reference[:, model.net.gens.bus]
        self._number = island_numbers(self._of_gens, (size, model.net.n_gen))

    def total(self, values: Array) -> Array:
        return island_totals(self._number, values)

    def least(self, values: Array) -> Array:
        least = np.full(self._number.max() + 1, np.inf)
        np.minimum.at(least, self._number, values)
        return least[self._number]

    def total_of_buses(self, values: Array) -> Array:
        """The values are (1|B, n_bus), and those of buses without supply are left out."""
        return totals_at(self._of_buses, values, self._of_gens)


class OneIsland:
    """A grid with one slack bus never has more, and plain sums are several times as quick."""

    def __init__(self, model: Model, reference: Ints, size: int) -> None:
        self._reference, self._shape = reference, (size, model.net.n_gen)

    def total(self, values: Array) -> Array:
        # The layout of an array decides the order of its sum, and so the last bits.
        return np.broadcast_to(np.ascontiguousarray(values).sum(axis=1)[:, None], self._shape)

    def least(self, values: Array) -> Array:
        return np.broadcast_to(values.min(axis=1)[:, None], self._shape)

    def total_of_buses(self, values: Array) -> Array:
        return self.total(np.where(self._reference >= 0, values, 0))


class IslandsOnDevice:
    """The sums on a GPU. Taking one island at a time needs no atomics, so their order is fixed."""

    def __init__(self, model: Model, reference: Ints, there: Array) -> None:
        """`there` is the same as `reference`, on the device."""
        self._xp, of_gens = namespace(there), reference[:, model.net.gens.bus]
        self._references = np.flatnonzero(np.bincount(of_gens.ravel() + 1)[1:]).tolist()
        self._of_buses = there
        self._of_gens = model.tables_at(there).at_generators.take(self._of_buses)

    def total(self, values: Array) -> Array:
        return self._each("sum", 0.0, self._of_gens, values)

    def least(self, values: Array) -> Array:
        return self._each("min", np.inf, self._of_gens, values)

    def total_of_buses(self, values: Array) -> Array:
        return self._each("sum", 0.0, self._of_buses, values)

    def _each(self, fold: str, neutral: float, reference: Array, values: Array) -> Array:
        found = self._xp.full(self._of_gens.shape, neutral)
        for bus in self._references:
            own = self._xp.where(reference == bus, values, neutral)
            found = self._xp.where(self._of_gens == bus, getattr(own, fold)(1)[:, None], found)
        return found


IslandSums = Islands | OneIsland | IslandsOnDevice


def islands_of(model: Model, setup: Setup, rows: Ints) -> IslandSums:
    """For these scenarios, in the memory where their voltages are."""
    reference, size = take_rows(setup.topology.reference, rows), len(rows)
    if on_device(setup.like):
        there = take_rows(setup.copy_of("reference", setup.topology.reference), rows)
        return IslandsOnDevice(model, reference, model.shared_beside(setup.like, there))
    if np.count_nonzero(model.net.buses.kind == BusKind.SLACK) == 1:
        return OneIsland(model, reference, size)
    return Islands(model, reference, size)
