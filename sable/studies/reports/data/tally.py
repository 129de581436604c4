"""What is kept of the scenarios solved so far. Its size does not grow with their number."""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.grid.criteria import Criteria
from sable.grid.network import Network
from sable.result import Result, loading_and_losses
from sable.solving.plausibility import LOWEST_PLAUSIBLE_VM
from sable.status import CONVERGED, Status
from sable.studies.reports.data.generation import Generation, generation_of
from sable.studies.reports.data.peaks import Peaks, Watched, merged_peaks, peaks_from_json, peaks_of
from sable.studies.reports.data.scan import HIGHEST, LOWEST, merged_columns, unbounded
from sable.studies.reports.data.supply import Supply, supply_of
from sable.studies.reports.data.trace import Trace, trace_of

KEPT = 10
MEASURES = {"vm_min": 1, "vm_max": -1, "loading": -1, "losses": -1}
"""By what scenarios are ranked, and the sign that puts the worst first."""
_ARRAYS = ("statuses", "vm", "loading", "totals", "counts", "fallbacks")
_GROUPS = {"generation": Generation, "supply": Supply}
_WATCHED = ("vm", "loading", "pg", "qg")


class Scenario(NamedTuple):
    """One of the worst scenarios by some measure."""

    number: int
    label: str
    value: Any
    """Per unit; for a failed scenario, its `Status`."""
    where: int
    """The bus's column or the branch's row, or -1."""


class Measures(NamedTuple):
    """(B,) for each scenario, per unit; NaN if it failed."""

    vm_min: Floats
    vm_max: Floats
    loading: Floats
    losses: Floats
    load: Floats

    def stored(self, net: Network) -> dict[str, Floats]:
        """Under the names and in the units of result files."""
        extremes = {"vm_min": self.vm_min, "vm_max": self.vm_max, "loading_max": self.loading}
        totals = {"losses_mw": self.losses, "load_mw": self.load}
        return extremes | {name: pu * net.base_mva for name, pu in totals.items()}


class Tally(NamedTuple):
    statuses: Ints
    vm: Floats
    """(4, n_bus), as `Scan.columns`."""
    loading: Floats
    """(4, n_branch)"""
    totals: Floats
    """(4, 3): load and losses of the solved scenarios, and the load of those that failed."""
    counts: Ints
    """Scenarios with a voltage violation, an overload and a doubtful solution; steps."""
    fallbacks: Ints
    """Scenarios that a fallback solved, and solved ones of which that was not recorded."""
    worst: dict[str, list[Scenario]]
    """By each of `MEASURES`, and under "failed" and "doubtful" the first that were so."""
    generation: Generation
    supply: Supply
    peaks: dict[str, Peaks]
    """For "vm", "loading", "pg" and "qg"."""

    def merged(self, later: "Tally") -> "Tally":
        return Tally(
            self.statuses + later.statuses,
            merged_columns(self.vm, later.vm),
            merged_columns(self.loading, later.loading),
            merged_columns(self.totals, later.totals),
            self.counts + later.counts,
            self.fallbacks + later.fallbacks,
            {name: _first(name, self.worst[name] + later.worst[name]) for name in self.worst},
            self.generation.merged(later.generation),
            self.supply.merged(later.supply),
            {name: merged_peaks(self.peaks[name], later.peaks[name]) for name in _WATCHED},
        )

    def numbers(self) -> set[int]:
        """Of the scenarios that a plot may point at."""
        ranked = {each.number for scenarios in self.worst.values() for each in scenarios}
        return ranked | {each.number for each in self.peaks["loading"].values()}

    def to_json(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in _ARRAYS}
        groups = {name: [each.tolist() for each in getattr(self, name)] for name in _GROUPS}
        return arrays | groups | {"worst": self.worst, "peaks": self.peaks}

    @classmethod
    def from_json(cls, stored: dict[str, Any], net: Network) -> "Tally":
        """Release 0.1 stored no fallbacks, generation, supply or peaks."""
        stored = {"fallbacks": [0, stored["statuses"][CONVERGED]]} | stored
        arrays: dict[str, Any] = {name: np.array(stored[name]) for name in _ARRAYS}
        # A stored run counts only the statuses that its release had.
        arrays["statuses"] = np.pad(arrays["statuses"], (0, len(Status) - len(stored["statuses"])))
        worst = {name: [Scenario(*row) for row in rows] for name, rows in stored["worst"].items()}
        low = [each for each in worst["vm_min"] if each.value < LOWEST_PLAUSIBLE_VM]
        worst.setdefault("doubtful", low)
        groups: dict[str, Any] = {
            "generation": Generation.none(net.n_gen),
            "supply": Supply.whole(net.n_bus, stored["statuses"][CONVERGED]),
        }
        groups |= {n: kind(*map(np.array, stored[n])) for n, kind in _GROUPS.items() if n in stored}
        peaks = {name: peaks_from_json(stored.get("peaks", {}).get(name, {})) for name in _WATCHED}
        return cls(**arrays, **groups, worst=worst, peaks=peaks)


def tally_of(
    numbers: range,
    labels: list[str] | None,
    pd: Floats,
    result: Result,
    criteria: Criteria,
    timed: bool,
) -> tuple[Tally, Measures, Trace | None]:
    """`pd` is the (1|B, n_bus) load that was solved for. There is a trace if `timed`."""
    solved = result.converged
    vm = criteria.of_watched(result.vm)
    load = np.broadcast_to(np.add.reduce(pd, axis=-1, where=_or_all(criteria)), len(result))
    loading, losses = loading_and_losses(result)
    generation, watched, slack = generation_of(result)
    watched["vm"] = Watched.of(vm, criteria.vm_band)
    watched["loading"] = Watched.of(loading, criteria.loading_band)
    buses, branches = watched["vm"].scan, watched["loading"].scan
    measures = Measures(
        buses.extremes[LOWEST],
        buses.extremes[HIGHEST],
        np.where(solved, np.fmax(branches.extremes[HIGHEST], 0), np.nan),
        losses,
        np.where(solved, load, np.nan),
    )
    totals = np.stack([measures.load, measures.losses, np.where(solved, np.nan, load)], axis=1)
    counts = buses.outside > 0, branches.outside > 0, result.doubtful
    tally = Tally(
        np.bincount(result.status, minlength=len(Status)),
        buses.columns,
        branches.columns,
        unbounded(totals),
        np.array([*map(np.sum, counts), result.iterations[solved].sum()]),
        np.array([solved_by_fallback(result), 0]),
        _worst(numbers, labels, result, vm, loading, measures),
        generation,
        supply_of(result, criteria.watched),
        {name: peaks_of(each, numbers, labels) for name, each in watched.items()},
    )
    if not timed:
        return tally, measures, None
    powers = {"slack_mw": slack, "lost_load_mw": np.where(solved, result.lost_load, np.nan)}
    series = measures.stored(result.net) | {n: pu * result.net.base_mva for n, pu in powers.items()}
    return tally, measures, trace_of(series, watched)


def solved_by_fallback(result: Result) -> int:
    return int(np.count_nonzero(result.fallback[result.converged]))


def _or_all(criteria: Criteria) -> Any:
    return True if criteria.watched.all() else criteria.watched  # a mask makes NumPy far slower


def _worst(
    numbers: range,
    labels: list[str] | None,
    result: Result,
    vm: Floats,
    loading: Floats,
    measures: Measures,
) -> dict[str, list[Scenario]]:
    def listed(rows: Ints, values: Any, within: Floats | None = None) -> list[Scenario]:
        where = np.full(len(rows), -1)
        if within is not None and within.size:
            where = (within[rows] == values[rows, None]).argmax(axis=1)
        return [
            Scenario(numbers[row], str((labels or numbers)[row]), values[row].item(), place)
            for row, place in zip(rows.tolist(), where.tolist(), strict=True)
        ]

    worst = {
        "failed": listed(np.flatnonzero(~result.converged)[:KEPT], result.status),
        "doubtful": listed(np.flatnonzero(result.doubtful)[:KEPT], measures.vm_min, vm),
    }
    for (name, sign), within in zip(MEASURES.items(), (vm, vm, loading, None), strict=True):
        values = getattr(measures, name)
        worst[name] = listed(_lowest_rows(sign * values), values, within)
    return worst


def _lowest_rows(values: Floats) -> Ints:
    """The first `KEPT` in a stable sort, without NaN. Sorting them all would be felt."""
    last = min(KEPT, len(values)) - 1
    rows = np.flatnonzero(values <= np.fmin(np.partition(values, last)[last], np.inf))
    return rows[np.argsort(values[rows], kind="stable")[:KEPT]]


def _first(name: str, scenarios: list[Scenario]) -> list[Scenario]:
    sign = MEASURES.get(name, 0)
    return sorted(scenarios, key=lambda each: (sign * each.value, each.number))[:KEPT]
