"""MATLAB's operators, functions and subscripts on matrices.

A matrix is a 2-D array of floats or booleans. A subscript is a matrix, or None for a bare colon.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sable.arrays import Ints
from sable.errors import CaseError
from sable.formats.limits import MAX_ARRAY_CELLS, CellBudget, check_array_size

Matrix = NDArray[Any]

CONSTANTS = {
    "pi": math.pi,
    "Inf": math.inf,
    "inf": math.inf,
    "NaN": math.nan,
    "nan": math.nan,
    "eps": 2.0**-52,
    "true": True,
    "false": False,
    "nargin": 0,
}

_ELEMENTWISE: dict[str, Callable[[Any], Any]] = {
    "abs": np.abs,
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "ceil": np.ceil,
    "cos": np.cos,
    "deg2rad": np.deg2rad,
    "exp": np.exp,
    "floor": np.floor,
    "isinf": np.isinf,
    "isnan": np.isnan,
    "log": np.log,
    "log10": np.log10,
    "rad2deg": np.rad2deg,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tan": np.tan,
}

_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    ".*": np.multiply,
    "/": np.divide,
    "./": np.divide,
    "^": np.power,
    ".^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
}

FUNCTIONS = {*_ELEMENTWISE, "find", "length", "numel", "ones", "size", "zeros"}


def scalar(number: float) -> Matrix:
    return np.array([[number]], bool if isinstance(number, bool) else float)


def matrix(value: Any) -> Matrix:
    if not isinstance(value, np.ndarray):
        raise CaseError("expected numbers, found text, a cell array or a struct")
    return value


def floats(value: Any) -> Matrix:
    return matrix(value).astype(float, copy=False)


def _shape_of(value: Matrix) -> str:
    return "x".join(map(str, value.shape))


def operate(sign: str, left: Any, right: Any, cells: CellBudget) -> Matrix:
    a, b = floats(left), floats(right)
    elementwise = {"*": 1 in (a.size, b.size), "/": b.size == 1, "^": a.size == b.size == 1}
    if not elementwise.get(sign, True):
        raise CaseError(f"matrix algebra is not supported; for each element, write '.{sign}'")
    try:
        shape = np.broadcast_shapes(a.shape, b.shape)
    except ValueError:
        raise CaseError(
            f"'{sign}' cannot combine sizes {_shape_of(a)} and {_shape_of(b)}"
        ) from None
    cells.allow(max(math.prod(shape), a.size, b.size))
    result: Matrix = _OPERATORS[sign](a, b)
    if sign in ("^", ".^"):
        _check_real(sign, result, np.isnan(a) | np.isnan(b))
    return result


def span(bounds: list[Any], cells: CellBudget) -> Matrix:
    """`first:last` or `first:step:last`."""
    numbers = [_single(bound) for bound in bounds]
    first, last = numbers[0], numbers[-1]
    step = numbers[1] if len(numbers) == 3 else 1.0
    steps = max((last - first) / step, -1.0) if step else -1.0
    check_array_size(steps)
    count = math.floor(steps + 1e-10) + 1
    cells.allow(count)
    return first + step * np.arange(count, dtype=float)[None]


def call(name: str, arguments: list[Any], cells: CellBudget) -> Matrix:
    values = [floats(argument) for argument in arguments]
    if name in ("ones", "zeros") and len(values) in (1, 2):
        sizes = values[0].flat if len(values) == 1 and values[0].size == 2 else values
        rows, columns = (_count(size) for size in [*sizes, *sizes][:2])  # One size means a square.
        cells.allow(rows * columns)
        return np.full((rows, columns), float(name == "ones"))
    if name == "size" and len(values) == 2 and _single(values[1]) in (1, 2):
        return scalar(values[0].shape[_count(values[1]) - 1])
    if len(values) != 1:
        raise CaseError(f"these arguments of {name} are not supported")
    (value,) = values
    if name == "size":
        return np.array([value.shape], float)
    if name in ("numel", "length"):
        return scalar(value.size if name == "numel" else min(max(value.shape), value.size))
    cells.allow(value.size)
    if name == "find":
        found = np.flatnonzero(value.T) + 1.0
        return found[None] if len(value) == 1 else found[:, None]
    result: Matrix = _ELEMENTWISE[name](value)
    _check_real(name, result, np.isnan(value))
    return result


def _check_real(name: str, result: Matrix, was_nan: Matrix) -> None:
    if (np.isnan(result) & ~was_nan).any():
        raise CaseError(f"'{name}' gives a value that is not a real number")


def _single(value: Any) -> float:
    numbers = floats(np.atleast_2d(value) if isinstance(value, float) else value)
    if numbers.size != 1 or not math.isfinite(numbers.item()):
        raise CaseError("a range or a size needs single, finite numbers")
    return float(numbers.item())


def _count(value: Any) -> int:
    number = _single(value)
    check_array_size(number)
    if not number.is_integer():
        raise CaseError(f"a size cannot be {number}")
    return max(int(number), 0)


def read_part(source: Matrix, subscripts: list[Any], cells: CellBudget) -> Matrix:
    """With one subscript, a vector keeps its direction and a matrix takes the subscript's shape."""
    places = _places(source, subscripts, cells)
    if len(places) == 2:
        return source[np.ix_(*places)]
    values: Matrix = source.T.flat[places[0]]
    (subscript,) = subscripts
    if subscript is None:
        return values[:, None]
    if source.size != 1 and 1 in source.shape and 1 in subscript.shape:
        return values[None] if len(source) == 1 else values[:, None]
    if subscript.dtype == bool:
        return values[None] if len(subscript) == 1 else values[:, None]
    return values.reshape(subscript.shape, order="F")


def write_part(target: Matrix, subscripts: list[Any], value: Matrix, cells: CellBudget) -> Matrix:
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
        raise CaseError(f"cannot put {_shape_of(value)} values into {wanted} places")
    if len(places) == 1:
        target.T.flat[places[0]] = value
        return target
    needed = [max(n, int(p.max(initial=-1)) + 1) for n, p in zip(target.shape, places, strict=True)]
    if tuple(needed) != target.shape:
        cells.allow(math.prod(needed))
        target = np.pad(target, [(0, n - old) for n, old in zip(needed, target.shape, strict=True)])
    target[np.ix_(*places)] = value
    return target


def delete_part(target: Matrix, subscripts: list[Any], cells: CellBudget) -> Matrix:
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
        wrong = numbers[~((numbers >= 1) & (numbers <= most) & (numbers % 1 == 0))]
        if len(wrong):
            raise CaseError(f"subscript {wrong[0]:g} is not a whole number from 1 to {most:,}")
        places.append(numbers.astype(np.int64) - 1)
    cells.allow(math.prod(map(len, places)))
    return places
