"""What crosses the seam for an optimal power flow: a nonlinear program on a graph, and its points.

    minimise    Σ cost(output) + Σ penalty · max(0, excess of a soft limit)
    subject to  at every node, what leaves by branches and loads = what its units give
                no hard limit has a positive excess

The unknowns come in pairs: a *voltage* (θ, log Vm) for each node, an *output* (p, q) for each unit,
and a *price* of (P, Q) for each node, in that order.

Soft limits serve several ends. A kink in a cost is one, whose penalty is the rise in slope. So is
each side of |p - schedule|, and so is any limit of a scenario that cannot meet them all.
"""

from enum import IntEnum
from typing import NamedTuple

from sable.arrays import Bools, Floats, Ints

# A limit this far away stands for none.
FAR = 1e6


class Bounded(IntEnum):
    """What a limit at a branch's end bounds. The first three are `LimitKind`'s."""

    ACTIVE_POWER = 0
    APPARENT_POWER = 1
    CURRENT = 2
    ANGLE = 3
    """The angle at this end less that at the other."""


class Units(NamedTuple):
    """Generators, and whatever else can be chosen. Each array has a row for each."""

    node: Ints
    dc_node: Ints
    """A second node, which stands for a DC line; -1 if there is none."""
    dc_share: Floats
    """(n_unit, 2): the shares of p and of p² that it draws there."""
    q_per_p: Floats
    """Where q is held, it is the held value plus this much of p."""
    vm_power: Ints
    """It gives q·Vm to this power: 2 for an SVC, 1 for a STATCOM, otherwise 0."""


class Structure(NamedTuple):
    """What all scenarios share. The limits are numbered with those on pairs first."""

    n_node: int
    ends: Ints
    """(n_branch, 2) nodes. End 2 k is branch k's first, and 2 k + 1 its second."""
    units: Units
    n_term: int
    """The number of coefficients in a cost."""
    pair: Ints
    """The voltage or output on which each of the first limits is: normal · pair ≤ bound."""
    normal: Floats
    """(len(pair), 2)"""
    end: Ints
    """The branch end of each further limit: what is `bounded` there ≤ bound."""
    bounded: Ints
    soft: Bools
    """(n_limit,)"""

    @property
    def n_chosen(self) -> int:
        """The number of voltages and outputs."""
        return self.n_node + len(self.units.node)


class Values(NamedTuple):
    """What may differ between scenarios. Each array has one row, or one for each scenario."""

    admittance: Floats
    """(1|B, n_branch, 2, 4): at each end, (g, b) of its own admittance and of the mutual one."""
    load: Floats
    """(1|B, n_node, 2): the constant part."""
    varying_load: Floats
    """(1|B, n_node, 2, 2): the parts that vary with Vm and with Vm², shunts included."""
    held: Floats
    """(1|B, n_chosen, 2): the value at which a voltage or output stays, or NaN if it is free."""
    cost: Floats
    """(1|B, n_unit, n_term, 2): polynomials in p and in q, highest power first."""
    bound: Floats
    """(1|B, n_limit)"""
    penalty: Floats
    """(1|B, n_soft), positive."""


class PrimalDual(NamedTuple):
    """A point of the interior-point method, for one scenario or for each."""

    x: Floats
    """(1|B, n_chosen + n_node, 2): voltages, outputs and prices."""
    slack: Floats
    """(1|B, n_limit + n_soft, 2): each limit's slack s and multiplier z. Then for each soft limit
    its violation e, and its penalty less z. A solution has excess + s - e = 0."""


class Answers(NamedTuple):
    """Where each scenario ended, solved or not."""

    point: PrimalDual
    gradient: Floats
    """(B, n_chosen, 2): the Lagrangian's. At a solution it is zero for all that is not held."""
    status: Ints
    iterations: Ints


class Response(NamedTuple):
    """How a solution moves, to first order, when a force acts on its unknowns."""

    x: Floats
    """(B, n_chosen + n_node, 2)"""
    multiplier: Floats
    """(B, n_limit)"""


class Strategy(NamedTuple):
    tol: float
    """The largest mismatch or excess that a solution may have, per unit."""
    dual_tol: float
    """The same for the Lagrangian's gradient, as a share of the mean price."""
    max_iter: int
    least_barrier: float
    """The mean of s·z at which to end. Far above zero, it gives a start for similar scenarios."""
    predicts: bool
    """Whether Mehrotra's predictor chooses the barrier. Otherwise it falls in cautious stages."""
    highest_multiplier: float
    """A scenario is given up when a multiplier passes this, as it does if limits cannot be met."""
    patience: int
    """It is also given up when this many steps together have not made up one whole step."""
