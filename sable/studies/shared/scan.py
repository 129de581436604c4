"""The compiled loops behind a study's statistics.

Each does in one pass over a chunk what would take NumPy several, and so slow every study down.
A GPU has memory fast enough for several passes, so its arrays take CuPy's operations.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sable.arrays import Array, Bools, Floats, Ints, namespace, on_device, shared_beside
from sable.jit import as_argument, compiled, subroutine

LOWEST, HIGHEST, TOTAL, OUTSIDE = range(4)
"""The rows of `Scan.columns`."""
SECONDS, LONGEST, LONGEST_FROM, CURRENT, CURRENT_FROM = range(5)
"""The rows of an array of spells beyond a limit: the seconds of all, the seconds and the start of
the longest, and those of the one that still goes on."""
_ALL_BUT_SIGN = 2**63 - 1


class Scan(NamedTuple):
    """A batch's statistics along both axes, beside its values. NaN values are left out."""

    columns: Floats
    """(4, n): LOWEST, HIGHEST, TOTAL and how many values lie OUTSIDE their limits. A column
    without a value has infinite extremes."""
    outside: Floats
    """(B,): how many of each row's values lie outside their limits."""
    extremes: Floats
    """(2, B): each row's LOWEST and HIGHEST value; NaN if it has none."""


def scan(values: Array, low: Floats, high: Floats) -> Scan:
    """`values` is (B, n), and `low` and `high` are (n,) limits on the host."""
    if on_device(values):
        return _scan_on_device(values, shared_beside(values, low), shared_beside(values, high))
    found = Scan(no_columns(values.shape[1]), np.zeros(len(values)), np.empty((2, len(values))))
    values, extremes = as_argument(values), found.extremes.view(np.int64)
    _scan(values, values.view(np.int64), as_argument(low), as_argument(high), found, extremes)
    return found


def _scan_on_device(values: Array, low: Array, high: Array) -> Scan:
    xp, is_known = namespace(values), values == values
    beyond = (values < low) | (values > high)
    columns = [
        xp.where(is_known, values, np.inf).min(axis=0),
        xp.where(is_known, values, -np.inf).max(axis=0),
        xp.where(is_known, values, 0.0).sum(axis=0),
        beyond.sum(axis=0, dtype=float),
    ]
    extremes = [extreme(fold, values, axis=1) for fold in (np.fmin, np.fmax)]
    return Scan(xp.stack(columns), beyond.sum(axis=1, dtype=float), xp.stack(extremes))


def extreme(fold: np.ufunc, values: Array, axis: int) -> Array:
    """The least along an axis for `np.fmin`, or the most for `np.fmax`; NaN where all are NaN."""
    if not values.shape[axis]:
        return values.sum(axis=axis) + np.nan
    if not on_device(values):
        return fold.reduce(values, axis)
    # CuPy's nanmin would make the host wait, to see whether it should warn.
    xp, is_known = namespace(values), values == values
    if fold is np.fmin:
        found = xp.where(is_known, values, np.inf).min(axis=axis)
    else:
        found = xp.where(is_known, values, -np.inf).max(axis=axis)
    return xp.where(is_known.any(axis=axis), found, np.nan)


def no_columns(n: int) -> Floats:
    """The `Scan.columns` of no scenarios."""
    columns = np.zeros((4, n))
    columns[LOWEST], columns[HIGHEST] = np.inf, -np.inf
    return columns


def unbounded(values: Floats) -> Floats:
    """The `Scan.columns` of values that have no limits."""
    infinite = np.full(values.shape[1], np.inf)
    return scan(values, -infinite, infinite).columns


def merged_columns(a: Array, b: Array) -> Array:
    """The `Scan.columns` of two batches together."""
    both = a.copy()
    both[LOWEST] = np.minimum(a[LOWEST], b[LOWEST])
    both[HIGHEST] = np.maximum(a[HIGHEST], b[HIGHEST])
    both[TOTAL:] += b[TOTAL:]
    return both


def first_rows(values: Floats, columns: Ints, wanted: Floats) -> Ints:
    """For each of these columns, the first row that holds its wanted value."""
    rows = np.zeros(len(columns), np.int64)
    _first_rows(as_argument(values), as_argument(columns, np.int64), as_argument(wanted), rows)
    return rows


def affine(offset: Floats, slope: Floats, values: Floats, columns: Ints) -> Floats:
    """`offset + slope * values[:, columns]` in one pass, for a (1|B, n) offset and (n,) slope."""
    out = np.empty((len(values), len(columns)))
    given = as_argument(offset), as_argument(slope), as_argument(values)
    _affine(*given, as_argument(columns, np.uint64), out)
    return out


def no_spells(n: int) -> Floats:
    """(5, n): those of elements that have never been beyond a limit."""
    spells = np.zeros((5, n))
    spells[LONGEST_FROM] = np.nan
    return spells


def extend_spells(
    spells: Floats,
    elements: Ints,
    outside: NDArray[np.uint8],
    wall: Floats,
    seconds: Floats,
    follows: Bools,
) -> None:
    """Take in the next B steps of time.

    `outside` is (B, m) for these m elements. All others are within their limits.
    """
    chosen = spells.take(elements, axis=1)
    times = as_argument(wall), as_argument(seconds), as_argument(follows, np.bool_)
    _extend(chosen, as_argument(outside, np.uint8), *times)
    spells[CURRENT] = 0
    spells[:, elements] = chosen


@compiled
def _extend(
    spells: Floats, outside: NDArray[np.uint8], wall: Floats, seconds: Floats, follows: Bools
) -> None:
    for row in range(len(outside)):
        for k in range(outside.shape[1]):
            if not outside[row, k]:
                spells[CURRENT, k] = 0
                continue
            if spells[CURRENT, k] == 0 or not follows[row]:
                spells[CURRENT, k], spells[CURRENT_FROM, k] = 0, wall[row]
            spells[CURRENT, k] += seconds[row]
            spells[SECONDS, k] += seconds[row]
            if spells[CURRENT, k] > spells[LONGEST, k]:
                spells[LONGEST, k] = spells[CURRENT, k]
                spells[LONGEST_FROM, k] = spells[CURRENT_FROM, k]


@compiled
def _first_rows(values: Floats, columns: Ints, wanted: Floats, rows: Ints) -> None:
    for k in range(len(columns)):
        column, row = values[:, columns[k]], 0
        while row < len(column) - 1 and column[row] != wanted[k]:
            row += 1
        rows[k] = row


@compiled
def _affine(offset: Floats, slope: Floats, values: Floats, columns: Ints, out: Floats) -> None:
    for row in range(len(out)):
        start, given = offset[row % len(offset)], values[row]
        for k in range(len(columns)):
            out[row, k] = start[k] + slope[k] * given[columns[k]]


@compiled
def _scan(
    values: Floats, bits: Ints, low: Floats, high: Floats, found: Scan, extremes: Ints
) -> None:
    """A row's extremes are found among integers, since the compiler vectorises those alone."""
    lowest, highest = found.columns[LOWEST], found.columns[HIGHEST]
    total, outside = found.columns[TOTAL], found.columns[OUTSIDE]
    for row in range(len(values)):
        count, least, most = 0, _ALL_BUT_SIGN, ~_ALL_BUT_SIGN  # both stand for a NaN
        for k in range(len(low)):
            value = values[row, k]
            lowest[k] = value if value < lowest[k] else lowest[k]
            highest[k] = value if value > highest[k] else highest[k]
            total[k] += value if value == value else 0.0
            beyond = (value < low[k]) | (value > high[k])
            outside[k] += beyond
            count += beyond
            ordered = _in_order(bits[row, k])
            least = min(least, ordered if value == value else _ALL_BUT_SIGN)
            most = max(most, ordered if value == value else ~_ALL_BUT_SIGN)
        found.outside[row] = count
        extremes[LOWEST, row], extremes[HIGHEST, row] = _in_order(least), _in_order(most)


@subroutine
def _in_order(bits: int) -> int:
    """From a float's bits to an integer that sorts as the float does, and back."""
    return bits ^ (bits >> 63 & _ALL_BUT_SIGN)
