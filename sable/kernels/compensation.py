"""Let the intact grid's factors serve scenarios that have branches out.

An outage changes only the rows of J at its branch's ends. With rₘ for the change to the row of end
m, and eₘ for that bus's two unit vectors, the Sherman-Morrison formula takes in one end at a time:

    (J + eₘ rₘ)⁻¹ f = x - aₘ (1 + rₘ aₘ)⁻¹ rₘ x,    where x = J⁻¹ f and aₘ = J⁻¹ eₘ.

The aₘ are solved for once. Each step then costs a solve with the shared factors, and a pass over
the buses for each end.
"""

from typing import NamedTuple

import numpy as np
from numba import cuda
from numba.extending import register_jitable

from sable.arrays import Array
from sable.kernels.blocks import Pair, Quad, applied, checked_inverse, read_pair, read_quad, write
from sable.kernels.lu import substitute
from sable.kernels.threads import TEAM_OPTIONS, barrier, every, row_of, team_items, team_scenarios
from sable.reuse import NEW, SHARED
from sable.sparse.schedule import Sweep

MOST_COMPENSATED = 2
"""With more branches out, the solves for the aₘ cost more than a factorisation."""

# 1 + rₘ aₘ is near zero if the branch carries nearly all the flow between its ends. With a
# determinant below this, FP32 has lost too many of its digits.
_LEAST_DETERMINANT = 1e-6

_ONE = np.float32(1)


class OutageTerms(NamedTuple):
    """The terms of the formula. End 2 k is the from end of branch k, and 2 k + 1 its to end."""

    outage: Array
    """(1|B, k): the branches that are out, or -1."""
    bus: Array
    """(2·n_branch,): each end's bus."""
    change: Array
    """(16·n_branch,): each end's r, as a block at its own bus and then one at the other end's."""
    answers: Array
    """(4·k, B, 2·n_bus): the two columns of each aₘ, in the factors' type like `change`."""


@cuda.jit(**TEAM_OPTIONS)
def prepare_compensation(sweep: Sweep, factors: Array, choice: Array, terms: OutageTerms) -> None:
    """Fill `terms.answers` from the shared `factors`, where the `choice` (B,) is SHARED.

    A scenario that they cannot serve accurately gets the choice NEW.
    """
    answers, count = terms.answers, terms.answers.shape[0]
    for s in team_scenarios(answers.shape[1]):
        if choice[s] != SHARED:
            continue
        for column in every(0, count, 1):
            end = _end(terms, s, column >> 1)
            unit = 2 * terms.bus[end] + (column & 1) if end >= 0 else -1
            for i in team_items(0, answers.shape[2] // 2):
                answers[column, s, 2 * i] = 2 * i == unit
                answers[column, s, 2 * i + 1] = 2 * i + 1 == unit
        substitute(sweep, factors[0], False, answers, count, s)
        for m in every(0, count >> 1, 1):
            if _end(terms, s, m) >= 0:
                a, b, c, d = _middle(terms, s, m)
                if not abs(a * d - b * c) > _LEAST_DETERMINANT:
                    choice[s] = NEW
            for later in every(2 * m + 2, count, 1):
                compensate(terms, s, m, answers[later, s])


@cuda.jit(device=True)
def compensate(terms: OutageTerms, s: int, m: int, x: Array) -> None:
    """Take scenario s's end m into its answer `x`, by the whole team."""
    if _end(terms, s, m) < 0:
        return
    inverse = checked_inverse(_middle(terms, s, m), True, True)
    first, second = applied(inverse, False, _projected(terms, s, m, x))
    barrier()
    for_first, for_second = terms.answers[2 * m, s], terms.answers[2 * m + 1, s]
    for i in team_items(0, x.shape[0] // 2):
        (p, q), (a, c), (b, d) = read_pair(x, i), read_pair(for_first, i), read_pair(for_second, i)
        write(x, i, (p - a * first - b * second, q - c * first - d * second))
    barrier()


@register_jitable
def _end(terms: OutageTerms, s: int, m: int) -> int:
    """Scenario s's end m. It is negative if there is none."""
    return np.int32(2 * terms.outage[row_of(terms.outage, s), m >> 1] + (m & 1))  # type: ignore[return-value]


@register_jitable
def _projected(terms: OutageTerms, s: int, m: int, x: Array) -> Pair:
    """rₘ x"""
    end = _end(terms, s, m)
    near = applied(read_quad(terms.change, 2 * end), False, read_pair(x, terms.bus[end]))
    far = applied(read_quad(terms.change, 2 * end + 1), False, read_pair(x, terms.bus[end ^ 1]))
    return near[0] + far[0], near[1] + far[1]


@register_jitable
def _middle(terms: OutageTerms, s: int, m: int) -> Quad:
    """1 + rₘ aₘ"""
    a, c = _projected(terms, s, m, terms.answers[2 * m, s])
    b, d = _projected(terms, s, m, terms.answers[2 * m + 1, s])
    return _ONE + a, b, c, _ONE + d
