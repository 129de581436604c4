"""Capability curves: each generator's reactive range as a function of its active power."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sable.arrays import Array, Bools
from sable.grid.devices import CapabilityPoints
from sable.grid.equipment import Equipment
from sable.libraries import library


class Curves(NamedTuple):
    """`CapabilityPoints` for formulas. A curve with fewer points than others repeats its last."""

    p: Array
    """(n_point, n_gen)"""
    q: Array
    """(2, n_point, n_gen): the lowest and the highest reactive power; 0 without a curve."""
    slope: Array
    """Like `q`: from each point to the next, and 0 beyond the last."""
    has_curve: Array
    """(n_gen,)"""

    def at(self, pg: Array) -> tuple[Array, Array]:
        """The (lower, upper) limits at (B, n_gen) powers, and their slopes, each (2, B, n_gen)."""
        where = library(pg).where
        limits, slopes = self.q[:, :1], 0 * self.q[:, :1]
        for k in range(self.p.shape[0]):
            beyond, slope = pg >= self.p[k], self.slope[:, k, None]
            limits = where(beyond, self.q[:, k, None] + slope * (pg - self.p[k]), limits)
            slopes = where(beyond, slope, slopes)
        return limits, slopes


def curves_of(points: CapabilityPoints, n_gen: int) -> Curves | None:
    """None if no generator has one."""
    if not points.n_rows:
        return None
    count = np.bincount(points.gen, minlength=n_gen)
    has_curve: Bools = count > 0
    # One more row than the longest curve gives every point a next one.
    place = np.minimum(np.arange(count.max() + 1)[:, None], count - 1)
    rows = np.lexsort((points.p, points.gen))[np.cumsum(count) - count + place]
    p, q = points.p[rows], np.stack([points.q_min[rows], points.q_max[rows]]) * has_curve
    run = np.diff(p, axis=0)
    slope = np.diff(q, axis=1) / np.where(run > 0, run, np.inf)
    return Curves(p[:-1], q[:, :-1], slope, has_curve)


def listed_points(curves: Mapping[int, ArrayLike]) -> CapabilityPoints:
    """The table, from the rows of (p, q_min, q_max) of each generator row that has a curve."""
    if not curves:
        return CapabilityPoints.none()
    parts = [np.insert(np.asarray(rows, float), 0, gen, axis=1) for gen, rows in curves.items()]
    gen, p, q_min, q_max = np.vstack(parts).T
    return CapabilityPoints(gen.astype(np.int64), p, q_min, q_max).take(np.lexsort((p, gen)))


def follows_curve(grid: Equipment, q_limits: bool | str) -> Bools:
    """(n_gen,): whose range a solve with this option reads from a curve."""
    if grid.rules.ignores_curves and q_limits != "reversible":
        return np.zeros(grid.n_gen, bool)
    return np.asarray(np.bincount(grid.capability.gen, minlength=grid.n_gen) > 0)


def keeps_to_curve(grid: Equipment, q_limits: bool | str) -> Bools:
    """(n_gen,): those of them for which the curve is a limit that the solve enforces."""
    gens = grid.gens
    exempt = False if gens.q_limits is None else np.isinf(gens.q_limits).all(axis=1)
    return np.asarray(follows_curve(grid, q_limits) & ~np.asarray(exempt) & bool(q_limits))
