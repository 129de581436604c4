"""Newton's method on a tile, taken through all its iterations while it is in cache.

After each step a lane stops, goes on with the factors that it has, or waits for new ones, as
`sable.reuse` decides. What a lane computes never depends on its neighbours. So if the tile
factorises while some lanes go on, it *repeats* their factors, from the voltages that gave them.

Factorising a whole tile for a few waiting lanes would waste most of the work. Such lanes are
*parked*: they are left RUNNING, and the backend gathers them from all tiles into full ones.
"""

from sable import physics
from sable.arrays import Ints
from sable.backends.cpu.algebra import largest_part
from sable.backends.cpu.compensation import substitute_shared
from sable.backends.cpu.equations import (
    advance,
    bus_mismatch,
    evaluate,
    refresh_bus,
    refresh_rectangular,
    row_product,
)
from sable.backends.cpu.jobs import NewtonJob, PointArrays
from sable.backends.cpu.lanes import Lanes, any_lane, join, lane, larger, split, where
from sable.backends.cpu.links import scale_held
from sable.backends.cpu.lu import factorise, substitute, substitute_back
from sable.backends.cpu.tiles import Tile, as_in, zero_pair
from sable.backends.cpu.transfer import (
    assign_lanes,
    load_interleaved,
    load_pairs,
    load_point,
    row_of,
    store_pairs,
)
from sable.backends.cpu.workspace import CpuModel, SharedStart, Workspace
from sable.backends.seam import Solution
from sable.jit import call_at, compiled, inlined, subroutine
from sable.reuse import NEW, OWN, SHARED, Goal, is_near, next_factors, serves_again
from sable.status import DIVERGED, RUNNING, SINGULAR

# The first steps with shared factors say little about the later ones, so they are not relaxed.
_PLAIN_STEPS = 2

# A relaxation factor further from 1 than this shows that the error is not along one direction.
_MOST_CHANGE = 0.5

# If more than this share of a tile waits, repeating the others' factors costs less than parking.
_FEW_WAITING = 0.25


@compiled
def solve_tiles(
    model: CpuModel,
    work: Workspace,
    shared: SharedStart,
    job: NewtonJob,
    may_park: bool,
    rows: Ints,
) -> None:
    """Solve these rows. `shared` has no rows unless they all have that start."""
    for first in range(0, len(rows), len(work.scenario)):
        used = assign_lanes(work.scenario, rows, first)
        for k in range(len(work.stale)):
            work.moving[0, 0, k], work.stale[k] = k < used, False
        load_job(model, work, shared, job)
        _iterate(model, work, shared, job, may_park)
        store_job(model, work, job)


@compiled
def factorise_start(model: CpuModel, work: Workspace, start: PointArrays) -> None:
    """Factorise at a point that has a single row."""
    load_point(model, work, start)
    refresh_rectangular(work.point)
    factorise(model, work, True, as_in(work.moving, False))


@subroutine
def load_job(model: CpuModel, work: Workspace, shared: SharedStart, job: NewtonJob) -> None:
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
        call_at(work.features.load_balance, model, work, job)
    if work.compensation.bus.rows and shared.rectangular.rows:
        call_at(work.features.prepare_compensation, model, work, shared, job.start.changes)
    if work.plants.norm.rows:
        call_at(work.features.load_limits, model, work, job)
    if work.place_in_band.rows:
        call_at(work.features.interpolate_start, model, work, job)
    # This comes last, as it puts the held buses at their set points, and no step moves them.
    if work.regulation.largest.rows:
        call_at(work.features.load_regulation, model, work, job)


@subroutine
def store_job(model: CpuModel, work: Workspace, job: NewtonJob) -> None:
    out, scenario = job.out, work.scenario
    store_pairs(work.point.polar, model.plan.position, out.va, out.vm, scenario)
    for plant in range(len(model.plant)):
        i = model.plant[plant]
        p, q = split(bus_mismatch(model, work, i))
        work.given[i] = join((p + work.slack_power[i] if work.weight.rows else p, q))
    store_pairs(work.given, model.plant, out.extra_p, out.extra_q, scenario)
    for k in range(len(scenario)):
        if work.weight.rows and work.stale[k]:
            for plant in range(len(model.plant)):
                job.slack_power[scenario[k], plant] = work.slack_power[model.plant[plant], 0, k]
    if work.plants.norm.rows:
        plants, limits = work.plants, job.limits
        store_pairs(plants.limit, plants.numbers, limits.side, limits.held, scenario)


@subroutine
def _iterate(
    model: CpuModel, work: Workspace, shared: SharedStart, job: NewtonJob, may_park: bool
) -> None:
    """Take steps until every lane has stopped or is parked."""
    goal, switching = job.goal, work.plants.norm.rows > 0
    is_plain = not switching and not work.weight.rows
    factors = SHARED if shared.rectangular.rows else NEW  # those of the last step, or the first
    # Factors can be repeated if the rectangular voltages alone decide them.
    is_repeatable = is_plain and not job.is_soft and not work.point.zip_load.rows
    taken = 0
    turned = reusing = as_in(work.moving, False)
    norm = earlier_norm = as_in(work.given, 0)
    earlier_factor = as_in(work.step, 0)
    while True:
        if switching:
            call_at(work.features.review_limits, model, work, shared, job, factors, taken > 0)
            norm = work.plants.norm[0]
        else:
            norm, solved = evaluate(model, work, goal.tol)
            _judge(work, job, norm, solved, factors, reusing, taken > 0)

        # Resuming changes the last bits of turned voltages and of a distributed slack. Such lanes
        # are parked always or never, or their bits would depend on how many others wait.
        # Lanes that switch are parked too, since narrower tiles may factorise them sooner.
        parks_all = work.weight.rows > 0 or len(shared.holds) > 0
        must_park = (parks_all and factors == SHARED) or (any_lane(turned) and not is_repeatable)
        reusing = work.moving[0]
        waiting, share = _waiting_lanes(work, turned)
        if not any_lane(reusing) and _is_finished(share, may_park and taken > 0, must_park):
            return
        repeats = is_repeatable and factors != SHARED and share > _FEW_WAITING
        if any_lane(reusing) and not repeats:
            factors = SHARED if factors == SHARED else OWN
            if factors == SHARED and len(shared.holds):
                call_at(work.features.step_within_limits, model, work, shared, job)
                earlier_factor = where(work.plants.switched[0], 0, earlier_factor)
            else:
                solve_in_place(model, work, shared, factors == SHARED, work.step)
        else:
            factors = NEW
            _factorise_and_solve(model, work, goal, norm, waiting, not is_plain)
        if work.weight.rows:
            _balance_step(model, work, shared, job, factors, taken > 0)
        scale_held(model, work.point, work.step, 0.0)  # Not even rounding may move these.
        if goal.careful:
            accurate = _step_error(model, work) <= physics.BAD_STEP_RESIDUAL * norm
            stop(work, job.out, ~accurate, SINGULAR)

        # Small steps may turn the voltages and be relaxed. Rounds of limits must be able to judge
        # how far they are from their ends, which only plain steps show.
        accelerates = is_plain or (factors == SHARED and len(shared.holds) > 0)
        factor, small = as_in(work.step, 1), work.moving[0] & reusing & is_near(norm)
        if accelerates and taken > 0:
            turned = turned | small
            if factors == SHARED and taken >= _PLAIN_STEPS:
                slow = small & (norm * norm > goal.tol * earlier_norm)  # it needs several more
                factor = relaxation(work, slow, earlier_factor) if any_lane(slow) else factor
                earlier_factor = where(slow, factor, 0)
        stop(work, job.out, advance(work, factor, any_lane(turned), small), DIVERGED)
        earlier_norm = norm
        taken += 1
        for k in range(len(work.scenario)):
            job.out.iterations[work.scenario[k]] += work.moving[0, 0, k]


@inlined
def _judge(
    work: Workspace,
    job: NewtonJob,
    norm: Lanes,
    solved: Lanes,
    factors: int,
    reused: Lanes,
    stepped: bool,
) -> None:
    """Apply the stopping rule to each moving lane, after the tile's step with these `factors`."""
    out, goal = job.out, job.goal
    for k in range(len(work.stale)):
        if work.moving[0, 0, k]:
            row, used = work.scenario[k], OWN if factors == NEW and lane(reused, k) else factors
            before, now, steps = out.mismatch[row], lane(norm, k), out.iterations[row]
            job.rises[row] += stepped and used == NEW and not now < before
            status = physics.verdict(now, lane(solved, k), job.rises[row], steps, goal.max_iter)
            wanted = next_factors(goal, used, before, now, steps) if stepped else used
            direct_lane(work, out, k, now, status, wanted)


@inlined
def direct_lane(
    work: Workspace, out: Solution, k: int, norm: float, status: int, wanted: int
) -> None:
    """Record lane k's state, and let it stop, go on, or wait if it `wanted` new factors."""
    out.mismatch[work.scenario[k]], out.status[work.scenario[k]] = norm, status
    work.moving[0, 0, k] = status == RUNNING and wanted != NEW
    work.stale[k] = status == RUNNING and wanted == NEW


@inlined
def _is_finished(waiting: float, may_park: bool, must_park: bool) -> bool:
    """Whether a tile in which no lane moves has no share `waiting`, or should park that share."""
    return waiting == 0 or must_park or (may_park and waiting <= 0.5)


@inlined
def _waiting_lanes(work: Workspace, turned: Lanes) -> tuple[Lanes, float]:
    """The lanes that wait, and their share of the tile. Those that have `turned` stay to park."""
    moving, count = work.moving[0], 0  # Its row lends the room to make a mask.
    for k in range(len(work.stale)):
        work.moving[0, 0, k] = waits = work.stale[k] and not lane(turned, k)
        count += waits
    waiting, work.moving[0] = work.moving[0], moving
    return waiting, count / len(work.stale)


@inlined
def count_waiting(work: Workspace) -> int:
    """How many lanes wait for new factors."""
    waiting = 0
    for k in range(len(work.stale)):
        waiting += work.stale[k]
    return waiting


@inlined
def _factorise_and_solve(
    model: CpuModel, work: Workspace, goal: Goal, norm: Lanes, waiting: Lanes, keep_lower: bool
) -> None:
    """Let the `waiting` lanes join the moving ones with new factors, and find the step of all."""
    repeating = work.moving[0]
    work.moving[0] = repeating | waiting
    for k in range(len(work.stale)):
        keep_lower |= lane(waiting, k) and serves_again(goal, lane(norm, k))
        work.stale[k] &= not lane(waiting, k)
    factorise(model, work, keep_lower or any_lane(repeating), repeating)
    substitute_back(model.plan, work.factors, work.step)


@subroutine
def solve_in_place(
    model: CpuModel, work: Workspace, shared: SharedStart, sharing: bool, x: Tile
) -> None:
    if sharing and len(shared.holds):
        call_at(work.features.solve_switched, model, work, shared, x)
    elif sharing:
        substitute_shared(model, work, shared, x)
    else:
        substitute(model.plan, work.factors, x)


@inlined
def _balance_step(
    model: CpuModel,
    work: Workspace,
    shared: SharedStart,
    job: NewtonJob,
    factors: int,
    stepped: bool,
) -> None:
    """Correct `work.step` for a distributed slack, whose response lasts as long as the matrix."""
    if factors == NEW or not stepped or any_lane(work.plants.switched[0]):
        for i in range(work.weight.rows):
            work.response[i] = join((work.weight[i], as_in(work.weight, 0)))
        solve_in_place(model, work, shared, factors == SHARED, work.response)
    call_at(work.features.share_imbalance, model, work, job.reference)


@subroutine
def stop(work: Workspace, out: Solution, failed: Lanes, status: int) -> None:
    """End the moving lanes that have `failed` with this status."""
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


@subroutine
def relaxation(work: Workspace, wanted: Lanes, earlier: Lanes) -> Lanes:
    """Aitken's factor for `work.step` in the `wanted` lanes, otherwise 1 (Irons and Tuck, 1969).

    With fixed factors the error soon lies along one direction, in which every step falls short or
    overshoots by the same ratio. Two steps in a row show that ratio, so this step is remembered.
    `earlier` is the last step's factor, or 0 where that step was not remembered.
    """
    along = size = zero_pair(work.step)
    for i in range(work.step.rows):
        step, last = work.step[i], work.last_step[i]
        along += last * (last - step)
        size += (last - step) * (last - step)
        work.last_step[i] = step
    (a, b), (c, d) = split(along), split(size)
    factor = earlier * (a + b) / (c + d)
    return where(wanted & (abs(factor - 1) < _MOST_CHANGE), factor, 1)


@compiled
def load_balance(model: CpuModel, work: Workspace, job: NewtonJob) -> None:
    """Load a distributed slack's weights, and switch on each reference bus's P equation."""
    position, reference, common = model.plan.position, job.reference, work.reference
    load_interleaved(work.weight, position, job.weight, work.scenario)
    load_interleaved(work.slack_power, model.plant, job.slack_power, work.scenario)
    for i in model.plant:
        p, q = split(work.given[i])
        work.given[i] = join((p - work.slack_power[i], q))
    first = row_of(reference, work.scenario[0])
    for bus in range(len(position)):
        own = reference[first, bus]
        common[position[bus]] = position[own] if own >= 0 else -1
    for k in range(len(work.scenario)):
        row = row_of(reference, work.scenario[k])
        for bus in range(len(position)):
            if reference[row, bus] == bus:
                work.equations[position[bus], 0, k] = True
            if reference[row, bus] != reference[first, bus]:
                common[position[bus]] = -1


@compiled
def share_imbalance(model: CpuModel, work: Workspace, reference: Ints) -> None:
    """Move each island's κ, and correct `work.step` for it."""
    position, point, change = model.plan.position, work.point, work.residual
    for i in model.plant:  # every reference bus is a plant
        if any_lane(split(work.equations[i])[0] & ~split(point.free[i])[0]):
            change[i] = physics.slack_step(
                split(bus_mismatch(model, work, i))[0],
                split(row_product(model, point, i, work.step))[0],
                split(row_product(model, point, i, work.response))[0],
                work.weight[i],
            )
    common = work.reference
    for bus in range(len(position)):
        i = position[bus]
        if common[i] < 0:
            for k in range(len(work.scenario)):
                own = reference[row_of(reference, work.scenario[k]), bus]
                change[i, 0, k] = change[position[own], 0, k] if own >= 0 else 0.0
    for i in range(change.rows):
        work.step[i] -= work.response[i] * _change_of_kappa(work, i)
    for i in model.plant:
        kappa = _change_of_kappa(work, i)
        work.slack_power[i] += work.weight[i] * kappa
        p, q = split(work.given[i])
        work.given[i] = join((p - work.weight[i] * kappa, q))


@inlined
def _change_of_kappa(work: Workspace, i: int) -> Lanes:
    """What `share_imbalance` has found for the island of row i."""
    source = work.reference[i] if work.reference[i] >= 0 else i
    return where(work.moving[0], split(work.residual[source])[0], 0)
