"""What is minimised: the cost, the power moved from a schedule, or the violation of limits."""

from typing import NamedTuple, Protocol

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints
from sable.grid.network import Network
from sable.optimum.cases import Cases
from sable.optimum.costs import polynomial, read_costs
from sable.optimum.freedom import Freedom, refuse_unposed


class Terms(NamedTuple):
    """An objective in the method's own units, in which a usual price is about 1."""

    coefficients: Floats
    """(1|B, n_gen, n_term, 2): polynomials in pg and qg, highest power first."""
    kink: Floats
    """(1|B, n_kink): beyond this output, the slope is higher by `rise`."""
    rise: Floats
    unit: Floats
    """(1|B,): what one of those units is worth."""


class Objective(Protocol):
    warm_barrier: float
    """Scenarios start from the case's solution for this barrier. A lower one saves steps where the
    same limits bind as in the case, and a higher one where others do."""
    n_term: int
    kink_gen: Ints
    kink_part: Ints
    """0 for pg, and 1 for qg."""

    def terms(self, cases: Cases) -> Terms: ...

    def values(self, cases: Cases, pg: Array, qg: Array) -> Array:
        """(B, n_gen): each generator's part of the objective."""


class LeastCost:
    """The generators' costs in $/h, each times its `cost_scale`."""

    warm_barrier = 5e-5

    def __init__(self, net: Network, freedom: Freedom) -> None:
        refuse_unposed(net, net.rules.unposed_costs)
        costs = read_costs(net)
        padding = max(0, 2 - len(costs.coefficients))
        coefficients = np.pad(costs.coefficients, [(padding, 0), (0, 0)])
        kinks = []
        for output, *lines in zip(costs.piecewise, costs.slopes.T, costs.intercepts.T, strict=True):
            slopes, intercepts, starts = _upper_envelope(*lines).T
            coefficients[-2:, output] = slopes[0], intercepts[0]
            kinks += [(output, k, starts[k + 1], rise) for k, rise in enumerate(np.diff(slopes))]
        output, rank, self._kink, self._rise = np.array(kinks).reshape(-1, 4).T
        self._by_rank = [np.flatnonzero(rank == each) for each in np.unique(rank)]
        self.kink_part, self.kink_gen = np.divmod(output.astype(np.int64), net.n_gen)
        self.n_term = len(coefficients)
        self._coefficients = coefficients.reshape(-1, 2, net.n_gen).transpose(2, 0, 1)

        # The usual price is the mean of the units' costs for a unit of power, by their ranges.
        most = max(abs(net.pd).sum(), 1e-3)
        low, high = (np.clip(side, -most, most) * net.gens.on[:, None] for side in freedom[:2])
        spent = abs(self._spent(*high.T) - self._spent(*low.T))
        width = (high - low)[:, 0] * (spent > 0)
        self._share_of_price = spent / (width.sum() or 1)

    def terms(self, cases: Cases) -> Terms:
        scale = cases.cost_scale
        unit = (scale * self._share_of_price).sum(axis=1)
        unit = np.where(unit > 0, unit, 1.0)
        scale = scale / unit[:, None]
        rise = scale[:, self.kink_gen] * self._rise
        return Terms(scale[:, :, None, None] * self._coefficients, self._kink[None], rise, unit)

    def values(self, cases: Cases, pg: Array, qg: Array) -> Array:
        return self._spent(pg, qg) * cases.cost_scale

    def _spent(self, pg: Array, qg: Array) -> Array:
        """For arrays or dual numbers."""
        total = 0 * pg
        for part, output in enumerate((pg, qg)):
            total += polynomial(self._coefficients[:, :, part].T, output)
            for rank in self._by_rank:
                kinks = rank[self.kink_part[rank] == part]
                beyond = (output[..., self.kink_gen[kinks]] - self._kink[kinks]).clip(0, None)
                total[..., self.kink_gen[kinks]] += beyond * self._rise[kinks]
        return total


def _upper_envelope(slopes: Floats, intercepts: Floats) -> Floats:
    """(n, 3): for each line that is the largest somewhere, its slope, intercept and start."""
    kept: list[tuple[float, float, float]] = []
    for slope, intercept in sorted(zip(slopes, intercepts, strict=True)):
        start = -np.inf
        while kept:
            last_slope, last_intercept, last_start = kept[-1]
            is_steeper = slope - last_slope > 1e-9 * abs(slopes).max()
            start = (last_intercept - intercept) / (slope - last_slope) if is_steeper else -np.inf
            if start > last_start:
                break
            kept.pop()
        kept.append((slope, intercept, start if kept else -np.inf))
    return np.array(kept)


class LeastMoved:
    """Σ |pg - schedule| over the generators that run, in MW. That is -pg, with a kink of 2."""

    warm_barrier = 1e-2
    n_term = 2

    def __init__(self, net: Network, may_move: Bools) -> None:
        gens = np.flatnonzero(may_move)
        self.kink_gen: Ints = gens
        self.kink_part: Ints = 0 * gens
        self._base_mva = net.base_mva
        self._coefficients = np.zeros((1, net.n_gen, 2, 2))
        self._coefficients[0, gens, 0, 0] = -1

    def terms(self, cases: Cases) -> Terms:
        rise, unit = np.full((1, len(self.kink_gen)), 2.0), np.array([self._base_mva], float)
        return Terms(self._coefficients, cases.inputs["pg"][:, self.kink_gen], rise, unit)

    def values(self, cases: Cases, pg: Array, qg: Array) -> Array:
        return abs(pg - cases.inputs["pg"]) * (self._base_mva * cases.running)


class LeastViolation:
    """No output costs anything. What counts is the penalties of a problem that is `elastic`."""

    warm_barrier = 1e-2
    n_term = 2
    kink_gen: Ints = np.zeros(0, np.int64)
    kink_part: Ints = kink_gen

    def terms(self, cases: Cases) -> Terms:
        none = np.zeros((1, 0))
        return Terms(np.zeros((1, cases.running.shape[1], 2, 2)), none, none, np.ones(1))

    def values(self, cases: Cases, pg: Array, qg: Array) -> Array:
        return 0 * pg
