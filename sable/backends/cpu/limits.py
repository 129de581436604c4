"""Newton's method on a tile, switching buses at their reactive limits as it goes.

The rule is to solve, switch every bus that is beyond its range, and solve again. Only the last of
these rounds has to meet the tolerance. The others end as soon as what is left of the mismatch
cannot carry any plant across a limit, so they switch the same buses in fewer steps.

This is only a shortcut. A scenario that it does not bring to CONVERGED starts again without it.
Lanes step, wait and are parked as in `newton.py`. No voltage is turned, so parking changes no bit.
"""

import math
from typing import NamedTuple

from sable import physics
from sable.arrays import Ints
from sable.backends.cpu.equations import bus_mismatch, evaluate, zero_pair
from sable.backends.cpu.lanes import Lanes, any_lane, join, lane, larger, split, square_root, where
from sable.backends.cpu.lu import factorise, substitute_back
from sable.backends.cpu.newton import (
    Job,
    Policy,
    balance_step,
    load_job,
    solve_in_place,
    stop,
    store_job,
)
from sable.backends.cpu.switching import Switching, load_plants, strained, switch, wanted_side
from sable.backends.cpu.tiles import as_in
from sable.backends.cpu.transfer import assign_lanes, store_pairs
from sable.backends.cpu.update import advance
from sable.backends.cpu.workspace import CpuModel, SharedStart, Workspace
from sable.jit import compiled, inlined, subroutine
from sable.reuse import NEW, OWN, SHARED, Goal, next_factors
from sable.status import DIVERGED, RUNNING

# A plant's reactive power is taken to be uncertain by this many times a sum: the mismatch's
# Euclidean length, and the plant's last move scaled by that step's gain. On ten public grids with
# loads ±10 %, no plant was further from its final value than 1.3 lengths alone.
_SAFETY = 2.0

# The mismatch at which a round is usually decided. It only guides the choice of factors.
_DECIDING_MISMATCH = 1e-4

# A scenario that still switches after so many steps may be going in circles.
_MOST_STEPS = 40


class Review(NamedTuple):
    """How each lane stands after a step."""

    norm: Lanes
    solved: Lanes
    limited: Lanes
    """Some plant is held at a limit."""
    pressed: Lanes
    """Some plant seems to be on the wrong side of one."""
    switching: Lanes
    """It is also certain which plants are, so the round is over."""


@compiled
def solve_switching_tiles(
    model: CpuModel,
    work: Workspace,
    rule: Switching,
    shared: SharedStart,
    job: Job,
    policy: Policy,
    rows: Ints,
) -> None:
    """As `newton.solve_tiles`."""
    for first in range(0, len(rows), len(work.scenario)):
        used = assign_lanes(work.scenario, rows, first)
        load_job(model, work, shared, job)
        load_plants(model, work, rule, job)
        for k in range(len(work.stale)):
            # Only a parked scenario has a mismatch already, and it was waiting for new factors.
            parked = not math.isnan(job.out.mismatch[work.scenario[k]])
            work.moving[0, 0, k], work.stale[k] = k < used and not parked, k < used and parked
        _iterate(model, work, rule, shared, job, policy)
        store_job(model, work, job.out, work.scenario)
        store_pairs(work.plants.limit, model.plant, rule.side, rule.held, work.scenario)


@subroutine
def _iterate(
    model: CpuModel, work: Workspace, rule: Switching, shared: SharedStart, job: Job, policy: Policy
) -> None:
    factors = SHARED if shared.rectangular.rows else NEW  # those of the last step, or the first
    stepped, norm = False, as_in(work.given, 0)
    while True:
        found = _review(model, work, rule, policy.goal, norm)
        norm, first_switch = found.norm, found.switching & ~found.limited
        if any_lane(first_switch):
            stop(work, job.out, first_switch & strained(model, work, rule.bounds), DIVERGED)
        waiting = _judge(work, rule, job, policy.goal, found, factors, stepped)
        if any_lane(found.switching) and switch(model, work, rule, found.switching):
            norm = evaluate(model, work, policy.goal.tol)[0]

        if any_lane(work.moving[0]):
            factors = SHARED if factors == SHARED else OWN
            solve_in_place(model, work, shared, factors == SHARED, work.step)
        elif waiting == 0 or (policy.may_park and stepped and 2 * waiting <= len(work.stale)):
            return
        else:
            factors, norm = NEW, _factorise_and_solve(model, work, job, norm)
        if work.weight.rows:
            balance_step(model, work, shared, job, factors, stepped)
        stop(work, job.out, advance(work, as_in(work.step, 1), False, work.moving[0]), DIVERGED)
        stepped = True
        for k in range(len(work.scenario)):
            job.out.iterations[work.scenario[k]] += work.moving[0, 0, k]


@subroutine
def _review(model: CpuModel, work: Workspace, rule: Switching, goal: Goal, before: Lanes) -> Review:
    """Put the mismatch in `work.step`, and look at the plants. `before` is its last norm."""
    plants, moving = work.plants, work.moving[0]
    norm, solved = evaluate(model, work, goal.tol)
    squares, gain = zero_pair(work.step), norm / before
    for i in range(work.step.rows):
        squares += work.step[i] * work.step[i]
    length = square_root(as_in(work.given, split(squares)[0] + split(squares)[1]))
    decided = gain < 0.5
    limited = pressed = as_in(work.moving, False)
    for i in model.plant:
        q, (set_point, earlier) = split(bus_mismatch(model, work, i))[1], split(plants.watched[i])
        plants.watched[i] = join((set_point, q))
        (low, high), (side, held) = split(plants.range[i]), split(plants.limit[i])
        doubt = _SAFETY * (length + gain * abs(q - earlier)) + rule.margin
        decided = decided & ((side != 0) | ((abs(q - low) > doubt) & (abs(q - high) > doubt)))
        wanted = wanted_side(work, rule, i)
        limited, pressed = limited | (side != 0), pressed | (abs(wanted) != abs(side))
        plants.limit[i] = join((where(moving & (wanted * side < 0), wanted, side), held))
    switching = moving & pressed & (solved | decided) & (norm == norm)
    return Review(norm, solved, limited, pressed, switching)


@inlined
def _judge(
    work: Workspace, rule: Switching, job: Job, goal: Goal, found: Review, used: int, stepped: bool
) -> int:
    """Let each moving lane stop, go on, or wait for new factors. Returns how many wait."""
    out, waiting = job.out, 0
    for k in range(len(work.stale)):
        if work.moving[0, 0, k]:
            row, now = work.scenario[k], lane(found.norm, k)
            before, steps = out.mismatch[row], out.iterations[row] - rule.round_began[row]
            if lane(found.switching, k):
                status, wanted = RUNNING if out.iterations[row] < _MOST_STEPS else DIVERGED, NEW
                rule.round_began[row], job.rises[row] = out.iterations[row], 0
            else:
                job.rises[row] += stepped and used == NEW and not now < before
                solved = lane(found.solved, k)
                status = physics.verdict(now, solved, job.rises[row], steps, goal.max_iter)
                if job.rises[row] and lane(found.limited, k):
                    status = DIVERGED  # so near collapse that the end depends on the way
                enough = max(goal.tol, _DECIDING_MISMATCH) if lane(found.pressed, k) else goal.tol
                aim = Goal(enough, goal.max_iter, False)
                wanted = next_factors(aim, used, before, now, steps) if stepped else used
            out.mismatch[row], out.status[row] = now, status
            work.moving[0, 0, k] = status == RUNNING and wanted != NEW
            work.stale[k] = status == RUNNING and wanted == NEW
        waiting += work.stale[k]
    return waiting


@inlined
def _factorise_and_solve(model: CpuModel, work: Workspace, job: Job, norm: Lanes) -> Lanes:
    """Move the waiting lanes, with new factors. Returns the norm with their new equations."""
    for i in model.plant:
        mismatch = bus_mismatch(model, work, i)
        work.plants.watched[i] = join((split(work.plants.watched[i])[0], split(mismatch)[1]))
        work.step[i] = where(work.equations[i], mismatch, 0)
        norm = larger(norm, abs(split(work.step[i])[1]))
    for k in range(len(work.stale)):
        work.moving[0, 0, k], work.stale[k] = work.stale[k], False
        if work.moving[0, 0, k]:
            job.out.mismatch[work.scenario[k]] = lane(norm, k)
    factorise(model, work, True)
    substitute_back(model.plan, work.factors, work.step)
    return norm
