"""Statistics of a batch along both axes, in one compiled pass: NumPy's eight would be felt."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Floats
from sable.jit import as_argument, compiled

LOWEST, HIGHEST, TOTAL, OUTSIDE = range(4)


class Scan(NamedTuple):
    """NaN values are left out; where there is no other, the extremes are infinite."""

    columns: Floats
    """(4, n): LOWEST, HIGHEST, TOTAL and how many values lie OUTSIDE their limits."""
    outside: Floats
    """(B,): how many of each row's values lie outside their limits."""


def scan(values: Floats, low: Floats, high: Floats) -> Scan:
    """`values` is (B, n), and `low` and `high` are (n,) limits."""
    found = Scan(np.zeros((4, values.shape[1])), np.zeros(len(values)))
    found.columns[LOWEST], found.columns[HIGHEST] = np.inf, -np.inf
    _scan(as_argument(values), as_argument(low), as_argument(high), found)
    return found


def unbounded(values: Floats) -> Floats:
    """The `Scan.columns` of values that have no limits."""
    infinite = np.full(values.shape[1], np.inf)
    return scan(values, -infinite, infinite).columns


def merged_columns(a: Floats, b: Floats) -> Floats:
    """The `Scan.columns` of two batches together."""
    both = a.copy()
    both[LOWEST] = np.minimum(a[LOWEST], b[LOWEST])
    both[HIGHEST] = np.maximum(a[HIGHEST], b[HIGHEST])
    both[HIGHEST + 1 :] += b[HIGHEST + 1 :]
    return both


@compiled
def _scan(values: Floats, low: Floats, high: Floats, found: Scan) -> None:
    lowest, highest = found.columns[LOWEST], found.columns[HIGHEST]
    total, outside = found.columns[TOTAL], found.columns[OUTSIDE]
    for row in range(len(values)):
        count = 0
        for k in range(len(low)):
            value = values[row, k]
            lowest[k] = value if value < lowest[k] else lowest[k]
            highest[k] = value if value > highest[k] else highest[k]
            total[k] += value if value == value else 0.0
            beyond = (value < low[k]) | (value > high[k])
            outside[k] += beyond
            count += beyond
        found.outside[row] = count
