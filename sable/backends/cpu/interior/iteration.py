"""The interior-point iteration of one tile, whose lanes take new scenarios as theirs end.

Every choice is made lane by lane, so a scenario never depends on its neighbours.
"""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.backends.cpu.algebra import largest_part
from sable.backends.cpu.interior.ldl import factorise
from sable.backends.cpu.interior.linearising import linearise
from sable.backends.cpu.interior.pairs import smaller
from sable.backends.cpu.interior.stepping import find_step
from sable.backends.cpu.interior.workspace import Layout, Workspace
from sable.backends.cpu.lanes import Lanes, any_lane, lane, larger, split, square_root, where
from sable.backends.cpu.tiles import as_in, zero_pair
from sable.backends.nonlinear import Method
from sable.jit import compiled, subroutine
from sable.status import CONVERGED, DIVERGED, MAX_ITERATIONS, RUNNING

# The rows of `Workspace.progress`.
_STEPS, _BARRIER, _SHIFT, _LAST_SHIFT = range(4)


class Transfer(NamedTuple):
    """Arrays of the seam, each beside the tile that holds it and the `Places` of its rows."""

    arrays: tuple[Floats, ...]
    """Each (1|B, rows, parts)."""
    tiles: tuple[Floats, ...]
    places: tuple[Ints, ...]


class Job(NamedTuple):
    loaded: Transfer
    """The values, and then the two parts of the start."""
    stored: Transfer
    status: Ints
    iterations: Ints


@compiled
def iterate(layout: Layout, work: Workspace, job: Job, method: Method, rounds: int) -> None:
    """Take up to this many steps in every lane."""
    for _ in range(rounds):
        if not _refill(layout, work, job):
            return
        fresh = work.progress[_STEPS] == 0
        shift = work.progress[_SHIFT]
        limit_error, output_error, concave = linearise(
            layout, work, shift, (any_lane(fresh), fresh)
        )
        errors = _errors(work, limit_error, output_error)
        if _retire(work, job, _verdict(work, method, errors)):
            is_convex = factorise(layout, work.matrix) - concave == 0
            _step(layout, work, method, errors, is_convex)


@subroutine
def _refill(layout: Layout, work: Workspace, job: Job) -> bool:
    """Give each free lane the next scenario. Returns whether any lane has one."""
    loaded, busy = job.loaded, False
    for k in range(len(work.scenario)):
        if work.scenario[k] < 0 and work.taken[0] < len(job.status):
            work.scenario[k] = scenario = work.taken[0]
            work.taken[0] += 1
            for field in range(len(loaded.arrays)):
                is_start = field >= len(loaded.arrays) - 2
                if is_start or len(loaded.arrays[field]) > 1:
                    load(loaded, field, scenario, k)
            for row in range(work.progress.rows):
                work.progress[row, 0, k] = 0
            _hold(layout, work, k)
        busy |= work.scenario[k] >= 0
    return busy


@subroutine
def _hold(layout: Layout, work: Workspace, k: int) -> None:
    """Put what is held in lane k at its value."""
    for row in range(work.given.held.rows):
        for part in range(2):
            held, unit = work.given.held[row, part, k], row - work.vm.rows
            if part and unit >= 0:
                held += layout.q_per_p[unit] * work.x[row, 0, k]
            if held == held:
                work.x[row, part, k] = held


@subroutine
def load(transfer: Transfer, field: int, scenario: int, k: int) -> None:
    array, tile, place = transfer.arrays[field], transfer.tiles[field], transfer.places[field]
    own = np.uint64(scenario if len(array) > 1 else 0)
    for row in range(len(place)):
        for part in range(tile.shape[1]):
            tile[row, part, np.uint64(k)] = array[own, place[row], part]


@subroutine
def store(transfer: Transfer, scenario: int, k: int) -> None:
    for field in range(len(transfer.arrays)):
        array, tile, place = transfer.arrays[field], transfer.tiles[field], transfer.places[field]
        for row in range(len(place)):
            for part in range(tile.shape[1]):
                array[np.uint64(scenario), place[row], part] = tile[row, part, np.uint64(k)]


@subroutine
def _errors(work: Workspace, limit_error: Lanes, output_error: Lanes) -> Any:
    n, zero = work.vm.rows, as_in(work.x, 0)
    prices = work.x.rows - n
    mismatch, force, total = zero_pair(work.x), zero_pair(work.x), zero_pair(work.x)
    poison = zero_pair(work.x)
    for i in range(n):
        held = work.given.held[i]
        mismatch = larger(mismatch, abs(work.gradient[prices + i]))
        mismatch = larger(mismatch, abs(held - work.x[i]))
        force = larger(force, where(held == held, 0, abs(work.gradient[i])))
        total += abs(work.x[prices + i])
        poison += work.gradient[i] + work.gradient[prices + i]
    gap, highest = zero, largest_part(total) / n
    size = larger(highest, 1)
    for row in range(work.slack.rows):
        s, z = split(work.slack[row])
        gap += s * z
        highest = larger(highest, z)
    poisoned = split(0 * poison)
    primal = larger(largest_part(mismatch), limit_error) + poisoned[0] + poisoned[1]
    dual = larger(largest_part(force), output_error) / size
    return primal, dual, gap / max(work.slack.rows, 1), size, highest


@subroutine
def _verdict(work: Workspace, method: Method, errors: Any) -> Lanes:
    primal, dual, gap, _, highest = errors
    status = as_in(work.x, RUNNING)
    status = where(work.progress[_STEPS] < method.max_iter, status, MAX_ITERATIONS)
    status = where((highest < method.highest_multiplier) & (primal < 1e12), status, DIVERGED)
    solved = (primal < method.tol) & (dual < 100 * method.tol) & (gap < 3 * method.least_barrier)
    return where(solved, CONVERGED, status)


@subroutine
def _retire(work: Workspace, job: Job, status: Lanes) -> bool:
    """Store the scenarios that have ended. Returns whether any lane goes on."""
    busy = False
    for k in range(len(work.scenario)):
        scenario = work.scenario[k]
        if scenario >= 0 and lane(status, k) != RUNNING:
            store(job.stored, scenario, k)
            job.status[scenario] = lane(status, k)
            job.iterations[scenario] = work.progress[_STEPS, 0, k]
            work.scenario[k] = -1
        busy |= work.scenario[k] >= 0
    return busy


@subroutine
def _step(layout: Layout, work: Workspace, method: Method, errors: Any, is_convex: Lanes) -> None:
    primal, dual, gap, size, _ = errors
    progress, zero = work.progress, as_in(work.x, 0)
    error = larger(primal, 0.01 * dual)
    if method.predicts:
        lost, sums = find_step(layout, work, (zero, zero, False))
        forward, back = split(1 / larger(lost, 1))
        now, by_slack, by_multiplier, by_both = split(sums)
        left = (now + forward * by_slack + back * by_multiplier + forward * back * by_both) / now
        left = smaller(larger(left, 0.1), 1)
        barrier = larger(gap * left * left * left, method.least_barrier)
        correction = smaller(3 * smaller(forward, back), 1)
    else:
        barrier = where(progress[_STEPS] == 0, gap, progress[_BARRIER])
        for _ in range(3):
            is_near = larger(error, abs(gap - barrier) / size) < 10 * barrier
            lower = smaller(0.2 * barrier, barrier * square_root(barrier))
            barrier = where(is_near, larger(lower, method.least_barrier), barrier)
        correction = zero
    lost, _ = find_step(layout, work, (barrier, correction, method.predicts))
    reach = smaller(0.995 / larger(lost, 0), 1)

    x, forward = work.x, split(reach)[0]
    for row in range(x.rows):
        x[row] = where(is_convex, x[row] + forward * work.x_step[row], x[row])
    for row in range(work.slack.rows):
        moved = work.slack[row] + reach * work.slack_step[row]
        work.slack[row] = where(is_convex, moved, work.slack[row])

    shift = progress[_SHIFT]
    raised = larger(8 * shift, larger(progress[_LAST_SHIFT], 1e-4))
    progress[_LAST_SHIFT] = where(is_convex & (shift > 0), shift, progress[_LAST_SHIFT])
    progress[_SHIFT] = where(is_convex, where(shift > 4e-6, shift / 4, 0), raised)
    progress[_BARRIER] = barrier
    progress[_STEPS] += 1
