"""Find the values beyond their limits, and keep the worst of each element."""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.grid.criteria import MARGIN, Band

VIOLATION = np.dtype(
    [
        *((name, "i8") for name in ("outage", "element", "scenario", "scenarios")),
        *((name, "f8") for name in ("value", "base", "limit", "excess")),
    ]
)
"""The worst `scenario`, and in how many `scenarios` it occurs. The `outage` -1 is the base case."""


class Watch(NamedTuple):
    """The limits on one quantity, before and after a contingency."""

    before: Band
    after: Band


class Baseline:
    """One quantity in S scenarios with no outage, to judge their contingencies against."""

    def __init__(self, watch: Watch, base: Floats, scenarios: Ints) -> None:
        """`base` is (S, n), and `scenarios` holds their numbers."""
        self._watch, self._base, self._scenarios = watch, base, scenarios
        low, high = watch.before
        side = (base > high + MARGIN).astype(np.int8) - (base < low - MARGIN)
        self._already = already = np.flatnonzero(side.any(axis=0))
        self._side = np.where(side[:, already] == 0, np.nan, side[:, already])
        self._limit = np.where(self._side > 0, high[already], low[already])
        self._excess = self._side * (base[:, already] - self._limit)

    def own_violations(self) -> Any:
        found = self._worst_of_already(self._base[None, :, self._already], self._excess[None], -1)
        found["scenarios"] = np.isfinite(self._side).sum(axis=0)
        return found

    def worsened(self, values: Floats, first: int) -> Any:
        """Of (C, S, n) values under the contingencies from `first` on, those already beyond."""
        values = values[:, :, self._already]
        excess = self._side * (values - self._limit)
        return self._worst_of_already(
            values, np.where(excess > self._excess + MARGIN, excess, np.nan), first
        )

    def new_violations(self, values: Floats, extremes: Band, first: int) -> Any:
        """`extremes` are those of `values` over the scenarios, which rule most elements out."""
        (low, high), (usual_low, usual_high) = self._watch.after, self._watch.before
        beyond = (extremes[0] < low - MARGIN) | (extremes[1] > high + MARGIN)
        outage, element = np.divmod(np.flatnonzero(beyond), max(1, len(low)))
        values, base = values[outage, :, element], self._base.T[element]  # (pairs, S)
        low, high = low[element, None], high[element, None]
        # What is already beyond both limits is the scenario's doing, not the contingency's.
        was_low = base < np.minimum(low, usual_low[element, None]) - MARGIN
        was_high = base > np.maximum(high, usual_high[element, None]) + MARGIN
        is_new = ((values < low - MARGIN) & ~was_low) | ((values > high + MARGIN) & ~was_high)
        excess = np.where(is_new, np.maximum(low - values, values - high), -np.inf)
        worst = np.arange(len(element)), excess.argmax(axis=1)
        found = np.empty(len(element), VIOLATION)
        found["outage"], found["element"] = first + outage, element
        found["scenario"], found["scenarios"] = self._scenarios[worst[1]], is_new.sum(axis=1)
        found["value"], found["base"], found["excess"] = values[worst], base[worst], excess[worst]
        found["limit"] = np.clip(values[worst], low[:, 0], high[:, 0])
        return found[found["scenarios"] > 0]

    def _worst_of_already(self, values: Floats, excess: Floats, first: int) -> Any:
        """Both arrays are (C, S, m), and `excess` is NaN where it does not count."""
        count, scenarios, m = excess.shape
        flat = np.where(np.isnan(excess), -np.inf, excess).reshape(count * scenarios, m)
        outage, scenario = np.divmod(flat.argmax(axis=0), scenarios)
        worst = outage, scenario, np.arange(m)
        found = np.zeros(m, VIOLATION)
        found["outage"], found["element"] = first + outage, self._already
        found["scenario"], found["limit"] = self._scenarios[scenario], self._limit[worst[1:]]
        found["value"], found["base"] = values[worst], self._base[scenario, self._already]
        found["excess"] = excess[worst]
        return found[~np.isnan(excess[worst])]


def worst_of(parts: list[Any], *keys: str) -> Any:
    """One record for each value of the keys: the first worst, with the sum of `scenarios`."""
    found = np.concatenate([np.empty(0, VIOLATION), *parts])
    found = found[np.lexsort((-found["excess"], *(found[key] for key in reversed(keys))))]
    is_first = np.arange(len(found)) == 0
    for key in keys:
        is_first[1:] |= found[key][1:] != found[key][:-1]
    worst = found[is_first]
    worst["scenarios"] = np.add.reduceat(found["scenarios"], np.flatnonzero(is_first))
    return worst
