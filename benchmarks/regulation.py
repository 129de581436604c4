"""What remote regulation and continuous shunts cost. Run it with `python -m benchmarks.regulation`.

Remote regulation is compared with local set points on the same grid. Each plant behind a step-up
transformer regulates the bus on the far side, at the voltage that this has in the base case.

Many continuous shunts are compared with few. Each is to raise its own bus a little.
"""

import time

import numpy as np

import sable

ROUNDS = 5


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


def with_continuous_shunts(net, count):
    vm = sable.Solver(net).solve().vm[0]
    for bus in np.random.default_rng(0).permutation(np.flatnonzero(net.buses.kind == 1))[:count]:
        control = {"vm": vm[bus] + 0.002, "limits": (-0.5, 0.5), "continuous": True}
        net = net.with_shunt_control(net.bus_ids[bus], **control)
    return net


def microseconds(net, batch, **options):
    """Of processor time for each scenario, for a solve and for a gradient, at their fastest."""
    solver, loads = sable.Solver(net, threads=1, **options), sable.sample_loads(net, batch, seed=0)
    times = []
    for _ in range(1 + ROUNDS):
        began = time.process_time()
        result = solver.solve(*loads)
        solved = time.process_time()
        result.vjp({"vm": np.ones(net.n_bus)}, ["pd", "vg"])
        times.append((solved - began, time.process_time() - solved))
    assert result.converged.all()
    gens = net.gens
    holding = gens.on & gens.regulates & (result.q_limited[:, gens.bus] == 0)
    assert abs(result.vm[:, gens.held_bus] - net.vg)[holding].max() < 1e-8
    return 1e6 * np.min(times[1:], axis=0) / batch


def remote_ratio(name, **options):
    """The cost of a solve and of a gradient, in those with local set points."""
    local = sable.load(name)
    remote = with_remote_set_points(local)
    return microseconds(remote, 256, **options) / microseconds(local, 256, **options)


def shunts_ratio(name):
    """The cost of a solve and of a gradient with 800 shunts, in those with 100."""
    few, many = (with_continuous_shunts(sable.load(name), count) for count in (100, 800))
    return microseconds(many, 8, controls=True) / microseconds(few, 8, controls=True)


def show(work, name, ratios):
    print(f"| {work} | {name} | {ratios[0]:.1f} | {ratios[1]:.1f} |", flush=True)


if __name__ == "__main__":
    print("| work | case | solve | gradient |")
    print("| --- | --- | ---: | ---: |")
    for name in ("case1354pegase", "case_ACTIVSg2000"):
        show("remote over local set points", name, remote_ratio(name))
        show("the same with reactive limits", name, remote_ratio(name, q_limits="reversible"))
        show("800 over 100 continuous shunts", name, shunts_ratio(name))
