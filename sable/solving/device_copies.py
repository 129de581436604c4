"""What outages make of a batch crosses to a GPU once, and only where it differs from the case.

The host works out the islands, the roles and the shares, and most steps of a solve need some of
them. `Setup.copies` keeps them on the device, where any subset of the scenarios finds its own.
"""

import numpy as np

from sable.arrays import Array, namespace, own_rows
from sable.grid.plants import Roles
from sable.solving.islands import IslandsOnDevice
from sable.solving.model import Constant, Model
from sable.solving.shares import Shares
from sable.solving.topology import BatchTopology


def sent_to_device(
    model: Model, like: Array, topology: BatchTopology, roles: Roles, shares: Shares | None
) -> tuple[Roles, dict[str, Array]]:
    """The roles and the `Setup.copies`, both beside `like`. They cross together."""
    copies = model.once(_intact_tables).varied(like, _tables(model, topology, roles, shares))
    copies["host_roles"] = roles
    roles = Roles(*(copies.pop(name) for name in Roles._fields))
    if shares is not None:
        copies["slack_weight"] = _slack_weight(model, topology, roles, copies)
    return roles, copies


def _tables(
    model: Model, topology: BatchTopology, roles: Roles, shares: Shares | None
) -> dict[str, Array]:
    tables = {
        "energised": topology.energised,
        "stranded": topology.stranded,
        "free": model.topologies.free_coordinates(topology.kind),
        "reference": topology.reference.astype(np.int32),
    }
    if topology.outage.size:
        tables["outage"] = topology.outage.astype(np.int64)
    return tables | roles._asdict() | (shares._asdict() if shares else {})


def _intact_tables(model: Model) -> Constant[dict[str, Array]]:
    shares = model.units.usual or model.units.able({})
    return Constant(_tables(model, model.topologies.intact, model.tables.roles, shares))


def _slack_weight(
    model: Model, topology: BatchTopology, roles: Roles, copies: dict[str, Array]
) -> Array:
    """`Balance.weight`. One unit's outage changes every bus's, so the device works it out."""
    xp, plants = namespace(roles.running), model.tables_at(roles.running).plants
    size = max(map(len, (roles.running, roles.p_share, copies["weight"], copies["reference"])))
    weight = own_rows(copies["weight"] * roles.running, size)
    in_island = IslandsOnDevice(model, topology.reference, copies["reference"]).total(weight)
    share = xp.where(in_island > 0, weight / xp.where(in_island > 0, in_island, 1), roles.p_share)
    at_buses = xp.zeros((size, model.net.n_bus))
    at_buses[:, plants.bus] = plants.total(share)
    return at_buses
