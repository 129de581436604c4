"""A small grid on which every feature has an effect, and scenarios that exercise them."""

from dataclasses import replace

import numpy as np

import sable
from tests.grids import random_parameters, scenarios

INPUTS = ("pd", "qd", "pg", "vg", "qg")
FIELDS = ("va", "vm", "pg", "qg", "pf", "qf", "pt", "qt", "loading", "lost_load", "lost_generation")
SPUR = 6
"""The only branch to the sixth bus, which has a load and a generator."""


def case(second_island=False):
    """Shared buses, an infinite limit, a generator on a PQ bus, and one that is off."""
    buses = [(3, 5, 2), (2, 20, 8), (1, 45, 25), (2, 10, 4), (1, 30, 12), (2, 8, 3)]
    gens = [
        (1, 20, 0, 90, -90, 1.02, 1),
        (1, 10, 0, np.inf, -20, 1.02, 1),
        (2, 15, 0, 6, -5, 1.03, 1),
        (2, 12, 0, 4, -2, 1.03, 1),
        (3, 6, 2, 10, -10, 1.0, 1),
        (4, 25, 0, 70, -70, 1.01, 1),
        (4, 30, 0, 70, -70, 1.01, 0),
        (6, 5, 0, 60, -60, 1.0, 1),
    ]
    ends = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 1), (1, 3), (5, 6)]
    if second_island:
        buses += [(3, 4, 1), (2, 15, 5), (4, 7, 2)]
        gens += [(7, 5, 0, 50, -50, 1.0, 1), (8, 6, 0, 50, -50, 1.01, 1)]
        ends += [(7, 8), (8, 9)]
    bus = [[i + 1, *row, 0.5, 2, 1, 1, 10, 110, 1, 1.1, 0.9] for i, row in enumerate(buses)]
    gen = [[*row[:6], 100, row[6], 50 + 10 * i, 0] for i, row in enumerate(gens)]
    branch = [
        [*pair, 0.02, 0.06 + 0.01 * i, 0.02, 60, 0, 0, 0, 0, 1, -360, 360]
        for i, pair in enumerate(ends)
    ]
    branch[2][8:10] = 0.98, 2.0
    tables = {"bus": np.array(bus), "gen": np.array(gen), "branch": np.array(branch)}
    return {"version": "2", "baseMVA": 100.0, **tables}


def grid(second_island=False, zip_shares=False):
    """With a second island there is also an isolated bus, whose stored voltage is NaN."""
    net = sable.load(case(second_island))
    buses = net.buses
    if second_island:
        buses = replace(buses, vm=np.append(buses.vm[:-1], np.nan))
    if zip_shares:
        shares = np.random.default_rng(0).uniform(0.1, 0.4, (net.n_bus, 2, 2))
        buses = replace(buses, zip_share=shares)
    branches = replace(net.branches, rated_by_current=np.arange(net.n_branch) % 2 == 0)
    return replace(net, buses=buses, branches=branches)


def inputs(net, size=3, seed=0):
    qg = np.random.default_rng(seed).uniform(-0.03, 0.03, (size, net.n_gen))
    qg[0, 4] = 0.15  # beyond its limit
    return scenarios(net, size, seed) | {"qg": qg}


def parameters(net, size=3):
    """Every input that changes the grid itself, different in each scenario."""
    drawn = random_parameters(net, size)._asdict()
    del drawn["g"]
    return drawn | {"closed": drawn["closed"] * net.branches.on}


# Each is (arguments of `grid`, options, arguments of the call), for three scenarios.
_SINGLE = {
    "plain": ({}, {}, {}),
    "limits": ({}, {"q_limits": True}, {}),
    "outage": ({}, {}, {"outage": [[1, -1], [-1, -1], [5, 3]]}),
    "gen_outage": ({}, {}, {"gen_outage": [[5, -1], [3, -1], [0, 1]]}),
    "islanded": ({}, {}, {"outage": [[SPUR, -1], [0, -1], [3, 4]], "solve_islanded": True}),
    "slack": ({"second_island": True}, {"distributed_slack": "pmax"}, {}),
    "zip": ({"zip_shares": True}, {}, {}),
}


def _combined(*names):
    return tuple(
        {key: value for name in names for key, value in _SINGLE[name][part].items()}
        for part in range(3)
    )


FEATURES = _SINGLE | {
    "reversible": ({}, {"q_limits": "reversible"}, {}),
    "limits+outage": _combined("limits", "outage"),
    "slack+zip": _combined("slack", "zip"),
    "all": _combined("limits", "gen_outage", "islanded", "slack", "zip"),
}
