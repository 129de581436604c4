"""The kernels that solve a scenario in rounds: within reactive limits, or along a walk.

A *round* is one power flow. Once Newton's method has stopped for a scenario, these kernels change
that scenario and set it running again. So each goes at its own pace, and the host decides nothing.
"""

import math
from typing import NamedTuple

from numba import cuda
from numba.extending import register_jitable

from sable.arrays import Array
from sable.kernels.bundles import Activity, Progress, Slack, State
from sable.kernels.threads import my_items, my_scenarios, my_whole_scenarios, row_of, unsigned
from sable.physics import wanted_side
from sable.status import CONVERGED, DIVERGED, RUNNING, SINGULAR, Status

# What `Activity.status` holds once a scenario's last round is over. It is no `Status`.
_OVER = 127
_UNSETTLED = int(Status.UNSETTLED)

# A scenario that still switches after so many rounds may be going in circles.
MOST_LIMIT_ROUNDS = 16

# What `begin_step` does with a scenario's voltages.
LEAVE, ACCEPT, TAKE_BACK = range(3)


class Rounds(NamedTuple):
    """Each scenario's record over all its rounds. `Activity` and `Progress` hold the last one's."""

    status: Array
    """(B,) int8: RUNNING until the last round is over."""
    iterations: Array
    """(B,) int32"""
    count: Array
    """(B,) int8: how many rounds are over."""


@register_jitable
def _has_stopped(activity: Activity, s: int) -> bool:
    """Whether a round is waiting to be ended."""
    return activity.status[s] != RUNNING and activity.status[s] != _OVER  # type: ignore[no-any-return]


@register_jitable
def _end_round(rounds: Rounds, activity: Activity, progress: Progress, s: int, status: int) -> None:
    """Give a scenario its final status, or with RUNNING another round."""
    rounds.status[s] = status
    rounds.iterations[s] += progress.iterations[s]
    rounds.count[s] += 1
    activity.status[s] = RUNNING if status == RUNNING else _OVER
    progress.iterations[s], progress.rises[s] = 0, 0


class PlantPowers(NamedTuple):
    """What the plants are to do in the present round."""

    set_point: Array
    """(1|B, n_plant), like the next. Remote regulation writes to it, and so needs all B rows."""
    scheduled_q: Array
    side: Array
    """(B, n_plant) int8, as in `seam.Switched`."""
    held: Array
    """A plant's limit, or its share of what its group gives in remote regulation."""
    plant_q: Array
    """(B, n_plant): `Schedule.plant_q`, which is `scheduled_q` and `held` together."""


class PlantRanges(NamedTuple):
    """Those of `seam.PlantLimits`, and each plant's bus."""

    bus: Array
    low: Array
    high: Array
    margin: float
    voltage_margin: float


@cuda.jit
def switch_plants(
    limits: PlantRanges,
    plants: PlantPowers,
    mismatch: Array,
    activity: Activity,
    state: State,
    switched: Array,
) -> None:
    """Move the plants of each scenario that has just converged to their `wanted_side`.

    `switched` (B,) is set where that changes an equation. `activity.free` has a row for each.
    """
    for s in my_scenarios(switched.shape[0]):
        if activity.status[s] != CONVERGED:
            continue
        for k in my_items(limits.bus.shape[0]):
            i, side = unsigned(limits.bus[k]), int(plants.side[s, k])
            low, high = limits.low[row_of(limits.low, s), k], limits.high[row_of(limits.high, s), k]
            set_point = plants.set_point[row_of(plants.set_point, s), k]
            q, above = mismatch[s, 2 * i + 1] + plants.held[s, k], state.vm[s, i] - set_point
            wanted = wanted_side(side, q, low, high, above, limits.margin, limits.voltage_margin)
            plants.side[s, k] = wanted
            if abs(wanted) == abs(side):  # A plant without a range changes only its label.
                continue
            held = high if wanted > 0 else low if wanted < 0 else 0.0
            plants.held[s, k] = held
            plants.plant_q[s, k] = plants.scheduled_q[row_of(plants.scheduled_q, s), k] + held
            activity.free[s, 2 * i + 1] = wanted != 0
            if wanted == 0:
                state.vm[s, i] = set_point
            switched[s] = True


@cuda.jit
def end_limit_round(
    begins_limited: bool,
    switched: Array,
    strained: Array,
    activity: Activity,
    progress: Progress,
    rounds: Rounds,
) -> None:
    """Solve again where plants have `switched`. A scenario in any trouble ends as DIVERGED.

    Near collapse the answer depends on the path taken. The signs of that are a solution that is
    `strained` before any plant is limited, and a mismatch that rises after that.
    """
    for s in my_whole_scenarios(switched.shape[0]):
        if not _has_stopped(activity, s):
            continue
        status, is_unlimited = int(activity.status[s]), rounds.count[s] == 0 and not begins_limited
        if not is_unlimited and progress.rises[s] > 0:
            status = DIVERGED
        elif switched[s]:
            gives_up = strained[s] if is_unlimited else rounds.count[s] >= MOST_LIMIT_ROUNDS
            status = DIVERGED if gives_up else RUNNING
        switched[s] = False
        _end_round(rounds, activity, progress, s, status)


class Walkers(NamedTuple):
    """Where each scenario stands on its way from t = 0 to 1. All but the last two are (B,)."""

    t: Array
    goal: Array
    """The t of the step that is being tried."""
    last_moved: Array
    too_far: Array
    """Whether that step has moved a voltage too far."""
    action: Array
    """int8, for `begin_step`."""
    va: Array
    """(B, n_bus): the voltages at `t`."""
    vm: Array


class Way(NamedTuple):
    """The two ends of a walk."""

    first_mismatch: Array
    """(B, 2·n_bus): that of the voltages at t = 0, which the loads absorb there."""
    first_vm: Array
    """(1|B, n_bus), like the scenarios' own `pd` and `qd`."""
    pd: Array
    qd: Array
    plant: Array
    """(n_bus,), as in `Schedule`."""
    set_point: Array
    """(1|B, n_plant)"""


@cuda.jit
def measure_step(
    ends: Array, longest_vm: float, longest_angle: float, status: Array, state: State, at: Walkers
) -> None:
    """Set `too_far` for steps that have converged. `ends` (2, n) has the branches' buses."""
    for s in my_scenarios(status.shape[0]):
        if status[s] != CONVERGED:
            continue
        for i in my_items(state.vm.shape[1]):
            if abs(state.vm[s, i] - at.vm[s, i]) > longest_vm:
                at.too_far[s] = True
        for k in my_items(ends.shape[1]):
            i, j = unsigned(ends[0, k]), unsigned(ends[1, k])
            if abs(state.va[s, i] - at.va[s, i] - state.va[s, j] + at.va[s, j]) > longest_angle:
                at.too_far[s] = True


@cuda.jit
def end_step(
    shortest: float, most: int, activity: Activity, progress: Progress, rounds: Rounds, at: Walkers
) -> None:
    """Accept or take back each step that has stopped, and choose the next as `walking.walk`."""
    for s in my_whole_scenarios(at.t.shape[0]):
        at.action[s] = LEAVE
        if not _has_stopped(activity, s):
            continue
        moved = activity.status[s] == CONVERGED and not at.too_far[s]
        length = (at.goal[s] - at.t[s]) * (0.5 if not moved else 2.0 if at.last_moved[s] else 1.0)
        if moved:
            at.t[s] = at.goal[s]
        at.goal[s], at.last_moved[s], at.too_far[s] = min(at.t[s] + length, 1.0), moved, False
        status = RUNNING
        if activity.status[s] == SINGULAR:
            status = SINGULAR
        elif at.t[s] == 1.0:
            status = CONVERGED
        elif length < shortest or rounds.count[s] + 1 >= most:
            status = _UNSETTLED
        else:
            at.action[s] = ACCEPT if moved else TAKE_BACK
        _end_round(rounds, activity, progress, s, status)


@cuda.jit
def begin_step(
    way: Way, at: Walkers, free: Array, state: State, slack: Slack, pd: Array, qd: Array
) -> None:
    """Put the loads `pd` and `qd` (B, n_bus), and the set points, where they are at the `goal`."""
    for s in my_scenarios(at.t.shape[0]):
        if at.action[s] == LEAVE:
            continue
        left = 1.0 - at.goal[s]
        for i in my_items(pd.shape[1]):
            if at.action[s] == ACCEPT:
                at.va[s, i], at.vm[s, i] = state.va[s, i], state.vm[s, i]
            va, vm = at.va[s, i], at.vm[s, i]
            if way.plant[i] >= 0 and not free[row_of(free, s), 2 * i + 1]:
                set_point = way.set_point[row_of(way.set_point, s), way.plant[i]]
                vm = set_point + left * (way.first_vm[row_of(way.first_vm, s), i] - set_point)
            state.va[s, i], state.vm[s, i] = va, vm
            state.phasor[s, i, 0], state.phasor[s, i, 1] = math.cos(va), math.sin(va)
            pd[s, i] = way.pd[row_of(way.pd, s), i] - left * way.first_mismatch[s, 2 * i]
            qd[s, i] = way.qd[row_of(way.qd, s), i] - left * way.first_mismatch[s, 2 * i + 1]
            if slack.reference[row_of(slack.reference, s), i] == i:
                slack.imbalance[s, i, 0] = 0.0
