"""Labels on scenario arrays: those carried along to the result, and those that are refused.

The arrays themselves carry what they were made from, so that `solve(**arrays)` needs no further
keyword and a dict of scenarios holds nothing but arrays. Arrays are read by position, so labels
that ask for another order are an error.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sable.arguments import is_pandas
from sable.arrays import Floats
from sable.errors import InputError
from sable.grid.equipment import Equipment

POSITIONS = "device_positions"
"""The key in `Origin.columns` of the positions of all tap changers and switched shunts, or NaN."""

_PER_BUS = ("pd", "qd", "va", "vm", "gs", "bs")
_PER_GENERATOR = ("pg", "qg", "vg")
_PER_BRANCH = ("r", "x", "b", "g", "tap", "tap_to", "shift", "closed")


def check_plain(net: Equipment, name: str, value: Any) -> None:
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


@dataclass(frozen=True, eq=False)
class Origin:
    labels: Any = None
    """The scenarios' times or names: a pandas index, or None."""
    columns: Mapping[str, Floats] = field(default_factory=dict)
    """(batch or 1, n) values of single elements, of which the solver sees only each bus's sum."""

    def take(self, rows: Any) -> "Origin":
        """For a slice of the scenarios, or an array of their numbers."""
        return Origin(
            None if self.labels is None else self.labels[rows],
            {name: each if len(each) == 1 else each[rows] for name, each in self.columns.items()},
        )


_UNKNOWN = Origin()


class LabelledArray(np.ndarray):
    """An array whose rows keep their `origin` when picked. What is computed from it is plain."""

    origin: Origin | None = None
    batched = False

    def __getitem__(self, key: Any) -> Any:
        part = super().__getitem__(key)
        if not isinstance(part, LabelledArray):
            return part
        picks_rows = isinstance(key, slice) or (not isinstance(key, tuple) and np.ndim(key) == 1)
        if self.origin is not None and self.batched and picks_rows:
            return traced(part, self.origin.take(key), batched=True)
        return np.asarray(part)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if array is self:  # changed in place
            return self
        return array[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> tuple[Any, ...]:
        return traced, (np.asarray(self), self.origin, self.batched)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def traced(array: Any, origin: Origin | None, batched: bool) -> Any:
    view = np.asarray(array).view(LabelledArray)
    view.origin, view.batched = origin, batched
    return view


def with_origin(arrays: Mapping[str, Any], origin: Origin) -> dict[str, Any]:
    """(batch or 1, ...) arrays as keywords for `solve`. One that serves all has no batch axis."""
    return {
        name: traced(
            np.ascontiguousarray(each[0] if len(each) == 1 else each), origin, len(each) != 1
        )
        for name, each in arrays.items()
    }


def origin_of(arrays: Iterable[Any], size: int) -> Origin:
    """The origin of a batch of `size` scenarios. A DataFrame's row labels count too."""
    labels = []
    columns: dict[str, Any] = {}
    for array in arrays:
        if isinstance(array, LabelledArray) and array.origin is not None:
            labels.append(array.origin.labels)
            columns.update(array.origin.columns)
        elif is_pandas(array) and getattr(array, "ndim", 0) == 2:
            labels.append(row_labels(array))
    if not labels:
        return _UNKNOWN
    labels = [each for each in labels if each is not None and len(each) == size]
    agreed = labels and all(each is labels[0] or each.equals(labels[0]) for each in labels)
    fitting = {name: each for name, each in columns.items() if len(each) in (1, size)}
    return Origin(labels[0] if agreed else None, fitting)


def stated_positions(arrays: Mapping[str, Any]) -> Floats | None:
    """(1|B, n_device): the positions from which these taps and shunts were made, if they say."""
    settings = [arrays[name] for name in ("tap", "bs") if arrays.get(name) is not None]
    made: list[Any] = [getattr(each, "origin", None) for each in settings]
    if not made or any(each is None for each in made):
        return None
    positions: Floats | None = made[0].columns.get(POSITIONS)
    size = max(len(each) if getattr(each, "batched", False) else 1 for each in arrays.values())
    return positions if positions is not None and len(positions) in (1, size) else None


def row_labels(table: Any) -> Any:
    """The index of a DataFrame or Series, unless it only counts from 0."""
    index = table.index
    counts = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    return None if counts and index.name is None else index
