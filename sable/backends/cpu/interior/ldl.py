"""Symmetric elimination of 4x4 blocks, in the power flow's order and by its plan.

A block is four 2x2 ones: the rows (voltage, price) by the columns (voltage, price). A limit that
binds adds a huge term of rank one, which the explicit inverse of a 4x4 pivot would not survive. So
a pivot is taken in two halves, each of one voltage coordinate and one price: θ with P and Vm with
Q, or crosswise where resistance dominates. Such a half keeps the updates as small as their sources.

Once node k is eliminated, its own block holds the inverse of the first half, the multiplier that
clears the second, the inverse of the second, and whether they are crosswise. Its other blocks hold
their rows in the halves' order, with the first half's share taken out of the second.
"""

from typing import Any

import numpy as np

from sable.backends.cpu.algebra import minus_product, transposed
from sable.backends.cpu.interior.workspace import Arrangement
from sable.backends.cpu.lanes import Lanes, join, split, where
from sable.backends.cpu.tiles import Tile, as_in, zero_pair
from sable.jit import inlined, subroutine
from sable.sparse.elimination import EliminationPlan

# θ goes with Q where it moves P less than this share of what it moves Q.
_CROSSWISE_BELOW = 0.1


@inlined
def own_block(plan: EliminationPlan, i: Any) -> Any:
    """The first of the four rows of the matrix that hold node i's own block."""
    return 4 * (np.int64(plan.upper_start[i]) + np.int64(i))


@subroutine
def factorise(layout: Arrangement, matrix: Tile) -> Lanes:
    """In place. Returns how many positive eigenvalues the matrix has beyond a half of all."""
    plan, update, surplus = layout.plan, np.int64(0), as_in(matrix, 0)
    for i in range(len(plan.position)):
        left, right = np.int64(plan.lower_start[i]), np.int64(plan.lower_start[i + 1])
        slot_zero = own_block(plan, i) - 4 * (right - left)
        for below in range(left, right):
            k, mirror = np.int64(plan.lower_column[below]), np.int64(layout.mirror[below])
            pivot, source = own_block(plan, k), 4 * (mirror + k + 1)
            first, second = matrix[pivot], matrix[pivot + 2]
            to_voltage = transposed(first @ matrix[source]), transposed(second @ matrix[source + 2])
            to_price = (
                transposed(first @ matrix[source + 1]),
                transposed(second @ matrix[source + 3]),
            )
            # The plan lists the updates left of the diagonal too, which symmetry spares.
            update += mirror - np.int64(plan.upper_start[k])
            for entry in range(mirror, np.int64(plan.upper_start[k + 1])):
                source, target = 4 * (entry + k + 1), slot_zero + 4 * np.int64(plan.target[update])
                for column in range(2):
                    halves = matrix[source + column], matrix[source + 2 + column]
                    _subtract(matrix, target + column, to_voltage, halves)
                    _subtract(matrix, target + 2 + column, to_price, halves)
                update += 1
        surplus += _pivot(matrix, own_block(plan, i), own_block(plan, i + 1))
    return surplus


@inlined
def _subtract(matrix: Tile, row: Any, left: Any, right: Any) -> None:
    matrix[row] = minus_product(minus_product(matrix[row], left[0], right[0]), left[1], right[1])


@inlined
def _pivot(matrix: Tile, own: int, end: int) -> Lanes:
    """Factorise a node's own block, and prepare the rest of its row."""
    h_aa, _, h_va, h_vv = split(matrix[own])
    p_a, p_v, q_a, q_v = split(matrix[own + 2])
    c_pp, _, c_qp, c_qq = split(matrix[own + 3])
    crosswise = abs(p_a) < _CROSSWISE_BELOW * abs(q_a)
    p_a, q_a = _exchanged(crosswise, p_a, q_a)
    p_v, q_v = _exchanged(crosswise, p_v, q_v)
    c_pp, c_qq = _exchanged(crosswise, c_pp, c_qq)

    between = join((h_va, p_v, q_a, c_qp))
    first, first_surplus = _symmetric_inverse(join((h_aa, p_a, p_a, c_pp)))
    multiplier = between @ first
    rest = minus_product(join((h_vv, q_v, q_v, c_qq)), multiplier, transposed(between))
    second, second_surplus = _symmetric_inverse(rest)
    matrix[own], matrix[own + 1], matrix[own + 2] = first, multiplier, second
    matrix[own + 3] = as_in(matrix, crosswise)

    for block in range(own + 4, end, 4):
        for row in range(block, block + 2):
            a0, a1, v0, v1 = split(matrix[row])
            p0, p1, q0, q1 = split(matrix[row + 2])
            p0, q0 = _exchanged(crosswise, p0, q0)
            p1, q1 = _exchanged(crosswise, p1, q1)
            matrix[row] = half = join((a0, a1, p0, p1))
            matrix[row + 2] = minus_product(join((v0, v1, q0, q1)), multiplier, half)
    return first_surplus + second_surplus


@inlined
def _exchanged(mask: Lanes, first: Lanes, second: Lanes) -> tuple[Lanes, Lanes]:
    return where(mask, second, first), where(mask, first, second)


@inlined
def _symmetric_inverse(block: Lanes) -> tuple[Lanes, Lanes]:
    """The inverse, and the number of positive eigenvalues less one."""
    a, _, b, d = split(block)
    determinant = a * d - b * b
    one = 1 + 0 * a
    surplus = where(determinant > 0, where(a > 0, one, -one), 0)
    return join((d, -b, -b, a)) * (1 / determinant), surplus


@subroutine
def substitute(plan: EliminationPlan, matrix: Tile, x: Tile) -> None:
    """Solve in place for the voltages, which are the first rows of x, and the prices, its last."""
    n = len(plan.position)
    prices = x.rows - n
    for k in range(n):
        own = own_block(plan, k)
        angle, magnitude = split(x[k])
        p, q = split(x[prices + k])
        p, q = _exchanged(split(matrix[own + 3])[0] > 0, p, q)
        half = join((angle, p))
        first = matrix[own] @ half
        second = matrix[own + 2] @ minus_product(join((magnitude, q)), matrix[own + 1], half)
        x[k], x[prices + k] = first, second
        for entry in range(np.int64(plan.upper_start[k]), np.int64(plan.upper_start[k + 1])):
            block, j = 4 * (entry + k + 1), np.int64(plan.upper_column[entry])
            for column in range(2):
                halves = transposed(matrix[block + column]), transposed(matrix[block + 2 + column])
                _subtract(x, j + column * prices, halves, (first, second))

    for k in range(n - 1, -1, -1):
        own, first, second = own_block(plan, k), zero_pair(x), zero_pair(x)
        last = np.int64(plan.upper_start[k + 1]) - 1
        for entry in range(last, np.int64(plan.upper_start[k]) - 1, -1):
            block, j = 4 * (entry + k + 1), np.int64(plan.upper_column[entry])
            for column in range(2):
                known = x[j + column * prices]
                first = minus_product(first, matrix[block + column], known)
                second = minus_product(second, matrix[block + 2 + column], known)
        second = x[prices + k] + matrix[own + 2] @ second
        first = minus_product(x[k] + matrix[own] @ first, transposed(matrix[own + 1]), second)
        angle, p = split(first)
        magnitude, q = split(second)
        x[k] = join((angle, magnitude))
        x[prices + k] = join(_exchanged(split(matrix[own + 3])[0] > 0, p, q))
