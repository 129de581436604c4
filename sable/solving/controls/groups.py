"""For remote regulation: which plants regulate which bus, and with what weight."""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, own_rows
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
        self.usual = self.groups(is_usual[None], np.zeros((1, net.n_bus), int))
        """The groups without an outage."""
        own = np.arange(len(self.bus))
        pairs = np.r_[np.c_[own, self.bus], np.c_[self._plants.of_gen, self._wanted]]
        self.choices: Ints = np.unique(pairs, axis=0).T
        """(2, n): each member with each bus that it may come to hold, its own among them."""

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

    def links(self, groups: Groups) -> tuple[Ints, Ints, Bools]:
        """The member and the held bus of each link, and the (1|B, n_link) that are in use.

        Each list of links needs a pattern of its own, so there are only two: the usual one, and one
        with all the `choices`.
        """
        member, held = np.arange(len(self.bus)), self.usual.bus[0]
        if not self.is_as_usual(groups).all():
            member, held = self.choices
        return member, held, groups.bus[:, member] == held

    def is_as_usual(self, groups: Groups) -> Bools:
        """(1|B,): whether each member that regulates holds the bus that it does in the case."""
        return np.asarray(((groups.bus == self.usual.bus) | (groups.weight == 0)).all(axis=1))

    def shares(self, bus: Ints, weight: Floats) -> Floats:
        """(1|B, n_member): each one's part of its group's weight."""
        whole = self.over_group(bus, weight, np.add)
        return np.asarray(weight / np.where(whole > 0, whole, 1))

    def droops(self, groups: Groups) -> Floats:
        """(B, n_member): `Groups.droop` for each member's own reactive power."""
        share = self.shares(groups.bus, groups.weight)
        return np.asarray(groups.droop / np.where(share > 0, share, np.inf))

    def held_by(self, groups: Groups, released: Bools | None) -> Ints:
        """`Groups.holds`. A set point counts while any of its group is not limited."""
        active = self.active(groups, released)
        rules = self.over_group(groups.bus, active.astype(np.int8)) > 0
        of_gen = self._plants.of_gen
        sets = rules[:, of_gen] & (groups.setter[:, of_gen] == self.gens)
        holds = np.full((len(sets), self._n_gen), AS_USUAL, np.int8)
        place = np.where(groups.bus == self.bus, OWN_BUS, REMOTE_BUS)
        holds[:, self.gens] = np.where(sets, place[:, of_gen], NO_BUS)
        return holds

    def active(self, groups: Groups, released: Bools | None) -> Bools:
        """(1|B, n_member): those that regulate. `released` is (1|B, n_plant), as at a limit."""
        present = groups.weight > 0
        return np.asarray(present if released is None else present & ~released[:, self.plant])

    def over_group(self, bus: Ints, values: Array, combine: np.ufunc = np.maximum) -> Array:
        """(1|B, n_member): the largest of the group's values, none negative, or their sum."""
        place, values = np.broadcast_arrays(np.searchsorted(self.watched, bus), values)
        rows = np.arange(len(place))[:, None]
        combined = np.zeros((len(place), len(self.watched)), values.dtype)
        combine.at(combined, (rows, place), values)
        return combined[rows, place]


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
