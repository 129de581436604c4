"""What an N-1 study keeps of its power flows: of one task, and of all tasks so far.

It keeps each contingency's extremes and what breaks a limit, so memory grows only with the number
of findings. A power flow with an outage is numbered `contingency * scenarios + scenario`.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, namespace, on_device, shared_beside
from sable.grid.criteria import MARGIN, Band, Criteria
from sable.grid.network import Network
from sable.libraries import mapped
from sable.result import Result, loading_and_losses, point_of
from sable.scenarios.clock import Clock
from sable.solving.controls.active import lacks_reserve
from sable.solving.controls.reactive import locked_plants
from sable.solving.fields import LOST
from sable.solving.rows import fetched
from sable.status import CONVERGED, Status
from sable.store.parts import Part, Records, from_part, to_part
from sable.studies.power_flows.statistics import RunningStatistics, limits_of, reduce_chunk
from sable.studies.shared.extremes import Watched
from sable.studies.shared.generation import Generation, generation_of
from sable.studies.shared.scan import extreme
from sable.studies.shared.timeline import Timeline, Trace

_VIOLATION = np.dtype(
    [
        ("outage", "i8"),  # -1 is the base case.
        ("element", "i8"),
        ("scenario", "i8"),  # The worst one.
        ("scenarios", "i8"),  # In how many it occurs.
        ("value", "f8"),
        ("base", "f8"),
        ("limit", "f8"),
        ("excess", "f8"),
    ]
)

_Columns = dict[str, Array]
"""Those of `_VIOLATION`, in the memory where the scenarios were solved."""

_OUTAGE_COLUMNS: dict[str, tuple[str, np.ufunc]] = {
    "lost_buses": ("i8", np.fmax),
    "lost_load": ("f8", np.fmax),
    "lost_generation": ("f8", np.fmax),
    "vm_min": ("f8", np.fmin),
    "vm_max": ("f8", np.fmax),
    "loading_max": ("f8", np.fmax),
    "unsolved_scenarios": ("i8", np.add),
    "fallbacks": ("i8", np.add),
    "doubtful": ("i8", np.add),
}
"""Each column's type, and how it follows from its values in single scenarios."""

_OUTAGE = np.dtype(
    [
        ("status", "i1"),  # That of the scenario `first_unsolved`.
        ("first_unsolved", "i8"),  # -1 if all converged.
        *((name, kind) for name, (kind, _) in _OUTAGE_COLUMNS.items()),
    ]
)

_SCENARIO = np.dtype([("scenario", "i8"), ("status", "i1"), ("lost_buses", "i8")])


class N1Criteria(NamedTuple):
    """The limits before and after a contingency."""

    before: Criteria
    after: Criteria
    end_limits: Floats | None = None
    """The branches' limits after one, unless they are the grid's own."""


class Found(NamedTuple):
    """What some contingencies did in some scenarios."""

    outages: Records
    """An `_OUTAGE` for each contingency."""
    overloads: Records
    """A `_VIOLATION` for each contingency and each branch that it newly overloads."""
    voltages: Records
    base_overloads: Records
    """A `_VIOLATION` for each branch that is overloaded with no outage."""
    base_voltages: Records
    scenarios: Records
    """A `_SCENARIO` for each that has no solution, or lacks supply, even with no outage."""
    changes: Records = np.empty(0, _VIOLATION)
    """A `_VIOLATION` for each contingency and each bus whose voltage it moves too far. Its value is
    the change, and its base is the voltage with no outage."""
    locked: Records = np.empty(0, _VIOLATION)
    """A `_VIOLATION` without values for each contingency and each bus whose plant it locks."""
    without_reserve: Records = np.empty(0, _VIOLATION)
    """Likewise for each contingency that the running units cannot make up for."""


class TaskFindings:
    """One task: S scenarios, solved with no outage, and then under some contingencies.

    Only the task with the first contingency reports on the scenarios with no outage.
    """

    solved: Ints
    """The positions of the scenarios that have a base case. The others are not judged."""

    def __init__(
        self,
        criteria: N1Criteria,
        base: Result,
        scenarios: range,
        contingencies: range,
        n_scenarios: int,
        labels: Sequence[str] | None,
        pd: Array,
        timed: bool,
        already: tuple[Array, Array] = (None, None),
    ) -> None:
        """`n_scenarios` is the whole study's number. The next three are as in `reduce_chunk`.

        `already` is that of another task with the same `base`, which spares a GPU two waits.
        """
        before, after, self._end_limits = criteria
        self._criteria, self._n_scenarios = after, n_scenarios
        self._n_contingencies, is_first = len(contingencies), contingencies.start == 0
        point = point_of(base)
        self.solved = np.flatnonzero(point.converged)
        self._numbers = scenarios.start + self.solved
        rows = shared_beside(base.vm, self.solved)
        self._numbers_there = numbers = scenarios.start + rows
        lost = fetched(self._lost(base))
        self._lost_before = {name: values[self.solved] for name, values in lost.items()}
        usual, limits = limits_of(before), limits_of(after)
        self._buses = _Baseline(base.vm[rows], numbers, usual["vm"], limits["vm"], None, already[0])
        loading, rerated = loading_and_losses(base)[0][rows], None
        if self._end_limits is not None:
            rerated = loading_and_losses(base, self._end_limits)[0][rows]
        bands = usual["loading"], limits["loading"]
        self._branches = _Baseline(loading, numbers, *bands, rerated, already[1])
        self.already = self._buses.already, self._branches.already
        self._changes: list[_Columns] = []
        self._locked: list[Records] = []
        self._without_reserve: list[Records] = []
        self._outages: list[Records] = []
        self._generation: Generation | None = None
        self._n_gen = base.net.n_gen
        self._worst = _WorstOutcomes(after, self.solved, len(scenarios)) if timed else None

        own = np.empty(len(scenarios), _SCENARIO)
        own["scenario"], own["status"] = scenarios, point.solution.status
        own["lost_buses"] = lost["lost_buses"]
        self._scenarios = own[is_first & (~point.converged | (own["lost_buses"] > 0))]
        self._base: Part = {}
        if is_first:
            self._base, _ = reduce_chunk(base, scenarios, labels, pd, before, timed)
            if len(self.solved):
                self._branches.add_own_violations()
                self._buses.add_own_violations()
                self._locked += _events(*locked_plants(point.solved), -1, np.array(scenarios))

    def add(self, result: Result, contingencies: range) -> Array:
        """`result` holds all the `solved` scenarios under one contingency after the other.

        Returns its (C, S, n_branch) loading, which is too costly to compute twice.
        """
        shape, first = (len(contingencies), len(self.solved)), contingencies.start
        loading = loading_and_losses(result, self._end_limits)[0].reshape(
            *shape, result.net.n_branch
        )
        by_rating_a = None
        if self._end_limits is not None and self._branches.has_existing:
            by_rating_a = loading_and_losses(result)[0].reshape(loading.shape)
        vm = result.vm.reshape(*shape, result.net.n_bus)
        highest = _over_scenarios(np.fmax, loading)
        vm_range = _over_scenarios(np.fmin, vm), _over_scenarios(np.fmax, vm)
        self._branches.add(loading, (highest, highest), first, by_rating_a)
        self._buses.add(vm, vm_range, first)
        if np.isfinite(self._criteria.vm_change).any():
            self._changes.append(self._buses.changes(vm, self._criteria.vm_change, first))
        self._outages.append(self._outage_records(result, highest, vm_range))
        point = point_of(result).solved
        self._locked += _events(*locked_plants(point), first, self._numbers)
        if Status.UNSETTLED in point.solution.status:
            short = np.flatnonzero(point.each(lacks_reserve))
            self._without_reserve += _events(short, 0, first, self._numbers)

        outages = namespace(vm).arange(first, contingencies.stop)
        pairs = (outages[:, None] * self._n_scenarios + self._numbers_there).ravel()
        generation, generators, _ = generation_of(result, pairs)
        self._generation = self._generation.merged(generation) if self._generation else generation
        if self._worst:
            converged = point.converged.reshape(shape)
            self._worst.is_unsolved[self.solved] |= ~converged.all(axis=0)
            self._worst.add("loading", loading, self._criteria.loading_band)
            self._worst.add("vm", vm, self._criteria.vm_band)
            for quantity, (values, band, _) in generators.items():
                self._worst.add(quantity, values.reshape(*shape, values.shape[1]), band)
        return loading

    def part(self) -> Part:
        branches, buses = self._branches, self._buses
        kinds = branches.new, buses.new, branches.existing, buses.existing, self._changes
        overloads, voltages, base_overloads, base_voltages, changes = (
            list(map(_violations, kind)) for kind in fetched(tuple(map(tuple, kinds)))
        )
        found = Found(
            np.concatenate(self._outages or [_untried(self._n_contingencies)]),
            worst_of(overloads, "outage", "element"),
            worst_of(voltages, "outage", "element"),
            worst_of(base_overloads, "element"),
            worst_of(base_voltages, "element"),
            self._scenarios,
            worst_of(changes, "outage", "element"),
            worst_of(self._locked, "outage", "element"),
            worst_of(self._without_reserve, "outage"),
        )
        generation = self._generation or Generation.none(self._n_gen)
        part = self._base | to_part("found", found) | to_part("generation", generation)
        if self._worst and self._outages:
            part |= to_part("worst", self._worst.trace())
            part["is_unsolved"] = self._worst.is_unsolved
        return part

    def _lost(self, result: Result) -> dict[str, Array]:
        lost = point_of(result).lost
        if not lost.any():  # which spares a GPU's copy
            return dict.fromkeys(("lost_buses", *LOST), np.zeros(len(result), np.int64))
        buses = np.count_nonzero(lost & self._criteria.watched, axis=1)
        return {
            "lost_buses": np.broadcast_to(buses, len(result)),
            "lost_load": result.lost_load,
            "lost_generation": result.lost_generation,
        }

    def _outage_records(self, result: Result, loading: Array, vm: Band) -> Records:
        """`loading` and `vm` are (C, n) extremes over the scenarios."""
        outages, point, criteria = _untried(len(loading)), point_of(result), self._criteria
        extremes = (
            extreme(np.fmin, criteria.of_watched(vm[0]), axis=1),
            extreme(np.fmax, criteria.of_watched(vm[1]), axis=1),
            extreme(np.fmax, criteria.of_monitored(loading), axis=1),
        )
        (outages["vm_min"], outages["vm_max"], highest), losses = fetched(
            (extremes, self._lost(result))
        )
        status = point.solution.status.reshape(len(outages), -1)
        for name, lost in losses.items():
            further = lost.reshape(status.shape) - self._lost_before[name]
            outages[name] = _over_scenarios(np.fmax, further)
        for name, applies in (
            ("unsolved_scenarios", ~point.converged),
            ("fallbacks", point.converged & (point.solution.fallback != 0)),
            ("doubtful", point.doubtful),
        ):
            outages[name] = applies.reshape(status.shape).sum(axis=1)
        is_solved = outages["unsolved_scenarios"] < status.shape[1]
        outages["loading_max"] = np.where(is_solved, np.fmax(highest, 0), np.nan)
        first = (status != CONVERGED).argmax(axis=1)
        outages["status"] = status[np.arange(len(status)), first]
        outages["first_unsolved"] = np.where(outages["status"], self._numbers[first], -1)
        return outages


def _events(rows: Ints, elements: Ints | int, first: int, scenarios: Ints) -> list[Records]:
    """Violations without values, in these rows of the scenarios under the outages from `first`."""
    if not len(rows):
        return []
    found = np.zeros(len(rows), _VIOLATION)
    found["outage"], found["element"] = first + rows // len(scenarios), elements
    found["scenario"], found["scenarios"] = scenarios[rows % len(scenarios)], 1
    return [found]


class _Baseline:
    """One quantity in S scenarios with no outage, and the violations found against that.

    It works in the memory where the values are, so only the violations need leave a GPU.
    """

    def __init__(
        self,
        base: Array,
        scenarios: Array,
        before: Band,
        after: Band,
        rerated: Array | None = None,
        already: Array | None = None,
    ) -> None:
        """`base` is (S, n), and `scenarios` holds their numbers.

        `rerated` is the same loading against the rating that applies after a contingency.
        """
        self._xp = xp = namespace(base)
        self._rerated = base if rerated is None else rerated
        self.new: list[_Columns] = []
        self.existing: list[_Columns] = []
        self._base, self._scenarios = base, scenarios
        self._before, self._after = mapped((before, after), partial(shared_beside, base))
        low, high = self._before
        side = (base > high + MARGIN).astype(np.int8) - (base < low - MARGIN)
        # These m elements are beyond a limit with no outage. The next three arrays are (S, m).
        self.already = already = xp.flatnonzero(side.any(axis=0)) if already is None else already
        self._side = xp.where(side[:, already] == 0, np.nan, side[:, already].astype(float))
        self._limit = xp.where(self._side > 0, high[already], low[already])
        self._excess = self._side * (base[:, already] - self._limit)

    @property
    def has_existing(self) -> bool:
        return len(self.already) > 0

    def add_own_violations(self) -> None:
        found = self._worst_existing(self._base[None, :, self.already], self._excess[None], -1)
        self.existing.append(found | {"scenarios": np.isfinite(self._side).sum(axis=0)})

    def add(
        self, values: Array, extremes: Band, first: int, as_before: Array | None = None
    ) -> None:
        """Judge (C, S, n) values under the contingencies from `first` on.

        `extremes` are those of `values` over the scenarios, which rule most elements out. If
        another rating applies to `values`, `as_before` has them against that of the base.
        """
        self.new.append(self._new_violations(values, extremes, first))
        values = (values if as_before is None else as_before)[:, :, self.already]
        excess = self._side * (values - self._limit)
        worsened = self._xp.where(excess > self._excess + MARGIN, excess, np.nan)
        if as_before is not None:  # On any other branch, what passes that rating counts as new.
            was_beyond = self._rerated > self._after[1] + MARGIN
            worsened = self._xp.where(was_beyond[:, self.already], worsened, np.nan)
        self.existing.append(self._worst_existing(values, worsened, first))

    def changes(self, values: Array, most: Floats, first: int) -> _Columns:
        """Where (C, S, n) values are further from the base than the (n,) `most`."""
        xp, most = self._xp, shared_beside(values, most)
        is_beyond = abs(values - self._base) > most + MARGIN
        outage, element = _pairs(is_beyond.any(axis=1))
        change = values[outage, :, element] - self._base.T[element]  # (pairs, S)
        scenario = xp.where(np.isnan(change), 0.0, abs(change)).argmax(axis=1)
        value = change[xp.arange(len(element)), scenario]
        return {
            "outage": first + outage,
            "element": element,
            "scenario": self._scenarios[scenario],
            "scenarios": is_beyond[outage, :, element].sum(axis=1),
            "value": value,
            "base": self._base[scenario, element],
            "limit": most[element],
            "excess": abs(value) - most[element],
        }

    def _new_violations(self, values: Array, extremes: Band, first: int) -> _Columns:
        xp, (low, high), is_exact = self._xp, self._after, on_device(values)
        if is_exact:  # A GPU judges all values sooner than it picks some, which the host awaits.
            chosen = self._is_new(values, self._rerated, self._base, slice(None)).any(axis=1)
        else:
            chosen = (extremes[0] < low - MARGIN) | (extremes[1] > high + MARGIN)
        outage, element = _pairs(chosen)
        values, base = values[outage, :, element], self._rerated.T[element]  # (pairs, S)
        is_new = self._is_new(values, base, self._base.T[element], element[:, None])
        low, high = low[element, None], high[element, None]
        excess = xp.where(is_new, np.maximum(low - values, values - high), -np.inf)
        pair = xp.arange(len(element)) if is_exact else np.flatnonzero(is_new.any(axis=1))
        worst = pair, excess[pair].argmax(axis=1)
        return {
            "outage": first + outage[pair],
            "element": element[pair],
            "scenario": self._scenarios[worst[1]],
            "scenarios": is_new[pair].sum(axis=1),
            "value": values[worst],
            "base": base[worst],
            "limit": np.minimum(np.maximum(values[worst], low[pair, 0]), high[pair, 0]),
            "excess": excess[worst],
        }

    def _is_new(self, values: Array, base: Array, as_before: Array, elements: Array) -> Array:
        """What is already beyond both limits is the scenario's doing, not the contingency's."""
        low, high, usual_low, usual_high = (x[elements] for x in (*self._after, *self._before))
        was_low = (base < low - MARGIN) & (as_before < usual_low - MARGIN)
        was_high = (base > high + MARGIN) & (as_before > usual_high + MARGIN)
        return ((values < low - MARGIN) & ~was_low) | ((values > high + MARGIN) & ~was_high)

    def _worst_existing(self, values: Array, excess: Array, first: int) -> _Columns:
        """Both arrays are (C, S, m), and `excess` is NaN where it does not count."""
        xp, (count, scenarios, m) = self._xp, excess.shape
        flat = xp.where(np.isnan(excess), -np.inf, excess).reshape(count * scenarios, m)
        row = flat.argmax(axis=0)
        outage, scenario = row // scenarios, row % scenarios
        worst = outage, scenario, xp.arange(m)
        return {
            "outage": first + outage,
            "element": self.already,
            "scenario": self._scenarios[scenario],
            "value": values[worst],
            "base": self._base[scenario, self.already],
            "limit": self._limit[worst[1:]],
            "excess": excess[worst],
        }


def _pairs(mask: Array) -> tuple[Array, Array]:
    """The rows and columns where it is true. This is far quicker than `nonzero`."""
    places, width = namespace(mask).flatnonzero(mask), max(1, mask.shape[1])
    return places // width, places % width


def _violations(columns: _Columns) -> Records:
    """From host arrays, without the rows that have no excess. A missing column is zero."""
    found = np.zeros(len(columns["excess"]), _VIOLATION)
    for name, values in columns.items():
        found[name] = values
    kept: Records = found[~np.isnan(found["excess"])]
    return kept


class _WorstOutcomes:
    """In each of a task's scenarios, each element's extremes over the contingencies."""

    def __init__(self, criteria: Criteria, solved: Ints, n_scenarios: int) -> None:
        self._criteria, self._solved, self._n_scenarios = criteria, solved, n_scenarios
        self._low: dict[str, Floats] = {}
        self._high: dict[str, Floats] = {}
        self._bands: dict[str, Band] = {}
        self.is_unsolved = np.zeros(n_scenarios, bool)
        """Whether some contingency has no solution, so that the true extremes are not known."""

    def add(self, quantity: str, values: Floats, band: Band) -> None:
        """`values` is (C, solved scenarios, n)."""
        self._bands[quantity] = band
        sides = [(self._high, np.fmax), (self._low, np.fmin)]
        for kept, fold in sides[:1] if quantity == "loading" else sides:  # It has no lower limit.
            worst = values[0] if len(values) == 1 else extreme(fold, values, axis=0)
            if quantity in kept:
                fold(kept[quantity], worst, out=kept[quantity])
            else:
                kept[quantity] = worst.copy()

    def trace(self) -> Trace:
        low = {quantity: self._padded(values) for quantity, values in self._low.items()}
        high = {quantity: self._padded(values) for quantity, values in self._high.items()}
        watched = {}
        for quantity, band in self._bands.items():
            worst = high[quantity]
            if quantity in low:
                is_low = low[quantity] < shared_beside(worst, band[0])
                worst = namespace(worst).where(is_low, low[quantity], worst)
            watched[quantity] = Watched.of(worst, band)
        loading = self._criteria.of_monitored(high["loading"])
        series = {
            "loading_max": extreme(np.fmax, loading, axis=1),
            "vm_min": extreme(np.fmin, self._criteria.of_watched(low["vm"]), axis=1),
            "vm_max": extreme(np.fmax, self._criteria.of_watched(high["vm"]), axis=1),
        }
        return Trace.of(fetched(series), watched)

    def _padded(self, values: Array) -> Array:
        """With rows of NaN for the scenarios that have no base case."""
        if len(values) == self._n_scenarios:
            return values
        whole = namespace(values).full((self._n_scenarios, values.shape[1]), np.nan)
        whole[shared_beside(values, self._solved)] = values
        return whole


class RunningFindings:
    """The parts of `TaskFindings` so far. They must come in order, with the scenarios outermost."""

    def __init__(
        self, net: Network, criteria: N1Criteria, n_contingencies: int, clock: Clock | None
    ) -> None:
        self.criteria = criteria
        self.base = RunningStatistics(net, criteria.before, clock)
        self.generation = Generation.none(net.n_gen)
        self.time = Timeline(net, clock) if clock else None
        self._n_contingencies, self._next_contingency = n_contingencies, 0
        self._blocks: dict[int, Found] = {}  # Each is under the first of its contingencies.
        self._whole: Found | None = None
        self._traces: dict[str, Trace] = {}  # These are of the current scenarios.
        self._is_unsolved: Bools = np.zeros(1, bool)

    def add(self, part: Part) -> None:
        first, found = self._next_contingency, from_part(part, "found", Found)
        self._next_contingency = (first + len(found.outages)) % self._n_contingencies
        if first in self._blocks:
            earlier = self._blocks[first]
            found = _joined(_merged_outages(earlier.outages, found.outages), [earlier, found])
        self._blocks[first], self._whole = found, None
        self.generation = self.generation.merged(from_part(part, "generation", Generation))
        if first == 0:
            self.base.add(part)
        if self.time:
            self._add_time(self.time, part, is_first=first == 0)

    @property
    def found(self) -> Found:
        if self._whole is None:
            blocks = list(self._blocks.values())
            self._whole = _joined(np.concatenate([each.outages for each in blocks]), blocks)
        return self._whole

    def mentioned_scenarios(self) -> set[int]:
        """The numbers of those that a report may name."""
        assert self.base.sums is not None
        outages, *others = self.found
        numbers = np.concatenate([outages["first_unsolved"], *(t["scenario"] for t in others)])
        n_scenarios = int(self.base.sums.statuses.sum())
        pairs = self.generation.pg.peak_numbers() | self.generation.qg.peak_numbers()
        return set(np.unique(numbers).tolist()) | {pair % n_scenarios for pair in pairs}

    def _add_time(self, time: Timeline, part: Part, is_first: bool) -> None:
        """Scenarios enter the timeline once they have been through all the contingencies."""
        if is_first:
            self._traces = {"base": from_part(part, "trace", Trace)}
            self._is_unsolved = np.zeros(1, bool)
        self._is_unsolved = self._is_unsolved | part.get("is_unsolved", False)
        traces = self._traces
        if "worst.series" in part:  # It is missing if none of the scenarios has a solution.
            worst = from_part(part, "worst", Trace)
            traces["worst"] = traces["worst"].worse(worst) if "worst" in traces else worst
        if self._next_contingency == 0:
            trace = traces.get("worst", traces["base"]).completed_by(traces["base"])
            time.add(trace, partly_unsolved=self._is_unsolved)


def _merged_outages(earlier: Records, later: Records) -> Records:
    """The same contingencies in earlier and later scenarios."""
    outages = np.where(earlier["status"] != CONVERGED, earlier, later)
    for name, (_, fold) in _OUTAGE_COLUMNS.items():
        outages[name] = fold(earlier[name], later[name])
    return outages


def _joined(outages: Records, parts: list[Found]) -> Found:
    return Found(
        outages,
        worst_of([each.overloads for each in parts], "outage", "element"),
        worst_of([each.voltages for each in parts], "outage", "element"),
        worst_of([each.base_overloads for each in parts], "element"),
        worst_of([each.base_voltages for each in parts], "element"),
        np.concatenate([each.scenarios for each in parts]),
        worst_of([each.changes for each in parts], "outage", "element"),
        worst_of([each.locked for each in parts], "outage", "element"),
        worst_of([each.without_reserve for each in parts], "outage"),
    )


def worst_of(parts: list[Records], *keys: str) -> Records:
    """One violation for each value of the keys: the first worst, with the sum of `scenarios`."""
    found = np.concatenate(parts) if parts else np.empty(0, _VIOLATION)
    found = found[np.lexsort((-found["excess"], *(found[key] for key in reversed(keys))))]
    is_first = np.arange(len(found)) == 0
    for key in keys:
        is_first[1:] |= found[key][1:] != found[key][:-1]
    worst: Records = found[is_first]
    worst["scenarios"] = np.add.reduceat(found["scenarios"], np.flatnonzero(is_first))
    return worst


def _untried(count: int) -> Records:
    """The records of contingencies that were solved in no scenario."""
    outages = np.zeros(count, _OUTAGE)
    outages["first_unsolved"] = -1
    for name, (kind, _) in _OUTAGE_COLUMNS.items():
        if kind == "f8":
            outages[name] = np.nan
    return outages


def _over_scenarios(fold: np.ufunc, values: Array) -> Array:
    """Reduce the second axis, which is that of the scenarios."""
    return values[:, 0] if values.shape[1] == 1 else extreme(fold, values, axis=1)
