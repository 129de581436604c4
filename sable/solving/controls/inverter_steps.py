"""Newton's steps on the inverters' law: its tangents, and how far to go along them.

On a steep curve whole steps would jump from one level part to the other for ever. So a step that
overshoots is cut back to where the curves are met best.

`given` has what the law reads: the curves' points, each inverter's `pg` and `qg`, and whether it
`acts`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sable.arrays import Array, Ints, namespace
from sable.libraries import Dual, library, total
from sable.physics import EPSILON
from sable.solving.controls.inverter_law import Law, curve_height, outputs, value_of
from sable.solving.inputs import Inputs
from sable.solving.rows import copy_rows, fetched_masks, put_rows, rows_among, take_each

_MOST_HALVINGS = 40
_CHORD = 0.04  # per unit of voltage

# A step that was cut back may end this far short, on the scale of `_overshoot`.
_SHORTFALL = 0.3


class LocalPower(NamedTuple):
    """The active or the reactive power of each inverter, near some voltages."""

    value: Array
    slope: Array | None
    """None if no inverter's power of this kind depends on its voltage."""


Tangents: TypeAlias = tuple[Array, LocalPower, LocalPower]
"""Voltages, and the active and the reactive power near them."""


class GridState(NamedTuple):
    """What the inverters see and give."""

    vm: Array
    powers: tuple[Array, ...]
    """P and Q, or None for one that does not follow the voltage."""
    surplus: Array
    """Their excess over the law's, as Q + P·R/X, which is roughly what raises the voltage."""


def powers_at(law: Law, given: Mapping[str, Array], vm: Any, varied: str = "") -> tuple[Any, Any]:
    """P and Q, with their slopes in the `varied` schedule or curve's height, if there is one."""
    values = {name: curve_height(law, name, given, vm) for name in law.members}
    values |= {"pg": given["pg"], "qg": given["qg"]}
    if varied:
        values[varied] = Dual(values[varied], library(vm).ones_like(values[varied]))
    return outputs(law, vm, values["pg"], values["qg"], values)


def tangents_at(law: Law, given: Mapping[str, Array], vm: Array) -> Tangents:
    p, q = (
        LocalPower(value_of(each), each.slope * given["acts"] if isinstance(each, Dual) else None)
        for each in powers_at(law, given, Dual(vm, 1.0))
    )
    return vm, p, q


def tempered(law: Law, given: Inputs, held: Tangents) -> Tangents:
    """With a wide chord's slope in place of a much steeper tangent's.

    A start that all scenarios share may be far from some. A steep tangent would hold their voltages
    there with many times the power that the inverter has.
    """
    vm, found = held[0], []
    below, above = (powers_at(law, given, vm + side * _CHORD / 2) for side in (-1, 1))
    for (value, slope), low, high in zip(held[1:], below, above, strict=True):
        if slope is not None:
            chord = (high - low) / _CHORD
            slope = library(vm).where(abs(slope) > 3 * abs(chord), chord, slope)
        found.append(LocalPower(value, slope))
    return vm, found[0], found[1]


def _state_at(law: Law, powers: tuple[Array, ...], true: Tangents) -> tuple[GridState, list[Array]]:
    """Also by how much the active and the reactive power exceed those of the law."""
    pairs = zip(powers, true[1:], strict=True)
    p, q = (None if power is None else power - each.value for power, each in pairs)
    return GridState(true[0], powers, total(p if p is None else law.r_over_x * p, q)), [p, q]


def compared(law: Law, held: Tangents, true: Tangents) -> tuple[GridState, Array]:
    """What a power flow with the `held` tangents reached, and (B,) how far that is from the law."""
    moved, error = true[0] - held[0], namespace(true[0]).zeros(len(true[0]))
    powers = tuple(slope if slope is None else value + slope * moved for value, slope in held[1:])
    reached, excesses = _state_at(law, powers, true)
    for excess, (_, slope) in zip(excesses, held[1:], strict=True):
        if slope is not None:
            beyond_rounding = abs(excess) - 8 * EPSILON * abs(slope)
            error = np.maximum(error, beyond_rounding.max(axis=1))
    return reached, error


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=1)


def _overshoot(last: GridState, there: GridState, length: Array) -> Array:
    """(B,): -1 at the start of a step, and positive once this share of it goes too far.

    For falling curves the solution is the least value of a convex potential, and the surplus times
    the step is its slope. Where active and reactive power work against each other, a step may not
    lower that. It then ends soon after the surplus has left the course that the tangents foresaw.
    """
    step = there.vm - last.vm
    at_start = _dot(step, last.surplus)
    unforeseen = there.surplus - last.surplus * (1 - length[:, None])
    bend = np.sqrt(_dot(unforeseen, unforeseen) / _dot(last.surplus, last.surplus))
    return namespace(step).where(at_start < 0, _dot(step, there.surplus) / -at_start, 2 * bend - 1)


@np.errstate(all="ignore")
def cut_back(
    law: Law, given: Inputs, last: GridState, reached: GridState
) -> tuple[GridState, Tangents]:
    """Where the steps should end, by bisection.

    The grid is nearly linear over one step, so the states in between need no power flow.
    """
    xp, size = namespace(last.vm), len(last.vm)
    rows: Ints = np.arange(size)
    low, high, length, lengths = xp.zeros(size), xp.ones(size), xp.ones(size), xp.ones(size)
    overshoot = _overshoot(last, reached, length)
    for _ in range(_MOST_HALVINGS):
        low, high = xp.where(overshoot > 0, low, length), xp.where(overshoot > 0, length, high)
        misses = (overshoot > 0) | ((overshoot < -_SHORTFALL) & (length < 1))
        going = np.flatnonzero(fetched_masks(misses)[0])
        if not len(going):
            break
        rows, (low, high) = rows_among(low, rows, going), copy_rows((low, high), going)
        length = (low + high) / 2
        put_rows([lengths], rows, [length])
        own, before, after = take_each((given, last, reached), rows)
        overshoot = _overshoot(before, _between(law, own, before, after, length)[0], length)
    return _between(law, given, last, reached, lengths)


def _between(
    law: Law, given: Inputs, last: GridState, reached: GridState, length: Array
) -> tuple[GridState, Tangents]:
    vm, *powers = (
        before if before is None else before + length[:, None] * (after - before)
        for before, after in zip(
            (last.vm, *last.powers), (reached.vm, *reached.powers), strict=True
        )
    )
    tangents = tangents_at(law, given, vm)
    return _state_at(law, tuple(powers), tangents)[0], tangents


def varying(state: GridState, tangents: Tangents) -> list[Array]:
    """The arrays that follow the voltages, and so have a row for each scenario."""
    found = [state.vm, state.surplus, tangents[0]]
    for power, tangent in zip(state.powers, tangents[1:], strict=True):
        found += [] if power is None else [power, *tangent]
    return found
