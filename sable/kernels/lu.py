"""A batched LU in 2x2 blocks with fixed pivots. A team of threads takes each scenario.

`sparse.schedule` has the form of the factors, and says who computes what and when. There are no
atomics and every sum has a fixed order, so the bits depend on neither the batch nor the launch.
A scenario's factors are a flat array, FP32 or FP64, with four numbers for each entry.
"""

import math

from numba import cuda
from numba.extending import register_jitable

from sable.arrays import Array
from sable.kernels.blocks import (
    applied,
    checked_inverse,
    minus_product,
    product,
    read_pair,
    read_quad,
    write,
)
from sable.kernels.bundles import Activity
from sable.kernels.threads import TEAM_OPTIONS, barrier, every, row_of, team_items, team_scenarios
from sable.sparse.schedule import INVERTS, STARTS_AT_ZERO, Sweep
from sable.status import RUNNING


@cuda.jit(**TEAM_OPTIONS)
def factorise_blocks(sweep: Sweep, activity: Activity, factors: Array) -> None:
    """Turn each running scenario's J into its `factors` (B, 4·n_entries), in place.

    `index_blocks` puts J there; the fill may hold anything. A bad pivot breaks its scenario.
    """
    for s in team_scenarios(factors.shape[0]):
        if activity.status[s] == RUNNING:
            factorise(sweep, activity, factors, s)


@cuda.jit(**TEAM_OPTIONS)
def solve_blocks(sweep: Sweep, factors: Array, transpose: bool, x: Array) -> None:
    """x ← J⁻¹ x or J⁻ᵀ x for `x` (k, B, 2·n_bus), which must be finite, in the factors' type."""
    for s in team_scenarios(x.shape[1]):
        substitute(sweep, factors[row_of(factors, s)], transpose, x, x.shape[0], s)


@cuda.jit(device=True)
def factorise(sweep: Sweep, activity: Activity, factors: Array, s: int) -> None:
    """One scenario's factorisation, by its whole team."""
    values, free = factors[s], activity.free[row_of(activity.free, s)]
    for phase in every(0, sweep.phase_start.shape[0] - 1, 1):
        for task in team_items(sweep.phase_start[phase], sweep.phase_start[phase + 1]):
            if not _eliminate(sweep, task, free, values):
                activity.broken[s] = True
        barrier()


@register_jitable
def _eliminate(sweep: Sweep, task: int, free: Array, values: Array) -> bool:
    """Do one task of the factorisation. Returns False for a bad pivot."""
    target, first, end, flags = read_quad(sweep.tasks, task)
    zero = values.dtype.type(0)
    total = (zero, zero, zero, zero) if flags == STARTS_AT_ZERO else read_quad(values, target)
    for p in every(first, end, 1):
        lower, pivot, upper, _ = read_quad(sweep.products, p)
        multiplier = product(read_quad(values, lower), read_quad(values, pivot))
        total = minus_product(total, multiplier, read_quad(values, upper))
    if flags == INVERTS:
        total = checked_inverse(total, free[2 * target], free[2 * target + 1])
    write(values, target, total)
    return flags != INVERTS or not math.isnan(total[0])


@cuda.jit(device=True)
def substitute(sweep: Sweep, values: Array, transpose: bool, x: Array, count: int, s: int) -> None:
    """Solve in place for `x[:count, s]`, by the whole team. Fixed coordinates come out zero.

    The caller needs no barrier first if each worker wrote the buses of its own `team_items`.
    """
    for k in every(0, count, 1):
        v = x[k, s]
        for i in team_items(0, v.shape[0] // 2):
            write(v, i, applied(read_quad(values, i), transpose, read_pair(v, i)))
    barrier()
    for phase in every(0, sweep.phase_start.shape[0] - 1, 1):
        for k in every(0, count, 1):
            v = x[k, s]
            for task in team_items(sweep.phase_start[phase], sweep.phase_start[phase + 1]):
                _substitute(sweep, task, values, transpose, v)
        barrier()


@register_jitable
def _substitute(sweep: Sweep, task: int, values: Array, transpose: bool, v: Array) -> None:
    i, first, end, _ = read_quad(sweep.tasks, task)
    p = q = values.dtype.type(0)
    for place in every(first, end, 1):
        entry, mirrored, j, _ = read_quad(sweep.products, place)
        block = read_quad(values, mirrored if transpose else entry)
        term = applied(block, transpose, read_pair(v, j))
        p, q = p + term[0], q + term[1]
    own, change = read_pair(v, i), applied(read_quad(values, i), transpose, (p, q))
    write(v, i, (own[0] - change[0], own[1] - change[1]))
