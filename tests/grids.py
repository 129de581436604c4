"""Random, solvable grids as MATPOWER-style dicts."""

import dataclasses
import warnings

import numpy as np
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import sable
from sable.grid.circuit import Parameters

UNLIMITED = {"q_limits": False, "distributed_slack": None}
"""The options for no limits and a single slack, in every format and study."""


def random_case(seed, n_bus=8, n_loops=4, n_extra_gens=3):
    """Scrambled labels, taps, shifters, shunts, parallel branches and shared generator buses."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(10 * n_bus)[:n_bus] + 1

    bus = np.zeros((n_bus, 13))
    bus[:, 0], bus[:, 1] = labels, rng.choice([1, 1, 2], n_bus)
    slack = rng.integers(n_bus)
    bus[slack, 1] = 3
    bus[:, 2:4] = rng.uniform([0, -2], [15, 6], (n_bus, 2))
    bus[:, 4:6] = rng.uniform([0, -4], [2, 6], (n_bus, 2)) * (rng.random((n_bus, 1)) < 0.4)
    bus[:, 6:] = 1, 1, rng.uniform(-170, 170), 110, 1, 1.1, 0.9

    at = np.append(np.flatnonzero(bus[:, 1] > 1), rng.integers(n_bus, size=n_extra_gens))
    gen = np.zeros((len(at), 21))
    gen[:, 0] = labels[at]
    gen[:, 1:5] = rng.uniform([0, -3, 5, -40], [20, 3, 40, -5], (len(at), 4))
    gen[:, 5], gen[:, 6], gen[:, 7] = rng.uniform(0.99, 1.04, n_bus)[at], 100, 1
    gen[:, 8] = rng.uniform(50, 200, len(at))
    gen[len(at) - n_extra_gens :, 7] = rng.random(n_extra_gens) < 0.8

    ends = [(i, rng.integers(i)) for i in range(1, n_bus)]
    for _ in range(n_loops):
        parallel = rng.random() < 0.3
        ends.append(ends[rng.integers(len(ends))] if parallel else rng.choice(n_bus, 2, False))
    m = len(ends)
    branch = np.zeros((m, 13))
    branch[:, :2] = rng.permuted(labels[np.array(ends)], axis=1)
    branch[:, 2:6] = rng.uniform([0, 0.02, 0, 30], [0.02, 0.1, 0.04, 90], (m, 4))
    branch[:, 8] = rng.uniform(0.96, 1.04, m) * (rng.random(m) < 0.3)
    branch[:, 9] = rng.uniform(-4, 4, m) * (rng.random(m) < 0.2)
    branch[:, 10:] = 1, -360, 360
    branch[n_bus - 1 :, 10] = rng.random(n_loops) < 0.85
    gen, branch = rng.permutation(gen), rng.permutation(branch)
    return {"version": "2", "baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch}


def cases(most_buses=12):
    return st.builds(
        random_case,
        seed=st.integers(0, 2**32 - 1),
        n_bus=st.integers(2, most_buses),
        n_loops=st.integers(0, 8),
        n_extra_gens=st.integers(0, 4),
    )


def scenarios(net, size, seed=0):
    """Arguments for `solve` in which every input differs by scenario."""
    rng = np.random.default_rng(seed)

    def varied(values, spread):
        return values * rng.uniform(1 - spread, 1 + spread, (size, len(values)))

    spreads = {"pd": 0.3, "qd": 0.3, "pg": 0.3, "vg": 0.005}
    return {name: varied(getattr(net, name), spread) for name, spread in spreads.items()}


def with_column(net, table, name, values):
    """The grid as a later release might hold it, with one more column in a table."""
    rows = getattr(net, table)
    kind = dataclasses.make_dataclass(
        type(rows).__name__, [(name, object, None)], bases=(type(rows),), frozen=True, eq=False
    )
    columns = {
        each.name: getattr(rows, each.name) for each in dataclasses.fields(rows) if each.init
    }
    return dataclasses.replace(net, **{table: kind(**columns, **{name: values})})


def random_parameters(net, size, shared=(), seed=0):
    """Every branch and shunt differs by scenario, except in the `shared` parameters.

    The case's closed branches stay closed, and about half of the others close.
    """
    rng = np.random.default_rng(seed)

    def drawn(name, low, high):
        count = net.n_bus if name in ("gs", "bs") else net.n_branch
        return rng.uniform(low, high, (1 if name in shared else size, count))

    closed = drawn("closed", -1, 1)
    return Parameters(
        r=net.r * drawn("r", 0.7, 1.3),
        x=net.x * drawn("x", 0.7, 1.3),
        b=drawn("b", 0, 0.04),
        g=drawn("g", 0, 0.002),
        tap=net.tap * drawn("tap", 0.99, 1.01),
        tap_to=drawn("tap_to", 0.99, 1.01),
        shift=net.shift + drawn("shift", -0.02, 0.02).round(2),
        closed=np.where(net.branches.on, 1 - 0.3 * closed.clip(0), closed.clip(0)),
        gs=drawn("gs", 0, 0.01),
        bs=drawn("bs", -0.02, 0.02),
    )


def rebuilt(case, parameters, outage, row):
    """The MATPOWER case of one scenario, from `Parameters` and (1|B, k) outages, or None."""
    given = {} if parameters is None else parameters._asdict()
    own = {name: values[row % len(values)] for name, values in given.items() if values is not None}
    bus, branch, base = case["bus"].copy(), case["branch"].copy(), case["baseMVA"]
    closed = own.get("closed", branch[:, 10]).astype(float)
    if outage is not None:
        closed[np.isin(np.arange(len(branch)), outage[row % len(outage)])] = 0
    # A ratio at the to end moves to the from end by scaling the section between them.
    tap_to = own.get("tap_to", 1)
    scale = np.where(closed > 0, closed, 1) / tap_to**2
    tap = own.get("tap", np.where(branch[:, 8] == 0, 1, branch[:, 8])) / tap_to
    branch[:, 2], branch[:, 3] = (
        own.get("r", branch[:, 2]) / scale,
        own.get("x", branch[:, 3]) / scale,
    )
    branch[:, 4], branch[:, 8], branch[:, 10] = own.get("b", branch[:, 4]) * scale, tap, closed > 0
    branch[:, 9] = np.degrees(own.get("shift", np.radians(branch[:, 9])))
    for name, column in (("gs", 4), ("bs", 5)):
        bus[:, column] = own.get(name, bus[:, column] / base) * base
    half_g = own.get("g", 0) * scale * (closed > 0) * base / 2
    for labels, gs in ((branch[:, 0], half_g / tap**2), (branch[:, 1], half_g)):
        bus[:, 4] += gs @ (labels[:, None] == bus[:, 0])
    return case | {"bus": bus, "branch": branch}


def spare_outages(net, size):
    """For each scenario one of the branches that have a parallel twin, or none."""
    ends = np.sort([net.branches.from_bus, net.branches.to_bus], axis=0).T
    closed = np.flatnonzero(net.branches.on)
    spare = np.delete(closed, np.unique(ends[closed], axis=0, return_index=True)[1])
    return np.resize(np.append(spare, -1), (size, 1))


def bridges(net):
    """The branches whose opening splits an island, found by opening each in turn."""

    def count_islands(closed):
        ends = net.branches.from_bus[closed], net.branches.to_bus[closed]
        graph = coo_array((np.ones(closed.sum()), ends), shape=(net.n_bus, net.n_bus))
        return connected_components(graph, directed=False)[0]

    on, rows = net.branches.on, np.arange(net.n_branch)
    return np.array([count_islands(on & (rows != row)) for row in rows]) > count_islands(on)


def solve_quietly(solver, start="auto", solve_islanded=False, **inputs):
    """For a test that expects some scenarios to fail, and looks at them itself."""
    with warnings.catch_warnings(action="ignore", category=sable.SableWarning):
        return solver.solve(start=start, solve_islanded=solve_islanded, **inputs)
