"""Find the reactive power of line-commutated converters, which depends on the solved voltages."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from sable.arrays import Floats, Ints
from sable.errors import CaseWarning, SableWarning, warn
from sable.formats.psse.bridges import Bridges
from sable.grid.network import Network

_MOST_ROUNDS = 12
_SETTLED = 1e-8  # per unit of voltage
_NUDGE = 1e-6


def with_solved_converters(net: Network, bridges: Bridges, rows: Ints) -> Network:
    """The converters, generator `rows` (n_line, 2), draw what they do in the case's own solution.

    Each round solves the case with their demand as a straight line in the voltage, which is
    Newton's method on the bridge equations.
    """
    from sable.solver import Solver  # Reading any other file needs no compiled code.

    bus, on = net.gens.bus[rows], net.gens.on[rows]
    vm, qg = net.buses.vm[bus], net.gens.qg.copy()
    if not on.any():
        return net
    with warnings.catch_warnings(action="ignore", category=SableWarning):
        solver, start = Solver(net), dict[str, Any]()
        for _ in range(_MOST_ROUNDS):
            vm = np.where(on & (vm > 0), vm, 1)
            demand = bridges.reactive_demand(vm)
            slope = on * (bridges.reactive_demand(vm + _NUDGE) - demand) / _NUDGE
            qg[rows] = -(demand + slope * (1 - vm))
            result = solver.solve(qg=qg, zip_load=_zip_load(net, bus, slope), **start)
            if not result.converged[0]:
                break
            change, vm = (on * abs(result.vm[0, bus] - vm)).max(), result.vm[0, bus]
            start = {"start": result}
            if change < _SETTLED:
                break
    if not result.converged[0] or change >= _SETTLED:
        warn(
            "the case has no solution with its two-terminal DC lines at their stored taps, so "
            "their converters draw the reactive power of the stored voltages",
            CaseWarning,
        )
        return net
    vm = np.where(on, vm, 1)
    bridges.warn_of_small_angles(vm)
    qg[rows] = -bridges.reactive_demand(vm)
    return replace(net, gens=replace(net.gens, qg=qg))


def _zip_load(net: Network, bus: Ints, slope: Floats) -> Floats:
    parts = np.zeros((net.n_bus, 2, 2))
    if net.buses.zip_share is not None:
        parts += net.buses.zip_share * np.c_[net.pd, net.qd][:, None]
    np.add.at(parts[:, 0, 1], bus, slope)
    return parts
