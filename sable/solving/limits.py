"""Reactive limits: switch a PV bus to PQ, for each scenario, and solve again."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints, beside, own_rows, take_rows, to_host
from sable.backends.seam import Batch, Conditions, Solution, select
from sable.errors import CaseError
from sable.grid.network import Network
from sable.grid.plants import Plants, Roles
from sable.grid.tables import BusKind
from sable.solving.fallbacks import Ladder, put_rows
from sable.solving.topology import Topology
from sable.status import CONVERGED

_Q_MARGIN_MVAR = 5e-6  # MATPOWER's
_VOLTAGE_MARGIN = 1e-9

# A bus that has come back this often is cycling, and stays at its limit.
_MOST_RETURNS = 3


class Limits(NamedTuple):
    """Each plant's range, (1|B, n_plant); infinite unless it is a PV bus."""

    low: Floats
    high: Floats
    margin: float
    reversible: bool


def check_ranges(net: Network) -> None:
    gens = net.gens
    empty = (gens.qg_min > gens.qg_max) | (gens.qg_min == np.inf) | (gens.qg_max == -np.inf)
    for row in np.flatnonzero(gens.on & empty)[:1]:
        raise CaseError(
            f"generator {row + 1} (at bus {net.bus_ids[gens.bus[row]]}) has no reactive output "
            "between its Qmin and Qmax, so q_limits cannot be enforced"
        )


def fixed_output_range(net: Network) -> Floats:
    """(2, n_gen): what `qg` is clipped to. It counts only for generators that hold no voltage."""
    gens = net.gens
    return np.where(gens.on & ~gens.regulates, [gens.qg_min, gens.qg_max], [[-np.inf], [np.inf]])


def plant_limits(
    net: Network, plants: Plants, topology: Topology, roles: Roles, reversible: bool
) -> Limits:
    pv = topology.kind[:, plants.bus] == BusKind.PV
    low, high = (
        np.where(pv, plants.total(np.where(roles.regulating > 0, limit, 0)), none)
        for limit, none in ((net.gens.qg_min, -np.inf), (net.gens.qg_max, np.inf))
    )
    return Limits(low, high, _Q_MARGIN_MVAR / net.base_mva, reversible)


def with_limited(conditions: Conditions, plant_bus: Ints, side: Ints) -> Conditions:
    """Free the magnitude of each plant that is at a limit."""
    free: Bools = own_rows(conditions.free, len(side))
    free[:, plant_bus, 1] |= side != 0
    return conditions._replace(free=free)


def enforce(ladder: Ladder, batch: Batch, solution: Solution, limits: Limits) -> Ints:
    """Bring `solution` within the limits, in place.

    Returns (B, n_plant): 1 at the upper limit, -1 at the lower, otherwise 0.
    """
    plant_bus = ladder.grid.plant_bus
    side = np.zeros((batch.size, len(plant_bus)), np.int8)
    returns = np.zeros_like(side)
    rows = np.arange(batch.size)
    while len(rows := rows[solution.status[rows] == CONVERGED]):
        low, high = take_rows(limits.low, rows), take_rows(limits.high, rows)
        q, before = to_host(take_rows(solution.extra_q, rows)), side[rows]
        after = np.select(
            [before != 0, q > high + limits.margin, q < low - limits.margin], [before, 1, -1]
        )
        if limits.reversible:
            vm = take_rows(solution.vm[:, beside(solution.vm, plant_bus)], rows)
            overshoot = before * to_host(vm - take_rows(batch.set_point, rows))
            # Returning only once nothing else hits a limit avoids most cycles.
            settled = (after == before).all(axis=1, keepdims=True)
            back = settled & (overshoot > _VOLTAGE_MARGIN) & (returns[rows] < _MOST_RETURNS)
            after[back] = 0
            returns[rows] += back
        side[rows] = after
        changed = (after != before).any(axis=1)
        held_q = np.select([after > 0, after < 0], [high, low])[changed]
        if len(rows := rows[changed]):
            _solve_again(ladder, batch, solution, rows, side[rows], held_q)
    return side


def _solve_again(
    ladder: Ladder, batch: Batch, solution: Solution, rows: Ints, side: Ints, held_q: Floats
) -> None:
    start = batch.start._replace(va=solution.va, vm=solution.vm)
    part = select(batch._replace(start=start, common_start=False), rows)
    conditions = with_limited(part.start.conditions, ladder.grid.plant_bus, side)
    held = beside(part.plant_q, held_q)
    again = ladder.solve(
        part._replace(start=part.start._replace(conditions=conditions), plant_q=part.plant_q + held)
    )
    limited = beside(held, side != 0)
    again.extra_q[limited] = held[limited]  # exactly the limit, not the limit and a mismatch
    again.iterations[...] += solution.iterations[rows]
    again.fallback[...] = np.maximum(again.fallback, solution.fallback[rows])
    put_rows(solution, rows, again)
