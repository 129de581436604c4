"""Random sets of branches and generators whose loss cuts no bus off.

Training and data sets draw them in different ways. What a seed gives is promised for both.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from sable.arrays import Bools, Ints
from sable.grid.connectivity import components, find_references, graph_of
from sable.grid.network import Network
from sable.jit import as_argument

# A set that still cuts buses off after this many draws loses one of its elements.
_DRAWS = 20

# Sets are drawn for this many samples at a time.
_AT_ONCE = 1024


class OutageCandidates:
    """The elements that may go out, numbered with the branches first. -1 stands for none.

    Each of `branches` lists the rows that go out together. A bus is cut off once it has no path
    to any of the (n_bus,) `anchors`, and that matters only where it is `watched`.
    """

    def __init__(
        self,
        net: Network,
        branches: Sequence[Sequence[int]],
        generators: Ints,
        anchors: Bools,
        watched: Bools,
    ) -> None:
        self.count = len(branches) + len(generators)
        # Both tables have a row for each candidate, and a last one for none.
        self._branch_rows = np.full((self.count + 1, max(map(len, branches), default=1)), -1)
        for candidate, rows in enumerate(branches):
            self._branch_rows[candidate, : len(rows)] = rows
        self._generator_rows = np.concatenate([np.full(len(branches), -1), generators, [-1]])
        self._net, self._anchors = net, anchors
        self._graph = graph_of(net, net.branches.on)
        self._watched = watched & self._reached(np.empty((1, 0), np.int64))[0]

    def draw_whole_sets(self, sizes: Ints, most: int, random: np.random.Generator) -> Ints:
        """(len(sizes), most) candidates. A set that cuts buses off is drawn again as a whole."""
        sizes = sizes.copy()
        chosen = np.full((len(sizes), most), -1)
        for first in range(0, len(sizes), _AT_ONCE):
            waiting = np.arange(first, min(first + _AT_ONCE, len(sizes)))
            draws = 0
            while len(waiting):
                drawn = np.stack([random.choice(self.count, most, replace=False) for _ in waiting])
                chosen[waiting] = np.where(np.arange(most) < sizes[waiting, None], drawn, -1)
                waiting = waiting[self._cuts_buses_off(chosen[waiting])]
                draws += 1
                if draws % _DRAWS == 0:
                    sizes[waiting] -= 1
        return chosen

    def draw_one_by_one(self, sizes: Ints, most: int, pick: Callable[[int, int], Ints]) -> Ints:
        """(len(sizes), most) candidates, each drawn evenly among those that can still go.

        `pick(place, attempt)` gives a random candidate for each sample, so no sample depends on
        another. No candidate may cut buses off on its own, and no size may exceed `most_at_once`.
        """
        chosen = np.full((len(sizes), most), -1)
        for place in range(most):
            waiting = np.flatnonzero(sizes > place)
            for attempt in itertools.count():
                if not len(waiting):
                    break
                chosen[waiting, place] = pick(place, attempt)[waiting]
                waiting = waiting[self._last_cannot_go(chosen[waiting, : place + 1])]
        return chosen

    def most_at_once(self) -> int:
        """How many single branches and generators can go before one must split an island."""
        net = self._net
        may_open = np.isin(np.arange(net.n_branch), self._branch_rows)
        staying = net.branches.on & ~may_open
        needed = _island_count(net, staying) - _island_count(net, net.branches.on)
        return self.count - needed

    def as_inputs(self, chosen: Ints) -> dict[str, Ints]:
        """The solver's `outage` and `gen_outage` for (batch, k) candidates."""
        width = chosen.shape[1] * self._branch_rows.shape[1]
        return {
            "outage": self._branch_rows[chosen].reshape(len(chosen), width),
            "gen_outage": self._generator_rows[chosen],
        }

    def _last_cannot_go(self, chosen: Ints) -> Bools:
        """Whether each row's last candidate is out already, or cuts buses off with the others."""
        refused: Bools = (chosen[:, :-1] == chosen[:, -1:]).any(axis=1)
        is_branch = self._branch_rows[chosen, 0] >= 0
        unsure = np.flatnonzero(is_branch[:, -1] & is_branch[:, :-1].any(axis=1) & ~refused)
        refused[unsure] = self._cuts_buses_off(chosen[unsure])
        return refused

    def _cuts_buses_off(self, chosen: Ints) -> Bools:
        reached = self._reached(self.as_inputs(chosen)["outage"])
        return np.asarray((self._watched & ~reached).any(axis=1))

    def _reached(self, opened: Ints) -> Bools:
        """(batch, n_bus): whether a path leads to an anchor without these branch rows."""
        closed = as_argument(self._net.branches.on[None], bool)
        anchors = np.tile(self._anchors, (len(opened), 1))
        return find_references(self._graph, closed, opened, anchors) >= 0


def in_service(on: Bools, outages: Ints | None, size: int) -> Bools:
    """(size, len(on)): `on`, less each sample's outages."""
    mask = np.tile(np.append(on, False), (size, 1))
    if outages is not None:
        np.put_along_axis(mask, outages, False, axis=1)  # -1 lands in the spare column
    return mask[:, :-1]


def _island_count(net: Network, closed: Bools) -> int:
    ends = net.branches.from_bus[closed], net.branches.to_bus[closed]
    return len(np.unique(components(net.n_bus, *ends)))
