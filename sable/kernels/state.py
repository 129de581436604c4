"""The kernels that keep a `State`: load the voltages, inject the currents, and take a step."""

import math

from numba import cuda
from numba.extending import register_jitable

from sable.arrays import Array
from sable.kernels.bundles import Activity, Slack, State, Step, Topology
from sable.kernels.threads import every, my_items, my_scenarios, row_of, unsigned
from sable.physics import current
from sable.status import RUNNING


@cuda.jit
def load_voltages(
    va: Array, vm: Array, plant: Array, set_point: Array, free: Array, state: State
) -> None:
    """Copy `va` and `vm` (1|B, n_bus) and form their phasors.

    A plant whose Vm is not free takes its `set_point` (1|B, n_plant), unless that has no columns.
    Whatever is not finite makes Vm NaN, used or not, and so the first mismatch too.
    """
    for s in my_scenarios(state.vm.shape[0]):
        for i in my_items(state.vm.shape[1]):
            angle, magnitude = va[row_of(va, s), i], vm[row_of(vm, s), i]
            finite = math.isfinite(angle) and math.isfinite(magnitude)
            if 0 <= plant[i] < set_point.shape[1]:
                held = set_point[row_of(set_point, s), plant[i]]
                finite = finite and math.isfinite(held)
                if not free[row_of(free, s), 2 * i + 1]:
                    magnitude = held
            if not finite:
                angle, magnitude = 0.0, math.nan
            state.va[s, i], state.vm[s, i] = angle, magnitude
            state.phasor[s, i, 0], state.phasor[s, i, 1] = math.cos(angle), math.sin(angle)


@cuda.jit
def inject_current(topology: Topology, admittance: Array, status: Array, state: State) -> None:
    """Write `state.current` = Y·V, with a thread for each bus of each running scenario.

    `admittance` is (1|B, nnz, 2): the conductance and susceptance of each entry of Ybus.
    """
    indptr, column = topology.indptr, topology.column
    for s in my_scenarios(status.shape[0]):
        if status[s] != RUNNING:
            continue
        y, vm, phasor = admittance[row_of(admittance, s)], state.vm[s], state.phasor[s]
        for i in my_items(vm.shape[0]):
            real = imag = 0.0
            for k in every(indptr[i], indptr[i + 1], 1):
                j = unsigned(column[k])
                term = current(y[k, 0], y[k, 1], vm[j] * phasor[j, 0], vm[j] * phasor[j, 1])
                real += term[0]
                imag += term[1]
            state.current[s, i, 0] = real
            state.current[s, i, 1] = imag


@cuda.jit
def update_state(step: Step, slack: Slack, activity: Activity, state: State) -> None:
    """Take Newton's step in FP64 at the free coordinates, and refresh the phasors.

    A step that is not finite breaks its scenario.
    """
    for s in my_scenarios(activity.status.shape[0]):
        if activity.status[s] != RUNNING:
            continue
        free = activity.free[row_of(activity.free, s)]
        reference = slack.reference[row_of(slack.reference, s)]
        for i in my_items(reference.shape[0]):
            va, vm = state.va[s, i], state.vm[s, i]
            if free[2 * i]:
                va += _move(step, slack, s, 2 * i, reference[i])
            if free[2 * i + 1]:
                vm += _move(step, slack, s, 2 * i + 1, reference[i])
            if not math.isfinite(va + vm):
                activity.broken[s] = True
                continue
            state.va[s, i] = va
            state.vm[s, i] = vm
            state.phasor[s, i, 0] = math.cos(va)
            state.phasor[s, i, 1] = math.sin(va)


@register_jitable
def _move(step: Step, slack: Slack, s: int, coordinate: int, reference: int) -> float:
    slot = step.slot[coordinate]
    move: float = -step.scale[s] * step.for_mismatch[s, slot]
    if reference >= 0:
        move += slack.imbalance[s, reference, 1] * step.for_weights[s, slot]
    return move
