"""Newton's method in rounds that the device runs by itself. `kernels.rounds` has the rules."""

import numpy as np

from sable.arrays import Array, Ints, on_device, own_rows
from sable.backends.cuda.constants import Constants
from sable.backends.cuda.flows import screening
from sable.backends.cuda.newton import Newton
from sable.backends.cuda.solvers import Pace, SystemKind, SystemSolver
from sable.backends.seam import Batch, Method, PlantLimits, Screen, Solution, Strides
from sable.kernels import bind
from sable.kernels.rounds import (
    TAKE_BACK,
    PlantPowers,
    PlantRanges,
    Walkers,
    Way,
    begin_step,
    end_limit_round,
    end_step,
    measure_step,
    switch_plants,
)


def solve_within_limits(
    constants: Constants,
    solver: SystemSolver,
    batch: Batch,
    method: Method,
    limits: PlantLimits,
    pace: Pace,
) -> list[Array]:
    """The arrays of the `Solution`, and then `Switched.side` and `held`."""
    xp, size, given = constants.device.xp, batch.size, batch.start.conditions
    low, high = constants.put(limits.low), constants.put(limits.high)
    margins = float(limits.margin), float(limits.voltage_margin)
    ranges = PlantRanges(constants.plant_bus, low, high, *margins)
    plants = _at_first_sides(constants, batch, ranges, limits.side)
    free = own_rows(constants.put(given.free), size)
    free[:, constants.plant_bus, 1] |= plants.side != 0
    is_common = len(given.free) == 1 and not batch.switched_apart and not on_device(given.free)
    shared_free = (given.free if is_common else constants.grid.usually_free[None]).copy()
    if limits.side is not None:
        shared_free[:, constants.grid.plant_bus, 1] |= limits.side != 0
    batch = batch._replace(start=batch.start.with_free(free), plant_q=plants.plant_q)
    kind = SystemKind(True, method.precision)
    newton = Newton(constants, solver, kind, batch, method, plants=plants, shared_free=shared_free)

    jacobian, mismatch, _, _, progress = newton.iterate
    state, activity = jacobian.state, jacobian.activity
    switched, strained = xp.zeros((2, size), np.bool_)
    screen, outage = constants.screen(limits.screen), constants.outage(given.outage)
    signs = limits.side is not None and bool(limits.side.any()), switched, strained
    review = [
        screening(screen, state.va, state.vm, outage, activity.status, strained),
        bind(switch_plants, plants.side.shape, ranges, plants, mismatch, activity, state, switched),
        bind(end_limit_round, (1, size), *signs, activity, progress, newton.rounds),
    ]
    return [*newton.run(pace, review), plants.side, plants.held]


def _at_first_sides(
    constants: Constants, batch: Batch, limits: PlantRanges, first: Ints | None
) -> PlantPowers:
    xp, put, low, high = constants.device.xp, constants.put, limits.low, limits.high
    side = xp.zeros((batch.size, len(constants.plant_bus)), np.int8)
    if first is not None:
        side[...] = put(first) * xp.isfinite(xp.where(put(first) > 0, high, low))
    held = xp.where(side > 0, high, xp.where(side < 0, low, 0.0))
    set_point, scheduled = own_rows(put(batch.set_point), batch.size), put(batch.plant_q)
    return PlantPowers(set_point, scheduled, side, held, scheduled + held)


def walk(
    constants: Constants,
    solver: SystemSolver,
    kind: SystemKind,
    batch: Batch,
    method: Method,
    screen: Screen,
    strides: Strides,
    pace: Pace,
) -> Solution:
    """`seam.Shortcuts.walk`"""
    xp, put, size = constants.device.xp, constants.put, batch.size
    loads = [own_rows(put(load), size) for load in (batch.pd, batch.qd)]
    moving = batch._replace(pd=loads[0], qd=loads[1], set_point=constants.no_set_point)
    goal = xp.zeros(size)
    newton = Newton(constants, solver, kind, moving, method, walked=goal)
    jacobian, _, slack, _, progress = newton.iterate
    state, activity = jacobian.state, jacobian.activity
    first_vm, pd, qd = map(put, (batch.start.vm, batch.pd, batch.qd))
    way = Way(newton.first_mismatch(), first_vm, pd, qd, constants.plant, put(batch.set_point))
    goal[...] = strides.first
    at = Walkers(
        t=xp.zeros(size),
        goal=goal,
        last_moved=xp.zeros(size, np.bool_),
        too_far=xp.zeros(size, np.bool_),
        action=xp.full(size, TAKE_BACK, np.int8),
        va=state.va.copy(),
        vm=state.vm.copy(),
    )
    buses, ends = state.vm.shape, constants.screen(screen).ends
    longest, bounds = (strides.longest_vm, strides.longest_angle), (strides.shortest, strides.most)
    begin = bind(begin_step, buses, way, at, activity.free, state, slack, *loads)
    review = [
        bind(measure_step, buses, ends, *longest, activity.status, state, at),
        bind(end_step, (1, size), *bounds, activity, progress, newton.rounds, at),
        begin,
    ]
    begin()
    return newton.run(pace, review)
