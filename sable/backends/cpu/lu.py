"""Block LU in a fixed order, and its substitutions."""

from typing import Any

import numpy as np

from sable.arrays import Bools, Ints
from sable.backends.cpu.algebra import minus_product, restricted_inverse, transposed
from sable.backends.cpu.equations import admittance, coupling, diagonal
from sable.backends.cpu.lanes import Lanes, where
from sable.backends.cpu.links import add_links, firm_pivot
from sable.backends.cpu.tiles import Tile, as_in, zero_pair
from sable.backends.cpu.workspace import CpuModel, Factors, Workspace
from sable.jit import inlined, subroutine
from sable.sparse.elimination import EliminationPlan


@subroutine
def factorise(model: CpuModel, work: Workspace, keep_lower: bool, repeating: Lanes) -> None:
    """Factorise J at `work.point`, and substitute `work.step` forward in the same pass.

    The `repeating` lanes take the voltages of their last factorisation instead.

    Each row of J is built just before it is eliminated. On a large grid the time goes into
    moving the factors, so the lower one is stored only if a later solve may need it.
    """
    plan, point, row, x = model.plan, work.point, work.row, work.step
    lower, pivot, upper = work.factors.lower, work.factors.pivot, work.factors.upper
    voltage, update = work.rounded, np.uint64(0)
    for i in range(voltage.rows):
        voltage[i] = where(repeating, voltage[i], as_in(voltage, point.rectangular[i]))
    for i in range(pivot.rows):
        left, right = plan.lower_start[i], plan.upper_start[i]
        middle: Any = np.int64(plan.lower_start[i + 1] - left)
        n_upper = np.int64(plan.upper_start[i + 1] - right)
        power, near = zero_pair(row), voltage[i]
        for entry in range(plan.start[i], plan.start[i + 1]):
            y = admittance(model, point, entry, row)
            term, row[plan.slot[entry]] = coupling(near, y, voltage[plan.column[entry]])
            power += term
        row[middle] += diagonal(point, i, power, row)
        if point.links.rows:
            add_links(model, point, i, row)

        total = x[i]
        for slot in range(middle):
            block, k = _take(row, slot), plan.lower_column[left + slot]
            if keep_lower:
                lower[left + slot] = block
            total = minus_product(total, block, x[k])
            for entry in range(plan.upper_start[k], plan.upper_start[k + 1]):
                j = plan.target[update]
                row[j] = minus_product(row[j], block, upper[entry])
                update += np.uint64(1)

        if point.links.rows:
            row[middle] = firm_pivot(point, i, row[middle], row)
        inverse = restricted_inverse(_take(row, middle), point.free[i])
        if keep_lower:
            pivot[i] = inverse
        x[i] = inverse @ total
        for slot in range(n_upper):
            upper[right + slot] = inverse @ _take(row, middle + 1 + slot)


@inlined
def _take(row: Tile, slot: int) -> Lanes:
    """Read a slot for the last time, leaving it zero for the next row."""
    block = row[slot]
    row[slot] = 0
    return block


@subroutine
def substitute(plan: EliminationPlan, factors: Factors, x: Tile) -> None:
    """x ← J⁻¹ x. Factors of width 1 serve every lane."""
    substitute_forward(plan, factors, x)
    substitute_back(plan, factors, x)


@subroutine
def substitute_forward(plan: EliminationPlan, factors: Factors, x: Tile) -> None:
    for i in range(x.rows):
        forward_row(plan, factors, x, i)


@subroutine
def substitute_back(plan: EliminationPlan, factors: Factors, x: Tile) -> None:
    for i in range(x.rows - 1, -1, -1):
        back_row(plan, factors, x, i)


@inlined
def forward_row(plan: EliminationPlan, factors: Factors, x: Tile, i: int) -> None:
    total = x[i]
    for entry in range(plan.lower_start[i], plan.lower_start[i + 1]):
        total = minus_product(total, factors.lower[entry], x[plan.lower_column[entry]])
    x[i] = factors.pivot[i] @ total


@inlined
def back_row(plan: EliminationPlan, factors: Factors, x: Tile, i: int) -> None:
    total = x[i]
    for entry in _backwards(plan.upper_start, i):
        j = plan.upper_column[np.uint64(entry)]  # Numba would test a signed index for wrapping.
        total = minus_product(total, factors.upper[entry], x[j])
    x[i] = total


@inlined
def mark_parent(plan: EliminationPlan, marks: Bools, i: int) -> None:
    """Mark the row above row i in the elimination tree, to which a forward solve spreads next."""
    if plan.upper_start[i] < plan.upper_start[i + 1]:
        marks[plan.upper_column[plan.upper_start[i]]] = True


@inlined
def _backwards(start: Ints, i: int) -> range:
    """Row i's entries from last to first, so that a whole sweep reads memory in one direction."""
    return range(np.int64(start[np.uint64(i + 1)]) - 1, np.int64(start[np.uint64(i)]) - 1, -1)


@subroutine
def substitute_transposed(plan: EliminationPlan, factors: Factors, x: Tile) -> None:
    """x ← J⁻ᵀ x, from the same factors."""
    lower, pivot, upper = factors.lower, factors.pivot, factors.upper
    for i in range(x.rows):
        known = x[i]
        for entry in range(plan.upper_start[i], plan.upper_start[i + 1]):
            j = plan.upper_column[entry]
            x[j] = minus_product(x[j], transposed(upper[entry]), known)
    for i in range(x.rows - 1, -1, -1):
        x[i] = known = transposed(pivot[i]) @ x[i]
        for entry in _backwards(plan.lower_start, i):
            k = plan.lower_column[entry]
            x[k] = minus_product(x[k], transposed(lower[entry]), known)
