"""The plants' reactive ranges, and how a solution stands towards them."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sable.arrays import Floats, Ints, beside, take_rows, to_host
from sable.backends.seam import Solution
from sable.grid.tables import BusKind
from sable.libraries import mapped
from sable.solving.point import Setup

if TYPE_CHECKING:
    from sable.solving.engine import Engine

_Q_MARGIN_MVAR = 5e-6  # MATPOWER's


class Ranges(NamedTuple):
    """Host arrays of shape (1|B, n_plant)."""

    low: Floats
    """Infinite unless the plant is a PV bus, like `high`."""
    high: Floats
    margin: float
    """By how much a plant may pass a limit."""

    def take(self, rows: Ints) -> "Ranges":
        return mapped(self, lambda array: take_rows(array, rows))

    def at(self, side: Ints) -> Floats:
        """`Setup.limit_q` for this `Setup.limited`."""
        return np.where(side > 0, self.high, np.where(side < 0, self.low, 0))

    def beyond(self, solution: Solution, rows: Ints) -> Floats:
        """How far each plant's power is above its range, or below it; otherwise 0."""
        q = to_host(take_rows(solution.extra_q, rows))
        excess = q - q.clip(self.low, self.high)
        return np.where(abs(excess) > self.margin, excess, 0)


def ranges_of(engine: "Engine", setup: Setup) -> Ranges:
    gens, plants, topology = engine.net.gens, engine.plants, setup.topology
    pv, regulating = topology.kind[:, plants.bus] == BusKind.PV, topology.running & gens.regulates
    low, high = (
        np.where(pv, plants.total(np.where(regulating, limit, 0)), none)
        for limit, none in zip(gens.enforced_q, (-np.inf, np.inf), strict=True)
    )
    return Ranges(low, high, _Q_MARGIN_MVAR / engine.net.base_mva)


def above_set_point(engine: "Engine", setup: Setup, solution: Solution, rows: Ints) -> Floats:
    """(len(rows), n_plant): by how much the voltage that each plant is to hold is too high."""
    at_plants = solution.vm[:, beside(solution.vm, engine.plants.bus)]
    return to_host(take_rows(at_plants, rows) - take_rows(engine.schedule(setup)[2], rows))
