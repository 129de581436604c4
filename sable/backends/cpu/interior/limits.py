"""One limit's part in a step, whatever it bounds.

A limit with the excess h has a slack s and a multiplier z. A soft one also has a violation e, and
y = penalty - z. All four stay positive, and Newton's method aims at

    h + s - e = 0,    s·z = aim,    e·y = aim.

Solved for the change of z, that is dz = weight · (dh + h + aim/z - aim/y), with the weight
1/(s/z + e/y). So towards the other unknowns a limit is a spring: a force, and a stiffness.
"""

from typing import Any

import numpy as np

from sable.backends.cpu.interior.workspace import Arrangement, Scratch
from sable.backends.cpu.lanes import Lanes, join, larger, split, square_root, where
from sable.jit import inlined, subroutine


@inlined
def spring(
    layout: Arrangement, work: Scratch, limit: int, excess: Lanes, give: Any, fresh: Any
) -> tuple[Lanes, Lanes, Lanes]:
    """Note a limit's excess, and give its multiplier, its weight and the error of its slack.

    The weight stays below 1 / `give`, which changes the steps but not the solution.
    `fresh` says whether any lane has a new scenario, and which.
    """
    if fresh[0]:
        _fit(layout, work, limit, excess, fresh[1])
    s, z = split(work.slack[limit])
    error = excess + s
    if layout.violation[limit]:
        e, y = split(work.slack[layout.violation[limit]])
        weight, error = z * y / ((s + give * z) * y + e * z), error - e
    else:
        weight = z / (s + give * z)
    work.excess[limit] = join((excess, weight))
    return z, weight, abs(error)


@subroutine
def _fit(layout: Arrangement, work: Scratch, limit: int, excess: Lanes, fresh: Lanes) -> None:
    """Fit a start's slack to a scenario's own limit, and keep the product s·z."""
    s, z = split(work.slack[limit])
    product, row = s * z, np.int64(layout.violation[limit])
    if row:
        # The s and e that differ by the excess, and whose multipliers add up to the penalty.
        unit = product / work.given.penalty[row - len(layout.violation)]
        ratio = 0.5 * abs(excess) / unit
        least = unit * (1 + 1 / (ratio + square_root(1 + ratio * ratio)))
        s, e = least + larger(-excess, 0), least + larger(excess, 0)
        work.slack[row] = where(fresh, join((e, product / e)), work.slack[row])
    else:
        s = larger(s, -excess)
    work.slack[limit] = where(fresh, join((s, product / s)), work.slack[limit])


@inlined
def _aim(work: Scratch, row: int, aim: Any) -> Lanes:
    """`aim` is the barrier, and how much of the last step's error of second order to make up."""
    barrier, correction, corrects = aim
    if not corrects:
        return barrier
    ds, dz = split(work.slack_step[row])
    return barrier - correction * ds * dz


@inlined
def push(layout: Arrangement, work: Scratch, limit: int, aim: Any) -> Lanes:
    """dz if the excess stayed as it is. This leaves aim/z and that push in `slack_step`."""
    excess, weight = split(work.excess[limit])
    wanted_slack = _aim(work, limit, aim) / split(work.slack[limit])[1]
    row, offset = layout.violation[limit], excess + wanted_slack
    if row:
        wanted_violation = _aim(work, row, aim) / split(work.slack[row])[1]
        work.slack_step[row] = wanted_violation
        offset -= wanted_violation
    work.slack_step[limit] = join((wanted_slack, weight * offset))
    return weight * offset


@inlined
def follow(layout: Arrangement, work: Scratch, limit: int, change: Lanes, tally: Any) -> Any:
    """After `push`: the step of a limit whose excess moves by `change`. It adds to the tally."""
    wanted_slack, dz = split(work.slack_step[limit])
    dz += split(work.excess[limit])[1] * change
    tally = _move(work, limit, wanted_slack, dz, tally)
    row = layout.violation[limit]
    if row:
        tally = _move(work, row, split(work.slack_step[row])[0], -dz, tally)
    return tally


@inlined
def _move(work: Scratch, row: int, wanted_slack: Lanes, dz: Lanes, tally: Any) -> Any:
    """The tally has the largest shares of (s, z) lost, and the sums of s·z, ds·z, s·dz, ds·dz."""
    s, z = split(work.slack[row])
    per_product = 1 / (s * z)
    z_growth = dz * s * per_product
    ds = wanted_slack - s - s * z_growth
    work.slack_step[row] = join((ds, dz))
    lost = -join((ds * z * per_product, z_growth))
    return larger(tally[0], lost), tally[1] + join((s * z, ds * z, s * dz, ds * dz))
