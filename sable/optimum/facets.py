"""Capability curves as linear limits on each generator's output."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.errors import CaseWarning, some_of, warn
from sable.grid.devices import CapabilityPoints
from sable.grid.names import Names
from sable.grid.network import Network

# Rounded curves may bend the wrong way by this much, per unit, without a warning.
_DENT = 1e-4

# A reactive range of this width is only rounding.
_CLOSED = 1e-12


class Facets(NamedTuple):
    """The straight pieces of the capability curves: normal · (pg, qg) ≤ bound."""

    gen: Ints
    normal: Floats
    """(n, 2), with 1 or -1 for qg."""
    bound: Floats


def facets_of(net: Network, low: Floats, high: Floats, q_per_p: Floats, chosen: Bools) -> Facets:
    """For the `chosen` generators, whose curves replace their ranges of qg in `low` and `high`.

    A curve without width has no facets. It ties qg to pg instead, in `q_per_p`.
    """
    points, rows, dented = net.capability, [], []
    for gen in np.intersect1d(points.gen, np.flatnonzero(chosen)).tolist():
        own = points.take(points.gen == gen)
        if net.rules.poses_as_runopf:
            low[gen, 0], high[gen, 0] = np.clip([low[gen, 0], high[gen, 0]], *_open_part(own))
        if low[gen, 0] == high[gen, 0]:
            continue
        ends = np.nan_to_num([low[gen, 0], high[gen, 0]], neginf=own.p[0] - 1, posinf=own.p[-1] + 1)
        p = np.unique(np.r_[ends, own.p].clip(*ends))
        q_min, q_max = np.interp(p, own.p, own.q_min), np.interp(p, own.p, own.q_max)
        at = int(np.searchsorted(p[1:-1], net.gens.pg[gen]))
        sides = [_concave_lines(p, sign * q, at) for sign, q in ((1, q_max), (-1, q_min))]
        if max(dent for _, dent in sides) > _DENT:
            dented.append(Names(net).generator_label(gen))
        if (q_min == q_max).all():
            q_per_p[gen] = (q_max[at + 1] - q_max[at]) / (p[at + 1] - p[at])
            low[gen, 1] = high[gen, 1] = q_max[at] - q_per_p[gen] * p[at]
            on_line = np.flatnonzero(np.isclose(q_max, low[gen, 1] + q_per_p[gen] * p))
            low[gen, 0], high[gen, 0] = p[on_line[[0, -1]]]
            continue
        low[gen, 1], high[gen, 1] = -np.inf, np.inf
        for sign, (lines, _) in zip((1, -1), sides, strict=True):
            rows += [(gen, -slope, sign, level) for slope, level in lines]
    if dented:
        warn(
            f"the capability curve of {some_of(dented)} is not convex. The optimal power flow "
            "keeps to a convex part of it around the scheduled power",
            CaseWarning,
        )
    table = np.array(rows).reshape(-1, 4)
    return Facets(table[:, 0].astype(np.int64), table[:, 1:3], table[:, 3])


def _open_part(curve: CapabilityPoints) -> tuple[float, float]:
    """MATPOWER's curve is two lines. Beyond the power at which they cross, no output is allowed."""
    is_open = np.flatnonzero(curve.q_max - curve.q_min > _CLOSED)
    if not len(is_open):
        return -np.inf, np.inf
    p = np.r_[-np.inf, curve.p, np.inf]
    return p[is_open[0]], p[is_open[-1] + 2]


def _concave_lines(p: Floats, q: Floats, at: int) -> tuple[list[tuple[float, float]], float]:
    """The (slope, level) of lines whose least is nowhere above a curve, and is it on piece `at`.

    Also returns by how much that least falls short of the curve, which is 0 if it is concave.
    """
    if not np.isfinite(q).all():
        return [], 0.0
    own_slope = (q[at + 1] - q[at]) / (p[at + 1] - p[at])
    lines = [(own_slope, q[at] - own_slope * p[at])]
    for side, onwards in ((1, range(at + 1, len(p) - 1)), (-1, range(at, 0, -1))):
        slope, level = lines[0]
        for k in onwards:
            here = slope * p[k] + level
            to_next = (q[k + side] - here) / (p[k + side] - p[k])
            if side * (to_next - slope) < -1e-12:
                slope, level = to_next, here - to_next * p[k]
                lines.append((slope, level))
    least = np.min([slope * p + level for slope, level in lines], axis=0)
    return lines, float((q - least).max())
