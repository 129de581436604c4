"""Which buses are connected, and which stay so when branches open, from the graph alone."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sable.arrays import Bools, Floats, Ints
from sable.grid.equipment import Equipment
from sable.grid.tables import Branches, BusKind
from sable.jit import as_argument, compiled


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
    reference = np.full(slack.shape, -1)
    _flood(graph, conducting, opened, slack, reference, np.empty(slack.shape[1], np.int64))
    return reference


@compiled
def _flood(
    graph: BusGraph, conducting: Bools, opened: Ints, slack: Bools, reference: Ints, queue: Ints
) -> None:
    size, n = slack.shape
    for row in range(size):
        closed = conducting[row % len(conducting)]
        for source in range(n):
            if not slack[row, source] or reference[row, source] >= 0:
                continue
            reference[row, source] = queue[0] = source
            done, found = 0, 1
            while done < found:
                bus = queue[done]
                done += 1
                for link in range(graph.start[bus], graph.start[bus + 1]):
                    other = graph.neighbour[link]
                    reached = (reference[row, other] < 0) & closed[graph.branch[link]]
                    for k in range(opened.shape[1]):
                        reached &= opened[row, k] != graph.branch[link]
                    if reached:
                        reference[row, other], queue[found] = source, other
                        found += 1
