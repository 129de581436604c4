"""Which buses are connected, and which stay so when branches open, from the graph alone."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sable.arrays import Bools, Floats, Ints
from sable.grid.equipment import Equipment
from sable.grid.tables import Branches, BusKind
from sable.jit import as_argument, compiled, subroutine


def components(count: int, first: Ints, second: Ints) -> Ints:
    """A label for each of `count` vertices, equal where edges from `first` to `second` connect."""
    graph = sp.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


def islands(n_bus: int, branches: Branches) -> Ints:
    """A label for each bus, equal where closed branches connect them."""
    return components(n_bus, branches.from_bus[branches.on], branches.to_bus[branches.on])


def best_in_each(group: Ints, candidates: Ints, *merits: Floats | Bools) -> Ints:
    """The best of the `candidates` in each group that has any, in the order of the groups.

    `group` and `merits` have an entry for every item. The highest first merit wins, then the
    highest second one, and at last the earliest candidate. With islands as the groups, this chooses
    their slacks.
    """
    keys = [-np.asarray(merit, float)[candidates] for merit in merits]
    ranked = candidates[np.lexsort([np.arange(len(candidates)), *reversed(keys)])]
    return ranked[np.unique(group[ranked], return_index=True)[1]]


def first_slacks(grid: Equipment, slack: Bools) -> Ints:
    """`find_references` for the case itself, so that a plain solve need not compile that."""
    island, found = islands(grid.n_bus, grid.branches), np.full(grid.n_bus, -1)
    firsts = best_in_each(island, np.flatnonzero(slack))
    found[island[firsts]] = firsts
    return found[island]


def leading_buses(grid: Equipment, joining: Bools | None = None) -> Ints:
    """For each bus, the one that stands for all that it is tied to: a slack, or else the first.

    `joining` marks the ties that count; by default those that are closed.
    """
    branches = grid.branches
    joining = branches.is_tie & branches.on if joining is None else joining
    if not joining.any():
        return np.arange(grid.n_bus)
    group = components(grid.n_bus, branches.from_bus[joining], branches.to_bus[joining])
    return best_in_each(group, np.arange(grid.n_bus), grid.buses.kind == BusKind.SLACK)[group]


class BusGraph(NamedTuple):
    """The branches at each bus, in CSR form."""

    start: Ints
    neighbour: Ints
    branch: Ints


def graph_of(net: Equipment, included: Bools) -> BusGraph:
    closed = np.flatnonzero(included)
    f, t = net.branches.from_bus[closed], net.branches.to_bus[closed]
    near, far = np.append(f, t), np.append(t, f)
    order = np.argsort(near, kind="stable")
    start = np.searchsorted(near[order], np.arange(net.n_bus + 1))
    parts = start, far[order], np.tile(closed, 2)[order]
    return BusGraph(*(as_argument(part, np.int64) for part in parts))


class Sides(NamedTuple):
    """One of the two parts that each bridge leaves: the buses `order[first : first + size]`."""

    order: Ints
    first: Ints
    """(n_branch,)"""
    size: Ints
    """(n_branch,): 0 for a branch that is no bridge."""

    def buses(self, branches: Ints) -> tuple[Ints, Ints]:
        """Pairs of a position in `branches` and a bus on that branch's side."""
        size = self.size[branches]
        position = np.repeat(np.arange(len(branches)), size)
        shift = self.first[branches] - (np.cumsum(size) - size)
        return position, self.order[np.arange(len(position)) + shift[position]]

    def holding(self, marked: Bools) -> Bools:
        """(n_branch,): whether a branch's side has any of these buses."""
        before = np.append(0, np.cumsum(marked[self.order]))
        return np.asarray(before[self.first + self.size] > before[self.first])


def sides_of(net: Equipment) -> Sides:
    first, size = np.zeros((2, net.n_branch), np.int64)
    entered, *room = np.full((5, net.n_bus), -1)
    _mark_bridges(graph_of(net, net.branches.on), first, size, entered, *room)
    return Sides(np.argsort(entered), first, size)


def bridges(net: Equipment) -> Bools:
    """(n_branch,): the branches whose opening splits an island in two."""
    return sides_of(net).size > 0


@compiled
def _mark_bridges(
    graph: BusGraph,
    first: Ints,
    size: Ints,
    entered: Ints,
    lowest: Ints,
    came_by: Ints,
    link_of: Ints,
    path: Ints,
) -> None:
    """Tarjan's search: a tree branch is a bridge if nothing below it reaches above it."""
    clock = 0
    for root in range(len(path)):
        depth = 0 if entered[root] < 0 else -1
        path[0] = root
        while depth >= 0:
            bus = path[depth]
            if entered[bus] < 0:
                entered[bus] = lowest[bus] = clock
                clock, link_of[bus] = clock + 1, graph.start[bus]
            link = link_of[bus]
            if link == graph.start[bus + 1]:
                depth -= 1
                if depth >= 0:
                    if lowest[bus] > entered[path[depth]]:
                        first[came_by[bus]] = entered[bus]
                        size[came_by[bus]] = clock - entered[bus]
                    lowest[path[depth]] = min(lowest[path[depth]], lowest[bus])
                continue
            link_of[bus] += 1
            other = graph.neighbour[link]
            if entered[other] < 0:
                came_by[other] = graph.branch[link]
                depth += 1
                path[depth] = other
            elif graph.branch[link] != came_by[bus]:
                lowest[bus] = min(lowest[bus], entered[other])


def find_references(graph: BusGraph, conducting: Bools, opened: Ints, slack: Bools) -> Ints:
    """(B, n_bus): the first slack in each bus's island, or -1 if there is none.

    Of the `conducting` (1|B, n_branch) branches, `opened` (B, k) holds rows to leave out, or -1.
    `slack` (B, n_bus) marks the slack buses.
    """
    reference, n_bus = np.empty(slack.shape, np.int64), slack.shape[1]
    closed, words = np.empty(conducting.shape[1] + 1, np.uint64), np.zeros((3, n_bus), np.uint64)
    queue, visited = np.empty((2, n_bus + 1), np.uint32)
    search = _Flooding._make([closed, *words, np.zeros(n_bus, bool), queue, visited])
    _search_all(graph, conducting, opened, slack, reference, search)
    return reference


class _Flooding(NamedTuple):
    """Room to search 64 scenarios at once. Each has one bit in every word."""

    closed: Ints
    """A word for each branch, and a spare one for -1."""
    slack: Ints
    """A word for each bus, as in the next two."""
    reached: Ints
    island: Ints
    """Reached from the slack whose turn it is."""
    is_queued: Bools
    queue: Ints
    visited: Ints


@compiled
def _search_all(
    graph: BusGraph,
    conducting: Bools,
    opened: Ints,
    slack: Bools,
    reference: Ints,
    search: _Flooding,
) -> None:
    size, n = slack.shape
    for first in range(0, size, 64):
        count = min(64, size - first)
        _pack(conducting, first, count, search.closed)
        _pack(slack, first, count, search.slack)
        for bit in range(count):
            for k in range(opened.shape[1]):
                search.closed[opened[first + bit, k]] &= ~(np.uint64(1) << np.uint64(bit))
            for bus in range(n):
                reference[first + bit, bus] = -1
        for bus in range(n):
            search.reached[bus] = 0
        for source in range(n):
            if search.slack[source] & ~search.reached[source]:
                found = _flood(graph, source, search)
                _label(search, found, source, reference[first : first + count])


@subroutine
def _pack(masks: Bools, first: int, count: int, words: Ints) -> None:
    for k in range(masks.shape[1]):
        words[k] = 0
    for bit in range(count):
        row = masks[(first + bit) % len(masks)]
        for k in range(len(row)):
            words[k] |= np.uint64(row[k]) << np.uint64(bit)


@subroutine
def _flood(graph: BusGraph, source: int, search: _Flooding) -> int:
    """Fill in `island`, and give the number of buses that it has in any scenario.

    A bus is queued again whenever it is reached in further scenarios.
    """
    island, queue = search.island, search.queue
    island[source] = search.slack[source] & ~search.reached[source]
    queue[0] = search.visited[0] = source
    head, tail, found = 0, 1, 1
    while head != tail:
        bus, head = queue[head], head + 1 if head + 1 < len(queue) else 0
        search.is_queued[bus] = False
        for link in range(graph.start[bus], graph.start[bus + 1]):
            other = np.uint64(graph.neighbour[link])
            news = island[bus] & search.closed[np.uint64(graph.branch[link])] & ~island[other]
            if not news:
                continue
            search.visited[found] = other
            found += island[other] == 0
            island[other] |= news
            if not search.is_queued[other]:
                search.is_queued[other], queue[tail] = True, other
                tail = tail + 1 if tail + 1 < len(queue) else 0
    return found


@subroutine
def _label(search: _Flooding, found: int, source: int, reference: Ints) -> None:
    """Make `source` the reference of its `island`, and clear that for the next one."""
    island, visited = search.island, search.visited[:found]
    for bit in range(len(reference)):
        own, mask = reference[bit], np.uint64(1) << np.uint64(bit)
        if not island[source] & mask:
            continue
        if 4 * found > len(own):  # This loop becomes vector instructions.
            for bus in range(len(own)):
                own[bus] = source if island[bus] & mask else own[bus]
        else:
            for bus in visited:
                own[bus] = source if island[bus] & mask else own[bus]
    for bus in visited:
        search.reached[bus] |= island[bus]
        island[bus] = 0
