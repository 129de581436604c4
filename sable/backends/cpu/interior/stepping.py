"""Newton's step for all unknowns, from the factorised matrix of the nodes."""

from typing import Any

import numpy as np

from sable.backends.cpu.algebra import transposed
from sable.backends.cpu.interior.ldl import substitute
from sable.backends.cpu.interior.limits import follow, push
from sable.backends.cpu.interior.linearising import HOLDING
from sable.backends.cpu.interior.pairs import dot
from sable.backends.cpu.interior.workspace import Arrangement, Scratch
from sable.backends.cpu.lanes import Lanes, where
from sable.backends.cpu.tiles import zero_pair, zero_row
from sable.jit import inlined, subroutine


@subroutine
def find_step(layout: Arrangement, work: Scratch, aim: Any) -> Any:
    """Fill `x_step` and `slack_step`, for an aim as in `limits.py`. Returns the limits' tally."""
    step, n_on_pairs = work.x_step, layout.normal.rows
    for row in range(step.rows):
        step[row] = -work.gradient[row]
    for limit in range(n_on_pairs):
        step[layout.owner[limit]] -= push(layout, work, limit, aim) * layout.normal[limit]
    for limit in range(n_on_pairs, work.excess.rows):
        force, end = push(layout, work, limit, aim), np.int64(layout.owner[limit])
        for side in range(2):
            step[layout.end_node[end ^ side]] -= (
                force * work.normals[2 * (limit - n_on_pairs) + side]
            )
    for i in range(work.vm.rows):
        held = work.given.held[i]
        step[i] = where(held == held, HOLDING * (held - work.x[i]), step[i])

    solve(layout, work)

    tally = zero_pair(step), zero_row(work.matrix)
    for limit in range(work.excess.rows):
        tally = follow(layout, work, limit, change_of(layout, work, limit), tally)
    return tally


@inlined
def change_of(layout: Arrangement, work: Scratch, limit: int) -> Lanes:
    """How far `x_step` moves a limit's excess, to first order."""
    step, owner, row = work.x_step, np.int64(layout.owner[limit]), 2 * (limit - layout.normal.rows)
    if row < 0:
        return dot(step[owner], layout.normal[limit])
    near, far = step[layout.end_node[owner]], step[layout.end_node[owner ^ 1]]
    return dot(near, work.normals[row]) + dot(far, work.normals[row + 1])


@subroutine
def solve(layout: Arrangement, work: Scratch) -> None:
    """Turn the forces in `x_step` into the movement that they cause."""
    step, n = work.x_step, work.vm.rows
    prices = step.rows - n
    for unit in range(work.modes.rows):
        moved = _yielded(work, unit, step[n + unit])
        given, drawn = work.terminals[2 * unit], work.terminals[2 * unit + 1]
        step[prices + np.int64(layout.unit_node[unit])] += given * moved
        step[prices + np.int64(layout.dc_node[unit])] -= drawn * moved
    substitute(layout.plan, work.matrix, step)
    for unit in range(work.modes.rows):
        given, drawn = work.terminals[2 * unit], work.terminals[2 * unit + 1]
        earned = given * step[prices + np.int64(layout.unit_node[unit])]
        earned -= drawn * step[prices + np.int64(layout.dc_node[unit])]
        step[n + unit] = _yielded(work, unit, step[n + unit] + earned)


@inlined
def _yielded(work: Scratch, unit: int, force: Lanes) -> Lanes:
    modes = work.modes[unit]
    return modes @ (work.compliance[unit] * (transposed(modes) @ force))
