"""The kernel that puts a point's voltages into a `State`."""

import math

from numba import cuda

from sable.arrays import Array
from sable.kernels.bundles import State
from sable.kernels.threads import my_items, my_scenarios, row_of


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
