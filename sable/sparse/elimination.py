"""The symbolic analysis behind the CPU's block LU: its pattern, and where each update lands."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sable.arrays import Ints
from sable.jit import as_argument, compiled
from sable.sparse.ordering import elimination_order, elimination_tree


class Plan(NamedTuple):
    """Three CSR patterns in elimination order: the matrix, and strictly lower and upper factors.

    Row i is worked on in a dense buffer whose *slots* are its lower entries, its diagonal and
    its upper entries, in that order.
    """

    position: Ints
    """Where each bus comes in the order."""
    start: Ints
    column: Ints
    slot: Ints
    """The slot of each matrix entry."""
    entry_position: Ints
    """Where each entry of the original matrix lies in the reordered one."""
    lower_start: Ints
    lower_column: Ints
    upper_start: Ints
    upper_column: Ints
    target: Ints
    """The slot that each product lower[i, k] @ upper[k, j] is taken from, in order of use."""

    @property
    def widest_row(self) -> int:
        return int((np.diff(self.lower_start) + np.diff(self.upper_start)).max()) + 1


def plan_elimination(matrix: sp.csr_array) -> Plan:
    """Analyse a matrix that has a symmetric pattern and a full diagonal."""
    numbered = sp.csr_array((np.arange(1, matrix.nnz + 1), matrix.indices, matrix.indptr))
    order = elimination_order(numbered)
    ordered = numbered[order][:, order]
    ordered.sort_indices()
    start, column = as_argument(ordered.indptr, np.int64), as_argument(ordered.indices, np.int64)

    lower_start, lower_column = _fill(start, column, elimination_tree(ordered))
    lower = sp.csr_array((np.ones(len(lower_column)), lower_column, lower_start), matrix.shape)
    lower.sort_indices()
    upper = lower.T.tocsr()
    factors = [
        as_argument(part, np.int64)
        for part in (lower.indptr, lower.indices, upper.indptr, upper.indices)
    ]
    slot, target = np.empty_like(column), np.empty((np.diff(factors[2]) ** 2).sum(), np.int64)
    arrays = start, column, *factors, slot, target, np.empty_like(order)
    _find_slots(*arrays)
    parts = np.argsort(order), start, column, slot, np.argsort(ordered.data), *factors, target
    return Plan(*(as_argument(part, np.uint32) for part in parts))


def _fill(start: Ints, column: Ints, parent: Ints) -> tuple[Ints, Ints]:
    """The lower factor's pattern: one pass counts its entries, and a second notes them."""
    lower_start = np.zeros(len(start), np.int64)
    for _ in range(2):
        lower_column, seen_by = np.empty(lower_start[-1], np.int64), np.full_like(parent, -1)
        _climb(start, column, parent, seen_by, lower_start, lower_column)
    return lower_start, lower_column


@compiled
def _climb(
    start: Ints, column: Ints, parent: Ints, seen_by: Ints, lower_start: Ints, lower_column: Ints
) -> None:
    """Row i of the lower factor holds the tree paths from the matrix's entries up to i."""
    count = 0
    for i in range(len(parent)):
        for entry in range(start[i], start[i + 1]):
            k = column[entry]
            while k < i and seen_by[k] != i:
                if len(lower_column):
                    lower_column[count] = k
                seen_by[k] = i
                count += 1
                k = parent[k]
        lower_start[i + 1] = count


@compiled
def _find_slots(
    start: Ints,
    column: Ints,
    lower_start: Ints,
    lower_column: Ints,
    upper_start: Ints,
    upper_column: Ints,
    slot: Ints,
    target: Ints,
    slot_of: Ints,
) -> None:
    update = 0
    for i in range(len(slot_of)):
        diagonal = lower_start[i + 1] - lower_start[i]
        for entry in range(lower_start[i], lower_start[i + 1]):
            slot_of[lower_column[entry]] = entry - lower_start[i]
        slot_of[i] = diagonal
        for entry in range(upper_start[i], upper_start[i + 1]):
            slot_of[upper_column[entry]] = diagonal + 1 + entry - upper_start[i]
        for entry in range(start[i], start[i + 1]):
            slot[entry] = slot_of[column[entry]]
        for entry in range(lower_start[i], lower_start[i + 1]):
            k = lower_column[entry]
            for above in range(upper_start[k], upper_start[k + 1]):
                target[update] = slot_of[upper_column[above]]
                update += 1
