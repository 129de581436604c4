"""A quick test of whether voltages are far enough from the usual to deserve a second look."""

from bisect import bisect
from typing import NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, on_device
from sable.backends.cpu.threads import share_rows
from sable.grid.network import Network
from sable.jit import as_argument, compiled
from sable.solving.starts import Voltages

# Two solutions meet at the limit of what a grid can carry, and by then some voltage has sagged or
# some branch has a wide angle. These bounds stop well short of that.
_USUAL_VM = 0.85
_USUAL_ANGLE = 0.7

# Where the base case is itself beyond them, a scenario may go this much further.
_VM_ROOM = 0.05
_ANGLE_ROOM = 0.1


class Screen(NamedTuple):
    """Bounds on each bus's magnitude, and on the angle across each closed branch.

    Its arrays must be where the voltages are.
    """

    usual_va: Floats
    """(n_bus,)"""
    lowest_vm: Floats
    ends: Ints
    """(2, n_closed), with the branches in order of `room`."""
    branch: Ints
    """Their rows."""
    idle_angle: Floats
    """The difference of the ends' angles when little flows: the phase shift, and whole turns."""
    widest_angle: Floats
    """How far that difference may be from `idle_angle`."""
    room: list[float]
    """How far it can move from its usual value before that. A list stays on the host."""

    def strained(self, va: Array, vm: Array, outage: Ints, threads: int) -> Bools:
        """(B,): whether any bound is passed. The voltages stay on their device.

        The branches in the (1|B, k) `outage` carry nothing, so any angle may lie across them.
        """
        if on_device(va):
            from sable.backends.cuda import screening

            bounds = screening.Bounds(*(getattr(self, name) for name in screening.Bounds._fields))
            return screening.strained(bounds, va, vm, outage)
        found, spread = self._survey(va, vm, threads)
        # No branch's angle has moved by more than the spread, so most branches need no look.
        moved = spread > (self.room[0] if self.room else np.inf)
        if np.count_nonzero(moved) and len(rows := np.flatnonzero(moved & ~found)):
            count = bisect(self.room, spread[rows].max())
            found[rows] = self._too_wide(va, outage, rows, count, threads)
        return found

    def across(self, va: Array, count: int | None = None) -> Array:
        """The difference of the ends' angles, for the first `count` branches or for all."""
        return va[:, self.ends[0, :count]] - va[:, self.ends[1, :count]]

    def _too_wide(self, va: Array, outage: Ints, rows: Ints, count: int, threads: int) -> Bools:
        """For each of these rows, whether one of the first `count` branches is beyond its angle."""
        idle, widest = self.idle_angle[:count], self.widest_angle[:count]
        wide = np.empty(len(rows), bool)
        tables = *self.ends[:, :count], self.branch, outage
        near, far, branch, outage = (as_argument(each, np.int64) for each in tables)
        idle, widest, va = map(as_argument, (idle, widest, va))

        def task(part: slice) -> None:
            _too_wide(near, far, branch, idle, widest, va, outage, rows[part], wide[part])

        share_rows(task, len(rows), count, threads)
        return wide

    def _survey(self, va: Array, vm: Array, threads: int) -> tuple[Bools, Floats]:
        """Whether a magnitude is too low, and the spread of the angles' moves from the usual."""
        sagging, spread = np.empty(len(va), bool), np.empty(len(va))

        def task(rows: slice) -> None:
            voltages = as_argument(va[rows]), as_argument(vm[rows])
            _survey(self.usual_va, self.lowest_vm, *voltages, sagging[rows], spread[rows])

        share_rows(task, len(va), va.shape[1], threads)
        return sagging, spread


@compiled
def _survey(
    usual_va: Floats, lowest_vm: Floats, va: Floats, vm: Floats, sagging: Bools, spread: Floats
) -> None:
    """In one pass, and in whole milliradians, since LLVM vectorises only integers' extremes."""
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
    """Compiled, since whole-array code would take as long as the power flow itself."""
    for k in range(len(rows)):
        angles, found = va[rows[k]], False
        for j in range(len(near)):
            across = angles[np.uint32(near[j])] - angles[np.uint32(far[j])]
            if abs(across - idle[j]) > widest[j]:
                closed = True
                for column in range(outage.shape[1]):
                    closed &= outage[rows[k] % len(outage), column] != branch[j]
                found |= closed
        wide[k] = found


def screen_around(net: Network, usual: Voltages) -> Screen:
    """A screen that these (1, n_bus) host voltages pass."""
    branches, va = net.branches, usual.va[0]
    ends = np.stack([branches.from_bus, branches.to_bus])[:, branches.on]
    across = va[ends[0]] - va[ends[1]]
    angle = (across - branches.shift[branches.on] + np.pi) % (2 * np.pi) - np.pi
    widest = np.maximum(_USUAL_ANGLE, abs(angle) + _ANGLE_ROOM)
    order = np.argsort(room := widest - abs(angle))
    lowest_vm = np.minimum(_USUAL_VM, usual.vm[0] - _VM_ROOM)
    usual_va, lowest_vm = as_argument(va), as_argument(lowest_vm)
    return Screen(
        usual_va,
        lowest_vm,
        np.ascontiguousarray(ends[:, order]),
        np.flatnonzero(branches.on)[order],
        (across - angle)[order],
        widest[order],
        room[order].tolist(),
    )
