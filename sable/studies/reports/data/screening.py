"""Keep of a chunk of solved outages only what breaks a limit."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.grid.criteria import Criteria
from sable.result import Result, loading_and_losses, point_of
from sable.studies.reports.data.tally import solved_by_fallback

OUTAGE = np.dtype(
    [
        ("branch", "i8"),
        ("generator", "i8"),
        ("status", "i1"),
        ("lost_buses", "i8"),
        ("lost_load", "f8"),
        ("lost_generation", "f8"),
        ("vm_min", "f8"),
        ("vm_max", "f8"),
        ("loading_max", "f8"),
    ]
)


class Watch(NamedTuple):
    """The limits on one quantity, with the elements that already break one set apart."""

    base: Floats
    low: Floats
    """(n,); infinite where the base case is already beyond it."""
    high: Floats
    already: Ints
    """(m,) elements."""
    side: Floats
    """(m,): 1 above the limit, -1 below it."""

    @classmethod
    def of(cls, base: Floats, low: Floats, high: Floats) -> "Watch":
        below, above = base < low, base > high
        already = np.flatnonzero(below | above)
        low, high = np.where(below, -np.inf, low), np.where(above, np.inf, high)
        return cls(base, low, high, already, np.where(above[already], 1.0, -1.0))

    def breaches(self, values: Floats, first: int) -> "Breaches":
        """`values` is (B, n) for the outages from number `first` on."""
        beyond = values > self.high
        if np.isfinite(self.low).any():
            beyond |= values < self.low
        rows, elements = np.divmod(np.flatnonzero(beyond), max(1, len(self.base)))
        severity = np.nan_to_num(values[:, self.already] * self.side, nan=-np.inf)
        worst = severity.max(axis=0), first + severity.argmax(axis=0)
        return Breaches(first + rows, elements, values[rows, elements], *worst)


class Breaches(NamedTuple):
    outage: Ints
    """(k,) for each new violation, as are `element` and `value`."""
    element: Ints
    value: Floats
    severity: Floats
    """(m,): the worst value times `side`, for each element that was already beyond a limit."""
    cause: Ints
    """(m,): the outage that gives it."""


class Screened(NamedTuple):
    outages: Any
    """(B,) `OUTAGE` records."""
    loading: Breaches
    vm: Breaches
    fallbacks: int
    doubtful: Ints
    """The numbers of the outages whose solution is doubtful."""


@dataclass(frozen=True)
class Screen:
    """The limits of an N-1 study, beside its base case."""

    criteria: Criteria
    loading: Watch
    vm: Watch

    @classmethod
    def around(cls, base: Result, criteria: Criteria) -> "Screen":
        loading = Watch.of(base.loading[0], *criteria.loading_band)
        return cls(criteria, loading, Watch.of(base.vm[0], *criteria.vm_band))

    def of(self, result: Result, inputs: dict[str, Any], first: int) -> Screened:
        """`result` holds the outages from number `first` on."""
        vm, loading = self.criteria.of_watched(result.vm), loading_and_losses(result)[0]
        outages = np.empty(len(result), OUTAGE)
        outages["branch"], outages["generator"] = inputs["outage"], inputs["gen_outage"]
        outages["status"] = result.status
        outages["lost_buses"] = np.count_nonzero(
            point_of(result).lost & self.criteria.watched, axis=1
        )
        outages["lost_load"], outages["lost_generation"] = result.lost_load, result.lost_generation
        outages["vm_min"], outages["vm_max"] = np.fmin.reduce(vm, 1), np.fmax.reduce(vm, 1)
        outages["loading_max"] = loading.max(axis=1, initial=0)
        breaches = self.loading.breaches(loading, first), self.vm.breaches(vm, first)
        doubtful = first + np.flatnonzero(result.doubtful)
        return Screened(outages, *breaches, solved_by_fallback(result), doubtful)
