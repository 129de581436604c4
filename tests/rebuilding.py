"""The grid that one row of `busbar` stands for, built by moving each terminal in the tables."""

from dataclasses import replace

import numpy as np

import sable
from sable.grid.tables import BusKind


def random_splits(net, size, seed=0, at_once=2):
    """Each scenario splits some substations at random, and leaves a branch on both busbars."""
    random, terminals = np.random.default_rng(seed), net.terminals
    busbar = np.zeros((size, len(terminals)), np.int8)
    is_end, substations = np.isin(terminals.kind, ("from", "to")), np.unique(terminals.bus)
    for row in busbar:
        for bus in random.choice(substations, min(at_once, len(substations)), replace=False):
            own = terminals.bus == bus
            row[own] = random.integers(2, size=own.sum())
            ends = random.permutation(np.flatnonzero(own & is_end))
            row[ends[:2]] = [0, 1][: len(ends)]
    return busbar


def rebuilt_network(net, busbar):
    """It has the same rows and columns, and no second busbars but ordinary buses."""
    terminals, buses, gens, branches = net.terminals, net.buses, net.gens, net.branches
    shunts, taps = net.switched_shunts, net.tap_changers
    at = {"from": branches.from_bus.copy(), "to": branches.to_bus.copy(), "gen": gens.bus.copy()}
    load, shunt, shunt_bus = np.c_[net.pd, net.qd], np.c_[net.gs, net.bs], shunts.bus.copy()
    totals = {"load": (load, load.copy()), "shunt": (shunt, shunt.copy())}
    for k in np.flatnonzero(busbar):
        kind, first, second = terminals.kind[k], terminals.bus[k], terminals.second[k]
        if kind in at:
            at[kind][terminals.row[k]] = second
            continue
        total, before = totals[kind]
        total[[first, second]] += np.outer([-1, 1], terminals.share[k] * before[first])
        if kind == "shunt":
            shunt_bus[shunt_bus == first] = second
    load[abs(load) < 1e-14] = shunt[abs(shunt) < 1e-14] = 0

    home = np.where(buses.busbar_of < 0, np.arange(net.n_bus), buses.busbar_of)
    kind = buses.kind[home]
    for slack in np.unique(terminals.bus[buses.kind[terminals.bus] == BusKind.SLACK]):
        able = gens.on & gens.regulates if gens.is_slack is None else gens.is_slack
        kind[home == slack] = BusKind.PV
        kind[at["gen"][np.flatnonzero(able & (gens.bus == slack))[0]]] = BusKind.SLACK
    sensed = np.append(np.arange(net.n_bus), -1)
    is_left = ~np.isin(terminals.bus, [at["from"][branches.on], at["to"][branches.on]])
    sensed[terminals.bus[is_left]] = terminals.second[is_left]
    held = sensed[taps.regulated_bus]
    for end in ("from", "to"):
        was_there = taps.regulated_bus == getattr(branches, f"{end}_bus")[taps.branch]
        held = np.where(was_there, at[end][taps.branch], held)
    columns = {"pd": load[:, 0], "qd": load[:, 1], "shunt": shunt @ [1, 1j], "busbar_of": None}
    return replace(
        net,
        buses=replace(buses, kind=kind, vm=buses.vm[home], va=buses.va[home], **columns),
        gens=replace(
            gens,
            bus=at["gen"],
            regulated_bus=np.where(gens.regulated_bus == gens.bus, -1, sensed[gens.regulated_bus]),
        ),
        branches=replace(branches, from_bus=at["from"], to_bus=at["to"]),
        tap_changers=replace(taps, regulated_bus=held),
        switched_shunts=replace(
            shunts,
            bus=shunt_bus,
            regulated_bus=np.where(
                shunts.regulated_bus == shunts.bus, -1, sensed[shunts.regulated_bus]
            ),
        ),
        bus_parts=type(net.bus_parts).none(),
    )


def assert_as_rebuilt(result, busbar, names, atol=1e-7, **options):
    """Compares the scenarios that converged, and gives their number."""
    for row in np.flatnonzero(result.converged):
        wanted = sable.Solver(rebuilt_network(result.net, busbar[row]), **options).solve()
        np.testing.assert_array_equal(result.energised[row], wanted.energised[0])
        for name in names:
            found, own = getattr(result, name)[row], getattr(wanted, name)[0]
            used = result.energised[row] if name in ("va", "vm") else slice(None)
            np.testing.assert_allclose(found[used], own[used], atol=atol, err_msg=f"{name} {row}")
    return result.converged.sum()
