"""Read the generators' costs from MATPOWER's `gencost` table, as polynomials and lines."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.errors import CaseError, CaseWarning, warn
from sable.grid.network import Network
from sable.grid.tables import PIECEWISE, POLYNOMIAL
from sable.physics import Real

# Published curves are rounded, so a slope may fall by this share and still count as convex.
SLOPE_ROUNDING = 1e-3


class Costs(NamedTuple):
    """The cost in $/h of the outputs (pg, qg), laid end to end as one vector of 2 n_gen."""

    coefficients: Floats
    """(degree + 1, 2 n_gen), highest power first; zero where the cost is piecewise."""
    piecewise: Ints
    """(n_curve,): the outputs that cost the largest of several lines."""
    slopes: Floats
    """(n_line, n_curve). A curve with fewer lines repeats its last."""
    intercepts: Floats


def polynomial(coefficients: Real, outputs: Real) -> Real:
    """Horner's rule, for tensors and CasADi symbols alike."""
    value = 0 * outputs
    for coefficient in coefficients:
        value = value * outputs + coefficient
    return value


def read_costs(net: Network) -> Costs:
    """The costs of the running generators. Start-up and shut-down costs play no part."""
    table = net.gens.cost
    if table is None or table.size == 0:
        raise CaseError(f"{net.name} has no generator costs (gencost), so it has no optimum")
    if table.ndim != 2 or table.shape[1] < 4 or len(table) not in (net.n_gen, 2 * net.n_gen):
        raise CaseError(
            f"gencost has shape {table.shape}; expected {net.n_gen} or {2 * net.n_gen} rows "
            "of at least 4 columns"
        )
    coefficients = np.zeros((table.shape[1], 2 * net.n_gen))
    curves = {}
    for row in np.flatnonzero(np.resize(net.gens.on, len(table))).tolist():
        values = _parameters(table[row], row)
        if table[row, 0] == PIECEWISE:
            curves[row] = _lines(values[0::2] / net.base_mva, values[1::2], row)
        else:
            powers = np.arange(len(values))
            coefficients[powers, row] = values[::-1] * net.base_mva**powers
    degree = np.flatnonzero(coefficients.any(axis=1)).max(initial=0)
    lines = np.zeros((2, max((c.shape[1] for c in curves.values()), default=1), len(curves)))
    for column, curve in enumerate(curves.values()):
        lines[:, :, column] = np.pad(curve, [(0, 0), (0, lines.shape[1] - curve.shape[1])], "edge")
    return Costs(coefficients[degree::-1].copy(), np.array(list(curves), np.int64), *lines)


def _parameters(entry: Floats, row: int) -> Floats:
    model, count = entry[0], entry[3]
    if model not in (PIECEWISE, POLYNOMIAL):
        raise CaseError(f"gencost row {row + 1} has model {model:g}; expected 1 or 2")
    needed = 2 * count if model == PIECEWISE else count
    if not (0 <= needed <= len(entry) - 4 and count == int(count)):
        raise CaseError(
            f"gencost row {row + 1} announces {count:g} terms and has {len(entry) - 4} values"
        )
    values = entry[4 : 4 + int(needed)]
    if not np.isfinite(values).all():
        raise CaseError(f"gencost row {row + 1} holds a value that is not finite")
    return values


def _lines(output: Floats, cost: Floats, row: int) -> Floats:
    if len(output) < 2 or (np.diff(output) <= 0).any():
        raise CaseError(f"gencost row {row + 1} needs two or more points of rising output")
    slopes = np.diff(cost) / np.diff(output)
    if (np.diff(slopes) < -SLOPE_ROUNDING * np.abs(slopes).max()).any():
        warn(
            f"gencost row {row + 1} is not convex; the largest of its lines is used",
            CaseWarning,
        )
    return np.stack([slopes, cost[:-1] - slopes * output[:-1]])
