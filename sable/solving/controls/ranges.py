"""The plants' reactive ranges, and how a solution stands towards them."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sable import physics
from sable.arrays import Bools, Floats, Ints, beside, take_rows, to_host
from sable.backends.seam import Solution, select
from sable.grid.tables import BusKind
from sable.libraries import mapped
from sable.solving.compensators import is_compensator
from sable.solving.point import OperatingPoint, Setup
from sable.status import CONVERGED, Status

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
    bus: Ints
    varying: Floats | None
    """(1|B, 2, 2, n_plant), as `compensators.varying_limits`. `low` and `high` are at Vm = 1."""
    watched: Any = True
    """The plants that may switch."""

    def take(self, rows: Ints) -> "Ranges":
        return mapped(self, lambda array: take_rows(array, rows))

    def at(self, side: Ints) -> Floats:
        """`Setup.limit_q` for this `Setup.limited`."""
        return np.where(side > 0, self.high, np.where(side < 0, self.low, 0))

    def around(self, solution: Solution, rows: Ints) -> Floats:
        """How far each plant's power is above its range, or below it; otherwise 0."""
        q, low, high = to_host(take_rows(solution.extra_q, rows)), self.low, self.high
        if self.varying is not None:
            vm = _at_buses(solution, rows, self.bus[0])[:, None]
            growth = physics.zip_excess(self.varying[:, 0], self.varying[:, 1], vm)
            low, high = low + growth[:, 0], high + growth[:, 1]
        return np.asarray((q - q.clip(low, high)) * self.watched)

    def beyond(self, solution: Solution, rows: Ints) -> Floats:
        """As `around`, where that is more than the margin."""
        excess = self.around(solution, rows)
        return np.where(abs(excess) > self.margin, excess, 0)


def ranges_of(engine: "Engine", setup: Setup) -> Ranges:
    """Without the option `q_limits`, only SVCs and STATCOMs are watched."""
    gens, plants, topology = engine.net.gens, engine.plants, setup.topology
    pv, regulating = topology.kind[:, plants.bus] == BusKind.PV, topology.running & gens.regulates

    def total(values: Floats) -> Floats:
        return np.asarray(plants.total(np.where(regulating, values, 0)))

    low, high = (
        np.where(pv, total(limit), none)
        for limit, none in zip(gens.enforced_q, (-np.inf, np.inf), strict=True)
    )
    watched = bool(engine.options.q_limits) or only_compensators(engine, setup)
    if (varying := engine.tables.varying_limits) is not None:
        varying = np.stack([np.stack([*map(total, part)], axis=1) for part in varying], axis=1)
    return Ranges(
        low, high, _Q_MARGIN_MVAR / engine.net.base_mva, plants.bus[None], varying, watched
    )


def only_compensators(engine: "Engine", setup: Setup) -> Bools:
    """(1|B, n_plant): whether no ordinary generator regulates there."""
    gens = engine.net.gens
    machines = setup.topology.running & gens.regulates & ~is_compensator(gens)
    return np.asarray(engine.plants.total(machines.astype(int)) == 0)


def solved_rows(point: OperatingPoint, rows: Ints) -> Ints:
    """Those of these rows that hold a power flow."""
    return rows[holds_power_flow(point.engine, point.solution.status[rows])]


def holds_power_flow(engine: "Engine", status: Ints) -> Bools:
    """A scenario does so too where remote regulation could not reach its set points."""
    return np.asarray((status == CONVERGED) | (status == Status.UNSETTLED) & bool(engine.members))


def to_limit(
    engine: "Engine", setup: Setup, ranges: Ranges, solution: Solution, rows: Ints, side: Ints
) -> Floats:
    """As `Ranges.beyond`, for the plants that `side` does not have at a limit yet.

    Where remote regulation has failed, the plants that strain hardest are to blame, and the
    others may only be reacting to them. They get the limit towards their set point.
    """
    beyond = ranges.beyond(solution, rows) * (side == 0)
    if engine.members and (stuck := solution.status[rows] == Status.UNSETTLED).any():
        strain, plants = np.zeros(beyond.shape), engine.members.plant
        strain[:, plants] = abs(beyond[:, plants])
        blamed = 2 * strain >= strain.max(axis=1, keepdims=True)
        towards = -np.sign(above_set_point(engine, setup, solution, rows))
        blamed &= np.isfinite(np.where(towards > 0, ranges.high, ranges.low))
        beyond[stuck] = (strain * blamed * towards)[stuck]
    return np.asarray(beyond)


def above_set_point(engine: "Engine", setup: Setup, solution: Solution, rows: Ints) -> Floats:
    """(len(rows), n_plant): by how much the voltage that each plant is to hold is too high.

    While others hold it, a limited plant counts instead how much its own is above its share's.
    """
    members, set_point = engine.members, to_host(take_rows(engine.schedule(setup)[2], rows))
    above: Floats = _at_buses(solution, rows, engine.plants.bus) - set_point
    if members and setup.groups:
        groups, plants = select(setup.groups, rows), members.plant
        place = np.searchsorted(members.watched, groups.bus)
        held = np.take_along_axis(_at_buses(solution, rows, members.watched), place, axis=1)
        above[:, plants] = held - set_point[:, plants]
        if setup.limited is not None:
            q, side = to_host(take_rows(solution.extra_q, rows))[:, plants], setup.limited[rows]
            excess = members.beyond_share(groups, side, q) / stiffness(engine)[plants]
            sharing = (side[:, plants] != 0) & np.isfinite(excess)
            above[:, plants] = np.where(sharing, excess, above[:, plants])
    return above


def stiffness(engine: "Engine") -> Floats:
    """(n_plant,): roughly the reactive power that it takes to raise each plant's voltage by 1."""
    return np.asarray(abs(engine.grid.ybus.diagonal()[engine.plants.bus]))


def _at_buses(solution: Solution, rows: Ints, buses: Ints) -> Floats:
    return to_host(take_rows(solution.vm[:, beside(solution.vm, buses)], rows))
