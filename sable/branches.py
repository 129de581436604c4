"""The branch model on plain arrays: parameters, admittances, flows, and the flows' gradient.

Admittances are (g, b) pairs and voltages are (e, f) pairs. The functions on whole arrays take
NumPy, CuPy or torch. Those on one branch run inside compiled code, on the CPU or a GPU.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from sable import physics
from sable.arrays import Array, Ints, namespace
from sable.libraries import library
from sable.physics import Real

FLOWS = ("pf", "qf", "pt", "qt", "loading")


class Parameters(NamedTuple):
    """The scenarios' own branches and shunts. None stands for the case's values.

    Each is (1|B, n_branch), or (1|B, n_bus) for `gs` and `bs`. `physics.pi_model` says what they
    mean, and `physics.is_usable` which values are allowed.
    """

    r: Array | None = None
    x: Array | None = None
    b: Array | None = None
    g: Array | None = None
    tap: Array | None = None
    tap_to: Array | None = None
    shift: Array | None = None
    closed: Array | None = None
    """It may hold booleans, which take less room and spare a backend most of its work."""
    gs: Array | None = None
    bs: Array | None = None


class Circuit(NamedTuple):
    """The case's branches and shunts, in the form in which scenarios vary them."""

    case: Parameters
    """Each with one row."""
    extras: Array
    """(10, n_branch): the `extras` of `physics.pi_model`."""
    closable: Array
    """(n_branch,): 0 for a branch at an isolated bus, which stays open; otherwise 1."""
    rows: Ints
    """(n_branch, 4): the Ybus row of each of a branch's four admittances, or *stamps*."""
    columns: Ints

    def completed(self, parameters: Parameters | None) -> Parameters:
        """These parameters, with the case's in place of None."""
        pairs = zip(parameters or Parameters(), self.case, strict=True)
        return Parameters(*(case if given is None else given for given, case in pairs))


def branch_admittances(circuit: Circuit, parameters: Parameters | None, xp: Any = np) -> Any:
    """y_ff, y_ft, y_tf and y_tt as (g, b) pairs of (1|B, n_branch) arrays.

    `xp` is NumPy, CuPy or torch, whichever holds the circuit and the parameters.
    """
    r, x, b, g, tap, tap_to, shift, closed, _, _ = circuit.completed(parameters)
    x = x + physics.is_short(r, x)  # an open branch may have no impedance, and must give 0, not NaN
    turn, closed = (xp.cos(shift), xp.sin(shift)), closed * circuit.closable
    return physics.pi_model(r, x, b, g, tap, tap_to, turn, closed, circuit.extras)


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
    per_limit: Array
    """(2, 3, n_branch): for each end, the argument of `physics.squared_loadings`."""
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
    rating_scale: Array | None = None
    """(1|B, n_branch): a factor on all of a branch's limits."""

    def rerated(self, loading: Array) -> Array:
        """A loading against the case's limits, or its slope, against the scenarios' limits."""
        if self.rating_scale is None:
            return loading
        # A scenario with any other factor has failed, and its NaN must not reach a gradient.
        return loading / library(loading).where(self.rating_scale > 0, self.rating_scale, 1)


def has_own_branches(at: FlowPoint) -> bool:
    """Whether any parameter is given but the buses' shunts, which come last."""
    return at.parameters is not None and any(part is not None for part in at.parameters[:-2])


def only_switches(parameters: Parameters | None) -> Array | None:
    """`closed`, if it holds booleans and the branches are otherwise as in the case."""
    if parameters is None or parameters.closed is None or parameters.closed.dtype != bool:
        return None
    others = parameters._replace(closed=None, gs=None, bs=None)
    return parameters.closed if all(part is None for part in others) else None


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
    """The squared loading against each kind of limit, at the from ends and at the to ends."""
    ends = zip((tables.from_bus, tables.to_bus), flows[::2], flows[1::2], strict=True)
    return [
        squared
        for end, (bus, p, q) in enumerate(ends)
        for squared in physics.squared_loadings(p, q, vm[:, bus] ** 2, tables.per_limit[end])
    ]


def loading_of(tables: FlowTables, at: FlowPoint, flows: tuple[Array, ...]) -> Array:
    """(B, n_branch): the loading that pf, qf, pt and qt give, by the limit that is nearest."""
    xp = library(at.vm)
    squared, *others = squared_loadings(tables, at.vm, flows)
    for other in others:
        squared = xp.where(other > squared, other, squared)
    loaded = squared > 0  # the root's slope is infinite at zero
    return at.rerated(xp.where(loaded, xp.sqrt(xp.where(loaded, squared, 1)), 0))


def flows_and_loading(tables: FlowTables, at: FlowPoint) -> tuple[Array, ...]:
    """The `FLOWS`, each (B, n_branch)."""
    found = branch_flows(admittances(tables, at), *end_voltages(tables, at))
    flows = tuple(library(at.vm).where(at.available, flow, 0) for flow in found)
    return *flows, loading_of(tables, at, flows)


def weights_by_row(
    at: FlowPoint, n_branch: int, weights: Sequence[Array | None]
) -> tuple[tuple[int, ...], list[Array]]:
    """The leading axes that (..., 1|B, n_branch) weights broadcast to, and each weight in 2-D.

    Compiled code repeats the rows that it is given, so weights with two axes stay as they are.
    None becomes one row of zeros.
    """
    xp = namespace(at.va)
    *of_flows, of_loading = weights
    weights = [*of_flows, None if of_loading is None else at.rerated(of_loading)]
    given = [weight.shape for weight in weights if weight is not None]
    shape = np.broadcast_shapes((len(at.va), n_branch), *given)
    zeros, flat = xp.zeros((1, n_branch)), []
    for weight in weights:
        if weight is not None and weight.ndim != 2:
            weight = xp.broadcast_to(weight, shape).reshape(math.prod(shape[:-1]), n_branch)
        flat.append(zeros if weight is None else xp.ascontiguousarray(weight, float))
    return shape[:-1], flat


@register_jitable(forceinline=True)
def branch_gradient(
    y: Any, at_from: Any, at_to: Any, per_limit: Any, weights: Any
) -> tuple[Real, Real, Real, Real]:
    """The gradient of one branch's pf, qf, pt, qt and loading, summed with these `weights`.

    Returns the slopes by θ and by log Vm at the from bus, and then those at the to bus.
    """
    from_flow, from_squares = loaded_flow(y[0], y[1], at_from, at_to, per_limit[0])
    to_flow, to_squares = loaded_flow(y[3], y[2], at_to, at_from, per_limit[1])
    from_squared, to_squared = largest(from_squares), largest(to_squares)
    by_log = weights[4] * math.sqrt(max(from_squared, to_squared))
    from_log = by_log * (from_squared >= to_squared)  # Loading follows the fuller end.
    from_p, from_q, from_vm = _loading_gradient(from_flow, from_squares, from_log)
    to_p, to_q, to_vm = _loading_gradient(to_flow, to_squares, by_log - from_log)
    a = _end_gradient(y[1], at_from, at_to, from_flow, (weights[0] + from_p, weights[1] + from_q))
    b = _end_gradient(y[2], at_to, at_from, to_flow, (weights[2] + to_p, weights[3] + to_q))
    return a[0] + b[2], a[1] + b[3] + from_vm, a[2] + b[0], a[3] + b[1] + to_vm


@register_jitable(forceinline=True)
def limits_of(per_limit: Array, k: int) -> Any:
    """Branch k's column of `FlowTables.per_limit`, as numbers."""
    return (
        (per_limit[0, 0, k], per_limit[0, 1, k], per_limit[0, 2, k]),
        (per_limit[1, 0, k], per_limit[1, 1, k], per_limit[1, 2, k]),
    )


@register_jitable(forceinline=True)
def largest(squares: Any) -> Real:
    """Of one end's `physics.squared_loadings`."""
    active, apparent, current = squares
    of_power = apparent if apparent > active else active
    return current if current > of_power else of_power


@register_jitable(forceinline=True)
def loaded_flow(own: Any, mutual: Any, near: Any, far: Any, per_limit: Any) -> Any:
    """One end's (P, Q), and its `physics.squared_loadings`."""
    p, q = physics.end_flow(own, mutual, near, far)
    vm_squared = near[0] * near[0] + near[1] * near[1]
    return (p, q), physics.squared_loadings(p, q, vm_squared, per_limit)


@register_jitable(forceinline=True)
def _loading_gradient(flow: Any, squares: Any, by_log: Real) -> tuple[Real, Real, Real]:
    """The slopes of by_log·log(one end's loading) by P, by Q and by log Vm.

    But for a constant, that log is log |P|, log |S| or log |S| - log Vm, by the nearest limit.
    """
    active, apparent, current = squares
    p, q = flow[0], flow[1] * (largest(squares) > active)
    size = p * p + q * q
    along = by_log / (size + (size == 0))
    return along * p, along * q, -by_log * (current > max(active, apparent))


@register_jitable(forceinline=True)
def _end_gradient(mutual: Any, near: Any, far: Any, flow: Any, weights: Any) -> Any:
    """The gradient of weights·flow, at the near bus and at the far one."""
    p, q = flow
    real, imag = physics.current(mutual[0], mutual[1], far[0], far[1])
    far_p, far_q = physics.power(near[0], near[1], real, imag)
    own = _pulled(physics.own_block(p, q), weights)
    by_near = _pulled(physics.coupling_block(p - far_p, q - far_q), weights)
    by_far = _pulled(physics.coupling_block(far_p, far_q), weights)
    return own[0] + by_near[0], own[1] + by_near[1], by_far[0], by_far[1]


@register_jitable(forceinline=True)
def _pulled(block: Any, weights: Any) -> tuple[Real, Real]:
    """A 2x2 block's transpose, times a pair."""
    by_p, by_q = weights
    return block[0] * by_p + block[2] * by_q, block[1] * by_p + block[3] * by_q
