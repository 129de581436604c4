"""What remote regulation costs: the same grid with local and with remote set points.

Each plant behind a step-up transformer regulates the bus on the far side, at the voltage that this
has in the base case. Run it with `python -m benchmarks.regulation`.
"""

import time

import numpy as np

import sable

BATCH, ROUNDS = 256, 3


def with_remote_set_points(net):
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


def microseconds(net):
    """For each scenario, of a solve and of a gradient, at their fastest."""
    solver, loads, times = sable.Solver(net, threads=1), sable.sample_loads(net, BATCH), []
    for _ in range(1 + ROUNDS):
        began = time.perf_counter()
        result = solver.solve(*loads)
        solved = time.perf_counter()
        result.vjp({"vm": np.ones(net.n_bus)}, ["pd", "vg"])
        times.append((solved - began, time.perf_counter() - solved))
    holding = net.gens.on & net.gens.regulates
    assert abs(result.vm[:, net.gens.held_bus] - net.vg)[:, holding].max() < 1e-8
    return 1e6 * np.min(times[1:], axis=0) / BATCH


if __name__ == "__main__":
    print("| case | remote plants | solve, µs | local | gradient, µs | local |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for name in ("case300", "case1354pegase", "case_ACTIVSg2000"):
        local = sable.load(name)
        remote = with_remote_set_points(local)
        gens = remote.gens
        plants = len(np.unique(gens.bus[gens.on & (gens.regulated_bus >= 0)]))
        figures = np.stack([microseconds(remote), microseconds(local)], axis=1).ravel()
        print(f"| {name} | {plants} | {' | '.join(f'{each:,.0f}' for each in figures)} |")
