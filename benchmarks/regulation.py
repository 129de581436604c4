"""Public grids with many remote set points, or with many continuous shunts or taps."""

import numpy as np

import sable
from sable.arrays import Ints

RISE, SHUNT_RANGE, TAP_RANGE = 0.002, 0.5, (0.85, 1.15)


def with_remote_set_points(net: sable.Network) -> sable.Network:
    """Each plant behind a step-up transformer holds the far side's voltage of the base case."""
    gens, base = net.gens, sable.Solver(net).solve()
    near, far = _neighbours(net)
    neighbour = np.zeros(net.n_bus, int)
    neighbour[near] = far
    held, kind = neighbour[gens.bus], net.buses.kind
    is_radial = np.bincount(near, minlength=net.n_bus)[gens.bus] == 1
    remote = is_radial & (kind[gens.bus] == 2) & (kind[held] == 1)
    vg = np.where(remote, base.vm[0, held], gens.vg)
    return net.edited(vg=vg, gens={"regulated_bus": np.where(remote, held, -1)})


def with_meshed_set_points(net: sable.Network) -> sable.Network:
    """Each plant holds its electrically nearest neighbour at its voltage of the base case, if that
    is a load bus. Plants that choose the same bus share it."""
    gens, kind, vm = net.gens, net.buses.kind, sable.Solver(net).solve().vm[0]
    near, far = _neighbours(net)
    order = np.argsort(-abs(np.tile(net.x[net.branches.on], 2)), kind="stable")
    neighbour = np.zeros(net.n_bus, int)
    neighbour[near[order]] = far[order]
    neighbour[(kind != 2) | (kind[neighbour] != 1)] = -1
    held = neighbour[gens.bus]
    return net.edited(vg=np.where(held >= 0, vm[held], gens.vg), gens={"regulated_bus": held})


def _neighbours(net: sable.Network) -> tuple[Ints, Ints]:
    """The ends of each closed branch, in both directions."""
    ends = np.stack([net.branches.from_bus, net.branches.to_bus])[:, net.branches.on]
    return ends.ravel(), ends[::-1].ravel()


def with_continuous_taps(net: sable.Network, count: int) -> sable.Network:
    """Each is to hold the load bus on its lower side a little higher than in the base case."""
    vm, branches, kv = sable.Solver(net).solve().vm[0], net.branches, net.buses.base_kv
    ends = np.stack([branches.from_bus, branches.to_bus])
    lower = ends[kv[ends].argmin(axis=0), np.arange(net.n_branch)]
    is_suitable = branches.on & (np.ptp(kv[ends], axis=0) > 0) & (net.buses.kind[lower] == 1)
    for row in np.random.default_rng(0).permutation(np.flatnonzero(is_suitable))[:count]:
        control = {"vm": vm[lower[row]] + RISE, "bus": net.bus_ids[lower[row]]}
        net = net.with_tap_control(int(row), continuous=True, limits=TAP_RANGE, **control)
    return net


def with_continuous_shunts(net: sable.Network, count: int) -> sable.Network:
    """Each is to hold its own bus a little higher than it is in the base case."""
    vm = sable.Solver(net).solve().vm[0]
    for bus in np.random.default_rng(0).permutation(np.flatnonzero(net.buses.kind == 1))[:count]:
        control = {"vm": vm[bus] + RISE, "limits": (-SHUNT_RANGE, SHUNT_RANGE)}
        net = net.with_shunt_control(net.bus_ids[bus], continuous=True, **control)
    return net
