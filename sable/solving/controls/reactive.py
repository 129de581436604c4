"""Reactive limits: a PV bus that reaches one becomes a PQ bus, in that scenario."""

import numpy as np

from sable.arrays import Floats, Ints, beside, namespace, take_rows, to_host
from sable.errors import CaseError
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.grid.tables import BusKind
from sable.solving.point import OperatingPoint, Setup
from sable.status import CONVERGED

_Q_MARGIN_MVAR = 5e-6  # MATPOWER's
_VOLTAGE_MARGIN = 1e-9

# A bus that has come back this often is cycling, and stays at its limit.
_MOST_RETURNS = 3


def fixed_output_range(net: Network) -> Floats:
    """(2, n_gen): what `qg` is clipped to. It counts only for generators that hold no voltage."""
    gens = net.gens
    empty = (gens.qg_min > gens.qg_max) | (gens.qg_min == np.inf) | (gens.qg_max == -np.inf)
    for row in np.flatnonzero(gens.on & empty)[:1]:
        raise CaseError(
            f"generator {row + 1} (at bus {net.bus_ids[gens.bus[row]]}) has no reactive output "
            "between its Qmin and Qmax, so q_limits cannot be enforced"
        )
    return np.where(gens.on & ~gens.regulates, [gens.qg_min, gens.qg_max], [[-np.inf], [np.inf]])


class ReactiveLimits:
    """A `Control`. `rule` is the option `q_limits`."""

    def __init__(self, net: Network, plants: Plants, setup: Setup, rule: bool | str) -> None:
        gens, topology = net.gens, setup.topology
        pv, regulating = (
            topology.kind[:, plants.bus] == BusKind.PV,
            topology.running & gens.regulates,
        )
        self._low, self._high = (
            np.where(pv, plants.total(np.where(regulating, limit, 0)), none)
            for limit, none in ((gens.qg_min, -np.inf), (gens.qg_max, np.inf))
        )
        self._margin, self._reversible = _Q_MARGIN_MVAR / net.base_mva, rule == "reversible"
        self._side = np.zeros((setup.size, len(plants.bus)), np.int8)
        self._returns = np.zeros_like(self._side)
        self._limit_q = namespace(setup.inputs["pd"]).zeros(self._side.shape)

    def adjust(self, point: OperatingPoint, rows: Ints) -> tuple[Setup, Ints]:
        setup = point.setup._replace(limited=self._side, limit_q=self._limit_q)
        if not len(rows := rows[point.solution.status[rows] == CONVERGED]):
            return setup, rows
        low, high = take_rows(self._low, rows), take_rows(self._high, rows)
        q, before = to_host(take_rows(point.solution.extra_q, rows)), self._side[rows]
        after = np.select(
            [before != 0, q > high + self._margin, q < low - self._margin], [before, 1, -1]
        )
        if self._reversible:
            # Returning only once nothing else hits a limit avoids most cycles.
            settled = (after == before).all(axis=1, keepdims=True)
            back = settled & (before * _above_set_point(point, rows) > _VOLTAGE_MARGIN)
            back &= self._returns[rows] < _MOST_RETURNS
            after[back] = 0
            self._returns[rows] += back
        changed = (after != before).any(axis=1)
        held = np.select([after > 0, after < 0], [high, low])[changed]
        if len(rows := rows[changed]):
            self._side[rows] = after[changed]
            self._limit_q[beside(self._limit_q, rows)] = beside(self._limit_q, held)
        return setup, rows


def _above_set_point(point: OperatingPoint, rows: Ints) -> Floats:
    """(len(rows), n_plant)"""
    engine, vm = point.engine, point.solution.vm
    at_plants = engine.place(vm, engine.tables).at_plants.take(vm)
    return to_host(take_rows(at_plants, rows) - take_rows(engine.schedule(point.setup)[2], rows))
