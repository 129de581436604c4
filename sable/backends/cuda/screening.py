"""The screen for doubtful solutions, on the device."""

from sable.arrays import Array, Bools, Ints, namespace, to_host
from sable.kernels import bind
from sable.kernels.screening import Bounds, find_strained


def strained(bounds: Bounds, va: Array, vm: Array, outage: Ints) -> Bools:
    """`Screen.strained` for device arrays, in one launch and one wait."""
    xp = namespace(va)
    found = xp.zeros(len(va), bool)
    opened = xp.asarray(outage, "int64", "C") if outage.size else xp.empty((1, 0), "int64")
    work = len(va), max(va.shape[1], len(bounds.branch))
    bind(find_strained, work, bounds, va, vm, opened, found)()
    return to_host(found)
