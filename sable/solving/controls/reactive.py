"""Reactive limits: a PV bus that reaches one becomes a PQ bus, in that scenario."""

from typing import TYPE_CHECKING

import numpy as np

from sable.arrays import Floats, Ints, beside
from sable.errors import CaseError
from sable.grid.network import Network
from sable.solving.controls import Control
from sable.solving.controls.ranges import Ranges, ranges_of
from sable.solving.controls.reversible import ReversibleLimits
from sable.solving.point import OperatingPoint, Setup
from sable.status import CONVERGED

if TYPE_CHECKING:
    from sable.solving.engine import Engine


def fixed_output_range(net: Network) -> Floats:
    """(2, n_gen): what `qg` is clipped to. It counts only for generators that hold no voltage."""
    gens = net.gens
    low, high = gens.enforced_q
    for row in np.flatnonzero(gens.on & ((low > high) | (low == np.inf) | (high == -np.inf)))[:1]:
        raise CaseError(
            f"generator {row + 1} (at bus {net.bus_ids[gens.bus[row]]}) has no reactive output "
            "between its Qmin and Qmax, so q_limits cannot be enforced"
        )
    return np.where(gens.on & ~gens.regulates, [low, high], [[-np.inf], [np.inf]])


def limit_controls(engine: "Engine", setup: Setup) -> list[Control]:
    """What enforces the option `q_limits`."""
    ranges = ranges_of(engine, setup)
    if engine.options.q_limits == "reversible":
        return [ReversibleLimits(ranges)]
    return [OneWayLimits(ranges)]


class OneWayLimits:
    """A `Control` with MATPOWER's rule: every plant beyond its range is held there for good."""

    def __init__(self, ranges: Ranges) -> None:
        self._ranges = ranges

    def adjust(self, point: OperatingPoint, rows: Ints) -> tuple[Setup, Ints]:
        setup = point.setup
        if not len(rows := rows[point.solution.status[rows] == CONVERGED]):
            return setup, rows
        ranges, side = self._ranges.take(rows), setup.limited[rows]
        beyond = ranges.beyond(point.solution, rows) * (side == 0)
        changed = beyond.any(axis=1)
        side += np.sign(beyond).astype(np.int8)
        if len(rows := rows[changed]):
            setup.limited[rows] = side[changed]
            setup.limit_q[beside(setup.limit_q, rows)] = beside(
                setup.limit_q, ranges.at(side)[changed]
            )
        return setup, rows
