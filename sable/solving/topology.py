"""What outages change: admittances, bus types and which buses are supplied."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Ints, own_rows, take_rows
from sable.forking import cached_property
from sable.grid.connectivity import Sides, find_references, first_slacks, graph_of, sides_of
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.grid.tables import BusKind, GeneratorKind
from sable.grid.validation import floating_slacks
from sable.jit import as_argument, compiled

_PQ = np.int8(BusKind.PQ)  # NumPy would widen an array of types to meet an enum.


class BatchTopology(NamedTuple):
    """Host arrays with one row, or one for each scenario."""

    kind: Ints
    """(1|B, n_bus) `BusKind` values; a bus without supply is ISOLATED."""
    reference: Ints
    """(1|B, n_bus), as in `seam.Balance`."""
    running: Bools
    """(1|B, n_gen): in service, not taken out, and at a supplied bus."""
    stranded: Bools
    """(1|B, n_gen): would be running if its bus were supplied."""
    outage: Ints
    """(1|B, k): the branch rows that are opened, or -1."""
    keeps_buses: bool = True
    """Whether `kind` and `reference` are known to be the intact grid's."""
    keeps_generators: bool = True
    """Whether all but `outage` is known to be."""
    heirs: Bools | None = None
    """(1|B, n_gen): the units that hold the angle in place of their island's slacks, if any do."""
    busbar: Ints | None = None
    """(1|B, n_terminal), in a spread grid."""
    empty: Bools | None = None
    """(1|B, n_bus), likewise: the busbars with nothing on them. They have no supply to lose."""

    @property
    def energised(self) -> Bools:
        return np.asarray(self.kind != BusKind.ISOLATED.value)


class Topologies:
    """Works out each scenario's `BatchTopology`, doing no graph search where none is needed."""

    def __init__(self, net: Network, plants: Plants, one_slack_per_island: bool) -> None:
        self._net, self._plants, self._one_slack = net, plants, one_slack_per_island
        self._floating = np.flatnonzero(floating_slacks(net.buses, net.gens))
        self._kind: Ints = net.buses.kind.astype(np.int8)[None]
        alive, branches = net.buses.kind != BusKind.ISOLATED, net.branches
        self._closable = alive[branches.from_bus] & alive[branches.to_bus]
        self._graph = graph_of(net, self._closable)
        none, running = np.empty((1, 0), np.int64), net.gens.on[None]
        reference = first_slacks(net, self._kind[0] == BusKind.SLACK)[None]
        kind = self._supplied_by(reference, self._kind.copy())
        self.intact = BatchTopology(kind, reference, running, np.zeros_like(running), none)

    def after(
        self,
        outage: Ints | None,
        gen_outage: Ints | None,
        size: int,
        closed: Bools | None = None,
        heirs: Bools | None = None,
    ) -> BatchTopology:
        """The topology with these (1|B, k) branch rows open and generator rows out.

        `closed` (1|B, n_branch) says which branches conduct otherwise, if not the case's. Without
        `heirs`, which `takeover` chooses, a part that has lost its slack has no supply.
        """
        if outage is None and gen_outage is None and closed is None:
            return self.intact
        topology, outage, gen_outage = self.intact, distinct_rows(outage), distinct_rows(gen_outage)
        if not size or (not outage.size and not gen_outage.size and closed is None):
            return topology
        if outage.size:
            topology = topology._replace(outage=outage)
        conducting = self._conducting(closed)
        size = max(
            len(each) for each in (outage, gen_outage, conducting, heirs) if each is not None
        )
        outage, running, kind = own_rows(outage, size), topology.running, self._kind
        may_change = self._may_split_or_join(outage, None if closed is None else conducting)
        if gen_outage.size:
            running = self._running(own_rows(gen_outage, size))
            kind = self._kinds_with(running)
        if heirs is not None:
            kind = self._with_heirs(own_rows(kind, size), own_rows(heirs, size))
        retyped = np.broadcast_to((kind != self._kind).any(axis=1), size)
        may_change |= retyped
        if may_change.any():
            kinds, references = own_rows(topology.kind, size), own_rows(topology.reference, size)
            if closed is None and outage.size:
                done = self._cut_spurs(outage, may_change & ~retyped, kinds, references)
                may_change[done] = False
            rows = np.flatnonzero(may_change)
            kinds[rows], references[rows] = self._search(
                take_rows(conducting, rows),
                outage[rows],
                own_rows(take_rows(kind, rows), len(rows)),
            )
            topology = topology._replace(kind=kinds, reference=references, keeps_buses=False)
        elif not gen_outage.size:
            return topology
        supplied = topology.reference[:, self._net.gens.bus] >= 0
        return topology._replace(
            running=running & supplied,
            stranded=running & ~supplied,
            keeps_generators=False,
            heirs=heirs,
        )

    def parts(self, topology: BatchTopology, closed: Bools | None) -> Ints:
        """(1|B, n_bus): the first bus of the part that each bus is connected to."""
        conducting = self._conducting(closed)
        size = max(len(conducting), len(topology.outage))
        every_bus = np.ones((size, self._net.n_bus), bool)
        return self._references(conducting, own_rows(topology.outage, size), every_bus)

    def with_one_slack(self, topology: BatchTopology, sharing: Bools) -> BatchTopology:
        """In the islands of the `sharing` (1|B, n_gen) units, only the first slack stays one."""
        buses, reference = self._net.gens.bus, self.intact.reference
        further = (self.intact.kind == BusKind.SLACK) & (reference != np.arange(self._net.n_bus))
        if not further.any():
            return topology
        size = max(len(topology.kind), len(sharing))
        kind, reference = own_rows(topology.kind, size), own_rows(topology.reference, size)
        row, gen = np.nonzero(np.broadcast_to(sharing, (size, len(buses))))
        shares = np.zeros(kind.shape, bool)
        shares[row, reference[row, buses[gen]]] = True
        shares = np.take_along_axis(shares, reference, axis=1)
        kind[shares & (kind == BusKind.SLACK) & (reference != np.arange(kind.shape[1]))] = (
            BusKind.PV
        )
        return topology._replace(
            kind=kind, reference=reference, keeps_buses=False, keeps_generators=False
        )

    def free_coordinates(self, kind: Ints) -> Bools:
        """`seam.Conditions.free` for these bus types."""
        magnitude = kind == _PQ
        magnitude[:, self._floating] = kind[:, self._floating] != BusKind.ISOLATED
        # Both go into one little-endian word, as interleaving single bytes takes far longer.
        pairs = magnitude * np.uint16(256) + (kind <= BusKind.PV.value)
        return np.ascontiguousarray(pairs, "<u2").view(bool).reshape(*kind.shape, 2)

    def available(self, topology: BatchTopology) -> Bools:
        """(1|B, n_branch): between supplied buses and not taken out, whether closed or not."""
        branches, outage = self._net.branches, topology.outage
        energised = topology.energised
        on: Bools = energised.take(branches.from_bus, 1) & energised.take(branches.to_bus, 1)
        if outage.size:
            size = max(len(on), len(outage))
            on, outage = own_rows(on, size), own_rows(outage, size)
            on[np.nonzero(outage >= 0)[0], outage[outage >= 0]] = False
        return on

    def lost_buses(self, topology: BatchTopology) -> Bools:
        """(1|B, n_bus): supplied in the case, but not in the scenario."""
        lost: Bools = ~topology.energised & self.intact.energised
        return lost if topology.empty is None else lost & ~topology.empty

    @cached_property
    def _sides(self) -> Sides:
        return sides_of(self._net)

    @cached_property
    def _bridges(self) -> Bools:
        return self._sides.size > 0

    @cached_property
    def _spurs(self) -> Bools:
        """The bridges that cut off just their `Sides`, as no slack is there."""
        return self._bridges & ~self._sides.holding(self._kind[0] == BusKind.SLACK)

    @cached_property
    def _keep_a_slack(self) -> Bools:
        """The units of which a slack bus needs one. A converter or an SVC has no energy to give."""
        gens, plants = self._net.gens, self._plants
        if gens.is_slack is not None:
            return gens.is_slack
        has_energy = np.isin(gens.kind, (GeneratorKind.GENERATOR, GeneratorKind.EQUIVALENT))
        able = gens.on & gens.can_be_slack
        return np.where(plants.total(able & has_energy)[plants.of_gen], able & has_energy, able)

    @cached_property
    def _kind_of_units(self) -> Ints:
        """(n_gen,): the type that each would give its bus if it ran there alone."""
        usual, able = self._kind[0, self._net.gens.bus], self._net.gens.can_be_slack
        holding = np.where(self._keep_a_slack, usual, usual.clip(max=BusKind.PV))
        return np.where(able, holding, _PQ).astype(np.int8)

    def _conducting(self, closed: Bools | None) -> Bools:
        return self._net.branches.on[None] if closed is None else closed & self._closable

    def _cut_spurs(self, outage: Ints, among: Bools, kind: Ints, reference: Ints) -> Ints:
        """Isolate the lost buses of the scenarios that only open one spur, and give their rows."""
        branch, alone = outage.max(axis=1), (outage >= 0).sum(axis=1) == 1
        rows = np.flatnonzero(among & alone & self._spurs[branch])
        position, bus = self._sides.buses(branch[rows])
        kind[rows[position], bus], reference[rows[position], bus] = BusKind.ISOLATED, -1
        return rows

    def _may_split_or_join(self, outage: Ints, conducting: Bools | None) -> Bools:
        """(B,). Opening one branch changes no island unless it is a bridge."""
        opened, found = (outage >= 0).sum(axis=1), np.zeros(len(outage), bool)
        if outage.size:
            found |= (self._bridges[outage] & (outage >= 0)).any(axis=1)
        if conducting is not None:
            changed = conducting != self._net.branches.on
            opened = opened + changed.sum(axis=1)
            found |= (changed & (self._bridges | conducting)).any(axis=1)
        return np.asarray(found | (opened > 1))

    def _running(self, gen_outage: Ints) -> Bools:
        running = np.tile(np.append(self._net.gens.on, False), (len(gen_outage), 1))
        np.put_along_axis(running, gen_outage, False, axis=1)  # -1 lands in the spare column
        return running[:, :-1]

    def _kinds_with(self, running: Bools) -> Ints:
        """(B, n_bus): the bus types if only these generators run."""
        bare, needs_unit = self._kind.copy(), self._kind != BusKind.ISOLATED
        bus = as_argument(self._net.gens.bus, np.int64)
        bare[:, bus] = np.where(needs_unit, _PQ, bare)[:, bus]
        kind: Ints = own_rows(bare, len(running))
        _raise_kinds(as_argument(running, bool), bus, self._kind_of_units, kind)
        return kind

    def _with_heirs(self, kind: Ints, heirs: Bools) -> Ints:
        """Each heir's bus becomes the only slack of what is one island in the case."""
        row, gen = np.nonzero(heirs)
        island, bus = self.intact.reference[0], self._net.gens.bus[gen]
        which, replaced = np.nonzero((island == island[bus, None]) & (kind[row] == BusKind.SLACK))
        kind[row[which], replaced] = BusKind.PV
        kind[row, bus] = BusKind.SLACK
        return kind

    def _references(self, conducting: Bools, outage: Ints, slack: Bools) -> Ints:
        return find_references(self._graph, as_argument(conducting, np.bool_), outage, slack)

    def _search(self, conducting: Bools, outage: Ints, kind: Ints) -> tuple[Ints, Ints]:
        reference = self._references(conducting, outage, kind == BusKind.SLACK.value)
        return self._supplied_by(reference, kind), reference

    def _supplied_by(self, reference: Ints, kind: Ints) -> Ints:
        """These types, changed in place to suit the buses' references."""
        if self._one_slack:
            is_slack = kind == BusKind.SLACK.value
            buses = np.flatnonzero(is_slack.any(axis=0))
            kind[:, buses] -= is_slack[:, buses] & (reference[:, buses] != buses)  # These are PV.
        np.maximum(kind, (reference < 0) * np.int8(BusKind.ISOLATED), out=kind)
        return kind


@compiled
def _raise_kinds(running: Bools, bus: Ints, own_kind: Ints, kind: Ints) -> None:
    """Each bus gets the highest type of its running units: PQ, then PV, then SLACK."""
    for row in range(len(kind)):
        for gen in range(len(bus)):
            at = np.uint64(bus[gen])
            kind[row, at] = max(kind[row, at], own_kind[gen] * running[row, gen])


def distinct_rows(rows: Ints | None) -> Ints:
    """Each row at most once in a scenario, and no column that holds only -1."""
    if rows is None or not rows.size:
        return np.empty((1, 0), np.int64)
    rows = np.sort(rows, axis=1)
    rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = -1
    return np.ascontiguousarray(rows[:, (rows >= 0).any(axis=0)])
