"""Random, solvable grids as MATPOWER-style dicts."""

import dataclasses

import numpy as np
from hypothesis import strategies as st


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
    columns = {each.name: getattr(rows, each.name) for each in dataclasses.fields(rows)}
    return dataclasses.replace(net, **{table: kind(**columns, **{name: values})})
