"""The kernel that finds the solutions which deserve a second look: see `solving.screening`."""

from typing import NamedTuple

from numba import cuda

from sable.arrays import Array
from sable.kernels.assembly import is_among
from sable.kernels.ranges import unsigned
from sable.kernels.threads import my_items, my_scenarios, row_of


class Bounds(NamedTuple):
    """These fields of a `Screen`."""

    lowest_vm: Array
    ends: Array
    branch: Array
    idle_angle: Array
    widest_angle: Array


@cuda.jit
def find_strained(bounds: Bounds, va: Array, vm: Array, outage: Array, strained: Array) -> None:
    """Set `strained` (B,) where a bound is passed. Branches in `outage` (1|B, k) do not count."""
    for s in my_scenarios(strained.shape[0]):
        for i in my_items(vm.shape[1]):
            if vm[s, i] < bounds.lowest_vm[i]:
                strained[s] = True
        for k in my_items(bounds.branch.shape[0]):
            across = va[s, unsigned(bounds.ends[0, k])] - va[s, unsigned(bounds.ends[1, k])]
            too_wide = abs(across - bounds.idle_angle[k]) > bounds.widest_angle[k]
            if too_wide and not is_among(bounds.branch[k], outage[row_of(outage, s)]):
                strained[s] = True
