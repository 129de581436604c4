"""Take some scenarios out of a batch, and put their answers back, on the host or the device."""

import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from sable.arrays import (
    Array,
    Bools,
    Ints,
    beside,
    device_of,
    known_beside,
    namespace,
    on_device,
    shared_beside,
    to_host,
)
from sable.backends.seam import Grid, Solution
from sable.libraries import Bundle, mapped
from sable.status import DIVERGED, MAX_ITERATIONS, SINGULAR
from sable.transfers import download, upload


class _Index:
    """Row numbers that are uploaded at most once, since each upload makes the host wait."""

    def __init__(self, rows: Ints) -> None:
        self._rows = rows
        self._uploaded: Array | None = None

    def of(self, array: Array) -> Array:
        if type(array) is np.ndarray or not on_device(array):  # the first test is far quicker
            return self._rows
        if self._uploaded is None:
            self._uploaded = shared_beside(array, self._rows)
        return self._uploaded


def placed(like: Array, bundle: Bundle) -> Bundle:
    """Arrays, or tuples and dicts of them, in the memory where `like` is. They cross together."""
    if not on_device(like):
        return mapped(bundle, to_host)
    arrays = [array for array in _arrays_in(bundle) if not on_device(array)]
    with device_of(like):
        moved = dict(zip(map(id, arrays), upload(namespace(like), arrays), strict=True))
    return mapped(bundle, lambda array: beside(like, moved.get(id(array), array)))


def fetched(bundle: Bundle) -> Bundle:
    """The same in host memory."""
    arrays = list(filter(on_device, _arrays_in(bundle))) if "cupy" in sys.modules else []
    if not arrays:
        return bundle
    with device_of(arrays[0]):
        moved = dict(zip(map(id, arrays), download(namespace(arrays[0]), arrays), strict=True))
    return mapped(bundle, lambda array: moved.get(id(array), array))


def _arrays_in(bundle: Any) -> list[Array]:
    found: list[Array] = []
    mapped(bundle, found.append)
    return found


def fetched_masks(*masks: Array) -> tuple[Bools, ...]:
    """Masks with one axis, on the host after one wait.

    A GPU numbers their true entries for itself, so that taking or writing those costs no upload.
    """
    if not on_device(masks[0]):
        return masks
    found = fetched(masks)
    for mask, rows in zip(masks, map(np.flatnonzero, found), strict=True):
        known_beside(mask, rows, partial(_numbered, mask, len(rows)))
    return found


def _numbered(mask: Array, count: int) -> Array:
    """`flatnonzero`, which would make the host wait to learn the `count`."""
    xp = namespace(mask)
    return xp.searchsorted(mask.cumsum(), xp.arange(count), "right")


def rows_among(like: Array, rows: Ints, places: Ints) -> Ints:
    """`rows[places]`, which a GPU also works out for itself. `like` is where the voltages are."""
    found = rows[places]
    if on_device(like):
        known_beside(like, found, lambda: shared_beside(like, rows)[shared_beside(like, places)])
    return found


def take_each(bundle: Bundle, rows: Ints) -> Bundle:
    """These scenarios of each array. A single row is shared by all, and stays."""
    index = _Index(rows)
    return mapped(bundle, lambda array: array if len(array) == 1 else array[index.of(array)])


def copy_rows(bundle: Bundle, rows: Ints) -> Bundle:
    """A copy of these rows of each array, which must have a row for each scenario."""
    index = _Index(rows)
    return mapped(bundle, lambda array: array[index.of(array)])


def put_rows(whole: Sequence[Array], rows: Ints, part: Sequence[Array]) -> None:
    """Overwrite these rows of each array of a solution, or of any other sequence."""
    index = _Index(rows)
    there = []
    for target, values in zip(whole, part, strict=True):
        if on_device(target):
            there.append((target, values))
        else:
            target[rows] = to_host(values)
    if there:
        for target, values in placed(there[0][0], tuple(there)):
            target[index.of(target)] = values


def put_chosen(whole: tuple[Any, ...], rows: Ints, part: tuple[Any, ...], chosen: Bools) -> None:
    """As `put_rows`, for only the chosen rows of `part`."""
    if chosen.all():
        put_rows(whole, rows, part)
    elif chosen.any():
        put_rows(whole, rows[chosen], copy_rows(part, np.flatnonzero(chosen)))


def stitched(rows: Sequence[Ints], parts: Sequence[Array | None]) -> Array:
    """One array from parts that hold these rows of it. A part that is None stands for zeros."""
    known = [part for part in parts if part is not None]
    if not known:
        return None
    shape = sum(map(len, rows)), *known[0].shape[1:]
    whole = namespace(known[0]).zeros(shape, np.result_type(*(part.dtype for part in known)))
    for own, part in zip(rows, parts, strict=True):
        if part is not None:
            whole[shared_beside(whole, own)] = part
    return whole


def stitched_each(rows: Sequence[Ints], parts: Sequence[Any]) -> Any:
    """`stitched` for arrays, or for those in tuples, lists and dicts that are built alike."""
    first = parts[0]
    if isinstance(first, dict):
        return {name: stitched_each(rows, [part[name] for part in parts]) for name in first}
    if not isinstance(first, tuple | list):
        return stitched(rows, parts)
    found = [stitched_each(rows, each) for each in zip(*parts, strict=True)]
    return type(first)(*found) if hasattr(first, "_fields") else found


def all_converged(solution: Solution) -> bool:
    return not np.count_nonzero(solution.status)  # CONVERGED is 0


def unsolved(solution: Solution) -> Bools:
    """The rows that another attempt might solve."""
    status = solution.status
    return np.asarray((status == MAX_ITERATIONS) | (status == DIVERGED) | (status == SINGULAR))


def continued(solution: Solution, earlier: Solution, rows: Ints) -> Solution:
    """A solution that went on from these rows of another, whose steps and fallbacks still count."""
    solution.iterations[...] += earlier.iterations[rows]
    solution.fallback[...] = np.maximum(solution.fallback, earlier.fallback[rows])
    return solution


def blank_solution(grid: Grid, size: int, like: Array) -> Solution:
    """Room for answers, in the memory where `like` is."""
    blank = Solution.empty(size, grid.ybus.shape[0], len(grid.plant_bus))
    beside_like = [namespace(like).empty(part.shape) for part in blank[:4]]
    return Solution._make([*beside_like, *blank[4:]])
