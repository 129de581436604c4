"""The screen for doubtful solutions, on the device."""

from sable.arrays import Array, Bools, Ints, namespace, to_host
from sable.backends.seam import Screen
from sable.kernels import bind
from sable.kernels.screening import Bounds, find_strained


def strained_on_device(screen: Screen, va: Array, vm: Array, outage: Ints) -> Bools:
    """`backends.find_strained`, in one launch and one wait."""
    bounds = Bounds(*(getattr(screen, name) for name in Bounds._fields))
    xp = namespace(va)
    found = xp.zeros(len(va), bool)
    opened = xp.asarray(outage, "int64", "C") if outage.size else xp.empty((1, 0), "int64")
    work = len(va), max(va.shape[1], len(bounds.branch))
    bind(find_strained, work, bounds, va, vm, opened, found)()
    return to_host(found)
