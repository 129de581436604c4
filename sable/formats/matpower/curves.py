"""The capability curves in the columns PC1 to QC2MAX of MATPOWER's generator table."""

from itertools import combinations

import numpy as np

from sable.arrays import Floats
from sable.grid.capability import listed_points
from sable.grid.devices import CapabilityPoints

_QMAX, _QMIN, _PMAX, _PMIN = 3, 4, 8, 9
_CURVE = slice(10, 16)


def read_curves(gen: Floats, base_mva: float) -> CapabilityPoints:
    """A generator has one if PC1 and PC2 differ, and a line through them cuts into its range."""
    if gen.shape[1] < _CURVE.stop:
        return CapabilityPoints.none()
    given = gen[:, _CURVE]
    rows = np.flatnonzero((given[:, 0] != given[:, 1]) & np.isfinite(given).all(axis=1))
    curves = {row: _points(gen[row]) for row in rows.tolist()}
    return listed_points({row: each / base_mva for row, each in curves.items() if len(each)})


def _points(row: Floats) -> Floats:
    """From PMIN to PMAX, the corners of what the two lines leave between QMIN and QMAX."""
    p1, p2, low1, high1, low2, high2 = row[_CURVE]
    ends = np.where(np.isfinite(row[[_PMIN, _PMAX]]), row[[_PMIN, _PMAX]], sorted([p1, p2]))
    slope = np.array([low2 - low1, high2 - high1, 0, 0]) / (p2 - p1)
    offset = np.array([low1, high1, row[_QMIN], row[_QMAX]]) - slope * p1
    first, second = np.array(list(combinations(range(4), 2))).T
    crossings = (offset[second] - offset[first]) / (slope[first] - slope[second])
    p = np.union1d(ends, crossings[(crossings > ends[0]) & (crossings < ends[1])])
    lines = offset[:, None] + slope[:, None] * p
    low, high = np.maximum(lines[0], lines[2]), np.minimum(lines[1], lines[3])
    if (low == lines[2]).all() and (high == lines[3]).all():
        return np.empty((0, 3))
    middle = (low + high) / 2  # where the lines have crossed, nothing is left but this
    return np.column_stack([p, np.minimum(low, middle), np.maximum(high, middle)])
