"""Bus types and islands in a spread grid, whose every scenario leaves some copies out."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Ints, namespace, own_rows, shared_beside, to_host
from sable.grid.busbars import busbar_tables
from sable.grid.connectivity import BusGraph, graph_of
from sable.grid.network import Network
from sable.grid.plants import Plants, plants_of
from sable.grid.tables import BusKind
from sable.grid.ties import as_loaded
from sable.jit import as_argument, compiled
from sable.solving.busbars import split_of
from sable.solving.topology import BatchTopology, Topologies, distinct_rows

_AT_BUSES = ("pd", "qd", "gs", "bs")


class Placed(NamedTuple):
    """What a batch puts on its busbars, on the host."""

    busbar: Ints
    loaded: Bools
    """(1|B, 2·n_substation): the first and then the second busbars that have a load or a shunt."""


class SplitTopologies(Topologies):
    """`intact` has every copy, and each second busbar is there what its first one is."""

    def __init__(self, net: Network, plants: Plants, one_slack_per_island: bool) -> None:
        super().__init__(net, plants, one_slack_per_island)
        tables = busbar_tables(net)
        assert tables is not None
        self._tables, first, second = tables, tables.first.bus, tables.second.bus
        self._busbars = as_argument(np.append(first, second), np.int64)
        is_dead = self.intact.reference[0, second] < 0  # as if it has only ties
        self.intact.reference[:, second[is_dead]] = self.intact.reference[:, first[is_dead]]
        is_like_first = is_dead | (self._kind[0, second] == BusKind.SLACK)
        self.intact.kind[:, second[is_like_first]] = self.intact.kind[:, first[is_like_first]]

        untied, origin = as_loaded(net), tables.copies["gens"].origin.bus
        self._ends = graph_of(untied, np.ones(net.n_branch, bool))
        order = np.argsort(untied.gens.bus, kind="stable")
        start = np.searchsorted(untied.gens.bus[order], np.arange(net.n_bus + 1))
        self._units = BusGraph(*(as_argument(part, np.int64) for part in (start, order, order)))

        # Sources that name their slacks have said which busbars hold an angle.
        at_slack = (self._kind[0, net.gens.bus] == BusKind.SLACK) & (net.gens.is_slack is None)
        station = np.arange(net.n_bus)
        leader = getattr(net, "leader", station.copy())
        station[leader[second]] = leader[first]
        is_split = np.isin(station[net.gens.bus], leader[first])
        rows = np.flatnonzero(at_slack & is_split & self._keep_a_slack)
        self._slack_units = rows[np.argsort(origin[rows], kind="stable")]
        self._stations = plants_of(station[net.gens.bus[self._slack_units]])

    def placed(self, busbar: Ints, inputs: Mapping[str, Array]) -> Placed:
        """From the spread inputs, wherever they are."""
        loaded = np.zeros((1, len(self._busbars)), bool)
        for values in (inputs[name] for name in _AT_BUSES if name in inputs):
            own = namespace(values).take(values, shared_beside(values, self._busbars), axis=1)
            loaded = loaded | to_host(own != 0)
        return Placed(busbar, loaded)

    def after_split(
        self,
        placed: Placed,
        outage: Ints | None,
        gen_outage: Ints | None,
        size: int,
        closed: Bools,
        heirs: Bools | None = None,
    ) -> BatchTopology:
        """As `after`. `closed` leaves out the branches' other copies already."""
        outage, gen_outage = distinct_rows(outage), distinct_rows(gen_outage)
        if not size:
            return self.intact._replace(busbar=placed.busbar)
        conducting = as_argument(self._conducting(closed), np.bool_)
        given = *placed, outage, gen_outage, conducting, heirs
        size = max(len(each) for each in given if each is not None)
        present = split_of(self._tables, placed.busbar).present("generator")
        running = self._running(own_rows(gen_outage, size)) & present
        kind = self._kinds_with(running)
        self._keep_one_slack(kind, running)
        if heirs is not None:
            kind = self._with_heirs(kind, own_rows(heirs, size))
        kind, reference = self._search(conducting, own_rows(outage, size), kind)

        supplied, empty = kind != BusKind.ISOLATED.value, np.zeros(kind.shape, bool)
        things = self._ends, conducting, self._units, as_argument(running, np.bool_)
        _mark_empty(*things, as_argument(placed.loaded, np.bool_), supplied, self._busbars, empty)
        supplied = supplied.take(self._net.gens.bus, 1)
        return BatchTopology(
            kind,
            reference,
            running & supplied,
            running & ~supplied,
            outage,
            keeps_buses=False,
            keeps_generators=False,
            heirs=heirs,
            busbar=placed.busbar,
            empty=empty,
        )

    def _keep_one_slack(self, kind: Ints, running: Bools) -> None:
        """Of a slack's two busbars, that with the first of its running units stays the slack."""
        units = self._slack_units
        if not len(units):
            return
        buses, runs = self._net.gens.bus[units], running[:, units]
        leads = self._stations.first(runs)
        for chosen, value in ((runs & ~leads, BusKind.PV), (leads, BusKind.SLACK)):
            row, unit = np.nonzero(chosen)
            kind[row, buses[unit]] = value


@compiled
def _mark_empty(
    ends: BusGraph,
    conducting: Bools,
    units: BusGraph,
    running: Bools,
    loaded: Bools,
    supplied: Bools,
    busbars: Ints,
    empty: Bools,
) -> None:
    """A substation with nothing on either busbar is a bare bus, which is lost like any other."""
    count = len(busbars) // 2
    for row in range(len(empty)):
        closed, has_load = conducting[row % len(conducting)], loaded[row % len(loaded)]
        for k in range(len(busbars)):
            bus, used = busbars[k], False
            if supplied[row, bus] or has_load[k]:
                continue
            for link in range(ends.start[bus], ends.start[bus + 1]):
                used |= closed[np.uint64(ends.branch[link])]
            for link in range(units.start[bus], units.start[bus + 1]):
                used |= running[row, np.uint64(units.branch[link])]
            empty[row, bus] = not used
        for k in range(count):
            empty[row, busbars[k]] &= not empty[row, busbars[count + k]]
