"""For remote regulation: which plants regulate which bus, and the equation of each."""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, namespace, own_rows, shared_beside
from sable.errors import CaseError
from sable.grid.busbars import busbar_tables
from sable.grid.network import Network
from sable.grid.plants import Plants, plants_of
from sable.grid.tables import GeneratorKind
from sable.grid.ties import as_loaded

# A plant without a share still has this much of one, so that it can hold a bus when left alone.
_LEAST_WEIGHT = 1e-9


# Whose voltage a generator's `vg` decides. AS_USUAL is for those that belong to no member.
AS_USUAL, NO_BUS, OWN_BUS, REMOTE_BUS = range(4)


class Groups(NamedTuple):
    """The state of remote regulation. The first three are (1|B, n_member), on the host."""

    bus: Ints
    """The bus that the member regulates. Those with the same bus are a group."""
    weight: Floats
    """Its share of the group's reactive power, unscaled; 0 if it has no regulating generator."""
    setter: Ints
    """The generator whose `vg` is the group's set point: the last that regulates, or -1."""
    holds: Array = None
    """(1|B, n_gen), for derivatives: whose voltage each generator's `vg` decides."""
    droop: Any = None
    """(B, 1), only in a search: how far a group's voltage gives way to its reactive power."""


class Equations(NamedTuple):
    """Each member's equation, z[first] - ratio·z[second] = target, all (1|B, n_member).

    z is what `Members.observe` gives. The target is the set point for a leader, otherwise 0.
    """

    first: Ints
    second: Ints
    ratio: Floats
    leads: Bools
    active: Bools
    """False for a member that is out or at a limit. Its reactive power then does not change."""

    def apply(self, z: Array) -> Array:
        """(B, k, n_z) -> (B, k, n_member): the left sides. The equations must be beside z."""
        take = namespace(z).take_along_axis
        first, second = (take(z, i[:, None], 2) for i in (self.first, self.second))
        return first - self.ratio[:, None] * second

    def apply_transposed(self, values: Floats, n_z: int) -> Floats:
        z = np.zeros((*values.shape[:2], n_z))
        row, k = np.arange(len(values))[:, None, None], np.arange(values.shape[1])[:, None]
        np.add.at(z, (row, k, self.first[:, None]), values)
        np.add.at(z, (row, k, self.second[:, None]), -self.ratio[:, None] * values)
        return z


class Members:
    """The members: plants that may regulate another bus, and those whose bus another may."""

    def __init__(self, net: Network, plants: Plants) -> None:
        gens = net.gens
        holds = gens.on & gens.regulates
        wanted = gens.held_bus
        remote = holds & (wanted != gens.bus)
        self.watched: Ints = np.union1d(gens.bus[remote], wanted[remote])
        """The buses whose voltage may have a set point that these plants meet."""
        self.gens: Ints = np.flatnonzero(holds & np.isin(gens.bus, self.watched))
        if tables := busbar_tables(net):  # The user's rows decide whose set point is the last.
            origin = tables.copies["gens"].origin.bus
            self.gens = self.gens[np.argsort(origin[self.gens], kind="stable")]
        self._plants = plants_of(gens.bus[self.gens])
        self.bus: Ints = self._plants.bus
        self.plant: Ints = np.asarray(np.searchsorted(plants.bus, self.bus))
        self._n_gen = net.n_gen
        self._wanted = wanted[self.gens]
        self._weights = _weights(net, self.gens, self._wanted)
        # The generators of one station take over each other's weights.
        has_share = np.isfinite(gens.q_share) & (gens.kind == GeneratorKind.GENERATOR)
        alone = net.n_bus + np.arange(net.n_gen)
        station = np.where(
            has_share & net.rules.plants_keep_q_share, as_loaded(net).gens.bus, alone
        )
        self._stations = plants_of(station[self.gens])
        is_usual = gens.on & ~(remote & (net.buses.busbar_of[wanted] >= 0))
        self.usually_held = self.groups(is_usual[None], np.zeros((1, net.n_bus), int)).bus
        """(1, n_member): `Groups.bus` without an outage."""

    def groups(self, running: Bools, reference: Ints, kept: Bools | None = None) -> Groups:
        """For these parts of a topology. A plant cut off from its bus holds its own instead.

        In a spread grid, `kept` are the copies of the generators that the scenarios keep.
        """
        plants, running = self._plants, running[:, self.gens]
        last = plants.first(running, from_end=True)
        present = plants.total(last.astype(int)) > 0
        wanted = plants.total(last * self._wanted)
        size = max(len(running), len(reference))
        island = np.take_along_axis(own_rows(reference, size), own_rows(wanted, size), 1)
        bus = np.where(present & (island == reference[:, self.bus]), wanted, self.bus)
        weight = own_rows(plants.total(self._weights_of(running, kept)), size)
        place = np.where(present, plants.total(last * np.arange(len(self.gens))), -1)
        return Groups(bus, weight, np.where(present, self.gens[self.over_group(bus, place)], -1))

    def _weights_of(self, running: Bools, kept: Bools | None) -> Floats:
        stations, weights = self._stations, running * self._weights
        installed = self._weights if kept is None else kept[:, self.gens] * self._weights
        whole, left = stations.total(installed), stations.total(weights)
        return np.asarray(weights * (whole / np.where(left > 0, left, 1))[:, stations.of_gen])

    def equations(self, groups: Groups, released: Bools | None) -> Equations:
        """`released` is (1|B, n_plant): the plants that hold no voltage, as at a limit."""
        active = self._active(groups, released)
        own, weight = np.arange(len(self.bus)), groups.weight * active
        heaviest = active & (weight == self.over_group(groups.bus, weight))
        leader = self.over_group(groups.bus, np.where(heaviest, own, 0))
        leads, follows = active & (leader == own), active & (leader != own)
        leader_weight = np.take_along_axis(weight, leader, 1)
        ratio = np.divide(weight, leader_weight, out=np.zeros(weight.shape), where=follows)
        voltage, power = np.searchsorted(self.watched, groups.bus), len(self.watched) + own
        second = power[leader * follows]
        if groups.droop is not None:
            ratio = np.where(leads, -self.droops(groups), ratio)
            second = np.where(leads, power, second)
        parts = np.where(leads, voltage, power), second, ratio, leads, active
        return Equations(*np.broadcast_arrays(*parts))

    def droops(self, groups: Groups) -> Floats:
        """(B, n_member): `Groups.droop` for each member's own reactive power."""
        whole = self.over_group(groups.bus, groups.weight, np.add)
        return np.asarray(groups.droop * whole / np.where(groups.weight > 0, groups.weight, np.inf))

    def held_by(self, groups: Groups, released: Bools | None) -> Ints:
        """`Groups.holds`. A set point counts while any of its group is not limited."""
        active = self._active(groups, released)
        rules = self.over_group(groups.bus, active.astype(np.int8)) > 0
        of_gen = self._plants.of_gen
        sets = rules[:, of_gen] & (groups.setter[:, of_gen] == self.gens)
        holds = np.full((len(sets), self._n_gen), AS_USUAL, np.int8)
        place = np.where(groups.bus == self.bus, OWN_BUS, REMOTE_BUS)
        holds[:, self.gens] = np.where(sets, place[:, of_gen], NO_BUS)
        return holds

    def _active(self, groups: Groups, released: Bools | None) -> Bools:
        present = groups.weight > 0
        return np.asarray(present if released is None else present & ~released[:, self.plant])

    def over_group(self, bus: Ints, values: Array, combine: np.ufunc = np.maximum) -> Array:
        """(1|B, n_member): the largest of the group's values, none negative, or their sum."""
        place, values = np.broadcast_arrays(np.searchsorted(self.watched, bus), values)
        rows = np.arange(len(place))[:, None]
        combined = np.zeros((len(place), len(self.watched)), values.dtype)
        combine.at(combined, (rows, place), values)
        return combined[rows, place]

    def observe(self, vm: Array, q: Array) -> Array:
        """z: the watched ones of (..., n_bus) magnitudes, then the members' `q`."""
        return namespace(q).concatenate([vm[..., shared_beside(vm, self.watched)], q], -1)


def members_of(net: Network, plants: Plants) -> Members | None:
    """None if every generator holds its own bus."""
    gens = net.gens
    remote = gens.on & gens.regulates & (gens.held_bus != gens.bus)
    return Members(net, plants) if remote.any() else None


def _weights(net: Network, rows: Ints, bus: Ints) -> Floats:
    """By `q_share` if all of a bus's generators have one, else by reactive range, else equally."""
    gens = net.gens
    share = gens.q_share[rows]
    for row in rows[(share < 0) | np.isinf(share)][:1]:
        raise CaseError(
            f"generator {row + 1} (at bus {net.bus_ids[gens.bus[row]]}): its share of reactive "
            f"power cannot be {gens.q_share[row]}"
        )
    weight = np.ones(len(rows))
    with np.errstate(invalid="ignore"):
        for key in (np.diff(gens.enforced_q, axis=0)[0, rows], share):
            usable = np.isfinite(key) & (key >= 0)
            total = np.bincount(bus, np.where(usable, key, np.nan))[bus]
            weight = np.where(total > 0, key, weight)
    return np.asarray(np.maximum(weight, _LEAST_WEIGHT * np.bincount(bus, weight)[bus]))
