"""Switch a tile's plants at their reactive limits, between the steps of Newton's method.

A *round* solves the power flow and then switches every plant that is on the wrong side of a limit.
Only the last round has to meet the tolerance. The others end as soon as the remaining mismatch is
too small to carry any plant across a limit, so they switch the same plants in fewer steps.

Reversible limits may instead start from a state in which some plants are limited already, and whose
factors all scenarios share. A switch then needs no new factors (`switched.py`), and a wrong one is
taken back. So plants switch *eagerly*, after every step.

`newton.py` calls the two compiled functions here. A scenario that shows any sign of trouble ends as
DIVERGED, and is then solved again with every round in full.
"""

import math
from typing import NamedTuple

from sable import physics
from sable.backends.cpu.algebra import largest_part
from sable.backends.cpu.equations import bus_mismatch, evaluate, refresh_lanes
from sable.backends.cpu.jobs import LimitArrays, NewtonJob
from sable.backends.cpu.lanes import Lanes, any_lane, join, lane, larger, split, square_root, where
from sable.backends.cpu.newton import count_waiting, direct_lane, stop
from sable.backends.cpu.switched import factorise_differences, find_differences
from sable.backends.cpu.tiles import as_in, zero_pair
from sable.backends.cpu.transfer import load_pairs, row_of
from sable.backends.cpu.workspace import CpuModel, SharedStart, Workspace
from sable.jit import call_at, compiled, inlined, subroutine
from sable.reuse import NEW, SHARED, Goal, next_factors
from sable.status import DIVERGED, RUNNING

# A plant's reactive power may still move by this many times the sum of two things: the mismatch's
# Euclidean length, and the plant's last move times the rate at which the mismatch falls. On ten
# public grids with loads ±10 %, no plant was further from its final value than 1.3 lengths alone.
_SAFETY = 2.0

# The mismatch at which a round is usually decided. It only guides the choice of factors.
_DECIDING_MISMATCH = 1e-4

# A scenario that still switches after so many steps may be going in circles.
_MOST_STEPS = 40

# Plants switch eagerly below this mismatch, and for this many steps. Then the rounds take over.
_EAGER_MISMATCH = 1.0
_EAGER_STEPS = 12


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
    """Fill `work.plants` with the sides to start from. A parked scenario goes on where it was."""
    plants, limits, scenario = work.plants, job.limits, work.scenario
    plants.norm[0] = 0
    load_pairs(plants.range, model.plant, limits.low, limits.high, scenario)
    load_pairs(plants.limit, model.plant, limits.side, limits.side, scenario)
    load_pairs(plants.watched, model.plant, job.set_point, job.set_point, scenario)
    for plant in range(len(model.plant)):
        i = model.plant[plant]
        plants.given[i] = work.given[i]
        side = split(plants.limit[i])[0]
        # After an outage, a plant may have no such limit.
        limited = (side != 0) & (abs(_limit_at(work, i, side)) < math.inf)
        plants.limit[i] = 0
        if any_lane(limited):
            _hold(work, i, where(limited, side, 0), limited)
            for k in range(len(scenario)):
                if lane(limited, k):
                    row = row_of(job.start.vm, scenario[k])
                    work.point.polar[i, 1, k] = job.start.vm[row, limits.bus[plant]]
            refresh_lanes(work.point, i, limited)
    for k in range(len(scenario)):
        # Only a parked scenario has a mismatch already, and it was waiting for new factors.
        if work.moving[0, 0, k] and not math.isnan(job.out.mismatch[scenario[k]]):
            work.moving[0, 0, k], work.stale[k] = False, True


@compiled
def review_limits(
    model: CpuModel, work: Workspace, shared: SharedStart, job: NewtonJob, used: int, stepped: bool
) -> None:
    """Put the mismatch in `work.step`, judge each moving lane, and switch where a round is over.

    The last step had the factors `used`, if the tile has `stepped` at all.
    """
    compensates = used == SHARED and len(shared.holds) > 0
    eager = compensates and len(shared.effect) > 0
    found = _find_standing(model, work, job, eager, stepped)
    first_switch = found.switching & ~found.limited
    if any_lane(first_switch):
        stop(work, job.out, first_switch & _strained(model, work, job.limits), DIVERGED)
    _judge(work, job, found, used, eager, stepped)
    norm = found.norm
    work.plants.switched[0], switched = found.switching, any_lane(found.switching)
    if switched:
        norm = larger(norm, _switch(model, work, job.limits, found.switching))
        if work.regulation.largest.rows:
            call_at(work.features.hold_buses, model, work)
            norm = evaluate(model, work, job.goal.tol)[0]
        for k in range(len(work.stale)):
            if work.moving[0, 0, k]:
                job.out.mismatch[work.scenario[k]] = lane(norm, k)
    if compensates and (switched or not stepped):
        find_differences(model, work, shared)
        stop(work, job.out, factorise_differences(work, shared), DIVERGED)
    if not any_lane(work.moving[0]) and count_waiting(work):
        if switched:  # A lane that is parked instead would begin with just these bits.
            norm = evaluate(model, work, job.goal.tol)[0]
        _begin_round(model, work, job, norm)
    work.plants.norm[0] = norm


@subroutine
def _find_standing(
    model: CpuModel, work: Workspace, job: NewtonJob, eager: bool, stepped: bool
) -> LaneStanding:
    plants, moving = work.plants, work.moving[0]
    norm, solved = evaluate(model, work, job.goal.tol)
    rate = norm / plants.norm[0]
    squares = zero_pair(work.step)
    for i in range(0 if eager else work.step.rows):
        squares += work.step[i] * work.step[i]
    length = square_root(as_in(work.given, split(squares)[0] + split(squares)[1]))
    decided = rate < 0.5
    limited = misplaced = as_in(work.moving, False)
    if eager and not stepped and not any_lane(solved):
        return LaneStanding(norm, solved, limited, misplaced, misplaced)
    for plant in range(len(model.plant)):
        i = model.plant[plant]
        q = split(bus_mismatch(model, work, i))[1]
        set_point, earlier = split(plants.watched[i])
        plants.watched[i] = join((set_point, q))
        low, high = split(plants.range[i])
        side, held = split(plants.limit[i])
        doubt = _SAFETY * (length + rate * abs(q - earlier)) + job.limits.margin
        decided = decided & ((side != 0) | ((abs(q - low) > doubt) & (abs(q - high) > doubt)))
        wanted = _wanted_side(work, job.limits, i)
        limited = limited | (side != 0)
        moves = abs(wanted) != abs(side)
        misplaced, plants.misplaced[plant] = misplaced | moves, any_lane(moves)
        # A plant without a range changes sides at once, since that changes no equation.
        plants.limit[i] = join((where(moving & (wanted * side < 0), wanted, side), held))
    if eager:
        decided = norm < (_EAGER_MISMATCH if stepped else 0.0)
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
def _judge(
    work: Workspace, job: NewtonJob, found: LaneStanding, used: int, eager: bool, stepped: bool
) -> None:
    """Apply the stopping rule to each moving lane. Steps and rises count within a round."""
    out, goal, round_began = job.out, job.goal, job.limits.round_began
    for k in range(len(work.stale)):
        if not work.moving[0, 0, k]:
            continue
        row, now = work.scenario[k], lane(found.norm, k)
        if lane(found.switching, k):
            status = RUNNING if out.iterations[row] < _MOST_STEPS else DIVERGED
            wanted = SHARED if eager and out.iterations[row] < _EAGER_STEPS else NEW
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
def _begin_round(model: CpuModel, work: Workspace, job: NewtonJob, norm: Lanes) -> None:
    """Note where the waiting lanes stand after their switches."""
    for i in model.plant:
        q = split(bus_mismatch(model, work, i))[1]
        work.plants.watched[i] = join((split(work.plants.watched[i])[0], q))
    for k in range(len(work.stale)):
        if work.stale[k]:
            job.out.mismatch[work.scenario[k]] = lane(norm, k)


@subroutine
def _switch(model: CpuModel, work: Workspace, limits: LimitArrays, lanes: Lanes) -> Lanes:
    """Switch the plants of these lanes. Renew their mismatches, and return the largest of those."""
    plan, plants, point, norm = model.plan, work.plants, work.point, as_in(work.step, 0)
    for plant in range(len(model.plant)):
        if not plants.misplaced[plant]:
            continue
        i = model.plant[plant]
        side = split(plants.limit[i])[0]
        wanted = where(lanes, _wanted_side(work, limits, i), side)
        changed = wanted != side
        _hold(work, i, wanted, changed)
        back = changed & (wanted == 0)
        if any_lane(back):
            va, vm = split(point.polar[i])
            point.polar[i] = join((va, where(back, split(plants.watched[i])[0], vm)))
            refresh_lanes(point, i, back)
        for entry in range(plan.start[i], plan.start[i + 1]):
            j = plan.column[entry]
            moved = changed if j == i else back
            if any_lane(moved):
                rounded = as_in(work.step, bus_mismatch(model, work, j))
                mismatch = where(work.equations[j], rounded, 0)
                work.step[j] = where(moved, mismatch, work.step[j])
                norm = larger(norm, where(moved, largest_part(mismatch), 0))
    return as_in(work.given, norm)


@inlined
def _limit_at(work: Workspace, i: int, side: Lanes) -> Lanes:
    low, high = split(work.plants.range[i])
    return where(side > 0, high, where(side < 0, low, 0))


@inlined
def _hold(work: Workspace, i: int, side: Lanes, lanes: Lanes) -> None:
    """Put the plant in row i at this side, which is new to these lanes."""
    held = _limit_at(work, i, side)
    work.plants.limit[i] = join((side, held))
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
