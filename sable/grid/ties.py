"""Ties are branches without impedance. The buses that closed ties join have one voltage.

Newton's method cannot take an infinite admittance, so it gets a `JoinedNetwork`, which has the
same rows and columns. One bus of each tied group is its *leader*, and has all of the group's
branches and generators. The others, its *followers*, hang on it by the ties, which have a modest
reactance there. A follower is empty, so nothing flows to it and it has exactly its leader's
voltage. What the ties really carry follows afterwards from the balance at each follower.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import inv

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.grid.attachment import sum_at
from sable.grid.connectivity import leading_buses
from sable.grid.equipment import moved_pointers
from sable.grid.network import Network
from sable.grid.ratings import is_rated
from sable.grid.tables import TIE_PARAMETERS, BusKind

# The admittance that stands in for a tie, as a multiple of that of the branches around it. An empty
# follower needs little. A tie that scenarios open is stiffer, so the base case starts them well.
_HOLDING, _OPENING = 0.1, 10.0
_MOST_ADMITTANCE = 1e4

NOT_OF_TIES = TIE_PARAMETERS | {"tap_to": 1.0}
"""The inputs that have no effect on a tie, with the values that it keeps."""

_LEAST_REACTANCE = 1e-12  # Ties that have none then share a loop's flow equally.

# What an optimiser takes for a tie. A limit on the flow of a stiffer one would stall its steps.
_UNRATED_REACTANCE, RATED_REACTANCE = 1e-6, 3e-5

# Those suit this base, and lines of this impedance. A grid that has less of both gets less.
_USUAL_BASE_MVA, _USUAL_IMPEDANCE = 100, 0.03


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JoinedNetwork(Network):
    """Its loads and shunts are still at their own buses. `merged` moves them too."""

    source: Network
    joining: Bools
    """(n_branch,): the ties that join their buses. Any other tie is an ordinary branch here."""
    leader: Ints
    """(n_bus,)"""

    def __post_init__(self) -> None:
        """Its source has been checked already."""

    @property
    def charging(self) -> Complexes:
        """(n_bus,): the joining ties' own admittance to ground."""
        ties, found = self.source.branches, np.zeros(self.n_bus, complex)
        ends = np.c_[ties.from_bus, ties.to_bus]
        np.add.at(found, ends[self.joining], ties.end_shunt[self.joining])
        return found


def as_loaded(net: Network) -> Network:
    """The grid as the user has it."""
    return net.source if isinstance(net, JoinedNetwork) else net


def joined(net: Network, joining: Bools | None = None) -> Network:
    """The grid with these ties joining their buses; by default those that the case has closed.

    A grid that has no ties, or is joined already, is returned as it is.
    """
    branches = net.branches
    if not branches.is_tie.any():
        return net
    joining = branches.is_tie & branches.on if joining is None else joining
    leader = leading_buses(net, joining)

    changes = moved_pointers(net, leader)
    # Loads and shunts stay at their own buses, where scenarios give them.
    del changes["bus_parts"]["bus"], changes["switched_shunts"]["bus"]
    held = leader[net.gens.held_bus]
    changes["gens"]["regulated_bus"] = np.where(held == leader[net.gens.bus], -1, held)
    shunts = net.switched_shunts
    held = leader[np.where(shunts.regulated_bus < 0, shunts.bus, shunts.regulated_bus)]
    changes["switched_shunts"]["regulated_bus"] = np.where(held == shunts.bus, -1, held)

    for end in ("from_bus", "to_bus"):
        changes["branches"][end][joining] = getattr(branches, end)[joining]
    changes["branches"] |= {
        "on": branches.on | joining,
        "x": np.where(branches.is_tie, _stand_in_reactance(net, joining), branches.x),
        "end_shunt": np.where(joining[:, None], 0, branches.end_shunt),
    }
    kind = np.where(net.buses.in_service, BusKind.PQ, BusKind.ISOLATED)
    np.maximum.at(kind, leader, net.buses.kind)
    changes["buses"] = {"kind": kind, "vm": net.buses.vm[leader], "va": net.buses.va[leader]}

    tables = {each.name: getattr(net, each.name) for each in fields(Network)}
    tables |= {name: replace(tables[name], **columns) for name, columns in changes.items()}
    return JoinedNetwork(**tables, source=net, joining=joining, leader=leader)


def _stand_in_reactance(net: Network, joining: Bools) -> Floats:
    """(n_branch,)"""
    branches = net.branches
    group = leading_buses(net, branches.is_tie)
    series = np.where(branches.is_tie, 0, abs(branches.admittance[:, 1]))
    ends = group[np.append(branches.from_bus, branches.to_bus)]
    around = np.bincount(ends, np.tile(series, 2), net.n_bus)[group[branches.from_bus]]
    admittance = np.where(around > 0, around, 1) * np.where(joining, _HOLDING, _OPENING)
    return np.asarray(1 / admittance.clip(max=_MOST_ADMITTANCE))


def merged(net: Network) -> Network:
    """An ordinary grid with the same voltages: `joined`, with all loads and shunts moved too."""
    net = joined(net)
    if not isinstance(net, JoinedNetwork):
        return net
    buses = net.buses

    def summed(values: Any) -> Any:
        flat = values.reshape(net.n_bus, -1).T
        return sum_at(net.leader, flat, net.n_bus).T.reshape(values.shape)

    load, share = np.c_[buses.pd, buses.qd], buses.zip_share
    total = summed(load)
    if share is not None:
        varying = summed(share * load[:, None])
        share = np.divide(varying, total[:, None], out=share.copy(), where=total[:, None] != 0)
    shunt = summed(buses.shunt + net.charging)
    buses = replace(buses, pd=total[:, 0], qd=total[:, 1], shunt=shunt, zip_share=share)
    return replace(net, buses=buses, joining=np.zeros(net.n_branch, bool))


def with_stiff_ties(net: Network) -> Network:
    """The ties as branches of next to no reactance, for an optimiser that works in FP64."""
    branches = net.branches
    if not branches.is_tie.any():
        return net
    leader = leading_buses(net, branches.is_tie)
    group = leader[branches.from_bus]

    def over_group(values: Any) -> Any:
        return np.bincount(group, values * branches.is_tie, net.n_bus)[group]

    # Ties in loops keep the proportion of their reactances, and so their shares of the flow.
    own = np.where(branches.is_tie, abs(branches.tie_x), 0).clip(_LEAST_REACTANCE)
    largest = np.zeros(net.n_bus)
    np.maximum.at(largest, group, own)
    has_loop = over_group(1) >= np.bincount(leader)[group]
    x = np.where(over_group(is_rated(net.end_limits)) > 0, RATED_REACTANCE, _UNRATED_REACTANCE)
    impedances = np.hypot(branches.r, branches.x)[~branches.is_tie]
    typical = np.median(impedances) if len(impedances) else 0
    x = x * min(1, max(net.base_mva / _USUAL_BASE_MVA, typical / _USUAL_IMPEDANCE))
    x = x * np.where(has_loop, (own / largest[group]).clip(0.01), 1)
    # Two slacks that are tied would hold one angle, and so let no power pass between them.
    is_second = (net.buses.kind == BusKind.SLACK) & (leading_buses(net) != np.arange(net.n_bus))
    return replace(
        net,
        buses=replace(net.buses, kind=np.where(is_second, BusKind.PV, net.buses.kind)),
        branches=replace(branches, x=np.where(branches.is_tie, x, branches.x)),
    )


def ties_in(net: Network, inputs: Mapping[str, Any]) -> Bools:
    """The ties that stay ties, as these host inputs give them no impedance."""
    return np.asarray(net.branches.is_tie & (inputs.get("r", 0) == 0) & (inputs.get("x", 0) == 0))


def for_stiff_ties(net: Network, stiff: Network, inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Host inputs for a grid with ties, as `with_stiff_ties` must take them."""
    found = dict(inputs)
    if not net.branches.is_tie.any():
        return found
    is_tie = ties_in(net, inputs)
    if found.keys() & {"r", "x"}:
        found["x"] = np.where(is_tie, stiff.x, found.get("x", net.x))
    for name, usual in NOT_OF_TIES.items():
        if name in found:
            found[name] = np.where(is_tie, usual, found[name])
    return found


def flow_shares(net: JoinedNetwork) -> sp.coo_array:
    """(n_joining, n_bus): the share of a follower's surplus that enters each tie's from end.

    That power makes its way to the leader. In a loop it divides as it would among small
    reactances: by those that the source gives, or else equally.
    """
    rows = np.flatnonzero(net.joining)
    first, second = net.branches.from_bus[rows], net.branches.to_bus[rows]
    by_tree, in_tree = _tree_shares(net.leader, first, second)
    closing = np.flatnonzero(~in_tree)
    if not len(closing):
        return sp.coo_array(by_tree)
    own = sp.eye_array(len(rows), format="csc")[:, closing]
    loops = own + by_tree[:, second[closing]] - by_tree[:, first[closing]]
    drops = loops.T @ sp.diags_array(abs(net.branches.tie_x[rows]).clip(_LEAST_REACTANCE))
    inverse = sp.csc_array(inv(sp.csc_array(drops @ loops)).reshape(len(closing), -1))
    return sp.coo_array(by_tree - loops @ (inverse @ (drops @ by_tree)))


def _tree_shares(leader: Ints, first: Ints, second: Ints) -> tuple[sp.csc_array, Bools]:
    """`flow_shares` if only a spanning tree carried power, and which ties are in that tree."""
    n_bus = root = len(leader)  # One more vertex holds all the trees, so that one search serves.
    leaders = np.unique(leader[first])
    edges = np.append(first, leaders), np.append(second, np.full(len(leaders), root))
    graph = sp.csr_array((np.ones(len(edges[0])), edges), shape=(n_bus + 1, n_bus + 1))
    parent = breadth_first_order(graph, root, directed=False)[1]
    upwards = np.full(n_bus, -1)
    for near, far in ((first, second), (second, first)):
        climbs = np.flatnonzero(parent[near] == far)
        upwards[near[climbs]] = climbs

    shares = sp.csc_array((len(first), n_bus))
    start = at = np.flatnonzero(upwards >= 0)
    while len(at):
        tie = upwards[at]
        sign = np.where(first[tie] == at, 1.0, -1.0)
        shares += sp.csc_array((sign, (tie, start)), shape=shares.shape)
        goes_on = upwards[parent[at]] >= 0
        start, at = start[goes_on], parent[at[goes_on]]
    return shares, np.isin(np.arange(len(first)), upwards)
