"""The capability curves in the columns PC1 to QC2MAX of MATPOWER's generator table."""

from itertools import combinations

import numpy as np

from sable.arrays import Floats
from sable.grid.capability import listed_points
from sable.grid.devices import CapabilityPoints
from sable.grid.network import Network

_QMAX, _QMIN, _PMAX, _PMIN = 3, 4, 8, 9
CURVE = slice(10, 16)
_ROUNDING = 1e-10


def read_curves(gen: Floats, base_mva: float) -> CapabilityPoints:
    """A generator has one if PC1 and PC2 differ, and a line through them cuts into its range."""
    if gen.shape[1] < CURVE.stop:
        return CapabilityPoints.none()
    given = gen[:, CURVE]
    rows = np.flatnonzero((given[:, 0] != given[:, 1]) & np.isfinite(given).all(axis=1))
    curves = {row: _points(gen[row]) for row in rows.tolist()}
    return listed_points({row: each / base_mva for row, each in curves.items() if len(each)})


@np.errstate(all="ignore")  # Lines that are parallel never cross.
def curve_columns(net: Network) -> dict[int, Floats]:
    """By generator row, the per-unit columns from which `read_curves` gives its curve back.

    Only a MATPOWER case's curves are sure to be two lines, and to act as MATPOWER's do.
    """
    gens, found = net.gens, {}
    for gen in np.unique(net.capability.gen).tolist() if net.source_format == "matpower" else ():
        own, row = net.capability.take(net.capability.gen == gen), np.zeros(CURVE.stop)
        row[[_QMAX, _QMIN]] = gens.qg_max[gen], gens.qg_min[gen]
        row[[_PMAX, _PMIN]] = gens.pg_max[gen], gens.pg_min[gen]
        ends = own.p[[0, -1]]
        low, high = _line(own, own.q_min, row[_QMIN]), _line(own, own.q_max, row[_QMAX])
        row[CURVE] = *ends, *np.c_[low, high].ravel()
        p, *limits = _points(row).T
        wanted = [np.interp(p, own.p, side) for side in (own.q_min, own.q_max)]
        if len(p) > 1 and np.allclose(limits, wanted, rtol=0, atol=_ROUNDING):
            found[gen] = row[CURVE]
    return found


def _line(curve: CapabilityPoints, q: Floats, limit: float) -> Floats:
    """At the curve's two ends, the line along which one side leaves its `limit`, or else that."""
    is_open = curve.q_max - curve.q_min > _ROUNDING
    is_inside = abs(q - limit) > _ROUNDING
    for k in np.flatnonzero((is_open[:-1] | is_open[1:]) & (is_inside[:-1] | is_inside[1:]))[:1]:
        slope = (q[k + 1] - q[k]) / (curve.p[k + 1] - curve.p[k])
        return np.asarray(q[k] + slope * (curve.p[[0, -1]] - curve.p[k]))
    return np.full(2, limit)


def _points(row: Floats) -> Floats:
    """From PMIN to PMAX, the corners of what the two lines leave between QMIN and QMAX."""
    p1, p2, low1, high1, low2, high2 = row[CURVE]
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
