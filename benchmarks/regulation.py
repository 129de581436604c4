"""Public grids with many remote set points, or with many continuous shunts."""

import numpy as np

import sable

SHUNT_RISE, SHUNT_RANGE = 0.002, 0.5


def with_remote_set_points(net: sable.Network) -> sable.Network:
    """Each plant behind a step-up transformer holds the far side's voltage of the base case."""
    gens, branches, base = net.gens, net.branches, sable.Solver(net).solve()
    near, far = (
        np.append(a[branches.on], b[branches.on])
        for a, b in ((branches.from_bus, branches.to_bus), (branches.to_bus, branches.from_bus))
    )
    neighbour = np.zeros(net.n_bus, int)
    neighbour[near] = far
    held, kind = neighbour[gens.bus], net.buses.kind
    is_radial = np.bincount(near, minlength=net.n_bus)[gens.bus] == 1
    remote = is_radial & (kind[gens.bus] == 2) & (kind[held] == 1)
    vg = np.where(remote, base.vm[0, held], gens.vg)
    return net.edited(vg=vg, gens={"regulated_bus": np.where(remote, held, -1)})


def with_continuous_shunts(net: sable.Network, count: int) -> sable.Network:
    """Each is to hold its own bus a little higher than it is in the base case."""
    vm = sable.Solver(net).solve().vm[0]
    for bus in np.random.default_rng(0).permutation(np.flatnonzero(net.buses.kind == 1))[:count]:
        control = {"vm": vm[bus] + SHUNT_RISE, "limits": (-SHUNT_RANGE, SHUNT_RANGE)}
        net = net.with_shunt_control(net.bus_ids[bus], continuous=True, **control)
    return net
