"""Find the strained scenarios on the host. Whole-array code would take as long as the solve."""

from bisect import bisect

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.backends.cpu.threads import share_rows
from sable.backends.seam import Screen
from sable.jit import as_argument, compiled


def strained_on_host(
    screen: Screen, va: Floats, vm: Floats, outage: Ints, threads: int | None
) -> Bools:
    """Implements `backends.find_strained`."""
    va, vm = as_argument(va), as_argument(vm)
    usual_va, lowest_vm = as_argument(screen.usual_va), as_argument(screen.lowest_vm)
    found, spread = np.empty(len(va), bool), np.empty(len(va))

    def survey(part: slice) -> None:
        _survey(usual_va, lowest_vm, va[part], vm[part], found[part], spread[part])

    share_rows(survey, len(va), va.shape[1], threads)
    # No branch's angle has moved by more than the spread, so only the branches that have less room
    # than that need a look.
    moved = spread > (screen.room[0] if screen.room else np.inf)
    if not np.count_nonzero(moved):
        return found
    rows = np.flatnonzero(moved & ~found)
    count = bisect(screen.room, spread[rows].max(initial=0))
    near, far = as_argument(screen.ends[:, :count], np.int64)
    branch, outage = as_argument(screen.branch, np.int64), as_argument(outage, np.int64)
    idle, widest = as_argument(screen.idle_angle), as_argument(screen.widest_angle)

    def look(part: slice) -> None:
        _too_wide(near, far, branch, idle, widest, va, outage, rows[part], found)

    share_rows(look, len(rows), count, threads)
    return found


@compiled
def _survey(
    usual_va: Floats, lowest_vm: Floats, va: Floats, vm: Floats, sagging: Bools, spread: Floats
) -> None:
    """Find whether a magnitude is too low, and the spread of the angles' moves from the usual.

    Moves are counted in whole milliradians, since LLVM vectorises the extremes of integers only.
    """
    for row in range(len(va)):
        low, least, most = False, np.int32(2**30), np.int32(-(2**30))
        for bus in range(len(usual_va)):
            low |= vm[row, bus] < lowest_vm[bus]
            moved = va[row, bus] - usual_va[bus]
            count = np.int32(1000 * (moved if abs(moved) < 1e3 else 1e3))
            least, most = min(least, count), max(most, count)
        sagging[row], spread[row] = low, (most - least + 2) / 1000


@compiled
def _too_wide(
    near: Ints,
    far: Ints,
    branch: Ints,
    idle: Floats,
    widest: Floats,
    va: Floats,
    outage: Ints,
    rows: Ints,
    wide: Bools,
) -> None:
    """Set `wide` in these rows: whether the angle across a closed branch is beyond its bound."""
    for k in range(len(rows)):
        angles, found = va[rows[k]], False
        for j in range(len(near)):
            across = angles[np.uint32(near[j])] - angles[np.uint32(far[j])]
            if abs(across - idle[j]) > widest[j]:
                closed = True
                for column in range(outage.shape[1]):
                    closed &= outage[rows[k] % len(outage), column] != branch[j]
                found |= closed
        wide[rows[k]] = found
