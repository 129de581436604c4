"""The order in which buses are eliminated.

The compiled loops are given all their arrays, since allocating would double the time to compile.
"""

import math

import numpy as np
import scipy.sparse as sp

from sable.arrays import Bools, Ints
from sable.jit import as_argument, compiled, subroutine

# Room for the lists of neighbours, in sizes of the matrix. What is not used costs no memory.
_FIRST_ROOM = 32

_GONE = 2**63 - 1


def elimination_order(pattern: sp.csr_array) -> Ints:
    """An order with little fill, then a postorder so that related rows are close in memory."""
    order = _minimum_fill(pattern)
    return order[_postorder(elimination_tree(pattern[order][:, order]))]


def elimination_tree(pattern: sp.csr_array) -> Ints:
    """Each row's parent: the first later row that it updates. A root has the number of rows."""
    parent = np.full(pattern.shape[0], pattern.shape[0], np.int64)
    _find_parents(*_indices(pattern), parent, parent.copy())
    return parent


def _indices(pattern: sp.csr_array) -> tuple[Ints, Ints]:
    return as_argument(pattern.indptr, np.int64), as_argument(pattern.indices, np.int64)


def _minimum_fill(pattern: sp.csr_array) -> Ints:
    """Eliminate next the bus that adds the fewest links (Tinney and Walker's third scheme).

    On transmission grids this needs 4 to 24 % fewer updates than minimum degree.
    """
    (start, column), n = _indices(pattern), pattern.shape[0]
    order, room = np.empty(n, np.int64), _FIRST_ROOM * len(column)
    while True:
        pool, keys = np.empty(room, np.int64), np.full(2 * n, _GONE, np.int64)
        pool[: len(column)] = column
        if _eliminate(pool, start[:-1].copy(), start[1:].copy(), keys, np.zeros(n, bool), order):
            return order
        room *= 4


@compiled
def _eliminate(pool: Ints, first: Ints, last: Ints, keys: Ints, marked: Bools, order: Ints) -> bool:
    """Fill `order`, or return False if the pool is too small.

    Bus i's neighbours, itself included, are pool[first[i]:last[i]]; a list that grows moves.
    """
    n = len(order)
    top = last[n - 1]
    for bus in range(n):
        _set_key(keys, bus, _cost(pool, first, last, marked, bus) * n + bus)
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
        for bus in clique:
            if bus != gone:
                _set_key(keys, bus, _cost(pool, first, last, marked, bus) * n + bus)
    return True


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
