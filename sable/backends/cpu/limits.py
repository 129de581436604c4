"""Switch a tile's plants at their reactive limits, between the steps of Newton's method.

A *round* solves the power flow and then switches every plant that is on the wrong side of a limit.
Only the last round has to meet the tolerance. The others end as soon as the remaining mismatch is
too small to carry any plant across a limit, so they switch the same plants in fewer steps.

Reversible limits may instead start from a state in which some plants are limited already, and whose
factors all scenarios share. A switch then needs no new factors (`switched.py`), and a wrong one is
taken back. So plants switch *eagerly*: each step foresees where they will belong after it
(`sweeps.py`). With remote regulation they switch after every step instead.

`newton.py` calls the compiled functions here. A scenario that shows any sign of trouble ends as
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
from sable.backends.cpu.sweeps import give_room, side_reached
from sable.backends.cpu.switched import apply_inputs, find_inputs, holds_now, keep_types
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

# A step is not expected to move a plant's reactive power by more than this many times the largest
# mismatch. If it does, the plant switches a step later.
_WIDEST_MOVE = 10.0

# A scenario that still switches after so many steps may be going in circles.
_MOST_STEPS = 40

# Plants switch after every step below this mismatch, and for this many steps. Then the rounds
# take over.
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
    for i in range(work.rounded.rows):  # `switched.py` counts on this.
        work.rounded[i] = 0
    load_pairs(plants.range, plants.numbers, limits.low, limits.high, scenario)
    load_pairs(plants.limit, plants.numbers, limits.side, limits.side, scenario)
    load_pairs(plants.watched, plants.numbers, job.set_point, job.set_point, scenario)
    for plant in range(len(model.plant)):
        i = model.plant[plant]
        plants.given[plant] = work.given[i]
        side = split(plants.limit[plant])[0]
        # After an outage, a plant may have no such limit.
        limited = (side != 0) & (abs(_limit_at(work, plant, side)) < math.inf)
        plants.limit[plant] = 0
        if any_lane(limited):
            _hold(model, work, plant, where(limited, side, 0), limited)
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
    eager = used == SHARED and len(shared.holds) > 0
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
    if not any_lane(work.moving[0]) and count_waiting(work):
        if switched:  # A lane that is parked instead would begin with just these bits.
            norm = evaluate(model, work, job.goal.tol)[0]
        _begin_round(model, work, job, norm)
    work.plants.norm[0] = norm


@compiled
def step_within_limits(
    model: CpuModel, work: Workspace, shared: SharedStart, job: NewtonJob
) -> None:
    """Solve for `work.step` with the shared factors, and switch the plants as it foresees."""
    foresees = not work.regulation.largest.rows
    if foresees:
        _find_room(model, work, shared, job.limits)
    else:
        keep_types(model, work, shared)
    failed = work.moving[0] & find_inputs(model, work, shared, work.step)
    if foresees:
        stop(work, job.out, failed, DIVERGED)
        _switch_as_foreseen(model, work, shared)
    else:  # Regulated buses in a mesh may act too much on each other for the sweeps.
        work.moving[0] = work.moving[0] & ~failed
        for k in range(len(work.stale)):
            work.stale[k] |= lane(failed, k)
    apply_inputs(model, work, shared, work.step)


@subroutine
def _find_room(model: CpuModel, work: Workspace, shared: SharedStart, limits: LimitArrays) -> None:
    """Give each plant the room that its limits leave it, by the rule of `physics.wanted_side`.

    A plant that is far from its limits in all lanes is left out of the sweeps. Where only some
    lanes have it so far, they give it all the room, which comes to the same.
    """
    plants, reach = work.plants, _WIDEST_MOVE * work.plants.norm[0]
    work.ports.n_awake[0] = 0
    for plant in range(len(model.plant)):
        (low, high), q = split(plants.range[plant]), plants.q[plant]
        holds, is_far = holds_now(model, work, shared, plant), as_in(work.moving, False)
        if shared.holds[plant]:
            is_far = ~work.moving[0] | (holds & (q - low > reach) & (high - q > reach))
            if not any_lane(~is_far):
                continue
        side, held = split(plants.limit[plant])
        is_limited = side != 0
        margin = where(is_far, math.inf, holds * as_in(plants.q, limits.margin))
        room = join((low - margin, high + margin)) - where(holds, q, held)
        below, above = split(as_in(work.step, where(holds | is_limited, room, 0)))
        excess = as_in(work.step, 0)
        if any_lane(is_limited):
            vm = split(work.point.polar[model.plant[plant]])[1]
            turns_at = split(plants.watched[plant])[0] + side * limits.voltage_margin
            excess = where(is_limited, as_in(work.step, vm - turns_at) / as_in(work.step, vm), 0)
        give_room(work, shared, plant, below, above, excess)


@subroutine
def _switch_as_foreseen(model: CpuModel, work: Workspace, shared: SharedStart) -> None:
    """Put each plant on the side at which the sweeps have left it."""
    plants = work.plants
    for plant in work.ports.awake[: work.ports.n_awake[0]]:
        wanted = as_in(plants.limit, side_reached(work, shared, plant))
        side = split(plants.limit[plant])[0]
        changed = work.moving[0] & (wanted != side)
        if not any_lane(changed):
            continue
        # A plant that is neither limited nor holds a voltage has nothing to switch.
        changed = changed & ((side != 0) | holds_now(model, work, shared, plant))
        if any_lane(changed):
            _move_to(model, work, plant, where(changed, wanted, side), changed)
            plants.switched[0] = plants.switched[0] | changed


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
    if eager and not (stepped and work.regulation.largest.rows):
        # The next step foresees any switch, so only the lanes that would end need a look.
        moving = moving & solved
    if not any_lane(moving):
        return LaneStanding(norm, solved, limited, misplaced, misplaced)
    for plant in range(len(model.plant)):
        q = plants.q[plant]
        set_point, earlier = split(plants.watched[plant])
        plants.watched[plant] = join((set_point, q))
        low, high = split(plants.range[plant])
        side, held = split(plants.limit[plant])
        doubt = _SAFETY * (length + rate * abs(q - earlier)) + job.limits.margin
        decided = decided & ((side != 0) | ((abs(q - low) > doubt) & (abs(q - high) > doubt)))
        if not any_lane((side != 0) | (q < low) | (q > high)):
            plants.misplaced[plant] = False
            continue
        wanted = _wanted_side(model, work, job.limits, plant)
        limited = limited | (side != 0)
        moves = moving & (abs(wanted) != abs(side))
        misplaced, plants.misplaced[plant] = misplaced | moves, any_lane(moves)
        # A plant without a range changes sides at once, since that changes no equation.
        plants.limit[plant] = join((where(moving & (wanted * side < 0), wanted, side), held))
    if eager:
        decided = norm < _EAGER_MISMATCH
    switching = misplaced & (solved | decided) & (norm == norm)
    return LaneStanding(norm, solved, limited, misplaced, switching)


@inlined
def _wanted_side(model: CpuModel, work: Workspace, limits: LimitArrays, plant: int) -> Lanes:
    """Where a plant belongs, by its voltage and its last reactive power."""
    low, high = split(work.plants.range[plant])
    set_point, q = split(work.plants.watched[plant])
    side = split(work.plants.limit[plant])[0]
    above = split(work.point.polar[model.plant[plant]])[1] - set_point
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
    plants = work.plants
    for plant in range(len(model.plant)):
        plants.watched[plant] = join((split(plants.watched[plant])[0], plants.q[plant]))
    for k in range(len(work.stale)):
        if work.stale[k]:
            job.out.mismatch[work.scenario[k]] = lane(norm, k)


@subroutine
def _switch(model: CpuModel, work: Workspace, limits: LimitArrays, lanes: Lanes) -> Lanes:
    """Switch the plants of these lanes. Renew their mismatches, and return the largest of those."""
    plan, plants, norm = model.plan, work.plants, as_in(work.step, 0)
    for plant in range(len(model.plant)):
        if not plants.misplaced[plant]:
            continue
        i = model.plant[plant]
        side = split(plants.limit[plant])[0]
        wanted = where(lanes, _wanted_side(model, work, limits, plant), side)
        changed = wanted != side
        back = _move_to(model, work, plant, wanted, changed)
        for entry in range(plan.start[i], plan.start[i + 1]):
            j = plan.column[entry]
            moved = changed if j == i else back
            if any_lane(moved):
                exact, other = bus_mismatch(model, work, j), plants.in_row[j]
                plants.q[other] = where(moved, split(exact)[1], plants.q[other])
                mismatch = where(work.equations[j], as_in(work.step, exact), 0)
                work.step[j] = where(moved, mismatch, work.step[j])
                norm = larger(norm, where(moved, largest_part(mismatch), 0))
    return as_in(work.given, norm)


@inlined
def _move_to(model: CpuModel, work: Workspace, plant: int, side: Lanes, lanes: Lanes) -> Lanes:
    """As `_hold`, but a plant that leaves a limit goes to its set point. Return those lanes."""
    _hold(model, work, plant, side, lanes)
    back, i = lanes & (side == 0), model.plant[plant]
    if any_lane(back):
        va, vm = split(work.point.polar[i])
        work.point.polar[i] = join((va, where(back, split(work.plants.watched[plant])[0], vm)))
        refresh_lanes(work.point, i, back)
    return back


@inlined
def _limit_at(work: Workspace, plant: int, side: Lanes) -> Lanes:
    low, high = split(work.plants.range[plant])
    return where(side > 0, high, where(side < 0, low, 0))


@inlined
def _hold(model: CpuModel, work: Workspace, plant: int, side: Lanes, lanes: Lanes) -> None:
    """Put a plant at this side, which is new to these lanes."""
    held, i = _limit_at(work, plant, side), model.plant[plant]
    work.plants.limit[plant] = join((side, held))
    work.given[i] = join((split(work.given[i])[0], split(work.plants.given[plant])[1] - held))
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
