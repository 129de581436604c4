"""A network's branches and shunts, in the plain arrays of `sable.branches`."""

from typing import Any

import numpy as np

from sable.arrays import Floats
from sable.branches import Circuit, EndsByBus, FlowTables, Parameters
from sable.grid.network import Network


def circuit_of(net: Network) -> Circuit:
    branches, alive = net.branches, net.buses.in_service

    def known(values: Any, otherwise: float = 0.0) -> Any:
        """An open branch may hold anything, which must not fail a scenario that leaves it open."""
        return np.where(np.isfinite(values), values, otherwise)

    tap = known(np.where(net.tap == 0, 1.0, net.tap), 1.0)
    case = Parameters(
        r=known(net.r),
        x=known(net.x),
        b=known(net.b),
        g=known(branches.g),
        tap=abs(tap),
        tap_to=np.ones(net.n_branch),
        shift=known(net.shift) + np.pi * (tap < 0),
        closed=branches.on.astype(float),
        gs=net.gs * alive,
        bs=net.bs * alive,
    )
    parts = *branches.end_shunt.T, branches.magnetising, branches.asymmetry, branches.skew
    extras = known(np.array(parts))
    return Circuit(
        Parameters(*(np.ascontiguousarray(values, float)[None] for values in case)),
        np.stack([extras.real, extras.imag], axis=1).reshape(10, -1),
        (alive[branches.from_bus] & alive[branches.to_bus]).astype(float),
        *branches.stamp_positions(),
    )


def per_limit(limits: Floats) -> Floats:
    """`FlowTables.per_limit`, from limits such as `Network.end_limits`."""
    return np.ascontiguousarray(1 / limits.transpose(1, 2, 0))


def flow_tables(net: Network, circuit: Circuit) -> FlowTables:
    branches, n_bus = net.branches, net.n_bus
    bus = np.append(branches.from_bus, branches.to_bus)
    ends = np.argsort(bus, kind="stable")
    y = branches.admittance.T
    return FlowTables(
        branches.from_bus.astype(np.int64),
        branches.to_bus.astype(np.int64),
        per_limit(net.end_limits),
        np.ascontiguousarray(np.stack([y.real, y.imag], axis=1)),
        circuit,
        EndsByBus(np.searchsorted(bus[ends], np.arange(n_bus + 1)), ends),
    )
