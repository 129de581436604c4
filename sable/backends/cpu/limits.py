"""Switch a tile's plants at their reactive limits, between the steps of Newton's method.

A *round* solves the power flow and then switches every plant that is on the wrong side of a limit.
Only the last round has to meet the tolerance. The others end as soon as the remaining mismatch is
too small to carry any plant across a limit, so they switch the same plants in fewer steps.

`newton.py` calls the two compiled functions here. A scenario that shows any sign of trouble ends as
DIVERGED, and is then solved again with every round in full.
"""

import math
from typing import NamedTuple

from sable import physics
from sable.backends.cpu.equations import bus_mismatch, evaluate, refresh_bus, with_sharing
from sable.backends.cpu.jobs import LimitArrays, NewtonJob
from sable.backends.cpu.lanes import Lanes, any_lane, join, lane, larger, split, square_root, where
from sable.backends.cpu.newton import count_waiting, direct_lane, stop
from sable.backends.cpu.tiles import as_in, zero_pair
from sable.backends.cpu.transfer import load_pairs
from sable.backends.cpu.workspace import CpuModel, Workspace
from sable.jit import call_at, compiled, inlined, subroutine
from sable.reuse import NEW, Goal, next_factors
from sable.status import DIVERGED, RUNNING

# A plant's reactive power may still move by this many times the sum of two things: the mismatch's
# Euclidean length, and the plant's last move times the rate at which the mismatch falls. On ten
# public grids with loads ±10 %, no plant was further from its final value than 1.3 lengths alone.
_SAFETY = 2.0

# The mismatch at which a round is usually decided. It only guides the choice of factors.
_DECIDING_MISMATCH = 1e-4

# A scenario that still switches after so many steps may be going in circles.
_MOST_STEPS = 40


class LaneStanding(NamedTuple):
    """How each lane stands after a step."""

    norm: Lanes
    solved: Lanes
    limited: Lanes
    """Some plant is held at a limit."""
    misplaced: Lanes
    """Some plant seems to be on the wrong side of a limit."""
    switching: Lanes
    """It is also certain which plants are, so the round is over."""


@compiled
def load_limits(model: CpuModel, work: Workspace, job: NewtonJob) -> None:
    """Fill `work.plants`, and let each parked scenario go on where it stopped."""
    plants, limits, scenario = work.plants, job.limits, work.scenario
    plants.norm[0] = 0
    load_pairs(plants.range, model.plant, limits.low, limits.high, scenario)
    load_pairs(plants.limit, model.plant, limits.side, limits.held, scenario)
    load_pairs(plants.watched, model.plant, job.set_point, job.set_point, scenario)
    for plant in range(len(model.plant)):
        i = model.plant[plant]
        plants.given[i] = work.given[i]
        limited = split(plants.limit[i])[0] != 0
        if any_lane(limited):
            _hold(work, i, limited)
            for k in range(len(scenario)):
                work.point.polar[i, 1, k] = job.start.vm[scenario[k], limits.bus[plant]]
            refresh_bus(work.point, i)
    for k in range(len(scenario)):
        # Only a parked scenario has a mismatch already, and it was waiting for new factors.
        if work.moving[0, 0, k] and not math.isnan(job.out.mismatch[scenario[k]]):
            work.moving[0, 0, k], work.stale[k] = False, True


@compiled
def review_limits(
    model: CpuModel, work: Workspace, job: NewtonJob, used: int, stepped: bool
) -> None:
    """Put the mismatch in `work.step`, judge each moving lane, and switch where a round is over.

    The last step had the factors `used`, if the tile has `stepped` at all.
    """
    found = _find_standing(model, work, job)
    first_switch = found.switching & ~found.limited
    if any_lane(first_switch):
        stop(work, job.out, first_switch & _strained(model, work, job.limits), DIVERGED)
    _judge(work, job, found, used, stepped)
    norm = found.norm
    if any_lane(found.switching) and _switch(model, work, job.limits, found.switching):
        norm = evaluate(model, work, job.goal.tol)[0]
    if not any_lane(work.moving[0]) and count_waiting(work):
        norm = _begin_round(model, work, job, norm)
    work.plants.norm[0] = norm


@subroutine
def _find_standing(model: CpuModel, work: Workspace, job: NewtonJob) -> LaneStanding:
    plants, moving = work.plants, work.moving[0]
    norm, solved = evaluate(model, work, job.goal.tol)
    rate = norm / plants.norm[0]
    squares = zero_pair(work.step)
    for i in range(work.step.rows):
        squares += work.step[i] * work.step[i]
    length = square_root(as_in(work.given, split(squares)[0] + split(squares)[1]))
    decided = rate < 0.5
    limited = misplaced = as_in(work.moving, False)
    for i in model.plant:
        q = split(bus_mismatch(model, work, i))[1]
        set_point, earlier = split(plants.watched[i])
        plants.watched[i] = join((set_point, q))
        low, high = split(plants.range[i])
        side, held = split(plants.limit[i])
        doubt = _SAFETY * (length + rate * abs(q - earlier)) + job.limits.margin
        decided = decided & ((side != 0) | ((abs(q - low) > doubt) & (abs(q - high) > doubt)))
        wanted = _wanted_side(work, job.limits, i)
        limited = limited | (side != 0)
        misplaced = misplaced | (abs(wanted) != abs(side))
        # A plant without a range changes sides at once, since that changes no equation.
        plants.limit[i] = join((where(moving & (wanted * side < 0), wanted, side), held))
    switching = moving & misplaced & (solved | decided) & (norm == norm)
    return LaneStanding(norm, solved, limited, misplaced, switching)


@inlined
def _wanted_side(work: Workspace, limits: LimitArrays, i: int) -> Lanes:
    """Where the plant in row i belongs, by its voltage and its last reactive power."""
    low, high = split(work.plants.range[i])
    set_point, q = split(work.plants.watched[i])
    side, vm = split(work.plants.limit[i])[0], split(work.point.polar[i])[1]
    above = vm - set_point
    return physics.wanted_side(side, q, low, high, above, limits.margin, limits.voltage_margin)


@inlined
def _judge(work: Workspace, job: NewtonJob, found: LaneStanding, used: int, stepped: bool) -> None:
    """Apply the stopping rule to each moving lane. Steps and rises count within a round."""
    out, goal, round_began = job.out, job.goal, job.limits.round_began
    for k in range(len(work.stale)):
        if not work.moving[0, 0, k]:
            continue
        row, now = work.scenario[k], lane(found.norm, k)
        if lane(found.switching, k):
            status = RUNNING if out.iterations[row] < _MOST_STEPS else DIVERGED
            wanted = NEW
            round_began[row], job.rises[row] = out.iterations[row], 0
        else:
            before, steps = out.mismatch[row], out.iterations[row] - round_began[row]
            job.rises[row] += stepped and used == NEW and not now < before
            solved = lane(found.solved, k)
            status = physics.verdict(now, solved, job.rises[row], steps, goal.max_iter)
            if job.rises[row] and lane(found.limited, k):
                status = DIVERGED  # this near collapse, the answer depends on the path taken
            enough = max(goal.tol, _DECIDING_MISMATCH) if lane(found.misplaced, k) else goal.tol
            aim = Goal(enough, goal.max_iter, False)
            wanted = next_factors(aim, used, before, now, steps) if stepped else used
        direct_lane(work, out, k, now, status, wanted)


@inlined
def _begin_round(model: CpuModel, work: Workspace, job: NewtonJob, norm: Lanes) -> Lanes:
    """Add the switched plants' Q equations to `work.step`, and return the norm with them."""
    for i in model.plant:
        mismatch = bus_mismatch(model, work, i)
        work.plants.watched[i] = join((split(work.plants.watched[i])[0], split(mismatch)[1]))
        work.step[i] = where(work.equations[i], mismatch, 0)
        norm = larger(norm, abs(split(work.step[i])[1]))
    if work.regulation.largest.rows:
        norm = with_sharing(model, work, norm, norm)[0]
    for k in range(len(work.stale)):
        if work.stale[k]:
            job.out.mismatch[work.scenario[k]] = lane(norm, k)
    return norm


@subroutine
def _switch(model: CpuModel, work: Workspace, limits: LimitArrays, lanes: Lanes) -> bool:
    """Switch the plants of these lanes. Returns whether any went back to its set point."""
    plants, point, returned = work.plants, work.point, False
    for i in model.plant:
        side = split(plants.limit[i])[0]
        wanted = where(lanes, _wanted_side(work, limits, i), side)
        changed = wanted != side
        if not any_lane(changed):
            continue
        low, high = split(plants.range[i])
        plants.limit[i] = join((wanted, where(wanted > 0, high, where(wanted < 0, low, 0))))
        _hold(work, i, changed)
        back = changed & (wanted == 0)
        if any_lane(back):
            va, vm = split(point.polar[i])
            point.polar[i] = join((va, where(back, split(plants.watched[i])[0], vm)))
            refresh_bus(point, i)
            returned = True
    if work.regulation.largest.rows:
        call_at(work.features.hold_buses, model, work)
    return returned


@inlined
def _hold(work: Workspace, i: int, lanes: Lanes) -> None:
    """Bring row i's equations in line with `work.plants.limit`, in these lanes."""
    side, held = split(work.plants.limit[i])
    work.given[i] = join((split(work.given[i])[0], split(work.plants.given[i])[1] - held))
    angle, magnitude = split(work.point.free[i])
    magnitude = where(lanes, side != 0, magnitude)
    work.point.free[i] = join((angle, magnitude))
    work.equations[i] = join((split(work.equations[i])[0], magnitude))


@subroutine
def _strained(model: CpuModel, work: Workspace, limits: LimitArrays) -> Lanes:
    """The lanes whose voltages pass a bound of the screen."""
    position, polar = model.plan.position, work.point.polar
    excess = as_in(polar, 0)
    for bus in range(len(position)):
        excess = larger(excess, limits.lowest_vm[bus] - split(polar[position[bus]])[1])
    for k in range(len(limits.idle_angle)):
        across = split(polar[position[limits.ends[0, k]]] - polar[position[limits.ends[1, k]]])[0]
        excess = larger(excess, abs(across - limits.idle_angle[k]) - limits.widest_angle[k])
    return excess > 0
