"""Branch flows in whole-array form, for any array library."""

from typing import Any, NamedTuple

import numpy as np

from sable import physics
from sable.arrays import Array
from sable.grid.circuit import Circuit, Parameters, branch_admittances
from sable.grid.tables import Branches
from sable.libraries import library

FLOWS = ("pf", "qf", "pt", "qt", "loading")


class EndsByBus(NamedTuple):
    """The branch ends at each bus, with the to ends numbered after the from ends."""

    start: Array
    """(n_bus + 1,): where each bus's list begins."""
    end: Array
    """(2·n_branch,)"""


class FlowTables(NamedTuple):
    """What the flows need of each branch; the branch is the last axis."""

    from_bus: Array
    to_bus: Array
    per_rating: Array
    """(2, n_branch): 1/rating at each end, or 0."""
    by_current: Array
    admittance: Array
    """(4, 2, n_branch): the case's (g, b) of y_ff, y_ft, y_tf and y_tt."""
    circuit: Circuit
    ends_by_bus: EndsByBus


class FlowPoint(NamedTuple):
    """What the flows depend on in each scenario."""

    va: Array
    """(B, n_bus). Voltages may be NaN at buses whose branches are not available."""
    vm: Array
    available: Array
    """(1|B, n_branch) booleans. The other branches carry nothing, closed or not."""
    parameters: Parameters | None = None


def flow_tables(branches: Branches, circuit: Circuit, n_bus: int) -> FlowTables:
    bus = np.append(branches.from_bus, branches.to_bus)
    ends = np.argsort(bus, kind="stable")
    y, rating = branches.admittance.T, np.ascontiguousarray(branches.rating.T)
    return FlowTables(
        branches.from_bus.astype(np.int64),
        branches.to_bus.astype(np.int64),
        np.divide(1, rating, out=np.zeros(rating.shape), where=rating > 0),
        branches.rated_by_current.astype(float),
        np.ascontiguousarray(np.stack([y.real, y.imag], axis=1)),
        circuit,
        EndsByBus(np.searchsorted(bus[ends], np.arange(n_bus + 1)), ends),
    )


def has_own_branches(at: FlowPoint) -> bool:
    """Whether any parameter is given but the buses' shunts, which come last."""
    return at.parameters is not None and any(part is not None for part in at.parameters[:-2])


def admittances(tables: FlowTables, at: FlowPoint) -> Any:
    """(g, b) pairs as in `FlowTables`, of the scenarios' own branches."""
    if not has_own_branches(at):
        return tables.admittance
    shift = tables.circuit.completed(at.parameters).shift
    return branch_admittances(tables.circuit, at.parameters, library(shift))


def end_voltages(tables: FlowTables, at: FlowPoint) -> list[tuple[Array, Array]]:
    """(e, f) at the from ends and at the to ends."""
    xp = library(at.va)
    e, f = at.vm * xp.cos(at.va), at.vm * xp.sin(at.va)
    return [(e[..., bus], f[..., bus]) for bus in (tables.from_bus, tables.to_bus)]


def branch_flows(y: Any, at_from: Any, at_to: Any) -> tuple[Array, Array, Array, Array]:
    """pf, qf, pt and qt, from (g, b) pairs as in `FlowTables` and the `end_voltages`."""
    return (
        *physics.end_flow(y[0], y[1], at_from, at_to),
        *physics.end_flow(y[3], y[2], at_to, at_from),
    )


def squared_loadings(tables: FlowTables, vm: Array, flows: tuple[Array, ...]) -> list[Array]:
    """The squared loading at the from ends and at the to ends."""
    ends = zip((tables.from_bus, tables.to_bus), flows[::2], flows[1::2], strict=True)
    return [
        physics.squared_loading(p, q, vm[:, bus] ** 2, tables.per_rating[end], tables.by_current)
        for end, (bus, p, q) in enumerate(ends)
    ]


def flows_and_loading(tables: FlowTables, at: FlowPoint) -> tuple[Array, ...]:
    """The `FLOWS`, each (B, n_branch)."""
    xp = library(at.vm)
    found = branch_flows(admittances(tables, at), *end_voltages(tables, at))
    flows = tuple(xp.where(at.available, flow, 0) for flow in found)
    squared = xp.maximum(*squared_loadings(tables, at.vm, flows))
    loaded = squared > 0  # the root's slope is infinite at zero
    return *flows, xp.where(loaded, xp.sqrt(xp.where(loaded, squared, 1)), 0)
