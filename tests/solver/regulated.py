"""A small grid with every kind of remote regulation, and a dense solver for it."""

from types import SimpleNamespace

import numpy as np
from scipy.optimize import fsolve

import sable
from sable.grid.tables import GeneratorKind

# Buses 0 to 5 are a ring, and each of 6 to 10 hangs on one of those by a step-up transformer.
ENDS = [
    (0, 1),
    (1, 2),
    (2, 3),
    (3, 4),
    (4, 5),
    (5, 0),
    (1, 4),
    (6, 2),
    (7, 2),
    (8, 3),
    (9, 4),
    (10, 5),
]

# Bus, regulated bus, share and set point. Three plants, one of two machines, share bus 2. One holds
# bus 4 together with that bus's own plant, and one holds bus 5 alone.
GENERATORS = [
    (0, -1, np.nan, 1.02),
    (6, 2, 20, 1.025),
    (6, 2, 30, 1.025),
    (7, 2, 35, 1.025),
    (8, 2, 15, 1.025),
    (9, 4, np.nan, 1.015),
    (4, -1, np.nan, 1.015),
    (10, 5, np.nan, 1.01),
]


def regulated_net(**gens):
    rng = np.random.default_rng(0)
    at, regulated, share, vg = map(np.array, zip(*GENERATORS, strict=True))
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], (11, 1))
    bus[:, 0], bus[at, 1], bus[0, 1] = np.arange(11) + 1, 2, 3
    bus[1:6, 2:4] = rng.uniform([30, 10], [60, 30], (5, 2))
    gen = np.tile([0, 25.0, 0, 0, 0, 0, 100, 1, 90, 0], (len(at), 1))
    gen[:, 0], gen[:, 5] = at + 1, vg
    gen[:, 3], gen[:, 4] = [200, 20, 25, 22, 30, 20, 30, 60], -20
    branch = np.tile([0, 0, 0, 0, 0.02, 100, 0, 0, 0, 0, 1, -360, 360], (len(ENDS), 1))
    branch[:, :2] = np.array(ENDS) + 1
    branch[:, 2:4] = rng.uniform([0.005, 0.05], [0.02, 0.12], (len(ENDS), 2))
    costs = np.tile([2, 0, 0, 3, 0.01, 20, 0], (len(at), 1))
    case = {"version": "2", "baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch}
    net = sable.load(case | {"gencost": costs})
    return net.edited(gens={"regulated_bus": regulated, "q_share": share} | gens)


def with_compensator(kind, remote, limit=0.15):
    """The last generator becomes an SVC or a STATCOM, which holds bus 5 or its own."""
    gens = regulated_net().gens
    last = np.arange(len(GENERATORS)) == len(GENERATORS) - 1
    return regulated_net(
        kind=np.where(last, GeneratorKind[kind], gens.kind),
        regulated_bus=np.where(last & (not remote), -1, gens.regulated_bus),
        pg=np.where(last, 0, gens.pg),
        qg_min=np.where(last, -limit, gens.qg_min),
        qg_max=np.where(last, limit, gens.qg_max),
    )


def solve_dense(net, side=None):
    """All equations at once, with the plants that `side` names for each bus at their limits."""
    gens, n, y = net.gens, net.n_bus, net.ybus.toarray()
    side = np.zeros(n) if side is None else side
    held = np.where(gens.regulated_bus < 0, gens.bus, gens.regulated_bus)
    weight = np.where(np.isnan(gens.q_share), gens.qg_max - gens.qg_min, gens.q_share)
    free = gens.on & (side[gens.bus] == 0)
    buses = np.unique(held[free])
    targets = [gens.vg[gens.on & (held == bus)][-1] for bus in buses]
    limit = np.where(side[gens.bus] > 0, gens.qg_max, gens.qg_min)
    exponent = np.select(
        [gens.kind == GeneratorKind.SVC, gens.kind == GeneratorKind.STATCOM], [2, 1]
    )

    def state(x):
        va, vm, level = np.append(0, x[: n - 1]), x[n - 1 : 2 * n - 1], np.zeros(n)
        level[buses] = x[2 * n - 1 :]
        wanted = weight * level[held]
        qg = gens.on * np.where(free, wanted, limit * vm[gens.bus] ** exponent)
        return SimpleNamespace(
            va=va, vm=vm, qg=qg, wanted=wanted, held=held, shared=np.isin(held, buses)
        )

    def errors(x):
        s = state(x)
        v = s.vm * np.exp(1j * s.va)
        error = v * (y @ v).conj() + net.pd + 1j * net.qd
        np.subtract.at(error, gens.bus, gens.on * gens.pg + 1j * s.qg)
        return np.concatenate([error.real[1:], error.imag, s.vm[buses] - targets])

    x = fsolve(
        errors,
        np.r_[np.zeros(n - 1), np.ones(n), np.zeros(len(buses))],
        xtol=1e-12,
        full_output=True,
    )[0]
    assert abs(errors(x)).max() < 1e-10
    return state(x)
