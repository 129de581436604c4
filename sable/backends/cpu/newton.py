"""Newton's method on a tile, taken through all its iterations while it is in cache.

Each lane stops, steps with the factors it has, or waits for new ones, as `sable.reuse` decides.
The tile factorises only when no lane can step, so what a lane computes never depends on its
neighbours.
"""

from typing import NamedTuple

from sable import physics
from sable.arrays import Floats, Ints
from sable.backends.cpu.balance import pose_weights
from sable.backends.cpu.blocks import largest_part
from sable.backends.cpu.equations import bus_mismatch, evaluate, row_product
from sable.backends.cpu.lanes import Lanes, any_lane, join, lane, larger, split, where
from sable.backends.cpu.lu import factorise, substitute, substitute_back, substitute_forward
from sable.backends.cpu.relaxation import relaxation
from sable.backends.cpu.tiles import Tile, as_in
from sable.backends.cpu.transfer import (
    PointArrays,
    assign_lanes,
    load_pairs,
    load_point,
    store_pairs,
)
from sable.backends.cpu.update import advance, refresh_bus, refresh_rectangular
from sable.backends.cpu.workspace import CpuModel, SharedStart, Workspace
from sable.backends.seam import Solution
from sable.jit import call_at, compiled, inlined, subroutine
from sable.reuse import NEW, OWN, SHARED, Goal, is_near, next_factors, serves_again
from sable.status import DIVERGED, RUNNING, SINGULAR

# The first steps with shared factors say little about the later ones, so they are not relaxed.
_PLAIN_STEPS = 2


class Job(NamedTuple):
    """A `Batch` in one fixed type, with the arrays that its answers go to."""

    start: PointArrays
    pd: Floats
    qd: Floats
    plant_p: Floats
    plant_q: Floats
    set_point: Floats
    reference: Ints
    weight: Floats
    out: Solution
    rises: Ints


class Policy(NamedTuple):
    goal: Goal
    may_park: bool
    """Whether a tile whose last few lanes wait for new factors may leave them RUNNING. The
    backend then gathers such lanes from all tiles into full ones, and resumes them."""


@compiled
def solve_tiles(
    model: CpuModel, work: Workspace, shared: SharedStart, job: Job, policy: Policy, rows: Ints
) -> None:
    """Solve these rows. `shared` has no rows unless they all have that start."""
    for first in range(0, len(rows), len(work.scenario)):
        used = assign_lanes(work.scenario, rows, first)
        load_job(model, work, shared, job)
        _iterate(model, work, shared, job, policy, used)
        store_job(model, work, job.out, work.scenario)


@compiled
def factorise_start(model: CpuModel, work: Workspace, start: PointArrays) -> None:
    """Factorise at a point that has a single row."""
    load_point(model, work, start)
    refresh_rectangular(work.point)
    factorise(model, work, True)


@subroutine
def load_job(model: CpuModel, work: Workspace, shared: SharedStart, job: Job) -> None:
    point = work.point
    load_point(model, work, job.start)
    load_pairs(work.given, model.plan.position, job.pd, job.qd, work.scenario)
    generation, set_point = work.answer, work.residual  # both are free until the first step
    load_pairs(generation, model.plant, job.plant_p, job.plant_q, work.scenario)
    load_pairs(set_point, model.plant, job.set_point, job.set_point, work.scenario)
    for i in model.plant:
        work.given[i] -= generation[i]
        va, vm = split(point.polar[i])
        point.polar[i] = join((va, where(split(point.free[i])[1], vm, split(set_point[i])[0])))
    if shared.rectangular.rows:
        for i in range(shared.rectangular.rows):
            point.rectangular[i] = shared.rectangular[i]
        for i in model.plant:
            refresh_bus(point, i)
    else:
        refresh_rectangular(point)
    for i in range(point.free.rows):
        work.equations[i] = point.free[i]
    if work.weight.rows:
        call_at(work.features.load_balance, model, work, job.reference, job.weight)
    if work.compensation.bus.rows and shared.rectangular.rows:
        call_at(work.features.prepare_compensation, model, work, shared, job.start.changes)


@subroutine
def store_job(model: CpuModel, work: Workspace, out: Solution, scenario: Ints) -> None:
    store_pairs(work.point.polar, model.plan.position, out.va, out.vm, scenario)
    for plant in range(len(model.plant)):
        i = model.plant[plant]
        p, q = split(bus_mismatch(model, work, i))
        work.given[i] = join((p + work.slack_power[i] if work.weight.rows else p, q))
    store_pairs(work.given, model.plant, out.extra_p, out.extra_q, scenario)


@subroutine
def _iterate(
    model: CpuModel, work: Workspace, shared: SharedStart, job: Job, policy: Policy, used: int
) -> None:
    factors = SHARED if shared.rectangular.rows else NEW  # those of the last step, or the first
    taken, turning = 0, False
    earlier_norm, earlier_factor = as_in(work.given, 0), as_in(work.step, 0)
    for k in range(len(work.stale)):
        work.moving[0, 0, k], work.stale[k] = k < used, False
    while True:
        norm, solved = evaluate(model, work, policy.goal.tol)
        waiting = _judge(work, job, policy.goal, norm, solved, factors, taken > 0)
        if any_lane(work.moving[0]):
            factors = SHARED if factors == SHARED else OWN
            solve_in_place(model, work, shared, factors == SHARED, work.step)
        elif waiting == 0 or _should_park(work, policy, waiting, taken, turning):
            return
        else:
            factors = NEW
            _factorise_and_solve(model, work, policy.goal, norm)

        if work.weight.rows:
            balance_step(model, work, shared, job, factors, taken > 0)
        if policy.goal.careful:
            accurate = _step_error(model, work) <= physics.BAD_STEP_RESIDUAL * norm
            stop(work, job.out, ~accurate, SINGULAR)
        factor, small = as_in(work.step, 1), work.moving[0] & is_near(norm)
        if taken > 0 and factors != NEW and not work.weight.rows:  # κ is neither parked nor relaxed
            turning |= any_lane(small)
            if factors == SHARED and taken >= _PLAIN_STEPS:
                slow = small & (norm * norm > policy.goal.tol * earlier_norm)  # needs several more
                factor = relaxation(work, slow, earlier_factor) if any_lane(slow) else factor
                earlier_factor = where(slow, factor, 0)
        stop(work, job.out, advance(work, factor, turning, small), DIVERGED)
        earlier_norm, taken = norm, taken + 1
        for k in range(used):
            job.out.iterations[work.scenario[k]] += work.moving[0, 0, k]


@inlined
def _judge(
    work: Workspace, job: Job, goal: Goal, norm: Lanes, solved: Lanes, factors: int, stepped: bool
) -> int:
    """Let each moving lane stop, go on, or wait for new factors. Returns how many wait."""
    out, waiting = job.out, 0
    for k in range(len(work.stale)):
        if work.moving[0, 0, k]:
            row = work.scenario[k]
            before, now, steps = out.mismatch[row], lane(norm, k), out.iterations[row]
            job.rises[row] += stepped and factors == NEW and not now < before
            status = physics.verdict(now, lane(solved, k), job.rises[row], steps, goal.max_iter)
            out.mismatch[row], out.status[row] = now, status
            wanted = next_factors(goal, factors, before, now, steps) if stepped else factors
            work.moving[0, 0, k] = status == RUNNING and wanted != NEW
            work.stale[k] = status == RUNNING and wanted == NEW
        waiting += work.stale[k]
    return waiting


@inlined
def _should_park(work: Workspace, policy: Policy, waiting: int, taken: int, turning: bool) -> bool:
    """Whether to leave the waiting lanes to be resumed in another tile.

    Resuming computes the rectangular voltages anew, which changes their last bits if they were
    turned. Such lanes are always parked, or their bits would depend on how many others wait.
    """
    return turning or (policy.may_park and taken > 0 and 2 * waiting <= len(work.stale))


@inlined
def _factorise_and_solve(model: CpuModel, work: Workspace, goal: Goal, norm: Lanes) -> None:
    """Give the waiting lanes new factors and their step, and make them the moving ones."""
    keep_lower = work.weight.rows > 0
    for k in range(len(work.stale)):
        keep_lower |= work.stale[k] and serves_again(goal, lane(norm, k))
        work.moving[0, 0, k], work.stale[k] = work.stale[k], False
    factorise(model, work, keep_lower)
    substitute_back(model.plan, work.factors, work.step)


@subroutine
def solve_in_place(
    model: CpuModel, work: Workspace, shared: SharedStart, sharing: bool, x: Tile
) -> None:
    if sharing:
        substitute_forward(model.plan, shared.factors, x)
        if work.compensation.bus.rows:
            call_at(work.features.compensate, work.compensation, x)
        substitute_back(model.plan, shared.factors, x)
    else:
        substitute(model.plan, work.factors, x)


@inlined
def balance_step(
    model: CpuModel, work: Workspace, shared: SharedStart, job: Job, factors: int, stepped: bool
) -> None:
    """Correct `work.step` for a distributed slack, whose response lasts as long as the factors."""
    if factors == NEW or not stepped:
        pose_weights(work)
        solve_in_place(model, work, shared, factors == SHARED, work.response)
    call_at(work.features.share_imbalance, model, work, job.reference)


@subroutine
def stop(work: Workspace, out: Solution, failed: Lanes, status: int) -> None:
    for k in range(len(work.scenario)):
        if work.moving[0, 0, k] and lane(failed, k):
            work.moving[0, 0, k] = False
            out.status[work.scenario[k]] = status


@subroutine
def _step_error(model: CpuModel, work: Workspace) -> Lanes:
    """The largest entry of J·step - F, or NaN."""
    error = as_in(work.given, 0)
    for i in range(work.step.rows):
        left = row_product(model, work.point, i, work.step) - bus_mismatch(model, work, i)
        p, q = split(0 * left)
        error = larger(error, largest_part(where(work.equations[i], left, 0))) + p + q
    return error
