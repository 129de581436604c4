"""Reactive limits: a PV bus that reaches one becomes a PQ bus, in that scenario."""

from typing import TYPE_CHECKING

import numpy as np

from sable import physics
from sable.arrays import Floats, Ints, beside, namespace
from sable.backends.seam import Solution
from sable.errors import CaseError
from sable.grid.network import Network
from sable.solving.compensators import varying_output
from sable.solving.controls import Control
from sable.solving.controls.ranges import (
    Ranges,
    only_compensators,
    ranges_of,
    solved_rows,
    to_limit,
)
from sable.solving.controls.reversible import ReversibleLimits
from sable.solving.point import OperatingPoint, Setup
from sable.status import Status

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
    """What enforces the option `q_limits`. SVCs and STATCOMs always have reversible limits."""
    ranges, rule = ranges_of(engine, setup), engine.options.q_limits
    if rule == "reversible":
        return [ReversibleLimits(ranges)]
    compensators = only_compensators(engine, setup)
    controls: list[Control] = []
    if engine.tables.varying_limits is not None:
        controls.append(ReversibleLimits(ranges._replace(watched=compensators)))
    if rule or engine.members:
        controls.append(OneWayLimits(ranges._replace(watched=~compensators), only_stuck=not rule))
    return controls


def put_at_limits(engine: "Engine", setup: Setup, solution: Solution) -> None:
    """Give each limited plant exactly its limit, not the limit and a mismatch."""
    if setup.limited is None or setup.limit_q is None:
        return
    q, limited = setup.limit_q, beside(setup.limit_q, setup.limited)
    tables = engine.place(q, engine.tables)
    if parts := varying_output(tables, setup.roles, limited):
        linear, square = parts
        q = q + physics.zip_excess(linear, square, tables.at_plants.take(solution.vm))
    solution.extra_q[...] = namespace(q).where(limited != 0, q, solution.extra_q)


class OneWayLimits:
    """A `Control` with MATPOWER's rule: every plant beyond its range is held there for good.

    With `only_stuck` it acts only where remote regulation has no solution otherwise.
    """

    def __init__(self, ranges: Ranges, only_stuck: bool) -> None:
        self._ranges, self._only_stuck = ranges, only_stuck

    def adjust(self, point: OperatingPoint, rows: Ints) -> tuple[Setup, Ints]:
        setup = point.setup
        if self._only_stuck:
            rows = rows[point.solution.status[rows] == Status.UNSETTLED]
        if not len(rows := solved_rows(point, rows)):
            return setup, rows
        limited, limit_q = setup.limits()
        ranges, side = self._ranges.take(rows), limited[rows]
        beyond = to_limit(point.engine, setup, ranges, point.solution, rows, side)
        changed = beyond.any(axis=1)
        side += np.sign(beyond).astype(np.int8)
        if len(rows := rows[changed]):
            limited[rows] = side[changed]
            limit_q[beside(limit_q, rows)] = beside(limit_q, ranges.at(side)[changed])
        return setup, rows
