"""Remote voltage regulation as part of each step of Newton's method, on the fixed pattern.

The members of a group are to hold one bus. In the factors it is that bus whose magnitude is held,
and the members' own magnitudes are free. So a step leaves the members' reactive power as it is,
and leaves some reactive power missing at the held bus. The group's total then changes by what
makes up for that, which takes one more substitution.

What a group gives mostly arrives at its own bus, since a held voltage passes little on. So each
group is corrected as if it were alone, and again if its neighbours' corrections have upset it.

The equations stay those of a plain power flow, in which the members are PV buses. Only where
several share a bus does each get one more: its reactive power less its share of their total.
"""

import numpy as np

from sable.arrays import Bools, own_rows
from sable.backends.cpu.equations import (
    admittance,
    bus_mismatch,
    coupling,
    diagonal,
    refresh_lanes,
    rounding_floor,
)
from sable.backends.cpu.jobs import NewtonJob
from sable.backends.cpu.lanes import Lanes, any_lane, join, larger, split, where
from sable.backends.cpu.newton import solve_in_place, stop
from sable.backends.cpu.tiles import Tile, as_in, zero_pair
from sable.backends.cpu.transfer import load_pairs
from sable.backends.cpu.workspace import CpuModel, SharedStart, Workspace
from sable.backends.seam import Regulation
from sable.jit import as_argument, compiled, inlined, subroutine
from sable.status import DIVERGED

# A step may leave this share of the mismatch at a held bus. With old factors it leaves more anyway.
_NEAR_ENOUGH = 0.02
_MOST_CORRECTIONS = 8

# If they still leave this share, the groups act too much on each other, and the scenario ends.
_TOO_FAR = 0.2


def with_members_free(free: Bools, regulation: Regulation) -> Bools:
    """`PointArrays.free` for a job. A tile then holds the buses, as its limits allow."""
    free = own_rows(free, max(len(free), len(regulation.weight)))
    free[:, regulation.own[0], 1] |= regulation.weight > 0
    return np.asarray(as_argument(free.reshape(len(free), -1), bool))


def with_buses_held(free: Bools, regulation: Regulation) -> Bools:
    """The (1, n_bus, 2) unknowns of a shared start, which has no scenario's own outages."""
    own, free = regulation.own[0], free[:1].copy()
    is_supplied = free[0, own, 0] | regulation.weight.any(axis=0)
    active = is_supplied & ~free[0, own, 1]
    free[0, own[active], 1] = True
    free[0, regulation.held[0, active], 1] = False
    return free


@compiled
def load_regulation(model: CpuModel, work: Workspace, job: NewtonJob) -> None:
    """Load the members' weights and set points, and hold the buses."""
    given = work.regulation.given
    load_pairs(given, model.members.row, job.member_weight, job.member_set_point, work.scenario)
    _hold_buses(model, work)


@compiled
def hold_buses(model: CpuModel, work: Workspace) -> None:
    """Share anew after some plants have reached or left their reactive limits."""
    _hold_buses(model, work)


@subroutine
def _hold_buses(model: CpuModel, work: Workspace) -> None:
    """A bus is held while any member of its group is not at a limit."""
    members, state, point = model.members, work.regulation, work.point
    for bus in members.buses:
        state.weight[bus] = 0
    for k in range(len(members.row)):
        i, bus = members.row[k], members.held[k]
        present = split(state.given[i])[0] > 0
        _set_magnitude(point.free, bus, present, present)
        _set_magnitude(work.equations, bus, present, present)
        state.share[i] = where(_is_limited(work, i), 0, split(state.given[i])[0])
        state.weight[bus] += state.share[i]
    for i in members.row:
        present = split(state.given[i])[0] > 0
        _set_magnitude(point.free, i, present, present)
        _set_magnitude(work.equations, i, present, _is_limited(work, i))
    for k in range(len(members.row)):
        i, bus = members.row[k], members.held[k]
        active = state.share[i] > 0
        state.share[i] = where(active, state.share[i] / state.weight[bus], 0)
        _set_magnitude(point.free, bus, active, ~active)
        (va, vm), set_point = split(point.polar[bus]), split(state.given[i])[1]
        moves = active & (vm != set_point)
        if any_lane(moves):
            point.polar[bus] = join((va, where(moves, set_point, vm)))
            refresh_lanes(point, bus, moves)


@inlined
def _is_limited(work: Workspace, i: int) -> Lanes:
    if work.plants.norm.rows:
        return split(work.plants.limit[i])[0] != 0
    return as_in(work.moving, False)


@inlined
def _set_magnitude(mask: Tile, i: int, lanes: Lanes, value: Lanes) -> None:
    angle, magnitude = split(mask[i])
    mask[i] = join((angle, where(lanes, value, magnitude)))


@compiled
def evaluate_sharing(model: CpuModel, work: Workspace) -> None:
    """Add the errors of sharing to the mismatch in `work.step`, and count them in `largest`."""
    members, state = model.members, work.regulation
    for k in members.sharing:
        state.total[members.held[k]] = 0
    for k in members.sharing:
        i, floor = members.row[k], rounding_floor(model, work.point, members.row[k], work.given)
        state.own[i] = join((split(bus_mismatch(model, work, i))[1], floor))
        state.total[members.held[k]] += where(state.share[i] > 0, state.own[i], 0)
    largest, above_floor = split(state.largest[0])
    for k in members.sharing:
        i = members.row[k]
        q, floor = split(state.own[i])
        fair, floor_of_fair = split(state.share[i] * state.total[members.held[k]])
        error = where(state.share[i] > 0, q - fair, 0)
        work.step[i] += join((as_in(work.given, 0), error))
        largest = larger(largest, abs(error))
        above_floor = larger(above_floor, where(abs(error) > floor + floor_of_fair, abs(error), 0))
    state.largest[0] = join((largest, above_floor))
    for bus in members.buses:
        state.missing[bus] = split(work.step[bus])[1]
    if work.plants.norm.rows:
        _set_own_set_points(model, work)


@inlined
def _set_own_set_points(model: CpuModel, work: Workspace) -> None:
    """Give each member the set point for its own bus by which it leaves a limit at the right time.

    That is when the held bus passes its set point. While others hold that bus, it is when the
    member's share falls within its range.
    """
    members, state, polar = model.members, work.regulation, work.point.polar
    for k in range(len(members.row)):
        i, bus = members.row[k], members.held[k]
        weight, set_point = split(state.given[i])
        fair = weight * split(state.total[bus])[0] / state.weight[bus]
        excess = (split(work.plants.limit[i])[1] - fair) / members.stiffness[k]
        above = where(state.weight[bus] > 0, excess, split(polar[bus])[1] - set_point)
        usual, q = split(work.plants.watched[i])
        work.plants.watched[i] = join((where(weight > 0, split(polar[i])[1] - above, usual), q))


@compiled
def regulate_step(
    model: CpuModel,
    work: Workspace,
    shared: SharedStart,
    job: NewtonJob,
    sharing: bool,
    fresh: bool,
) -> None:
    """Correct `work.step`. It was solved with the `shared` factors or not, which may be `fresh`."""
    members, state = model.members, work.regulation
    if fresh:
        _note_rows(model, work)
        for bus in members.buses:
            state.change[bus], state.gain[bus] = as_in(work.step, 1), as_in(work.step, 0)
        _respond(model, work, shared, sharing, state.gain)
        for bus in members.buses:  # A group may leave its limits while these factors last.
            state.gain[bus] = where(state.weight[bus] > 0, state.gain[bus], 1)
    _take_away(model, work, work.step, state.missing)
    norm = split(state.largest[0])[0]
    for _ in range(_MOST_CORRECTIONS):
        lanes = work.moving[0] & (_most_missing(model, work) > _NEAR_ENOUGH * norm)
        if not any_lane(lanes):
            return
        for bus in members.buses:
            is_held = lanes & (state.weight[bus] > 0)
            state.change[bus] = where(is_held, -state.missing[bus] / state.gain[bus], 0)
        _respond(model, work, shared, sharing, state.missing)
        for i in range(work.step.rows):
            work.step[i] += state.response[i]
    stop(work, job.out, _most_missing(model, work) > _TOO_FAR * norm, DIVERGED)


@inlined
def _most_missing(model: CpuModel, work: Workspace) -> Lanes:
    state, most = work.regulation, as_in(work.step, 0)
    for bus in model.members.buses:
        most = larger(most, where(state.weight[bus] > 0, abs(state.missing[bus]), 0))
    return most


@subroutine
def _note_rows(model: CpuModel, work: Workspace) -> None:
    """Keep the Jacobian's row for the reactive power at each held bus."""
    plan, point, rows = model.plan, work.point, work.regulation.rows
    for i in model.members.buses:
        power, own, near = zero_pair(rows), plan.start[i], as_in(rows, point.rectangular[i])
        for entry in range(plan.start[i], plan.start[i + 1]):
            far = as_in(rows, point.rectangular[plan.column[entry]])
            term, block = coupling(near, admittance(model, point, entry, rows), far)
            rows[entry] = _second_row(block)
            power += term
            own = entry if plan.column[entry] == i else own
        rows[own] += _second_row(diagonal(point, i, power, rows))


@inlined
def _second_row(block: Lanes) -> Lanes:
    _, _, by_angle, by_magnitude = split(block)
    return join((by_angle, by_magnitude))


@subroutine
def _respond(
    model: CpuModel, work: Workspace, shared: SharedStart, sharing: bool, missing: Tile
) -> None:
    """Solve for the groups' `change`, and add what it leaves at the held buses to `missing`."""
    members, state, response = model.members, work.regulation, work.regulation.response
    for i in range(response.rows):
        response[i] = 0
    for k in range(len(members.row)):
        i = members.row[k]
        q = as_in(response, state.share[i]) * state.change[members.held[k]]
        response[i] = join((as_in(response, 0), q))
    for bus in members.buses:
        missing[bus] += split(response[bus])[1]
    solve_in_place(model, work, shared, sharing, response)
    _take_away(model, work, response, missing)


@subroutine
def _take_away(model: CpuModel, work: Workspace, x: Tile, missing: Tile) -> None:
    """Subtract the held buses' rows of J x."""
    plan, rows = model.plan, work.regulation.rows
    for bus in model.members.buses:
        total = zero_pair(rows)
        for entry in range(plan.start[bus], plan.start[bus + 1]):
            total += rows[entry] * x[plan.column[entry]]
        missing[bus] -= split(total)[0] + split(total)[1]
