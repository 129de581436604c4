"""MATLAB's operators and functions on matrices, which are 2-D arrays of floats or booleans."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sable.errors import CaseError
from sable.formats.limits import CellBudget, check_array_size
from sable.formats.matlab.names import ELEMENTWISE, OPERATORS

Matrix = NDArray[Any]
FUNCTIONS = {*ELEMENTWISE, "find", "length", "numel", "ones", "size", "zeros"}


def scalar(number: float) -> Matrix:
    return np.array([[number]], bool if isinstance(number, bool) else float)


def matrix(value: Any) -> Matrix:
    if not isinstance(value, np.ndarray):
        raise CaseError("expected numbers, found text, a cell array or a struct")
    return value


def floats(value: Any) -> Matrix:
    return matrix(value).astype(float, copy=False)


def shape_of(value: Matrix) -> str:
    return "x".join(map(str, value.shape))


def operate(sign: str, left: Any, right: Any, cells: CellBudget) -> Matrix:
    a, b = floats(left), floats(right)
    elementwise = {"*": 1 in (a.size, b.size), "/": b.size == 1, "^": a.size == b.size == 1}
    if not elementwise.get(sign, True):
        raise CaseError(f"matrix algebra is not supported; for each element, write '.{sign}'")
    try:
        shape = np.broadcast_shapes(a.shape, b.shape)
    except ValueError:
        raise CaseError(f"'{sign}' cannot combine sizes {shape_of(a)} and {shape_of(b)}") from None
    cells.allow(max(math.prod(shape), a.size, b.size))
    result: Matrix = OPERATORS[sign](a, b)
    if sign in ("^", ".^"):
        _check_real(sign, result, np.isnan(a) | np.isnan(b))
    return result


def span(bounds: list[Any], cells: CellBudget) -> Matrix:
    """`first:last` or `first:step:last`."""
    numbers = [_single(bound) for bound in bounds]
    first, last, step = numbers[0], numbers[-1], numbers[1] if len(numbers) == 3 else 1.0
    steps = max((last - first) / step, -1.0) if step else -1.0
    check_array_size(steps)
    count = math.floor(steps + 1e-10) + 1
    cells.allow(count)
    return first + step * np.arange(count, dtype=float)[None]


def call(name: str, arguments: list[Any], cells: CellBudget) -> Matrix:
    values = [floats(argument) for argument in arguments]
    if name in ("ones", "zeros") and len(values) in (1, 2):
        sizes = values[0].flat if len(values) == 1 and values[0].size == 2 else values
        rows, columns = (_count(size) for size in [*sizes, *sizes][:2])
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
    result: Matrix = ELEMENTWISE[name](value)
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
