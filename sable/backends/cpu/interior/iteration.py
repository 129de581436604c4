"""The interior-point iteration of one tile, whose lanes take new scenarios as theirs end.

Every choice is made lane by lane, so a scenario never depends on its neighbours. A lane whose
matrix shows that its step may lead to a saddle stays where it is, and is damped in the next round.
"""

from typing import Any, NamedTuple

from sable.arrays import Ints
from sable.backends.cpu.algebra import largest_part
from sable.backends.cpu.interior.ldl import factorise, own_block
from sable.backends.cpu.interior.linearising import linearise
from sable.backends.cpu.interior.pairs import smaller
from sable.backends.cpu.interior.steering import Errors, next_damping, predicted_aim, staged_barrier
from sable.backends.cpu.interior.stepping import find_step
from sable.backends.cpu.interior.transfer import Transfer, load, store
from sable.backends.cpu.interior.workspace import Arrangement, Scratch
from sable.backends.cpu.lanes import Lanes, any_lane, lane, larger, split, where
from sable.backends.cpu.tiles import as_in, zero_pair
from sable.backends.nonlinear import Strategy
from sable.jit import compiled, subroutine
from sable.status import CONVERGED, DIVERGED, MAX_ITERATIONS, RUNNING

# The rows of `Scratch.progress`.
_STEPS, _BARRIER, _DAMPING, _REACH, _TRAVELLED, _WAITED = range(6)

# A step takes at most this share of any slack or multiplier.
_TO_BOUNDARY = 0.995

# At a solution, every s·z is within this multiple of the least barrier.
_GAP_ROOM = 3

# Where a rating binds, rounding leaves this much of the gradient, times the admittance squared.
_ROUNDING = 2e-15


class Job(NamedTuple):
    loaded: Transfer
    """The values, and then the two parts of the start."""
    stored: Transfer
    status: Ints
    iterations: Ints


@compiled
def iterate(layout: Arrangement, work: Scratch, job: Job, method: Strategy, rounds: int) -> None:
    """Take up to this many steps in every lane."""
    for _ in range(rounds):
        if not _refill(layout, work, job):
            return
        is_fresh = work.progress[_STEPS] == 0
        fresh, damping = (any_lane(is_fresh), is_fresh), work.progress[_DAMPING]
        limit_error, output_error, concave = linearise(layout, work, damping, fresh)
        errors = _errors(layout, work, limit_error, output_error)
        if _retire(work, job, _verdict(work, method, errors)):
            is_convex = factorise(layout, work.matrix) == concave
            _step(layout, work, method, errors, is_convex)


@subroutine
def _step(
    layout: Arrangement, work: Scratch, method: Strategy, errors: Errors, is_convex: Lanes
) -> None:
    progress, zero = work.progress, as_in(work.x, 0)
    if method.predicts:
        tally = find_step(layout, work, (zero, zero, False))
        barrier, correction = predicted_aim(tally, errors, progress[_DAMPING], progress[_REACH])
    else:
        before = where(progress[_STEPS] == 0, errors.gap, progress[_BARRIER])
        barrier, correction = staged_barrier(before, errors), zero
    barrier = larger(barrier, method.least_barrier)
    lost, _ = find_step(layout, work, (barrier, correction, method.predicts))

    # The slacks and the multipliers each go as far as they can.
    reach = smaller(_TO_BOUNDARY / larger(lost, 0), 1)
    forward, back = split(reach)
    for row in range(work.x.rows):
        work.x[row] = where(is_convex, work.x[row] + forward * work.x_step[row], work.x[row])
    for row in range(work.slack.rows):
        moved = work.slack[row] + reach * work.slack_step[row]
        work.slack[row] = where(is_convex, moved, work.slack[row])

    is_ending = (barrier < _GAP_ROOM * method.least_barrier) & (errors.dual < method.dual_tol)
    progress[_REACH] = where(is_convex, smaller(forward, back), 1)
    progress[_DAMPING] = next_damping(progress[_DAMPING], is_convex, progress[_REACH], is_ending)
    progress[_BARRIER] = barrier
    progress[_STEPS] += 1
    travelled = progress[_TRAVELLED] + where(is_convex, forward, 0)
    progress[_TRAVELLED] = where(travelled < 1, travelled, 0)
    progress[_WAITED] = where(travelled < 1, progress[_WAITED] + 1, 0)


@subroutine
def _errors(layout: Arrangement, work: Scratch, limit_error: Lanes, output_error: Lanes) -> Any:
    n = work.vm.rows
    prices = work.x.rows - n
    mismatch, force = zero_pair(work.x), zero_pair(work.x)
    total_price, not_finite = zero_pair(work.x), zero_pair(work.x)
    for i in range(n):
        held = work.given.held[i]
        mismatch = larger(mismatch, larger(abs(work.gradient[prices + i]), abs(held - work.x[i])))
        admittance = split(work.matrix[own_block(layout.plan, i) + 2])[0]
        beyond_rounding = abs(work.gradient[i]) - _ROUNDING * admittance * admittance
        force = larger(force, where(held == held, 0, beyond_rounding))
        total_price += abs(work.x[prices + i])
        not_finite += 0 * (work.gradient[i] + work.gradient[prices + i])  # `larger` hides a NaN
    price = largest_part(total_price) / n
    gap, widest_gap, highest = as_in(work.x, 0), as_in(work.x, 0), price
    for row in range(work.slack.rows):
        s, z = split(work.slack[row])
        gap += s * z
        widest_gap, highest = larger(widest_gap, s * z), larger(highest, z)
    first, second = split(not_finite)
    primal = larger(largest_part(mismatch), limit_error) + first + second
    dual = larger(largest_part(force), output_error) / larger(price, 1)
    return Errors(primal, dual, gap / work.slack.rows, widest_gap, highest)


@subroutine
def _verdict(work: Scratch, method: Strategy, errors: Errors) -> Lanes:
    status = where(work.progress[_STEPS] < method.max_iter, as_in(work.x, RUNNING), MAX_ITERATIONS)
    is_bounded = (errors.highest < method.highest_multiplier) & (errors.primal < 1e12)
    is_bounded = is_bounded & (work.progress[_WAITED] < method.patience)
    is_solved = (errors.primal < method.tol) & (errors.dual < method.dual_tol)
    is_solved = is_solved & (errors.widest_gap < _GAP_ROOM * method.least_barrier)
    return where(is_solved, CONVERGED, where(is_bounded, status, DIVERGED))


@subroutine
def _refill(layout: Arrangement, work: Scratch, job: Job) -> bool:
    """Give each free lane the next scenario. Returns whether any lane has one."""
    loaded, is_busy = job.loaded, False
    for k in range(len(work.scenario)):
        if work.scenario[k] < 0 and work.taken[0] < len(job.status):
            work.scenario[k] = scenario = work.taken[0]
            work.taken[0] += 1
            for field in range(len(loaded.arrays)):
                # Values that all scenarios share are in every lane already.
                if len(loaded.arrays[field]) > 1 or field >= len(loaded.arrays) - 2:
                    load(loaded, field, scenario, k)
            for row in range(work.progress.rows):
                work.progress[row, 0, k] = 0
            _hold(layout, work, k)
        is_busy |= work.scenario[k] >= 0
    return is_busy


@subroutine
def _hold(layout: Arrangement, work: Scratch, k: int) -> None:
    """Put what is held in lane k at its value."""
    for row in range(work.given.held.rows):
        for part in range(2):
            held, unit = work.given.held[row, part, k], row - work.vm.rows
            if part and unit >= 0:
                held += layout.q_per_p[unit] * work.x[row, 0, k]
            if held == held:
                work.x[row, part, k] = held


@subroutine
def _retire(work: Scratch, job: Job, status: Lanes) -> bool:
    """Store the scenarios that have ended. Returns whether any lane goes on."""
    is_busy = False
    for k in range(len(work.scenario)):
        scenario = work.scenario[k]
        if scenario >= 0 and lane(status, k) != RUNNING:
            store(job.stored, scenario, k)
            job.status[scenario] = lane(status, k)
            job.iterations[scenario] = work.progress[_STEPS, 0, k]
            work.scenario[k] = -1
        is_busy |= work.scenario[k] >= 0
    return is_busy
