"""The reactive power of a line-commutated converter whose transformer's tap stays where it is.

With N bridges, a valve-side voltage E and a direct current I (Kimbark, Direct Current
Transmission), a converter's firing or extinction angle a and its overlap u follow from

    V_dc = N (3√2/π E cos a − 3/π X I)
    cos(a + u) = cos a − √2 X I / E

and it draws the reactive power P tan φ, where

    tan φ = (u / sin u − cos(2a + u)) / sin(2a + u).

The line's control sets V_dc = V_0 + R I, with an R of either sign. The formulas here serve NumPy
arrays, CuPy arrays, tensors and dual numbers alike.
"""

import numpy as np

from sable.arrays import Array, Floats
from sable.grid.dc_lines import LEAST_RADICAND
from sable.libraries import library

# These keep the formulas and their slopes finite for a converter without angle or current.
_HIGHEST_COSINE = 1 - 1e-14
_LEAST_OVERLAP = 1e-6


def bridge_constants(
    kv: Floats, ohms: Floats, count: Floats, reactance: Floats, valve_kv: Floats, base_mva: float
) -> Floats:
    """(..., 3) from V_0, R, N, X, and E at 1 per unit.

    They are V_0, R and the commutation's drop, with voltages as shares of the bridges' ideal one
    (but R against V_0), and with the current that carries 1 per unit at V_0 as the unit.
    """
    ideal_kv, unit_current = 3 * np.sqrt(2) / np.pi * count * valve_kv, base_mva / kv
    commutation = 3 / np.pi * count * reactance * unit_current
    parts = kv / ideal_kv, ohms * unit_current / kv, commutation / ideal_kv
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def cosines(bridges: Array, power: Array, vm: Array) -> tuple[Array, Array]:
    """cos a and cos(a + u) for (3, n) constants. Above 1, the voltage is too low for the tap."""
    voltage, resistance, commutation = bridges[0], bridges[1], bridges[2]
    root = (1 + 4 * resistance * abs(power)).clip(LEAST_RADICAND, None) ** 0.5
    current = 2 * abs(power) / (1 + root)
    drop = commutation * current / vm
    first = voltage * (1 + resistance * current) / vm + drop
    return first, first.clip(-1, 1) - 2 * drop


def reactive_demand(bridges: Array, power: Array, vm: Array) -> Array:
    """Per unit, at this active power of either sign."""
    first, second = cosines(bridges, power, vm)
    xp = library(first)
    start, end = (xp.arccos(c.clip(-_HIGHEST_COSINE, _HIGHEST_COSINE)) for c in (first, second))
    overlap = (end - start).clip(_LEAST_OVERLAP, None)
    both = 2 * start + overlap
    return abs(power) * (overlap / xp.sin(overlap) - xp.cos(both)) / xp.sin(both)
