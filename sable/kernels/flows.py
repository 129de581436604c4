"""The kernels on a solution's branches: flows, their gradient, and the screen for strain."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import cuda
from numba.extending import register_jitable

from sable.arrays import Array
from sable.branches import branch_gradient, largest, limits_of, loaded_flow
from sable.kernels.assembly import is_among
from sable.kernels.threads import my_items, my_scenarios, row_of, unsigned
from sable.sparse.operators import Csr
from sable.status import CONVERGED


class BranchArrays(NamedTuple):
    """What the flows need of each branch. The first three are those of `FlowTables`."""

    from_bus: Array
    to_bus: Array
    per_limit: Array
    admittance: Array
    """(1|B, 4, 2, n_branch)"""
    available: Array
    """(1|B, n_branch)"""


class FlowArrays(NamedTuple):
    """An array (rows, n_branch) for each of the flows and the loading."""

    pf: Array
    qf: Array
    pt: Array
    qt: Array
    loading: Array


@cuda.jit
def find_flows(branches: BranchArrays, va: Array, vm: Array, flows: FlowArrays) -> None:
    """Write the `flows` of each scenario, with a thread for each branch."""
    for s in my_scenarios(va.shape[0]):
        for k in my_items(branches.from_bus.shape[0]):
            into_from = into_to = 0.0, 0.0
            loading = 0.0
            if branches.available[row_of(branches.available, s), k]:
                y, near, far = _branch(branches, va, vm, s, k)
                limits = limits_of(branches.per_limit, k)
                into_from, first = loaded_flow(y[0], y[1], near, far, limits[0])
                into_to, second = loaded_flow(y[3], y[2], far, near, limits[1])
                first, second = largest(first), largest(second)
                loading = math.sqrt(first if first > second else second)
            flows.pf[s, k], flows.qf[s, k] = into_from
            flows.pt[s, k], flows.qt[s, k] = into_to
            flows.loading[s, k] = loading


@cuda.jit
def pull_back_flows(
    branches: BranchArrays, va: Array, vm: Array, weights: FlowArrays, sums: Csr, out: Array
) -> None:
    """Write `out` (2, rows, n_sums): the gradient of weights·flows by va and by vm.

    Each of the `sums` lists branch ends, the to ends numbered after the from ends. A thread adds
    up one, so no atomics are needed. Arrays with fewer rows than `out` are repeated.
    """
    n_branch = branches.from_bus.shape[0]
    for s in my_scenarios(out.shape[1]):
        on, row = branches.available[_row(branches.available, s)], _row(vm, s)
        pf, qf = weights.pf[_row(weights.pf, s)], weights.qf[_row(weights.qf, s)]
        pt, qt = weights.pt[_row(weights.pt, s)], weights.qt[_row(weights.qt, s)]
        loading = weights.loading[_row(weights.loading, s)]
        for column in my_items(out.shape[2]):
            by_va = by_vm = 0.0
            for place in range(sums.indptr[column], sums.indptr[column + 1]):
                is_to = sums.indices[place] >= n_branch
                k = sums.indices[place] - n_branch * is_to
                given = pf[k], qf[k], pt[k], qt[k], loading[k]
                if not on[k] or given == (0.0, 0.0, 0.0, 0.0, 0.0):
                    continue
                y, near, far = _branch(branches, va, vm, row, k)
                slopes = branch_gradient(y, near, far, limits_of(branches.per_limit, k), given)
                bus = branches.to_bus[k] if is_to else branches.from_bus[k]
                by_va += slopes[2] if is_to else slopes[0]
                by_vm += (slopes[3] if is_to else slopes[1]) / vm[row, bus]
            out[0, s, column], out[1, s, column] = by_va, by_vm


@register_jitable
def _branch(branches: BranchArrays, va: Array, vm: Array, s: int, k: int) -> Any:
    """A branch's admittances and end voltages. Angles count from its from end, to save a sine."""
    i, j = branches.from_bus[k], branches.to_bus[k]
    y, across = branches.admittance[row_of(branches.admittance, s), :, :, k], va[s, j] - va[s, i]
    pairs = (y[0, 0], y[0, 1]), (y[1, 0], y[1, 1]), (y[2, 0], y[2, 1]), (y[3, 0], y[3, 1])
    return pairs, (vm[s, i], 0.0), (vm[s, j] * math.cos(across), vm[s, j] * math.sin(across))


@register_jitable
def _row(array: Array, s: int) -> int:
    """Scenario s's row where rows repeat. It divides in 32 bits, as 64 are slow on a GPU."""
    return np.int32(np.uint32(s) % np.uint32(array.shape[0]))  # type: ignore[return-value]


class ScreenBounds(NamedTuple):
    """The arrays of a `seam.Screen` that `find_strained` needs."""

    lowest_vm: Array
    ends: Array
    branch: Array
    idle_angle: Array
    widest_angle: Array


@cuda.jit
def find_strained(
    bounds: ScreenBounds, va: Array, vm: Array, outage: Array, status: Array, strained: Array
) -> None:
    """Set `strained` (B,) where the `status` is CONVERGED and a bound is passed.

    Branches in `outage` (1|B, k) do not count.
    """
    for s in my_scenarios(strained.shape[0]):
        if status[s] != CONVERGED:
            continue
        for i in my_items(vm.shape[1]):
            if vm[s, i] < bounds.lowest_vm[i]:
                strained[s] = True
        for k in my_items(bounds.branch.shape[0]):
            across = va[s, unsigned(bounds.ends[0, k])] - va[s, unsigned(bounds.ends[1, k])]
            too_wide = abs(across - bounds.idle_angle[k]) > bounds.widest_angle[k]
            if too_wide and not is_among(bounds.branch[k], outage[row_of(outage, s)]):
                strained[s] = True
