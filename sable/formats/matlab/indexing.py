"""Read, write and delete parts of a matrix. A subscript is a matrix, or None for a bare colon."""

import math
from typing import Any

import numpy as np

from sable.arrays import Ints
from sable.errors import CaseError
from sable.formats.limits import MAX_ARRAY_CELLS, CellBudget
from sable.formats.matlab.arithmetic import Matrix, floats, matrix, shape_of


def read(source: Matrix, subscripts: list[Any], cells: CellBudget) -> Matrix:
    places = _places(source, subscripts, cells)
    if len(places) == 2:
        return source[np.ix_(*places)]
    values: Matrix = source.T.flat[places[0]]
    (subscript,) = subscripts
    if subscript is not None and source.size != 1 and len(source) == 1 and 1 in subscript.shape:
        return values[None]
    if subscript is None or (source.size != 1 and source.shape[1] == 1 and 1 in subscript.shape):
        return values[:, None]
    if subscript.dtype == bool:
        return values[None] if len(subscript) == 1 else values[:, None]
    return values.reshape(subscript.shape, order="F")


def write(target: Matrix, subscripts: list[Any], value: Matrix, cells: CellBudget) -> Matrix:
    """Assign in place where the matrix need not grow, and return the matrix."""
    if target.dtype != value.dtype and target.dtype == bool:
        cells.allow(target.size)
        target = floats(target)
    places = _places(target, subscripts, cells, may_grow=len(subscripts) == 2)
    shape = tuple(len(place) for place in places)
    if value.size == 1:
        value = value.reshape(())
    elif len(places) == 1 and value.size == shape[0]:
        value = value.ravel(order="F")
    elif [n for n in shape if n != 1] == [n for n in value.shape if n != 1]:
        value = value.reshape(shape)
    else:
        wanted = "x".join(map(str, shape))
        raise CaseError(f"cannot put {shape_of(value)} values into {wanted} places")
    if len(places) == 1:
        target.T.flat[places[0]] = value
        return target
    needed = [max(n, int(p.max(initial=-1)) + 1) for n, p in zip(target.shape, places, strict=True)]
    if tuple(needed) != target.shape:
        cells.allow(math.prod(needed))
        target = np.pad(target, [(0, n - old) for n, old in zip(needed, target.shape, strict=True)])
    target[np.ix_(*places)] = value
    return target


def delete(target: Matrix, subscripts: list[Any], cells: CellBudget) -> Matrix:
    """`target(rows, :) = []` or `target(:, columns) = []`."""
    if len(subscripts) != 2 or all(subscript is not None for subscript in subscripts):
        raise CaseError("only whole rows or columns can be deleted")
    axis = 0 if subscripts[1] is None else 1
    cells.allow(target.size)
    return np.delete(target, _places(target, subscripts, cells)[axis], axis)


def extent(source: Matrix, position: int, last: bool) -> int:
    """What `end` means in the subscript at this position."""
    return source.size if position == 0 and last else source.shape[min(position, 1)]


def _places(
    source: Matrix, subscripts: list[Any], cells: CellBudget, may_grow: bool = False
) -> list[Ints]:
    if len(subscripts) not in (1, 2):
        raise CaseError("a matrix takes one or two subscripts")
    sizes = source.shape if len(subscripts) == 2 else (source.size,)
    places = []
    for subscript, size in zip(subscripts, sizes, strict=True):
        cells.allow(size if subscript is None else matrix(subscript).size)
        if subscript is None:
            places.append(np.arange(size))
            continue
        numbers = subscript.ravel(order="F")
        numbers = np.flatnonzero(numbers) + 1 if numbers.dtype == bool else numbers
        most = MAX_ARRAY_CELLS if may_grow else size
        for number in numbers[~((numbers >= 1) & (numbers <= most) & (numbers % 1 == 0))][:1]:
            raise CaseError(f"subscript {number:g} is not a whole number from 1 to {most:,}")
        places.append(numbers.astype(np.int64) - 1)
    cells.allow(math.prod(map(len, places)))
    return places
