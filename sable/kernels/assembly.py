"""Each scenario's own Ybus and rounding floor, where scenarios change the branches or shunts."""

import math
from typing import NamedTuple

from numba import cuda
from numba.extending import register_jitable

from sable import physics
from sable.arrays import Array
from sable.branches import Parameters
from sable.kernels.bundles import Topology
from sable.kernels.threads import my_items, my_scenarios, row_of


class Stamping(NamedTuple):
    """How branches add up to Ybus. Stamp 4 k + j is branch k's j-th admittance."""

    start: Array
    """(nnz + 1,): entry e is the sum of `stamp[start[e] : start[e + 1]]`."""
    stamp: Array
    extras: Array
    """(n_branch, 10), as `physics.pi_model` takes them."""
    closable: Array
    """(n_branch,)"""
    intact: Array
    """(1, nnz, 2): the case's own Ybus."""


@cuda.jit
def assemble_admittance(
    topology: Topology,
    stamping: Stamping,
    parameters: Parameters,
    varied: bool,
    outage: Array,
    admittance: Array,
) -> None:
    """Write `admittance` (B, nnz, 2), with the branches in `outage` (1|B, k) open.

    Unless the `parameters` are `varied`, only the entries of those branches differ from the case's.
    An entry is summed afresh: subtracting a tiny impedance would leave its rounding error behind.
    """
    for s in my_scenarios(admittance.shape[0]):
        opened = outage[row_of(outage, s)]
        for entry in my_items(admittance.shape[1]):
            stamps = stamping.stamp[stamping.start[entry] : stamping.start[entry + 1]]
            changed = varied
            for place in range(stamps.shape[0]):
                changed = changed or is_among(stamps[place] >> 2, opened)
            g, b = stamping.intact[0, entry, 0], stamping.intact[0, entry, 1]
            if changed:
                i, g, b = topology.row[entry], 0.0, 0.0
                if i == topology.column[entry]:
                    g, b = _own(parameters.gs, s, i), _own(parameters.bs, s, i)
                for place in range(stamps.shape[0]):
                    term = _stamp(stamping, parameters, opened, s, stamps[place])
                    g, b = g + term[0], b + term[1]
            admittance[s, entry, 0], admittance[s, entry, 1] = g, b


@cuda.jit
def find_rounding_floor(topology: Topology, admittance: Array, floor: Array) -> None:
    """Write `floor` (B, n_bus): `Grid.rounding_floor` of each scenario's own Ybus."""
    for s in my_scenarios(floor.shape[0]):
        for i in my_items(floor.shape[1]):
            total = 0.0
            for entry in range(topology.indptr[i], topology.indptr[i + 1]):
                g, b = admittance[s, entry, 0], admittance[s, entry, 1]
                total += math.sqrt(g * g + b * b)
            floor[s, i] = min(physics.ROUNDING_FLOOR * total, physics.HIGHEST_FLOOR)


@register_jitable
def is_among(branch: int, opened: Array) -> bool:
    """Whether a branch is in one scenario's row of an `outage`."""
    found = False
    for k in range(opened.shape[0]):
        found = found or opened[k] == branch
    return found


@register_jitable
def _own(values: Array, s: int, k: int) -> float:
    return values[row_of(values, s), k]  # type: ignore[no-any-return]


@register_jitable
def _stamp(
    stamping: Stamping, given: Parameters, opened: Array, s: int, stamp: int
) -> tuple[float, float]:
    """One admittance of one branch, or NaN if the branch's parameters cannot be used."""
    k, which = stamp >> 2, stamp & 3
    r, x, b, g = _own(given.r, s, k), _own(given.x, s, k), _own(given.b, s, k), _own(given.g, s, k)
    tap, tap_to, shift = _own(given.tap, s, k), _own(given.tap_to, s, k), _own(given.shift, s, k)
    closed = _own(given.closed, s, k) * (0.0 if is_among(k, opened) else stamping.closable[k])
    if not physics.is_usable(r, x, b, g, tap, tap_to, shift, closed):
        return math.nan, math.nan
    if closed == 0.0:  # it may have no impedance at all
        return 0.0, 0.0
    turn = math.cos(shift), math.sin(shift)
    ff, ft, tf, tt = physics.pi_model(r, x, b, g, tap, tap_to, turn, closed, stamping.extras[k])
    return ff if which == 0 else ft if which == 1 else tf if which == 2 else tt  # type: ignore[no-any-return]
