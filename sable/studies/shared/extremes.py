"""What a study keeps of one quantity, such as the voltages, whatever the number of scenarios."""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.grid.criteria import Band
from sable.studies.shared.scan import (
    HIGHEST,
    LOWEST,
    OUTSIDE,
    TOTAL,
    Scan,
    first_rows,
    merged_columns,
    no_columns,
    scan,
)


class Watched(NamedTuple):
    """One quantity in a chunk's scenarios, beside its limits."""

    values: Floats
    """(B, n); NaN where there is nothing to check."""
    band: Band
    scan: Scan

    @classmethod
    def of(cls, values: Floats, band: Band) -> "Watched":
        values = np.ascontiguousarray(values)
        return cls(values, band, scan(values, *band))


class Extremes(NamedTuple):
    """Each element's range, and its peak: the value that is furthest beyond a limit."""

    columns: Floats
    """(4, n), as `Scan.columns`."""
    excess: Floats
    """(n,): how far the peak is beyond the limit; 0 for an element that stays within."""
    peak: Floats
    peak_in: Ints
    """(n,): the number of the first scenario that has the peak, or -1."""

    @classmethod
    def none(cls, n: int) -> "Extremes":
        return cls(no_columns(n), np.zeros(n), np.zeros(n), np.full(n, -1))

    @classmethod
    def of(cls, watched: Watched, numbers: Ints) -> "Extremes":
        """`numbers` are those of the chunk's scenarios."""
        columns, (low, high) = watched.scan.columns, watched.band
        n = columns.shape[1]
        found = cls(columns, np.zeros(n), np.zeros(n), np.full(n, -1))
        elements = np.flatnonzero(columns[OUTSIDE])
        lowest, highest = columns[LOWEST, elements], columns[HIGHEST, elements]
        below, above = low[elements] - lowest, highest - high[elements]
        peak = np.where(below > above, lowest, highest)
        found.excess[elements] = np.maximum(below, above)
        found.peak[elements] = peak
        found.peak_in[elements] = numbers[first_rows(watched.values, elements, peak)]
        return found

    def merged(self, other: "Extremes") -> "Extremes":
        """Of equal peaks, that of the lower number stays."""
        is_earlier = (other.excess == self.excess) & (other.peak_in < self.peak_in)
        replaces = (other.excess > self.excess) | is_earlier
        return Extremes(
            merged_columns(self.columns, other.columns),
            np.maximum(self.excess, other.excess),
            np.where(replaces, other.peak, self.peak),
            np.where(replaces, other.peak_in, self.peak_in),
        )

    def beyond(self) -> Ints:
        """The elements that pass a limit, the furthest first."""
        return largest_first(self.excess)

    def peak_numbers(self) -> set[int]:
        return set(self.peak_in[self.peak_in >= 0].tolist())


class Range(NamedTuple):
    """Over the solved scenarios; NaN where there is none. Each is a float or an array."""

    min: Any
    mean: Any
    max: Any

    def times(self, factor: float) -> dict[str, Any]:
        """For JSON."""
        return {name: value * factor for name, value in self._asdict().items()}


class Observed(NamedTuple):
    """One quantity over a whole study, beside its limits. All arrays are (n,)."""

    range: Range
    chance: Floats
    """The share of the power flows in which an element is beyond a limit."""
    limits: Band
    extremes: Extremes
    is_checked: bool
    """Whether any element has a limit."""

    @classmethod
    def of(
        cls, extremes: Extremes, values: int | Ints, among: int | Ints, limits: Band, checked: bool
    ) -> "Observed":
        """Each element has so many `values`, and its chance is `among` so many power flows."""
        chance = ratio(extremes.columns[OUTSIDE], among)
        return cls(range_of(extremes.columns, values), chance, limits, extremes, checked)


def range_of(columns: Floats, count: int | Ints) -> Range:
    """That of `Scan.columns` over `count` scenarios. A single (4,) column gives floats."""
    low = np.where(count > 0, columns[LOWEST], np.nan)
    high = np.where(count > 0, columns[HIGHEST], np.nan)
    found = Range(low, ratio(columns[TOTAL], count), high)
    return Range(*map(float, found)) if columns.ndim == 1 else found


def ratio(total: float | Floats, count: int | Ints) -> Floats:
    """NaN where the count is 0."""
    return np.where(count > 0, total / np.maximum(count, 1), np.nan)


def largest_first(values: Floats | Ints) -> Ints:
    """The positions of the values above 0."""
    return np.argsort(-values, kind="stable")[: np.count_nonzero(values)]
