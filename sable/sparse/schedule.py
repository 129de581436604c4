"""The block LU of an elimination plan, as work for the threads that share one scenario on a GPU.

The factors are J = (D + L) D⁻¹ (D + U) in 2x2 blocks, and D is stored inverted. Their *entries*
are numbered: the diagonal by bus, then U, then L in the order of its mirror image in U.

All the work is subtracting *products* from *targets*. A *task* gives one target a few products.
The tasks of a *phase* are independent, so threads share them out and then meet at a barrier.
There is a phase for each level of the elimination tree.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sable.arrays import Array, Ints
from sable.sparse.elimination import EliminationPlan, plan_elimination
from sable.sparse.ybus import entry_rows

# What a task of the factorisation does besides its products.
STARTS_AT_ZERO, INVERTS = 1, 2

# A target near the top of the tree has hundreds of products. One thread taking them all at the
# target's own level would keep the others waiting, while a task for each would read and write the
# target hundreds of times. So they are taken this many at a time, in the phases before.
_PRODUCTS_IN_A_TASK = 2


class Sweep(NamedTuple):
    """Phases of tasks. All are uint32, in rows of four so that a thread reads one at once."""

    phase_start: Array
    """(n_phases + 1,): where each phase's tasks begin."""
    tasks: Array
    """(n_tasks, 4): the target, its first product, the end of its products, and flags."""
    products: Array
    """(n_products, 4)"""

    def serial_steps(self, workers: int) -> int:
        """The busiest worker's tasks and products, summed over the phases."""
        phase = np.repeat(np.arange(len(self.phase_start) - 1), np.diff(self.phase_start))
        worker = (np.arange(len(phase)) - self.phase_start[phase]) % workers
        load = np.zeros((len(self.phase_start), workers), int)
        np.add.at(load, (phase, worker), 1 + self.tasks[:, 2] - self.tasks[:, 1])
        return int(load.max(axis=1).sum())


class BlockSchedule(NamedTuple):
    n_entries: int
    position: Ints
    """Where each value of the base Jacobian's voltage blocks lies among the factors' numbers."""
    factorisation: Sweep
    """Targets are entries. A product names its entries of L, D and U."""
    substitution: Sweep
    """Forward, then back. Targets are buses. A product names its entry for a solve with J, its
    entry for a solve with Jᵀ, and the bus whose unknowns that multiplies."""

    def serial_steps(self, workers: int) -> int:
        """The longest path through a factorisation and a solve, by a team of `workers`."""
        n_bus = int((self.factorisation.tasks[:, 3] == INVERTS).sum())
        loading_and_scaling = 2 * -(-n_bus // workers)
        sweeps = self.factorisation, self.substitution
        return loading_and_scaling + sum(sweep.serial_steps(workers) for sweep in sweeps)


class _UpperFactor:
    """The entries of U, as rows and columns in elimination order."""

    def __init__(self, plan: EliminationPlan) -> None:
        self.n, self.bus = len(plan.position), np.argsort(plan.position)
        self.start, self.column = plan.upper_start.astype(int), plan.upper_column.astype(int)
        self.row = np.repeat(np.arange(self.n), np.diff(self.start))
        self.upper = self.n + np.arange(len(self.row))
        self.lower = self.upper + len(self.row)

        children = np.flatnonzero(np.diff(self.start))
        parents = self.column[self.start[children]]
        links = list(zip(children.tolist(), parents.tolist(), strict=True))
        height, depth = [0] * self.n, [0] * self.n
        for child, parent in links:
            height[parent] = max(height[parent], height[child] + 1)
        for child, parent in reversed(links):
            depth[child] = depth[parent] + 1
        self.height, self.depth = np.array(height), np.array(depth)

    def entry(self, i: Ints, j: Ints) -> Ints:
        keys, wanted = self.row * self.n + self.column, np.minimum(i, j) * self.n + np.maximum(i, j)
        off_diagonal = self.n + np.searchsorted(keys, wanted) + len(keys) * (i > j)
        return np.where(i == j, self.bus[i], off_diagonal)


def schedule_blocks(ybus: sp.csr_array) -> BlockSchedule:
    """For a Jacobian with a 2x2 block at each entry of `ybus`."""
    plan = plan_elimination(ybus)
    pattern, order = _UpperFactor(plan), plan.position.astype(int)
    entry = pattern.entry(order[entry_rows(ybus)], order[ybus.indices])
    # The base Jacobian has its four voltage blocks in the order of a 2x2 block's numbers.
    position = (4 * entry + np.arange(4)[:, None]).ravel()
    n_entries = pattern.n + 2 * len(pattern.row)
    return BlockSchedule(
        n_entries, position, _factorisation(pattern, entry), _substitution(pattern)
    )


def _factorisation(pattern: _UpperFactor, matrix_entries: Ints) -> Sweep:
    """Eliminating bus k takes L[i, k] D[k]⁻¹ U[k, j] from the entry (i, j)."""
    width = np.diff(pattern.start)[pattern.row]
    left = np.repeat(np.arange(len(width)), width)
    right = pattern.start[pattern.row[left]] + _rank_in_run(left)
    k, i, j = pattern.row[left], pattern.column[left], pattern.column[right]
    target, height = pattern.entry(i, j), pattern.height
    phase = _just_in_time(target, height[k] + 1, height[np.minimum(i, j)])
    operands = pattern.lower[left], pattern.bus[k], pattern.upper[right]
    sweep = _sweep(phase, target, operands, also=pattern.bus[height == 0])

    targets = sweep.tasks[:, 0]
    is_fill = ~np.isin(targets, matrix_entries)
    first = np.unique(targets, return_index=True)[1]
    sweep.tasks[first[is_fill[first]], 3] = STARTS_AT_ZERO
    last = len(targets) - 1 - np.unique(targets[::-1], return_index=True)[1]
    sweep.tasks[last[: pattern.n], 3] = INVERTS
    return sweep


def _substitution(pattern: _UpperFactor) -> Sweep:
    """Both directions take D[i]⁻¹ (L or U)[i, j] x[j] from x[i], once x[j] is final."""
    early, late = pattern.row, pattern.column
    height, depth = pattern.height, pattern.depth
    forward = _just_in_time(late, height[early], height[late] - 1)
    back = _just_in_time(early, depth[late], depth[early] - 1) + height.max()
    operands = (
        np.append(pattern.lower, pattern.upper),
        np.append(pattern.upper, pattern.lower),
        pattern.bus[np.append(early, late)],
    )
    target = pattern.bus[np.append(late, early)]
    return _sweep(np.append(forward, back), target, operands, also=np.empty(0, int))


def _just_in_time(target: Ints, ready: Ints, due: Ints) -> Ints:
    """Each product's phase: the latest one that leaves its target only a few in each phase."""
    order = np.lexsort((-ready, target))
    rank = np.empty_like(order)
    rank[order] = _rank_in_run(target[order])
    return np.asarray(np.maximum(ready, due - rank // _PRODUCTS_IN_A_TASK))


def _rank_in_run(ascending: Ints) -> Ints:
    return np.arange(len(ascending)) - np.searchsorted(ascending, ascending)


def _sweep(phase: Ints, target: Ints, operands: tuple[Ints, ...], also: Ints) -> Sweep:
    """Group products into tasks. The targets in `also` get a task with none in the first phase."""
    span = max(target.max(initial=0), also.max(initial=0)) + 1
    keys, task = np.unique(np.append(phase * span + target, also), return_inverse=True)
    task = task[: len(target)]
    count = np.bincount(task, minlength=len(keys))
    # Longest first, so that dealing them out in turn loads the workers evenly.
    order = np.lexsort((-count, keys // span))
    keys, count, place = keys[order], count[order], np.argsort(order)
    end = np.cumsum(count)
    products = np.column_stack([*operands, 0 * target])[np.argsort(place[task], kind="stable")]
    tasks = np.column_stack([keys % span, end - count, end, 0 * end])
    phase_start = np.append(np.unique(keys // span, return_index=True)[1], len(keys))
    return Sweep(
        *(np.ascontiguousarray(part, np.uint32) for part in (phase_start, tasks, products))
    )
