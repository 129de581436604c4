"""From sums over scenarios to means and shares."""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats
from sable.studies.reports.data.scan import HIGHEST, LOWEST, TOTAL


class Range(NamedTuple):
    """Over the solved scenarios; NaN where there is none."""

    min: Any
    mean: Any
    max: Any


def ratio(total: Any, count: Any) -> Floats:
    return np.where(count > 0, total / np.maximum(count, 1), np.nan)


def range_of(columns: Floats, count: Any) -> Range:
    """Of `Scan.columns` over `count` scenarios."""
    low, high = (np.where(count > 0, columns[row], np.nan) for row in (LOWEST, HIGHEST))
    return Range(low, ratio(columns[TOTAL], count), high)
