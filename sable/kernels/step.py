"""The kernels that find Newton's step.

With the block LU, `find_step` does all of it in one launch. Around cuDSS, `gather_right_side` comes
first, `check_step` finds the bad pivots that cuDSS replaces without saying so, and
`balance_islands` takes the scalar Schur complement of a distributed slack.
"""

from typing import NamedTuple

from numba import cuda
from numba.extending import register_jitable

from sable.arrays import Array
from sable.kernels.bundles import Activity, Progress, Slack, Step, Topology
from sable.kernels.compensation import OutageTerms, compensate
from sable.kernels.jacobian import base_row_product, row_product
from sable.kernels.lu import factorise, substitute
from sable.kernels.mismatch import NO_FACTORS
from sable.kernels.threads import (
    TEAM_OPTIONS,
    every,
    my_items,
    my_scenarios,
    row_of,
    team_items,
    team_scenarios,
)
from sable.physics import BAD_STEP_RESIDUAL, slack_step
from sable.reuse import NEW, SHARED
from sable.sparse.operators import Csr
from sable.sparse.schedule import Sweep
from sable.status import RUNNING


class Factored(NamedTuple):
    """Jacobians, as `update_jacobian` wrote them, and their factors."""

    base: Array
    """(B, 4·nnz)"""
    factors: Array
    """(B, 4·n_entries)"""


class BlockSystem(NamedTuple):
    factorisation: Sweep
    substitution: Sweep
    own: Factored
    shared: Factored
    """One row, at the start that the batch has in common."""
    compensation: OutageTerms
    """For the outages that `shared` lacks."""
    choice: Array
    """(B,): the factors that each scenario uses, from `judge_and_choose_factors`."""
    slot: Array
    """(2·n_bus,): `Step.slot`, which here is each coordinate's own number."""
    answers: Array
    """(1|2, B, 2·n_bus): `Step.for_mismatch` and, with distributed slack, `Step.for_weights`."""


@cuda.jit(**TEAM_OPTIONS)
def find_step(
    system: BlockSystem,
    topology: Topology,
    mismatch: Array,
    careful: bool,
    activity: Activity,
    progress: Progress,
    slack: Slack,
) -> None:
    """Factorise where that was chosen, solve for `system.answers`, and move `slack.imbalance`.

    With `careful`, an answer that misses its right-hand side breaks the scenario.
    """
    answers, n_bus = system.answers, mismatch.shape[1] // 2
    distributed = answers.shape[0] > 1
    step = Step(system.slot, progress.norm, answers[0], answers[answers.shape[0] - 1])
    for s in team_scenarios(mismatch.shape[0]):
        choice = system.choice[s]
        if choice == NO_FACTORS:
            continue
        if choice == NEW:
            factorise(system.factorisation, activity, system.own.factors, s)
        source, row = (system.shared, 0) if choice == SHARED else (system.own, s)
        base, free = source.base[row], activity.free[row_of(activity.free, s)]
        sides = mismatch[s], step.scale[s], slack.weight[row_of(slack.weight, s)]

        # The answer for the weights holds for as long as the factors do.
        count = 2 if distributed and (choice == NEW or progress.iterations[s] == 1) else 1
        for k in every(0, count, 1):
            for i in team_items(0, n_bus):
                for c in (2 * i, 2 * i + 1):
                    answers[k, s, c] = _right_side(*sides, k, c) if free[c] else 0
        substitute(system.substitution, source.factors[row], False, answers, count, s)
        ends = system.compensation.answers.shape[0] >> 1
        for k in every(0, count if choice == SHARED else 0, 1):
            for m in every(0, ends, 1):
                compensate(system.compensation, s, m, answers[k, s])

        if careful:
            for c in team_items(0, 2 * n_bus):
                for k in every(0, count if free[c] else 0, 1):
                    found = base_row_product(topology, base, c, free, step.slot, answers[k, s])
                    wanted = _right_side(*sides, k, c)
                    if not abs(found - wanted) <= BAD_STEP_RESIDUAL:
                        activity.broken[s] = True
        if distributed:
            for i in team_items(0, n_bus):
                _balance_island(topology, base, mismatch, step, free, slack, s, i)


@register_jitable
def _right_side(mismatch: Array, scale: float, weight: Array, k: int, c: int) -> float:
    """The mismatch scaled into FP32's range for k = 0, and the slack's weights for k = 1."""
    if k == 0:
        return float(mismatch[c] / scale)
    return 0.0 if c & 1 else float(weight[c >> 1])


@cuda.jit
def balance_islands(
    topology: Topology, base: Array, mismatch: Array, step: Step, activity: Activity, slack: Slack
) -> None:
    """Take Newton's step in each island's `slack.imbalance`, from its reference bus's P row."""
    for s in my_scenarios(activity.status.shape[0]):
        if activity.status[s] != RUNNING:
            continue
        free = activity.free[row_of(activity.free, s)]
        for i in my_items(slack.reference.shape[1]):
            _balance_island(topology, base[s], mismatch, step, free, slack, s, i)


@register_jitable
def _balance_island(
    topology: Topology,
    base: Array,
    mismatch: Array,
    step: Step,
    free: Array,
    slack: Slack,
    s: int,
    i: int,
) -> None:
    """Move bus i's imbalance if it is a reference. `base` and `free` are its scenario's rows."""
    if slack.reference[row_of(slack.reference, s), i] != i:
        return
    along_step = base_row_product(topology, base, 2 * i, free, step.slot, step.for_mismatch[s])
    along_weights = base_row_product(topology, base, 2 * i, free, step.slot, step.for_weights[s])
    weight = slack.weight[row_of(slack.weight, s), i]
    change = slack_step(mismatch[s, 2 * i], along_step * step.scale[s], along_weights, weight)
    slack.imbalance[s, i, 0] += change
    slack.imbalance[s, i, 1] = change


@cuda.jit
def gather_right_side(
    vector: Array, scale: Array, rows: Array, activity: Activity, rhs: Array
) -> None:
    """Write `vector` (1|B, 2·n_bus) over `scale` (B,), at the coordinates `rows`, to `rhs`.

    Scaling keeps FP32 from overflow and underflow. Where the matrix is the identity, `rhs` is zero.
    """
    for s in my_scenarios(activity.status.shape[0]):
        running = activity.status[s] == RUNNING
        free, source = activity.free[row_of(activity.free, s)], vector[row_of(vector, s)]
        for r in my_items(rows.shape[0]):
            coordinate = rows[r]
            rhs[s, r] = source[coordinate] / scale[s] if running and free[coordinate] else 0.0


@cuda.jit
def check_step(
    pattern: Csr, values: Array, rhs: Array, solution: Array, activity: Activity
) -> None:
    """Break each running scenario whose `solution` (B, n_rows) misses its scaled `rhs`."""
    for s in my_scenarios(activity.status.shape[0]):
        if activity.status[s] != RUNNING:
            continue
        block, answer = values[s], solution[s]
        for r in my_items(rhs.shape[1]):
            if not abs(rhs[s, r] - row_product(pattern, block, r, answer)) <= BAD_STEP_RESIDUAL:
                activity.broken[s] = True
