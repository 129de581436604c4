"""The residual kernel."""

import math

import numpy as np
from numba import cuda
from numba.extending import register_jitable

from sable.arrays import Array
from sable.kernels.bundles import Activity, Findings, Schedule, Slack, State
from sable.kernels.slack import slack_share
from sable.kernels.threads import my_items, my_scenarios, row_of, warp_maximum
from sable.physics import power, zip_excess
from sable.status import RUNNING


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
        phasor, current = state.phasor[s], state.current[s]
        norm, first = 0.0, s * n_bus if tolerance.shape[0] > n_bus else 0
        for i in my_items(n_bus):
            vm = state.vm[s, i]
            p, q = power(vm * phasor[i, 0], vm * phasor[i, 1], current[i, 0], current[i, 1])
            demand_p, demand_q = _net_demand(schedule, s, i, vm)
            p += demand_p - slack_share(slack, s, i)
            q += demand_q
            mismatch[s, 2 * i] = p
            mismatch[s, 2 * i + 1] = q

            size_p = abs(p) if free[2 * i] or reference[i] == i else 0.0
            size_q = abs(q) if free[2 * i + 1] else 0.0
            size = max(size_p, size_q) if math.isfinite(p + q) else math.inf
            norm = max(norm, size)
            if size > tolerance[first + i]:
                findings.unsolved[s] = True
            if vm <= 0.0:
                findings.collapsed[s] = True
        # A GPU has no atomic maximum for FP64, but positive numbers sort as their bits do.
        bits = warp_maximum(np.float64(norm).view(np.int64))
        if bits > 0:
            cuda.atomic.max(findings.norm.view(np.int64), s, bits)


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
