"""Copy several arrays to or from a GPU at once, since each copy makes the host wait.

`xp` is CuPy, and the device is its current one.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, zip_longest
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

SMALL_BYTES = 2**20
"""Up to this size, a copy costs less than the wait that goes with it."""

# The kernels read up to this many bytes at once, so each array must begin at a multiple of it.
_ALIGNMENT = 16

# A smaller table is not worth comparing. Nor is a larger share of differences worth listing.
_FEWEST_ROWS, _LEAST_BYTES, _MOST_DIFFERENCES = 8, 2**12, 1 / 8
_MOST_USUAL_ROWS = 3


class KnownRow(NamedTuple):
    """A row that is on the device already, and that most of a table's rows resemble."""

    host: NDArray[Any]
    device: Any


def upload(
    xp: Any, arrays: Sequence[NDArray[Any]], known: Sequence[KnownRow | None] = ()
) -> list[Any]:
    """Fresh arrays on the device. A table of nearly equal rows crosses as its `_Differences`."""
    pairs = list(zip_longest(arrays, known))
    forms = [_differences(array, row) or (array,) for array, row in pairs]
    parts = iter(_together(xp, [part for form in forms for part in form], to_device=True))
    sent = ([next(parts) for _ in form] for form in forms)
    return [
        own[0] if len(own) == 1 else _Differences(*own).table(xp, row).reshape(array.shape)
        for (array, row), own in zip(pairs, sent, strict=True)
    ]


def download(xp: Any, arrays: Sequence[Any]) -> list[NDArray[Any]]:
    """Fresh arrays on the host."""
    return _together(xp, arrays, to_device=False)


def _together(xp: Any, arrays: Sequence[Any], to_device: bool) -> list[Any]:
    """The small arrays cross in one buffer."""

    def copied(array: Any) -> Any:
        return xp.asarray(array) if to_device else array.get()

    small = {k: array for k, array in enumerate(arrays) if array.nbytes <= SMALL_BYTES}
    moved = {}
    if len(small) > 1:
        source, target = (np, xp) if to_device else (xp, np)
        sizes = (_ALIGNMENT * math.ceil(array.nbytes / _ALIGNMENT) for array in small.values())
        *starts, total = accumulate(sizes, initial=0)
        buffer = source.zeros(total, np.uint8)
        for start, array in zip(starts, small.values(), strict=True):
            _view(source, buffer, start, array)[...] = array
        buffer = copied(buffer)
        for start, (k, array) in zip(starts, small.items(), strict=True):
            moved[k] = _view(target, buffer, start, array)
    return [moved[k] if k in moved else copied(array) for k, array in enumerate(arrays)]


def _view(xp: Any, buffer: Any, start: int, like: Any) -> Any:
    """Some of a buffer's bytes, with the type and shape of another array."""
    if not like.size:
        return xp.empty(like.shape, like.dtype)
    return buffer[start : start + like.nbytes].view(like.dtype).reshape(like.shape)


class _Differences(NamedTuple):
    """A table of bus types, roles or limits, of which an outage changes only a few."""

    usual: Any
    """A few rows. They are numbered after the `KnownRow`, if there is one."""
    nearest: Any
    """For each of the table's rows, the usual one that it is most like."""
    places: Any
    """Where the flattened table differs from those."""
    values: Any

    def table(self, xp: Any, known: KnownRow | None) -> Any:
        usual = self.usual
        if known is not None:
            usual = xp.concatenate([known.device.reshape(1, -1).astype(usual.dtype), usual])
        table = usual[self.nearest.astype(np.int64)]
        table.reshape(-1)[self.places] = self.values
        return table


def _has_alike_rows(array: NDArray[Any]) -> bool:
    if array.ndim < 2 or len(array) < _FEWEST_ROWS or array.nbytes < _LEAST_BYTES:
        return False
    probe = array[:: len(array) // _FEWEST_ROWS].reshape(-1, array[0].size)
    fewest = np.count_nonzero(probe[1:] != probe[:-1], axis=1).min()
    return bool(fewest <= _MOST_DIFFERENCES * array[0].size)


def _differences(array: NDArray[Any], known: KnownRow | None) -> _Differences | None:
    """None if the rows have too little in common, as with sampled loads."""
    if not array.size or (known is None and not _has_alike_rows(array)):
        return None
    table = array.reshape(len(array), -1)
    most = _MOST_DIFFERENCES * table.shape[1]
    usual: list[NDArray[Any]] = []
    nearest, differs = np.zeros(len(table), np.int8), np.ones(table.shape, bool)
    rows, first_number = np.arange(len(table)), int(known is not None)
    if known is not None:
        differs = table != known.host.reshape(1, -1).astype(table.dtype)
        rows = rows[np.count_nonzero(differs, axis=1) > most]
    while len(rows) and len(usual) < _MOST_USUAL_ROWS:
        first, middle, last = table[rows[[0, len(rows) // 2, -1]]]
        agreed: Any = np.where(first == middle, first, last)  # by two of the three
        own = (table if len(rows) == len(table) else table[rows]) != agreed
        count = np.count_nonzero(own, axis=1)
        is_nearer = count <= np.count_nonzero(differs[rows], axis=1)
        nearer = rows[is_nearer]
        nearest[nearer], differs[nearer] = first_number + len(usual), own[is_nearer]
        usual.append(agreed)
        rows = rows[count > most]
    places: Any = np.flatnonzero(differs).astype(np.int32 if table.size < 2**31 else np.int64)
    sent_rows = np.array(usual, table.dtype).reshape(-1, table.shape[1])
    found = _Differences(sent_rows, nearest, places, table.reshape(-1)[places])
    return found if 2 * sum(part.nbytes for part in found) < array.nbytes else None
