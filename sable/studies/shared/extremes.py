"""What a study keeps of one quantity, such as the voltages, whatever the number of scenarios."""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Array, Floats, Ints, namespace, on_device, shared_beside, to_host
from sable.grid.criteria import Band
from sable.solving.rows import placed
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

    values: Array
    """(B, n); NaN where there is nothing to check."""
    band: Band
    scan: Scan

    @classmethod
    def of(cls, values: Array, band: Band) -> "Watched":
        values = namespace(values).ascontiguousarray(values)
        return cls(values, band, scan(values, *band))

    def chosen(self, mask: Array) -> tuple[Ints, Floats]:
        """The elements in an (n,) mask and their values, on the host."""
        elements, values = np.flatnonzero(to_host(mask)), self.values
        return elements, to_host(namespace(values).take(values, shared_beside(values, elements), 1))


class Extremes(NamedTuple):
    """Each element's range, and its peak: the value that is furthest beyond a limit.

    The arrays stay where the scenarios were solved until a report or a file needs them.
    """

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
    def of(cls, watched: Watched, numbers: Array) -> "Extremes":
        """`numbers` are those of the chunk's scenarios."""
        if on_device(watched.values):
            return cls._on_device(watched, shared_beside(watched.values, numbers))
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

    @classmethod
    def _on_device(cls, watched: Watched, numbers: Array) -> "Extremes":
        """It looks at all elements, since picking some would make the host wait."""
        values, columns = watched.values, watched.scan.columns
        xp, (low, high) = namespace(values), (shared_beside(values, x) for x in watched.band)
        below, above, passes = low - columns[LOWEST], columns[HIGHEST] - high, columns[OUTSIDE] > 0
        peak = xp.where(below > above, columns[LOWEST], columns[HIGHEST])
        return cls(
            columns,
            xp.where(passes, xp.maximum(below, above), 0.0),
            xp.where(passes, peak, 0.0),
            xp.where(passes, numbers[(values == peak).argmax(axis=0)], -1),
        )

    def merged(self, other: "Extremes") -> "Extremes":
        """Of equal peaks, that of the lower number stays."""
        if on_device(self.peak) != on_device(other.peak):  # as with a resumed run's stored parts
            like = self.peak if on_device(self.peak) else other.peak
            return placed(like, self).merged(placed(like, other))
        where = namespace(self.peak).where
        is_earlier = (other.excess == self.excess) & (other.peak_in < self.peak_in)
        replaces = (other.excess > self.excess) | is_earlier
        return Extremes(
            merged_columns(self.columns, other.columns),
            np.maximum(self.excess, other.excess),
            where(replaces, other.peak, self.peak),
            where(replaces, other.peak_in, self.peak_in),
        )

    def beyond(self) -> Ints:
        """The elements that pass a limit, the furthest first."""
        return largest_first(self.excess)

    def peak_numbers(self) -> set[int]:
        numbers = to_host(self.peak_in)
        return set(numbers[numbers >= 0].tolist())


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
