"""The kernels that apply the stopping rule."""

from numba import cuda
from numba.extending import register_jitable

from sable.arrays import Array
from sable.kernels.bundles import Activity, Findings, Progress
from sable.kernels.threads import my_whole_scenarios
from sable.physics import verdict
from sable.reuse import NEW, Goal, next_factors
from sable.status import CONVERGED, DIVERGED, RUNNING, SINGULAR

# The choice of a scenario that has stopped. NEW is RUNNING and the other choices lie below it, so
# given the choices as their statuses, the Jacobian's kernels touch only those who want new factors.
NO_FACTORS = -4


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
