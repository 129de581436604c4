"""Remote voltage regulation as part of Newton's method.

The members of a group are to hold one bus. Their own magnitudes are free, and their total reactive
power takes the place of that bus's magnitude among the unknowns. So each member is one of the
`links`, whose power is its share of the total. A step then costs what it does without regulation.

The equations stay those of a plain power flow, in which the members are PV buses. Only where
several share a bus does each get one more: its reactive power less its share of their total.
Under soft regulation all get one, and their links are only as stiff as their gains.
"""

import numpy as np

from sable.arrays import Bools, own_rows
from sable.backends.cpu.equations import bus_mismatch, refresh_lanes, rounding_floor
from sable.backends.cpu.jobs import NewtonJob
from sable.backends.cpu.lanes import Lanes, any_lane, join, larger, split, where
from sable.backends.cpu.tiles import Tile, as_in
from sable.backends.cpu.transfer import load_pairs
from sable.backends.cpu.workspace import CpuModel, Workspace
from sable.backends.seam import LINK_STIFFNESS, Regulation
from sable.jit import as_argument, compiled, inlined, subroutine

# What rounding may leave in the difference of two magnitudes.
_ROUNDING = 2.0**-50


def with_members_free(free: Bools, regulation: Regulation) -> Bools:
    """`PointArrays.free` for a job. A tile then holds the buses, as its limits allow."""
    free = own_rows(free, max(len(free), len(regulation.weight)))
    row, link = np.nonzero(own_rows(regulation.weight, len(free)))
    free[row, regulation.own[0, link], 1] = True
    return np.asarray(as_argument(free.reshape(len(free), -1), bool))


@compiled
def load_regulation(model: CpuModel, work: Workspace, job: NewtonJob) -> None:
    """Load the members' weights and set points, and hold the buses."""
    state, number = work.regulation, model.links.number
    load_pairs(state.given, number, job.member_weight, job.member_set_point, work.scenario)
    state.is_soft[0] = job.is_soft
    _hold_buses(model, work)


@compiled
def hold_buses(model: CpuModel, work: Workspace) -> None:
    """Share anew after some plants have reached or left their reactive limits."""
    _hold_buses(model, work)


@subroutine
def _hold_buses(model: CpuModel, work: Workspace) -> None:
    """A bus is held while any member of its group is not at a limit."""
    members, state, point = model.links, work.regulation, work.point
    is_held = as_in(work.moving, not state.is_soft[0])
    for bus in members.buses:
        state.weight[bus] = 0
    for k in range(len(members.row)):
        i, bus = members.row[k], members.held[k]
        present = split(state.given[k])[0] > 0
        _set_magnitude(point.free, bus, present, present)
        _set_magnitude(work.equations, bus, present, present)
        state.share[k] = where(_is_limited(work, i), 0, split(state.given[k])[0])
        state.weight[bus] += state.share[k]
    for k in range(len(members.row)):
        i, present = members.row[k], split(state.given[k])[0] > 0
        _set_magnitude(point.free, i, present, present)
        _set_magnitude(work.equations, i, present, _is_limited(work, i))
    for k in range(len(members.row)):
        bus, active = members.held[k], state.share[k] > 0
        state.share[k] = where(active, state.share[k] / state.weight[bus], 0)
        point.links[k] = join((as_in(point.links, 0), state.share[k]))
        point.is_held[bus] = (state.weight[bus] > 0) & is_held
        (va, vm), set_point = split(point.polar[bus]), split(state.given[k])[1]
        moves = active & is_held & (vm != set_point)
        if any_lane(moves):
            point.polar[bus] = join((va, where(moves, set_point, vm)))
            refresh_lanes(point, bus, moves)


@inlined
def _is_limited(work: Workspace, i: int) -> Lanes:
    if work.plants.norm.rows:
        return split(work.plants.limit[work.plants.in_row[i]])[0] != 0
    return as_in(work.moving, False)


@inlined
def _set_magnitude(mask: Tile, i: int, lanes: Lanes, value: Lanes) -> None:
    angle, magnitude = split(mask[i])
    mask[i] = join((angle, where(lanes, value, magnitude)))


@compiled
def evaluate_sharing(model: CpuModel, work: Workspace) -> None:
    """Add the members' equations to the mismatch in `work.step`, and count them in `largest`."""
    members, state = model.links, work.regulation
    counted = members.number if state.is_soft[0] else members.sharing
    for k in counted:
        state.total[members.held[k]] = 0
    for k in counted:
        i, floor = members.row[k], rounding_floor(model, work.point, members.row[k], work.given)
        state.own[k] = join((split(bus_mismatch(model, work, i))[1], floor))
        state.total[members.held[k]] += where(state.share[k] > 0, state.own[k], 0)
    largest, above_floor = split(state.largest[0])
    for k in counted:
        q, floor = split(state.own[k])
        fair, floor_of_fair = split(state.share[k] * state.total[members.held[k]])
        if state.is_soft[0]:
            (gain, set_point), vm = (
                split(state.given[k]),
                split(work.point.polar[members.held[k]])[1],
            )
            fair, floor_of_fair = gain * (set_point - vm), gain * _ROUNDING
            work.point.links[k] = join((as_in(work.given, 0), gain * vm / LINK_STIFFNESS))
        error = where(state.share[k] > 0, q - fair, 0)
        work.step[members.row[k]] += join((as_in(work.given, 0), error))
        largest = larger(largest, abs(error))
        above_floor = larger(above_floor, where(abs(error) > floor + floor_of_fair, abs(error), 0))
    state.largest[0] = join((largest, above_floor))
    if work.plants.norm.rows:
        _set_own_set_points(model, work)


@inlined
def _set_own_set_points(model: CpuModel, work: Workspace) -> None:
    """Give each member the set point for its own bus by which it leaves a limit at the right time.

    That is when the held bus passes its set point. While others hold that bus, it is when the
    member's share falls within its range.
    """
    members, state, polar = model.links, work.regulation, work.point.polar
    for k in range(len(members.row)):
        i, bus = members.row[k], members.held[k]
        weight, set_point = split(state.given[k])
        fair = weight * split(state.total[bus])[0] / state.weight[bus]
        plant = work.plants.in_row[i]
        excess = (split(work.plants.limit[plant])[1] - fair) / members.stiffness[k]
        above = where(state.weight[bus] > 0, excess, split(polar[bus])[1] - set_point)
        usual, q = split(work.plants.watched[plant])
        own = where(weight > 0, split(polar[i])[1] - above, usual)
        work.plants.watched[plant] = join((own, q))
