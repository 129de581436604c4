"""Keep of solved contingencies only their extremes and what breaks a limit."""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.grid.criteria import Band, Criteria
from sable.result import Result, loading_and_losses, point_of
from sable.studies.reports.data.violations import Baseline, Watch, worst_of

_FOLDS = {
    **dict.fromkeys(("lost_buses", "lost_load", "lost_generation"), np.fmax),
    **{"vm_min": np.fmin, "vm_max": np.fmax, "loading_max": np.fmax},
    **dict.fromkeys(("unsolved_scenarios", "fallbacks", "doubtful"), np.add),
}
"""How each column of `OUTAGE` follows from its values in single scenarios."""

OUTAGE = np.dtype(
    [
        ("status", "i1"),
        ("first_unsolved", "i8"),
        *(
            (name, "i8" if fold is np.add or name == "lost_buses" else "f8")
            for name, fold in _FOLDS.items()
        ),
    ]
)
"""`status` is that of the scenario `first_unsolved`, which is -1 if all converged."""

SCENARIO = np.dtype([("scenario", "i8"), ("status", "i1"), ("lost_buses", "i8")])
"""A scenario that has no solution, or lacks supply somewhere, even with no contingency."""


class Screened(NamedTuple):
    """What some contingencies did in some scenarios. All are arrays, so that it can be stored."""

    outages: Any
    """(C,) `OUTAGE` records."""
    overloads: Any
    """`VIOLATION` records, one for each contingency and branch."""
    voltages: Any
    base_overloads: Any
    """`VIOLATION` records, one for each branch."""
    base_voltages: Any
    scenarios: Any
    """`SCENARIO` records."""


class Screen(NamedTuple):
    """The limits of an N-1 study."""

    before: Criteria
    after: Criteria


class Screening:
    """One task: S scenarios, solved with no outage, and then under some contingencies."""

    def __init__(self, screen: Screen, base: Result, scenarios: range, is_first: bool) -> None:
        """`is_first` says that no other task reports what these scenarios violate by themselves."""
        self._watched = screen.before.watched
        self._outages: list[Any] = []
        self._new: tuple[list[Any], list[Any]] = [], []
        self._of_watched = screen.before.of_watched
        own = np.empty(len(scenarios), SCENARIO)
        own["scenario"], own["status"], own["lost_buses"] = scenarios, base.status, self._lost(base)
        self._own = own[is_first & ((own["status"] != 0) | (own["lost_buses"] > 0))]
        self.solved: Ints = np.flatnonzero(base.converged)
        """The scenarios' positions. The others have no contingencies to judge."""
        self._numbers = scenarios.start + self.solved
        self._lost_before = [
            values[self.solved]
            for values in (own["lost_buses"], base.lost_load, base.lost_generation)
        ]
        limits = [
            ((np.full(len(c.loading_limit), -np.inf), c.loading_limit), (c.vm_min, c.vm_max))
            for c in screen
        ]
        self._baselines = [
            Baseline(Watch(*bands), values[self.solved], self._numbers)
            for values, *bands in zip((loading_and_losses(base)[0], base.vm), *limits, strict=True)
        ]
        counted = is_first and len(self.solved)
        self._already = [[each.own_violations()] if counted else [] for each in self._baselines]

    def add(self, result: Result, contingencies: range, loading: Floats) -> None:
        """`result` holds all the `solved` scenarios under one contingency after the other."""
        shape, first = (len(contingencies), len(self.solved)), contingencies.start
        loading, vm = (x.reshape(*shape, x.shape[1]) for x in (loading, result.vm))
        highest = _folded(np.fmax, loading)
        extremes = (highest, highest), (_folded(np.fmin, vm), _folded(np.fmax, vm))
        for k, values in enumerate((loading, vm)):
            self._new[k].append(self._baselines[k].new_violations(values, extremes[k], first))
            self._already[k].append(self._baselines[k].worsened(values, first))
        self._outages.append(self._outage_records(result, highest, extremes[1]))

    def screened(self, contingencies: range) -> Screened:
        outages = np.concatenate(self._outages or [_untried(len(contingencies))])
        new = (worst_of(parts, "outage", "element") for parts in self._new)
        already = (worst_of(parts, "element") for parts in self._already)
        return Screened._make((outages, *new, *already, self._own))

    def _lost(self, result: Result) -> Ints:
        lost = np.count_nonzero(point_of(result).lost & self._watched, axis=1)
        return np.broadcast_to(lost, len(result))

    def _outage_records(self, result: Result, loading: Floats, vm: Band) -> Any:
        """`loading` and `vm` are (C, n) extremes over the scenarios."""
        outages = _untried(len(loading))
        status = result.status.reshape(len(outages), -1)
        lost = self._lost(result), result.lost_load, result.lost_generation
        for name, now, before in zip(_FOLDS, lost, self._lost_before, strict=False):
            outages[name] = _folded(np.fmax, now.reshape(status.shape) - before)
        for name, values in (
            ("unsolved_scenarios", ~result.converged),
            ("fallbacks", result.converged & (result.fallback != 0)),
            ("doubtful", result.doubtful),
        ):
            outages[name] = values.reshape(status.shape).sum(axis=1)
        for name, values in zip(("vm_min", "vm_max"), vm, strict=True):
            outages[name] = _FOLDS[name].reduce(self._of_watched(values), axis=1)
        is_solved = outages["unsolved_scenarios"] < status.shape[1]
        outages["loading_max"] = np.where(is_solved, np.fmax.reduce(loading, 1, initial=0), np.nan)
        first = (status != 0).argmax(axis=1)
        outages["status"] = status[np.arange(len(status)), first]
        outages["first_unsolved"] = np.where(outages["status"], self._numbers[first], -1)
        return outages


class Totals:
    """All that the tasks have found so far. Its size grows only with the number of findings."""

    def __init__(self) -> None:
        self._blocks: dict[int, Screened] = {}

    def add(self, part: Screened, first_contingency: int) -> None:
        """Parts come in the order of their scenarios."""
        if (earlier := self._blocks.get(first_contingency)) is not None:
            outages = np.where(earlier.outages["status"] != 0, earlier.outages, part.outages)
            for name, fold in _FOLDS.items():
                outages[name] = fold(earlier.outages[name], part.outages[name])
            part = _joined(outages, [earlier, part])
        self._blocks[first_contingency] = part

    def whole(self) -> Screened:
        blocks = list(self._blocks.values())
        return _joined(np.concatenate([each.outages for each in blocks]), blocks)


def _joined(outages: Any, parts: list[Screened]) -> Screened:
    return Screened(
        outages,
        worst_of([each.overloads for each in parts], "outage", "element"),
        worst_of([each.voltages for each in parts], "outage", "element"),
        worst_of([each.base_overloads for each in parts], "element"),
        worst_of([each.base_voltages for each in parts], "element"),
        np.concatenate([each.scenarios for each in parts]),
    )


def _untried(count: int) -> Any:
    outages = np.zeros(count, OUTAGE)
    outages["first_unsolved"] = -1
    for name in _FOLDS:
        outages[name] = np.nan if OUTAGE[name].kind == "f" else 0
    return outages


def _folded(fold: Any, values: Any) -> Any:
    """Over the scenarios, which are the second axis."""
    return values[:, 0] if values.shape[1] == 1 else fold.reduce(values, axis=1)
