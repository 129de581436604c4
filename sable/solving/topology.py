"""What outages change: admittances, bus types and which buses are supplied."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Ints, own_rows, take_rows
from sable.backends.seam import Patches, select
from sable.forking import cached_property
from sable.grid.admittance import find_entries, stamp_positions
from sable.grid.connectivity import bridges, find_references, graph_of
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.grid.tables import BusKind


class Topology(NamedTuple):
    """Host arrays with one row, or one for each scenario."""

    kind: Ints
    """(1|B, n_bus) `BusKind` values; a bus without supply is ISOLATED."""
    reference: Ints
    """(1|B, n_bus), as in `seam.Balance`."""
    running: Bools
    """(1|B, n_gen): in service, not taken out, and at a supplied bus."""
    stranded: Bools
    """(1|B, n_gen): would be running if its bus were supplied."""
    patches: Patches | None

    @property
    def free(self) -> Bools:
        return np.stack([self.kind <= BusKind.PV, self.kind == BusKind.PQ], axis=-1)

    def select(self, rows: Ints) -> "Topology":
        kind, reference, running, stranded = (take_rows(part, rows) for part in self[:4])
        return Topology(
            kind, reference, running, stranded, self.patches and select(self.patches, rows)
        )


class Switchboard:
    """Works out each scenario's `Topology`, doing no graph search where none is needed."""

    def __init__(self, net: Network, plants: Plants, one_slack_per_island: bool) -> None:
        self._net, self._plants, self._one_slack = net, plants, one_slack_per_island
        self._graph = graph_of(net)
        self._kind: Ints = net.buses.kind.astype(np.int8)[None]
        kind, reference = self._search(np.empty((1, 0), np.int64), self._kind.copy())
        running = net.gens.on[None]
        self.intact = Topology(kind, reference, running, np.zeros_like(running), None)

    def after(self, outage: Ints, gen_outage: Ints, size: int) -> Topology:
        """The topology with these (1|B, k) branch rows open and generator rows out."""
        topology = self.intact
        if not outage.size and not gen_outage.size:
            return topology
        outage = own_rows(outage, size)
        running, kind = topology.running, self._kind
        may_change = (outage >= 0).sum(axis=1) > 1
        if outage.size:
            topology = topology._replace(patches=self._patches(outage))
            may_change |= (self._bridges[outage] & (outage >= 0)).any(axis=1)
        if gen_outage.size:
            running, kind = self._without_generators(own_rows(gen_outage, size), outage)
            may_change |= (kind != self._kind).any(axis=1)
        if may_change.any():
            rows = np.flatnonzero(may_change)
            kinds, references = own_rows(topology.kind, size), own_rows(topology.reference, size)
            kinds[rows], references[rows] = self._search(
                outage[rows], own_rows(take_rows(kind, rows), len(rows))
            )
            topology = topology._replace(kind=kinds, reference=references)
        supplied = topology.reference[:, self._net.gens.bus] >= 0
        return topology._replace(running=running & supplied, stranded=running & ~supplied)

    def lost_buses(self, topology: Topology) -> Bools:
        """(1|B, n_bus): supplied in the case, but not in the scenario."""
        return np.asarray((topology.reference < 0) & (self.intact.reference >= 0))

    @cached_property
    def _bridges(self) -> Bools:
        return bridges(self._net)

    @cached_property
    def _stamps(self) -> Ints:
        entries = find_entries(self._net.ybus, *stamp_positions(self._net.branches))
        return np.where(self._net.branches.on[:, None], entries, 0)

    def _patches(self, outage: Ints) -> Patches:
        real = (outage >= 0)[:, :, None]
        entry = np.where(real, self._stamps[outage], 0)
        change = np.where(real, -self._net.branches.admittance[outage], 0)
        return Patches(entry.reshape(len(outage), -1), change.reshape(len(outage), -1), outage)

    def _without_generators(self, gen_outage: Ints, outage: Ints) -> tuple[Bools, Ints]:
        gens, plants = self._net.gens, self._plants
        running = np.tile(np.append(gens.on, False), (len(gen_outage), 1))
        np.put_along_axis(running, gen_outage, False, axis=1)  # -1 lands in the spare column
        running = running[:, :-1]
        kind = own_rows(self._kind, len(running))
        at_plants = kind[:, plants.bus]
        keeps_kind = plants.total(running & gens.regulates) | (at_plants == BusKind.ISOLATED)
        kind[:, plants.bus] = np.where(keeps_kind, at_plants, BusKind.PQ)
        if gens.is_slack is None:
            for row, bus in np.argwhere((self._kind == BusKind.SLACK) & (kind != BusKind.SLACK)):
                self._replace_slack(bus, kind[row], outage[row])
        else:
            demoted = np.zeros(kind.shape, bool)
            demoted[:, plants.bus] = ~plants.total(running & gens.is_slack)
            kind[demoted & (kind == BusKind.SLACK)] = BusKind.PV
        return running, kind

    def _replace_slack(self, lost: int, kind: Ints, outage: Ints) -> None:
        """As in MATPOWER, the first PV bus takes over: that of the largest part, after a split."""
        island = self.intact.reference[0]
        left = np.where(island == island[lost], kind, BusKind.PQ)
        if BusKind.SLACK not in left and BusKind.PV in left:
            first_pv = find_references(self._graph, outage[None], (left == BusKind.PV)[None])
            kind[np.bincount(first_pv[first_pv >= 0]).argmax()] = BusKind.SLACK

    def _search(self, outage: Ints, kind: Ints) -> tuple[Ints, Ints]:
        reference = find_references(self._graph, outage, kind == BusKind.SLACK)
        if self._one_slack:
            kind[kind == BusKind.SLACK] = BusKind.PV
        kind[reference == np.arange(kind.shape[1])] = BusKind.SLACK
        kind[reference < 0] = BusKind.ISOLATED
        return kind, reference
