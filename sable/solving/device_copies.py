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
from sable.solving.view import Tables

# From this many lost buses in the mean scenario, the bytes saved repay the host's extra passes.
_MANY_LOST = 2


def sent_to_device(
    model: Model, like: Array, topology: BatchTopology, roles: Roles, shares: Shares | None
) -> tuple[Roles, dict[str, Array]]:
    """The roles and the `Setup.copies`, both beside `like`. They cross together."""
    tables, intact = _tables(model, topology, roles, shares), model.once(_intact_tables)
    restored = _as_if_supplied(model, topology, tables, intact.host)
    copies = intact.varied(like, tables | restored)
    copies["energised"] = copies["reference"] >= 0
    for name in restored:
        copies[name] = copies[name] * _supplied(model.tables_at(like), copies["energised"], name)
    copies["host_roles"] = roles
    roles = Roles(*(copies.pop(name) for name in Roles._fields))
    if shares is not None:
        copies["slack_weight"] = _slack_weight(model, topology, roles, copies)
    return roles, copies


def _as_if_supplied(
    model: Model, topology: BatchTopology, tables: dict[str, Array], intact: dict[str, Array]
) -> dict[str, Array]:
    """The tables that are zero wherever the supply is lost, but with the case's entries there.

    In a radial grid an outage cuts off many buses. The device can make those entries zero itself.
    """
    lost = model.topologies.lost_buses(topology)
    if np.count_nonzero(lost) < _MANY_LOST * len(lost):
        return {}
    found = {}
    for name in sorted(tables.keys() & {"free", "weight", *Roles._fields}):
        supplied = _supplied(model.tables, topology.energised, name)
        if len(tables[name]) > 1 and not (tables[name] * ~supplied).any():
            found[name] = np.where(supplied, tables[name], intact[name].astype(tables[name].dtype))
    return found


def _supplied(tables: Tables, energised: Array, name: str) -> Array:
    """For each entry of the table that has this name."""
    return energised[..., None] if name == "free" else tables.at_generators.take(energised)


def _tables(
    model: Model, topology: BatchTopology, roles: Roles, shares: Shares | None
) -> dict[str, Array]:
    tables = {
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
