"""Grids and noses that owe nothing to Sable's continuation."""

import numpy as np
from scipy.optimize import fsolve, minimize_scalar

from tests import oracle


def two_buses(p=0.5, q=0.1, x=0.25, held=None):
    """A load behind a lossless line. `held` is (Qmax, Vm) of a generator beside the load."""
    bus = [[1, 3, 0, 0], [2, 2 if held else 1, 100 * p, 100 * q]]
    gen = [[1, 0, 0, 1e4, -1e4, 1]] + ([[2, 0, 0, 100 * held[0], -1e4, held[1]]] if held else [])
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array([[*row, 0, 0, row[0], 1, 0, 110, 1, 1.1, 0.9] for row in bus], float),
        "gen": np.array([[*row, 100, 1, 1000, 0] for row in gen], float),
        "branch": np.array([[1, 2, 0, x, 0, 100, 0, 0, 0, 0, 1, -360, 360]], float),
    }


def two_bus_margin(p, q, x=0.25):
    """The line carries k (p + jq) while k q x + (k p x)² is at most 1/4."""
    return (np.hypot(p, q) - q) / (2 * p**2 * x) - 1


def dense_margin(case, near, pd, qd, pg):
    """The largest λ over the voltage of the bus that falls most, which passes through the nose.

    `near` is (va, vm, λ, that bus) close to it.
    """
    (va, vm, value, weak), bus, gen = near, case["bus"], case["gen"]
    y, at = oracle.ybus(case), oracle._columns(case, gen[:, 0])
    on, growing, fixed = gen[:, 7] > 0, -(pd + 1j * qd), np.zeros(len(bus), complex)
    np.add.at(growing, at[on], pg[on])
    np.add.at(fixed, at[on], 1j * gen[on, 2] / case["baseMVA"])
    holds = np.isin(np.arange(len(bus)), at[on]) & (bus[:, 1] > 1)
    equations = np.stack([bus[:, 1] != 3, ~holds], axis=1)
    unknown = equations.copy()
    unknown[weak, 1] = False

    def value_at(magnitude):
        state = np.stack([va, vm], axis=1)
        state[weak, 1] = magnitude

        def mismatch(z):
            state[unknown] = z[:-1]
            error = oracle.injection(y, *state.T) - fixed - (1 + z[-1]) * growing
            return np.stack([error.real, error.imag], axis=1)[equations]

        found = fsolve(mismatch, np.append(state[unknown], value), xtol=1e-12, full_output=True)[0]
        assert abs(mismatch(found)).max() < 1e-9
        return found[-1]

    bounds = vm[weak] - 0.03, vm[weak] + 0.03
    best = minimize_scalar(lambda v: -value_at(v), bounds=bounds, options={"xatol": 1e-7})
    assert bounds[0] + 0.01 < best.x < bounds[1] - 0.01
    return -best.fun
