"""The symbolic analysis of the block LU: the order of the buses, the fill, and each update's place.

The compiled loops are given all their arrays, since allocating would double the time to compile.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sable.arrays import Bools, Ints
from sable.jit import as_argument, compiled, subroutine

# The room for the lists of neighbours, as a multiple of the matrix's entries. Pages that are never
# written cost no memory.
_FIRST_ROOM = 32

# The key of a bus that has been eliminated.
_GONE = 2**63 - 1

# This is added to the cost of a bus that waits for others, and is above any true cost.
_WAITING = 2**36


class EliminationPlan(NamedTuple):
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


def plan_elimination(matrix: sp.csr_array, earlier: sp.csr_array | None = None) -> EliminationPlan:
    """Analyse a matrix that has a symmetric pattern and a full diagonal.

    An entry (i, j) of `earlier` puts row i before row j, unless such entries form a circle.
    """
    numbered = sp.csr_array((np.arange(1, matrix.nnz + 1), matrix.indices, matrix.indptr))
    order = elimination_order(numbered, earlier)
    ordered = numbered[order][:, order]
    ordered.sort_indices()
    start, column = _indices(ordered)

    lower_start, lower_column = _fill(start, column, elimination_tree(ordered))
    lower = sp.csr_array((np.ones(len(lower_column)), lower_column, lower_start), matrix.shape)
    lower.sort_indices()
    upper = lower.T.tocsr()
    factors = *_indices(lower), *_indices(upper)
    n_updates = (np.diff(upper.indptr).astype(np.int64) ** 2).sum()
    slot, target = np.empty_like(column), np.empty(n_updates, np.int64)
    _find_slots(start, column, *factors, slot, target, np.empty_like(order))
    parts = np.argsort(order), start, column, slot, np.argsort(ordered.data), *factors, target
    return EliminationPlan(*(as_argument(part, np.uint32) for part in parts))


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


def elimination_order(pattern: sp.csr_array, earlier: sp.csr_array | None = None) -> Ints:
    """An order with little fill, then a postorder so that related rows are close in memory."""
    order = _minimum_fill(pattern, sp.csr_array(pattern.shape) if earlier is None else earlier)
    return order[_postorder(elimination_tree(pattern[order][:, order]))]


def elimination_tree(pattern: sp.csr_array) -> Ints:
    """Each row's parent: the first later row that it updates. A root has the number of rows."""
    parent = np.full(pattern.shape[0], pattern.shape[0], np.int64)
    _find_parents(*_indices(pattern), parent, parent.copy())
    return parent


def _indices(pattern: sp.csr_array) -> tuple[Ints, Ints]:
    return as_argument(pattern.indptr, np.int64), as_argument(pattern.indices, np.int64)


def _minimum_fill(pattern: sp.csr_array, earlier: sp.csr_array) -> Ints:
    """Eliminate next the bus that adds the fewest links (Tinney and Walker's third scheme).

    On transmission grids this needs 4 to 24 % fewer updates than minimum degree.
    """
    start, column = _indices(pattern)
    n = pattern.shape[0]
    order, room = np.empty(n, np.int64), _FIRST_ROOM * len(column)
    while True:
        pool, keys = np.empty(room, np.int64), np.full(2 * n, _GONE, np.int64)
        pool[: len(column)] = column
        lists = pool, start[:-1].copy(), start[1:].copy(), np.zeros(n, bool)
        waits = np.bincount(earlier.indices, minlength=n)
        if _eliminate(*lists, *_indices(earlier), waits, keys, order):
            return order
        room *= 4


@compiled
def _eliminate(
    pool: Ints,
    first: Ints,
    last: Ints,
    marked: Bools,
    later_start: Ints,
    later: Ints,
    waits: Ints,
    keys: Ints,
    order: Ints,
) -> bool:
    """Fill `order`, or return False if the pool is too small.

    Bus i's neighbours, itself included, are pool[first[i]:last[i]]; a list that grows moves.
    `waits` counts the buses that have it among their `later` ones, and are still there.
    """
    n = len(order)
    top = last[n - 1]
    for bus in range(n):
        _set_key(keys, bus, _key(pool, first, last, marked, waits, bus))
    for step in range(n):
        order[step] = gone = keys[1] % n
        _set_key(keys, gone, _GONE)
        clique = pool[first[gone] : last[gone]]
        for bus in clique:
            if bus == gone:
                continue
            own = pool[first[bus] : last[bus]]
            grows = len(clique) > 3
            if grows and top + len(own) + len(clique) > len(pool):
                return False
            end = first[bus] = top if grows else first[bus]
            _mark(marked, clique, True)
            for other in own:
                if not marked[other]:
                    pool[end] = other
                    end += 1
            _mark(marked, clique, False)
            for other in clique:
                if other != gone:
                    pool[end] = other
                    end += 1
            last[bus], top = end, end if grows else top
        for bus in later[later_start[gone] : later_start[gone + 1]]:
            waits[bus] -= 1
            if keys[n + bus] != _GONE:
                _set_key(keys, bus, _key(pool, first, last, marked, waits, bus))
        for bus in clique:
            if bus != gone:
                _set_key(keys, bus, _key(pool, first, last, marked, waits, bus))
    return True


@subroutine
def _key(pool: Ints, first: Ints, last: Ints, marked: Bools, waits: Ints, bus: int) -> int:
    cost: int = _cost(pool, first, last, marked, bus) + _WAITING * (waits[bus] > 0)
    return cost * len(waits) + bus


@subroutine
def _set_key(keys: Ints, bus: int, key: int) -> None:
    """The buses' keys are the leaves of a binary tree, whose nodes hold the least below them."""
    node = len(keys) // 2 + bus
    while node and keys[node] != key:
        keys[node] = key
        key = key if key < keys[node ^ 1] else keys[node ^ 1]
        node >>= 1


@subroutine
def _mark(marked: Bools, buses: Ints, value: bool) -> None:
    for bus in buses:
        marked[bus] = value


@subroutine
def _cost(pool: Ints, first: Ints, last: Ints, marked: Bools, bus: int) -> int:
    """The links that eliminating a bus would add, eased for large cliques; then its degree."""
    neighbours = pool[first[bus] : last[bus]]
    size = len(neighbours)
    if size <= 2:
        return size
    _mark(marked, neighbours, True)
    missing = size * size
    for other in neighbours:
        for beyond in pool[first[other] : last[other]]:
            missing -= marked[np.uint64(beyond)]
    _mark(marked, neighbours, False)
    return int(500 * missing / math.sqrt(size)) + size


@compiled
def _find_parents(start: Ints, column: Ints, parent: Ints, ancestor: Ints) -> None:
    n = len(parent)
    for i in range(n):
        for entry in range(start[i], start[i + 1]):
            k = column[entry]
            while k < i:
                above = ancestor[k]
                ancestor[k] = i
                if above == n:
                    parent[k] = i
                k = above


def _postorder(parent: Ints) -> Ints:
    n = len(parent)
    order = np.empty(n, np.int64)
    _place_subtrees(parent, np.ones(n + 1, np.int64), np.full(n + 1, n, np.int64), order)
    return order


@compiled
def _place_subtrees(parent: Ints, size: Ints, end: Ints, order: Ints) -> None:
    """A subtree fills a run that ends with its root; `end` is where a node's next child ends."""
    for i in range(len(parent)):
        size[parent[i]] += size[i]
    for i in range(len(parent) - 1, -1, -1):
        end[i] = end[parent[i]] - 1
        end[parent[i]] -= size[i]
        order[end[i]] = i
