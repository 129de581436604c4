"""Arrays are read by position, so refuse those that carry more than their numbers."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sable.arguments import is_pandas
from sable.errors import InputError

if TYPE_CHECKING:
    from sable.grid.network import Network

_PER_BUS, _PER_GENERATOR = ("pd", "qd", "va", "vm", "gs", "bs"), ("pg", "qg", "vg")
_PER_BRANCH = ("r", "x", "b", "g", "tap", "tap_to", "shift", "closed")


def check_plain(net: "Network", name: str, value: Any) -> None:
    """Raise if `np.asarray(value)` would drop a mask, or labels that give another order."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them first")
    if not is_pandas(value) or not hasattr(value, "axes"):
        return
    if name in _PER_BUS:
        orders, remedy = [net.bus_ids], "reorder them as net.bus_ids"
    elif name in _PER_GENERATOR + _PER_BRANCH:
        count = net.n_gen if name in _PER_GENERATOR else net.n_branch
        orders, remedy = [np.arange(count) + first for first in (0, 1)], "sort them"
    else:
        return
    labels = [str(label) for label in value.axes[-1]]
    for order in (list(map(str, each)) for each in orders):
        if labels != order and sorted(labels) == sorted(order):
            raise InputError(
                f"{name}'s labels are in another order than the grid's; {remedy}, or pass "
                ".to_numpy() if the order is right"
            )
