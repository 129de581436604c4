"""Distributed slack: the scalar Schur complement of each island."""

from numba import cuda
from numba.extending import register_jitable

from sable.arrays import Array
from sable.kernels.bundles import Activity, Slack, Step, Topology
from sable.kernels.product import base_row_product
from sable.kernels.threads import my_items, my_scenarios, row_of
from sable.physics import slack_step
from sable.status import RUNNING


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
            balance_island(topology, base[s], mismatch, step, free, slack, s, i)


@register_jitable
def balance_island(
    topology: Topology,
    base: Array,
    mismatch: Array,
    step: Step,
    free: Array,
    slack: Slack,
    s: int,
    i: int,
) -> None:
    """The same for one bus, if it is a reference. `base` and `free` are its scenario's rows."""
    if slack.reference[row_of(slack.reference, s), i] != i:
        return
    along_step = base_row_product(topology, base, 2 * i, free, step.slot, step.for_mismatch[s])
    along_weights = base_row_product(topology, base, 2 * i, free, step.slot, step.for_weights[s])
    weight = slack.weight[row_of(slack.weight, s), i]
    change = slack_step(mismatch[s, 2 * i], along_step * step.scale[s], along_weights, weight)
    slack.imbalance[s, i, 0] += change
    slack.imbalance[s, i, 1] = change


@register_jitable
def slack_share(slack: Slack, s: int, i: int) -> float:
    """weight·κ at one bus of one scenario."""
    reference = slack.reference[row_of(slack.reference, s), i]
    share = 0.0
    if reference >= 0:
        share = slack.weight[row_of(slack.weight, s), i] * slack.imbalance[s, reference, 0]
    return share
