"""The kernels that find the mismatch, apply the stopping rule, and recover the generation."""

import math

import numpy as np
from numba import cuda
from numba.extending import register_jitable

from sable.arrays import Array
from sable.kernels.bundles import Activity, Findings, Progress, Schedule, Slack, State
from sable.kernels.threads import my_items, my_scenarios, my_whole_scenarios, row_of, warp_maximum
from sable.physics import power, verdict, zip_excess
from sable.reuse import NEW, Goal, next_factors
from sable.status import CONVERGED, DIVERGED, RUNNING, SINGULAR

# The choice of factors for a scenario that has stopped. NEW equals RUNNING, and the other choices
# lie below it. So if the Jacobian's kernels are given the choices in place of the statuses, they
# touch only the scenarios that want new factors.
NO_FACTORS = -4


@cuda.jit
def evaluate_residual(
    state: State,
    schedule: Schedule,
    slack: Slack,
    tolerance: Array,
    activity: Activity,
    mismatch: Array,
    findings: Findings,
) -> None:
    """Write `mismatch` (B, 2·n_bus), calculated minus specified, and add to `findings`.

    The mismatch is written at every coordinate, but only equations count towards the norm and
    against `tolerance`, which is (n_bus,), or (B·n_bus,) if it differs by scenario. A thread takes
    one bus of one running scenario.
    """
    n_bus = state.vm.shape[1]
    for s in my_scenarios(activity.status.shape[0]):
        if activity.status[s] != RUNNING:
            continue
        free = activity.free[row_of(activity.free, s)]
        reference = slack.reference[row_of(slack.reference, s)]
        norm, first = 0.0, s * n_bus if tolerance.shape[0] > n_bus else 0
        for i in my_items(n_bus):
            p, q = unmet_power(state, schedule, s, i)
            p -= _slack_share(slack, s, i)
            mismatch[s, 2 * i] = p
            mismatch[s, 2 * i + 1] = q

            size_p = abs(p) if free[2 * i] or reference[i] == i else 0.0
            size_q = abs(q) if free[2 * i + 1] else 0.0
            size = max(size_p, size_q) if math.isfinite(p + q) else math.inf
            norm = max(norm, size)
            if size > tolerance[first + i]:
                findings.unsolved[s] = True
            if state.vm[s, i] <= 0.0:
                findings.collapsed[s] = True
        # A GPU has no atomic maximum for FP64, but positive numbers sort as their bits do.
        bits = warp_maximum(np.float64(norm).view(np.int64))
        if bits > 0:
            cuda.atomic.max(findings.norm.view(np.int64), s, bits)


@register_jitable
def unmet_power(state: State, schedule: Schedule, s: int, i: int) -> tuple[float, float]:
    """The mismatch at one bus of one scenario, before its share of a distributed slack."""
    vm, phasor, current = state.vm[s, i], state.phasor[s], state.current[s]
    p, q = power(vm * phasor[i, 0], vm * phasor[i, 1], current[i, 0], current[i, 1])
    demand_p, demand_q = _net_demand(schedule, s, i, vm)
    return p + demand_p, q + demand_q


@register_jitable
def _net_demand(schedule: Schedule, s: int, i: int, vm: float) -> tuple[float, float]:
    parts, r = schedule.zip_load, row_of(schedule.zip_load, s)
    p = schedule.pd[row_of(schedule.pd, s), i]
    q = schedule.qd[row_of(schedule.qd, s), i]
    p += zip_excess(parts[r, i, 0, 0], parts[r, i, 1, 0], vm)
    q += zip_excess(parts[r, i, 0, 1], parts[r, i, 1, 1], vm)
    plant = schedule.plant[i]
    if plant >= 0:
        p -= schedule.plant_p[row_of(schedule.plant_p, s), plant]
        q -= schedule.plant_q[row_of(schedule.plant_q, s), plant]
    return p, q


@register_jitable
def _slack_share(slack: Slack, s: int, i: int) -> float:
    """weight·κ at one bus of one scenario."""
    reference = slack.reference[row_of(slack.reference, s), i]
    share = 0.0
    if reference >= 0:
        share = slack.weight[row_of(slack.weight, s), i] * slack.imbalance[s, reference, 0]
    return share


@cuda.jit
def judge_scenarios(
    findings: Findings, max_steps: int, activity: Activity, progress: Progress
) -> None:
    """Give each running scenario its status, count the step that it will take, clear `findings`."""
    for s in my_whole_scenarios(activity.status.shape[0]):
        if activity.status[s] == RUNNING:
            _judge(findings, max_steps, activity, progress, s, True)


@cuda.jit
def judge_and_choose_factors(
    findings: Findings, goal: Goal, activity: Activity, progress: Progress, choice: Array
) -> None:
    """As `judge_scenarios`, and set `choice` (B,) by `sable.reuse` or to NO_FACTORS.

    Before the first step, `choice` must be NEW or SHARED.
    """
    for s in my_whole_scenarios(activity.status.shape[0]):
        if activity.status[s] != RUNNING:
            continue
        used, before, steps = choice[s], progress.norm[s], progress.iterations[s]
        _judge(findings, goal.max_iter, activity, progress, s, used == NEW)
        if activity.status[s] != RUNNING:
            choice[s] = NO_FACTORS
        elif steps > 0:
            choice[s] = next_factors(goal, used, before, progress.norm[s], steps)
        elif used == NO_FACTORS:  # It had stopped, and has begun another round.
            choice[s] = NEW


@register_jitable
def _judge(
    findings: Findings, max_steps: int, activity: Activity, progress: Progress, s: int, fresh: bool
) -> None:
    """`fresh` says that the last step had new factors."""
    if activity.broken[s]:
        activity.status[s] = SINGULAR
        return
    norm, steps = findings.norm[s], progress.iterations[s]
    if fresh and steps > 0 and norm >= progress.norm[s]:
        progress.rises[s] += 1
    status = verdict(norm, not findings.unsolved[s], progress.rises[s], steps, max_steps)
    if findings.collapsed[s] and (steps > 0 or status == CONVERGED):
        status = DIVERGED
    if status == RUNNING:
        progress.iterations[s] = steps + 1
    activity.status[s] = status
    progress.norm[s] = norm
    findings.norm[s] = 0.0
    findings.unsolved[s] = False
    findings.collapsed[s] = False


@cuda.jit
def recover_generation(
    mismatch: Array, slack: Slack, plant_bus: Array, extra_p: Array, extra_q: Array
) -> None:
    """Write what each plant generates beyond its schedule, (B, n_plant): the paper's Step 2."""
    for s in my_scenarios(mismatch.shape[0]):
        for plant in my_items(plant_bus.shape[0]):
            i = plant_bus[plant]
            extra_p[s, plant] = mismatch[s, 2 * i] + _slack_share(slack, s, i)
            extra_q[s, plant] = mismatch[s, 2 * i + 1]
