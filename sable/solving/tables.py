"""A grid's constants in the form that a solved batch's formulas read."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Array
from sable.grid.attachment import Attachment, attached
from sable.grid.circuit import Circuit
from sable.grid.flows import FlowTables, flow_tables
from sable.grid.network import Network
from sable.grid.plants import Plants, Roles
from sable.libraries import library
from sable.solving.compensators import varying_limits
from sable.solving.followers import Followers
from sable.solving.inputs import INPUTS, PARAMETERS, Counts, Inputs, counts_of
from sable.solving.regulation.groups import Members


class Tables(NamedTuple):
    """NumPy arrays, or their copies on a device or in torch."""

    counts: Counts
    case: Inputs
    """The defaults of the inputs but the `PARAMETERS`, each with one row."""
    plants: Plants
    at_plants: Attachment
    at_generators: Attachment
    at_ends: tuple[Attachment, Attachment]
    """Of the branches: the from ends and the to ends."""
    flows: FlowTables
    roles: Roles
    """With no outage, like `energised` (1, n_bus) and `available` (1, n_branch)."""
    energised: Array
    available: Array
    stored: Array | None
    """(2, n_bus): the (va, vm) that isolated buses report, if there are any."""
    qg_range: Array | None
    """(2, n_gen): what `qg` is clipped to, if reactive limits are enforced."""
    zip_share: Array | None
    varying_limits: Array | None
    """See `compensators`."""
    at_held_buses: Attachment | None
    """Of the generators, if any regulates another bus than its own."""
    n_member: int
    """See `regulation`."""
    shares_slack: bool
    identity: Array
    """(2, 2)"""
    settings: tuple[str, ...] = ()
    """The inputs that tap changers and shunts change, with `controls=True`."""
    followers: Followers | None = None
    pg_range: Array | None = None
    """(2, n_gen): Pmin and Pmax, if they are enforced."""

    def has_limits(self) -> bool:
        """No property, since torch 2.9 cannot compile one of a named tuple."""
        return self.qg_range is not None or self.varying_limits is not None or self.n_member > 0

    def scheduled(self, pg: Array, p_limited: Array | None) -> Array:
        """This input, with its limit in place of each generator that is at one."""
        if p_limited is None or self.pg_range is None:
            return pg
        where = library(pg).where
        return where(p_limited > 0, self.pg_range[1], where(p_limited < 0, self.pg_range[0], pg))

    def fixed_output(self, qg: Array) -> Array:
        """The reactive power of generators that hold no voltage, for this input."""
        return qg if self.qg_range is None else qg.clip(self.qg_range[0], self.qg_range[1])

    def zip_load(self, pd: Array, qd: Array) -> Array:
        """The case's shares of these loads, in a case that has such shares."""
        xp = library(pd)
        shape = (qd if pd.shape[0] == 1 else pd).shape
        load = xp.stack([xp.broadcast_to(pd, shape), xp.broadcast_to(qd, shape)], -1)
        return load[:, :, None, :] * self.zip_share


def tables_of(
    net: Network,
    circuit: Circuit,
    plants: Plants,
    roles: Roles,
    energised: Array,
    qg_range: Array | None,
    shares_slack: bool,
    members: Members | None,
) -> Tables:
    branches, n_bus = net.branches, net.n_bus
    return Tables(
        counts=counts_of(net),
        case={
            name: row.case(net)[None]
            for name, row in INPUTS.items()
            if row.case and name not in PARAMETERS
        },
        plants=plants,
        at_plants=attached(plants.bus, n_bus),
        at_generators=attached(net.gens.bus, n_bus),
        at_ends=(attached(branches.from_bus, n_bus), attached(branches.to_bus, n_bus)),
        flows=flow_tables(branches, circuit, n_bus),
        roles=roles,
        energised=energised,
        available=circuit.closable[None] > 0,
        stored=None if energised.all() else np.stack([net.buses.va, net.buses.vm]),
        qg_range=qg_range,
        zip_share=net.buses.zip_share,
        varying_limits=varying_limits(net.gens),
        at_held_buses=attached(net.gens.held_bus, n_bus) if members else None,
        n_member=len(members.bus) if members else 0,
        shares_slack=shares_slack,
        identity=np.eye(2),
    )
