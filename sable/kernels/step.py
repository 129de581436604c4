"""The kernel that finds Newton's step with the block LU: all of it, in one launch."""

from typing import NamedTuple

from numba import cuda
from numba.extending import register_jitable

from sable.arrays import Array
from sable.kernels.bundles import Activity, Progress, Slack, Step, Topology
from sable.kernels.lu import factorise, substitute
from sable.kernels.product import base_row_product
from sable.kernels.ranges import every
from sable.kernels.slack import balance_island
from sable.kernels.stopping import NO_FACTORS
from sable.kernels.threads import TEAM_OPTIONS, row_of, team_items, team_scenarios
from sable.physics import BAD_STEP_RESIDUAL
from sable.reuse import NEW, SHARED
from sable.sparse.schedule import Sweep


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

        if careful:
            for c in team_items(0, 2 * n_bus):
                for k in every(0, count if free[c] else 0, 1):
                    found = base_row_product(topology, base, c, free, step.slot, answers[k, s])
                    wanted = _right_side(*sides, k, c)
                    if not abs(found - wanted) <= BAD_STEP_RESIDUAL:
                        activity.broken[s] = True
        if distributed:
            for i in team_items(0, n_bus):
                balance_island(topology, base, mismatch, step, free, slack, s, i)


@register_jitable
def _right_side(mismatch: Array, scale: float, weight: Array, k: int, c: int) -> float:
    """The mismatch scaled into FP32's range for k = 0, and the slack's weights for k = 1."""
    if k == 0:
        return float(mismatch[c] / scale)
    return 0.0 if c & 1 else float(weight[c >> 1])
