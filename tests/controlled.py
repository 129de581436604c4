"""A small grid with twin transformers to bus 3, a phase shifter in a loop, and a spur to bus 4."""

import numpy as np

import sable

SHIFTER, TAP, TWIN = 1, 2, 3
TAPS = np.linspace(0.9, 1.1, 17)
LEVELS = [0.1, 0.5, 0.8, 1.0, 1.3]


def case():
    bus = np.tile([0.0, 1, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], (5, 1))
    bus[:, 0], bus[0, 1], bus[2:4, 2:4] = range(1, 6), 3, [[80, 30], [40, 20]]
    branch = np.zeros((6, 13))
    branch[:, :4] = [
        [1, 2, 0.01, 0.08],
        [1, 5, 0.001, 0.04],
        [2, 3, 0.002, 0.08],
        [2, 3, 0.002, 0.08],
        [5, 2, 0.01, 0.06],
        [3, 4, 0.01, 0.06],
    ]
    branch[:, 10:] = 1, -360, 360
    gen = np.array([[1, 0, 0, 999, -999, 1.04, 100, 1, 999, 0, *[0] * 11]])
    return {"version": "2", "baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch}


def loads(levels):
    return (np.outer(levels, column / 100) for column in case()["bus"][:, 2:4].T)


def controlled(continuous):
    net, kind = sable.load(case()), {"continuous": continuous}
    net = net.with_tap_control(TAP, vm=(0.99, 1.02), **kind)
    net = net.with_tap_control(SHIFTER, pf=(0.4, 0.5), limits=(-0.16, 0.16), **kind)
    return net.with_shunt_control(4, vm=(0.98, 1.01), limits=(0, 0.4), positions=9, **kind)
