"""A dispatch that converges, for training to start from."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sable.arguments import one_of
from sable.arrays import Floats
from sable.errors import ConvergenceError, ConvergenceWarning, warn
from sable.grid.connectivity import leading_buses
from sable.grid.network import Network
from sable.optimum.reference import Reference
from sable.optimum.starts import LOSS_GUESS
from sable.solver import solve_case_unlimited

STARTS = ("optimum", "balanced", "case")


def with_start(net: Network, start: str, branch_limits: bool) -> Network:
    """The grid with a solved dispatch stored in it: `start`, or failing that the next of STARTS.

    Newton starts from the stored case, so this also puts it near every scenario of training.
    """
    one_of("start", start, STARTS)
    candidates: dict[str, Callable[[], Network | None]] = {
        "optimum": lambda: _optimal(net, branch_limits),
        "balanced": lambda: _solved(_balanced(net)),
        "case": lambda: _solved(net),
    }
    tried = STARTS[STARTS.index(start) :]
    for name in tried:
        started = candidates[name]()
        if started is not None:
            if name != start:
                message = f"{net.name} has no solution for start={start!r}; using {name!r}"
                warn(message, ConvergenceWarning)
            return started
    raise ConvergenceError(
        f"{net.name} has no dispatch to start from: at its own loads, {', '.join(tried)} failed"
    )


def _optimal(net: Network, branch_limits: bool) -> Network | None:
    best = Reference(net, branch_limits).solve({})
    return _store(net, best.pg[0], best.vm[0], best.va[0]) if best.solved[0] else None


def _balanced(net: Network) -> Network:
    """Every generator at the same share of its range, so that together they meet the load."""
    gens = net.gens
    load = (1 + LOSS_GUESS) * net.pd[net.buses.in_service].sum()
    limits = np.nan_to_num([gens.pg_min, gens.pg_max], posinf=abs(load), neginf=0)
    lower, upper = np.where(gens.on, limits, 0)
    share = np.clip((load - lower.sum()) / ((upper - lower).sum() or 1), 0, 1)
    vg = np.clip(gens.vg, net.buses.vm_min[gens.bus], net.buses.vm_max[gens.bus])
    return replace(net, gens=replace(gens, pg=lower + share * (upper - lower), vg=vg))


def _solved(net: Network) -> Network | None:
    result = solve_case_unlimited(net)
    return _store(net, result.pg[0], result.vm[0], result.va[0]) if result.converged[0] else None


def _store(net: Network, pg: Floats, vm: Floats, va: Floats) -> Network:
    is_isolated = ~net.buses.in_service
    vm, va = np.where(is_isolated, 1.0, vm), np.where(is_isolated, 0.0, va)
    return replace(
        net,
        buses=replace(net.buses, vm=vm, va=va),
        gens=replace(net.gens, pg=pg, vg=vm[leading_buses(net)[net.gens.bus]]),
    )
