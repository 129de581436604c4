"""For each element that passes a limit, the scenario in which it passes it furthest."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.grid.criteria import Band
from sable.studies.reports.data.scan import HIGHEST, LOWEST, OUTSIDE, Scan, first_rows, scan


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


class Peak(NamedTuple):
    excess: float
    value: float
    number: int
    """The scenario's."""
    label: str


Peaks = dict[int, Peak]
"""By the element's row or column."""


def peaks_of(
    watched: Watched, numbers: Sequence[int] | Ints, labels: Sequence[Any] | None
) -> Peaks:
    elements = np.flatnonzero(watched.scan.columns[OUTSIDE])
    lowest, highest = (watched.scan.columns[row, elements] for row in (LOWEST, HIGHEST))
    below, above = watched.band[0][elements] - lowest, highest - watched.band[1][elements]
    excess, value = np.maximum(below, above), np.where(below > above, lowest, highest)
    rows = first_rows(watched.values, elements, value)
    found = zip(elements.tolist(), excess.tolist(), value.tolist(), rows.tolist(), strict=True)
    return {
        element: Peak(by, peak, int(numbers[row]), str((labels or numbers)[row]))
        for element, by, peak, row in found
    }


def merged_peaks(earlier: Peaks, later: Peaks) -> Peaks:
    """Of equal ones, that with the lower number stays."""
    merged = dict(earlier)
    for element, peak in later.items():
        kept = merged.get(element)
        if kept is None or (peak.excess, kept.number) > (kept.excess, peak.number):
            merged[element] = peak
    return merged


def peaks_from_json(stored: dict[str, list[Any]]) -> Peaks:
    return {int(element): Peak(*peak) for element, peak in stored.items()}
