"""The statistics of a study over all its scenarios."""

from itertools import compress
from typing import Any

import numpy as np

from sable.arrays import Floats, Ints
from sable.grid.criteria import Criteria
from sable.grid.names import Names
from sable.grid.network import Network
from sable.status import Status
from sable.studies.reports.data.outputs import Outputs
from sable.studies.reports.data.ranges import Range, range_of, ratio
from sable.studies.reports.data.scan import OUTSIDE
from sable.studies.reports.data.settings import StudySettings
from sable.studies.reports.data.tally import MEASURES, Scenario, Tally
from sable.studies.reports.data.timeline import Timeline
from sable.studies.stopwatch import Elapsed


class Statistics:
    """The attributes of a `Summary`."""

    net: Network
    scenarios: int
    converged: int
    statuses: dict[Status, int]
    """How many scenarios ended in each way that occurred."""
    fallbacks: int
    """How many converged only in a later attempt; see `Result.fallback`."""
    fallbacks_unknown: int
    """How many converged in stored parts that do not record this, so `fallbacks` lacks them."""
    vm: Range
    """(n_bus,) each."""
    violation_chance: Floats
    """(n_bus,): the share of scenarios in which the voltage is outside its limits."""
    loading: Range
    """(n_branch,) each."""
    overload_chance: Floats
    """(n_branch,)"""
    load: Range
    """The total active load."""
    losses: Range
    """The total active losses in the branches."""
    with_violation: int
    """The number of scenarios with a voltage violation."""
    with_overload: int
    with_lost_supply: int
    """How many were solved without some buses; see `solve_islanded`."""
    lost_load: Range
    """The active load at those buses, which `load` includes."""
    worst: dict[str, list[Scenario]]
    """The ten worst scenarios by "vm_min", "vm_max", "loading" and "losses"."""
    failed: list[Scenario]
    """The first ten that did not converge."""
    generators: Outputs
    """The outputs of the slack and the other generators, beside their limits."""
    time: Timeline | None
    """Energy, hours beyond limits and spells; None unless the scenarios have timestamps."""
    seconds: float

    def __init__(
        self,
        net: Network,
        criteria: Criteria,
        tally: Tally,
        time: Timeline | None,
        settings: StudySettings,
        elapsed: Elapsed,
    ) -> None:
        self.time, self._settings, self._peaks = time, settings, tally.peaks
        self.net, self._criteria, self._names = net, criteria, Names(net)
        self._elapsed, self.seconds = elapsed, elapsed.seconds
        self.statuses = {Status(code): int(n) for code, n in enumerate(tally.statuses) if n}
        self.scenarios = sum(self.statuses.values())
        self.converged = solved = self.statuses.get(Status.CONVERGED, 0)
        self.fallbacks, self.fallbacks_unknown = tally.fallbacks.tolist()
        self._cut_off, self.with_lost_supply = tally.supply.cut_off, int(tally.supply.scenarios)
        self.lost_load = Range(*map(float, range_of(tally.supply.lost_load[:, 0], solved)))
        supplied = (solved - self._cut_off) * criteria.watched
        self.vm = range_of(tally.vm, supplied)
        self.violation_chance = ratio(tally.vm[OUTSIDE], supplied)
        self.loading = range_of(tally.loading, solved)
        self.overload_chance = ratio(tally.loading[OUTSIDE], solved)
        self.load, self.losses = (
            Range(*map(float, range_of(t, solved))) for t in tally.totals.T[:2]
        )
        self.with_violation, self.with_overload, self._doubtful, steps = tally.counts.tolist()
        self._mean_iterations = float(ratio(steps, solved))
        self.worst = {name: tally.worst[name] for name in MEASURES}
        if not net.branches.rating.any():
            self.worst["loading"] = []
        self.failed = [each._replace(value=Status(each.value)) for each in tally.worst["failed"]]
        self.generators = Outputs(net, tally.generation, tally.peaks, solved)

    def to_dict(self) -> dict[str, Any]:
        """What `sable solve --json` prints: in MW, with branch rows from 1."""
        net, buses, names = self.net, self._criteria.watched, self._names.columns
        extreme = {name: rows[0].value if rows else np.nan for name, rows in self.worst.items()}
        time = self.time
        return {
            "format_version": 1,
            "case": net.name,
            "scenarios": self.scenarios,
            "converged": self.converged,
            "statuses": {status.name: count for status, count in self.statuses.items()},
            "fallbacks": self.fallbacks,
            "fallbacks_unknown": self.fallbacks_unknown,
            "vm_min": extreme["vm_min"],
            "vm_max": extreme["vm_max"],
            "loading_max": extreme["loading"],
            "with_violation": self.with_violation,
            "with_overload": self.with_overload,
            "load_mw": {key: pu * net.base_mva for key, pu in self.load._asdict().items()},
            "losses_mw": {key: pu * net.base_mva for key, pu in self.losses._asdict().items()},
            "with_lost_supply": self.with_lost_supply,
            "lost_load_mw": {
                key: pu * net.base_mva for key, pu in self.lost_load._asdict().items()
            },
            "time": time and time.to_dict(),
            "mean_iterations": self._mean_iterations,
            "seconds": self.seconds,
            "worst": {
                "losses_mw" if name == "losses" else name: [self._entry(name, s) for s in rows]
                for name, rows in self.worst.items()
            },
            "failed": [
                {"scenario": each.number, "label": each.label, "status": Status(each.value).name}
                for each in self.failed
            ],
            "buses": {
                "bus": net.bus_ids[buses].tolist(),
                **{key: list(compress(each, buses)) for key, each in names["bus"].items()},
                **{f"vm_{key}": vm[buses].tolist() for key, vm in self.vm._asdict().items()},
                "violation_chance": self.violation_chance[buses].tolist(),
                **(time.violations.columns("violation", buses) if time else {}),
            },
            "branches": {
                "branch": list(range(1, net.n_branch + 1)),
                **{key: list(each) for key, each in names["branch"].items()},
                **{f"loading_{key}": row.tolist() for key, row in self.loading._asdict().items()},
                "overload_chance": self.overload_chance.tolist(),
                **(time.overloads.columns("overload") if time else {}),
            },
            **self.generators._as_json(self._names, time),
        }

    def _entry(self, measure: str, scenario: Scenario) -> dict[str, Any]:
        entry = {"scenario": scenario.number, "label": scenario.label, "value": scenario.value}
        if measure == "losses":
            return entry | {"value": scenario.value * self.net.base_mva}
        kind, where = "branch" if measure == "loading" else "bus", scenario.where
        number = where + 1 if kind == "branch" else int(self.net.bus_ids[where])
        return entry | {kind: number} | self._names.facts(kind, where, f"{kind}_")


def critical_buses(summary: Statistics) -> Ints:
    """The columns with a voltage: those furthest outside their limits first, then the nearest."""
    criteria, vm = summary._criteria, summary.vm
    margin = np.minimum(vm.min - criteria.vm_min, criteria.vm_max - vm.max)
    order: Ints = np.lexsort((vm.min, margin))
    return order[np.flatnonzero(np.isfinite(vm.min[order]))]


def critical_branches(summary: Statistics) -> Ints:
    """The rows with a loading: the overloaded first, and each kind by its highest loading."""
    order: Ints = np.lexsort((-summary.loading.max, summary.overload_chance == 0))
    return order[np.flatnonzero(summary.loading.max[order] > 0)]
