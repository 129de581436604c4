"""The bounds beyond which voltages are far enough from the usual to deserve a second look."""

import numpy as np

from sable.backends import find_strained
from sable.backends.seam import Screen
from sable.grid.network import Network
from sable.solving.starts import Voltages

# Two solutions meet at the limit of what a grid can carry, and by then some voltage has sagged or
# some branch has a wide angle. These bounds stop well short of that.
_USUAL_VM = 0.85
_USUAL_ANGLE = 0.7

# Where the base case is itself beyond them, a scenario may go this much further.
_VM_ROOM = 0.05
_ANGLE_ROOM = 0.1


class _OldScreen(Screen):  # FORWARD: call `backends.find_strained`
    strained = find_strained


def screen_around(net: Network, usual: Voltages) -> Screen:
    """A screen that these (1, n_bus) host voltages pass."""
    branches, va = net.branches, usual.va[0]
    ends = np.stack([branches.from_bus, branches.to_bus])[:, branches.on]
    across = va[ends[0]] - va[ends[1]]
    angle = (across - branches.shift[branches.on] + np.pi) % (2 * np.pi) - np.pi
    widest = np.maximum(_USUAL_ANGLE, abs(angle) + _ANGLE_ROOM)
    room = widest - abs(angle)
    order = np.argsort(room)
    lowest_vm = np.minimum(_USUAL_VM, usual.vm[0] - _VM_ROOM)
    return _OldScreen(
        va,
        lowest_vm,
        np.ascontiguousarray(ends[:, order]),
        np.flatnonzero(branches.on)[order],
        (across - angle)[order],
        widest[order],
        room[order].tolist(),
    )
