"""What an N-1 study found."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.grid.names import Names
from sable.grid.network import Network
from sable.grid.tables import BusKind
from sable.scenarios.contingencies.contingency import Contingency, whole_branch, whole_generator
from sable.solver import Solver, engine_of
from sable.status import CONVERGED
from sable.studies.reports.data.aftermath import Aftermath
from sable.studies.reports.data.outputs import Outputs
from sable.studies.reports.data.screening import Screen, Screened
from sable.studies.reports.data.statistics import Statistics
from sable.studies.reports.data.timeline import Timeline
from sable.studies.stopwatch import Elapsed

MOST_MARGINS = 2000  # each takes some dozens of power flows

_EXTREMES = (
    *("status", "lost_buses", "lost_load", "lost_generation"),
    *("vm_min", "vm_max", "loading_max"),
)


class Scope(NamedTuple):
    """What an N-1 study was asked."""

    net: Network
    contingencies: Sequence[Contingency]
    scenarios: int | None
    """Their number; None for the case alone."""
    screen: Screen
    rating: str


class Findings:
    """The attributes of an `N1Report`."""

    net: Network
    contingencies: Sequence[Contingency]
    """What each of `outages` takes out: its `branches`, `generators`, `loads` and `shunts`."""
    scenarios: int
    """Their number; 1 for the case alone."""
    rating: str
    """The one that loadings are multiples of."""
    outages: Any
    """One record for each contingency: branch, generator (its row, if it is that one element,
    else -1), status, lost_buses, lost_load, lost_generation, vm_min, vm_max, loading_max. With
    scenarios these are extremes, and unsolved_scenarios and first_unsolved follow."""
    overloads: Any
    """Those that the base case does not have: outage, branch, loading, base, limit. With
    scenarios, the worst `scenario` and the number of `scenarios` follow, as in the next three."""
    voltage_violations: Any
    """Those that the base case does not have: outage, bus (its id), vm, base, limit."""
    base_overloads: Any
    """One for each branch that the base case overloads, with the outage that loads it most, or
    -1 if none makes it worse."""
    base_voltage_violations: Any
    """Likewise for each bus that is outside its limits in the base case."""
    unsolved: Ints
    """The positions in `outages` of those that did not converge in some scenario."""
    margins: Floats
    """For each of `unsolved`, its loading margin where it failed first: negative if it has no
    solution there. NaN if none was found, and after the first `MOST_MARGINS`."""
    unsolved_scenarios: Any
    """Those that have no solution even with no contingency: scenario, status."""
    fallbacks: int
    """How many power flows converged only in a later attempt; see `Result.fallback`."""
    doubtful: Ints
    """The outages with a solution that is probably not the operating point."""
    base: Statistics
    """The `Summary` of the scenarios with no outage."""
    generators: Outputs
    """As in a `Summary`, over all the power flows with an outage."""
    time: Timeline | None
    """As in a `Summary`. An element is beyond a limit while any outage would put it there."""
    seconds: float

    def __init__(
        self,
        solver: Solver,
        scope: Scope,
        found: Screened,
        base: Statistics,
        aftermath: Aftermath,
        labels: Mapping[int, str],
        elapsed: Elapsed,
    ) -> None:
        """`labels` has those of the scenarios in `mentioned_scenarios`, if they have any."""
        self.net = net = scope.net
        self.contingencies, self.rating = scope.contingencies, scope.rating
        self.scenarios, self._has_scenarios = scope.scenarios or 1, scope.scenarios is not None
        self._elapsed, self.seconds, self._labels = elapsed, elapsed.seconds, labels
        self._shares_slack = engine_of(solver).options.distributed_slack is not None
        self._names, self._criteria = Names(net), scope.screen.after
        self.base, self.time, total = base, aftermath.time, aftermath.total
        self.generators = Outputs(
            net, total.generation, total.peaks, int(total.generation.counts[0])
        )
        self.outages = self._outages(found.outages)
        self.unsolved = np.flatnonzero(found.outages["status"] != CONVERGED)
        self.doubtful = np.flatnonzero(found.outages["doubtful"])
        self.fallbacks = int(found.outages["fallbacks"].sum())
        failed = found.scenarios[found.scenarios["status"] != CONVERGED]
        self.unsolved_scenarios = _table({name: failed[name] for name in ("scenario", "status")})
        self._short_of_supply = found.scenarios[found.scenarios["status"] == CONVERGED]
        self._new_slacks = [] if self._shares_slack else _new_slacks(solver, self.contingencies)
        branches, buses = ("branch", np.arange(net.n_branch), "loading"), ("bus", net.bus_ids, "vm")
        self.overloads = self._ranked(found.overloads, *branches)
        self.base_overloads = self._ranked(found.base_overloads, *branches)
        self.voltage_violations = self._ranked(found.voltages, *buses)
        self.base_voltage_violations = self._ranked(found.base_voltages, *buses)

    def name(self, outage: int) -> str:
        """What reports call this position in `outages`, such as "branch 7 (3-6)"; rows from 1."""
        return self._called(outage, self._names.branch_label, self._names.generator_label)

    def label(self, scenario: int) -> str:
        """That of a scenario which the findings mention, or else its number."""
        return self._labels.get(int(scenario), str(scenario))

    def _title(self, outage: int) -> str:
        """`name`, and then the source's own name for the element."""
        return self._called(outage, self._names.branch, self._names.generator)

    def _called(self, outage: int, of_branch: Any, of_generator: Any) -> str:
        if outage < 0:
            return "none"
        name, branches, generators, *_ = self.contingencies[outage]
        firsts = dict.fromkeys(whole_branch(self.net, row)[0] for row in branches)
        parts = *(of_branch(row, whole=True) for row in firsts), *map(of_generator, generators)
        return name or " + ".join(parts)

    def _outages(self, found: Any) -> Any:
        rows = np.array([_sole_element(self.net, each) for each in self.contingencies], np.int64)
        further = ("unsolved_scenarios", "first_unsolved") if self._has_scenarios else ()
        columns = {name: found[name] for name in (*_EXTREMES, *further)}
        return _table({"branch": rows[:, 0], "generator": rows[:, 1]} | columns)

    def _ranked(self, found: Any, element: str, labels: Ints, quantity: str) -> Any:
        found = found[np.argsort(-found["excess"], kind="stable")]
        columns = {"outage": found["outage"], element: labels[found["element"]]}
        columns[quantity] = found["value"]
        further = ("scenario", "scenarios") if self._has_scenarios else ()
        return _table(columns | {name: found[name] for name in ("base", "limit", *further)})


def mentioned_scenarios(found: Screened) -> set[int]:
    tables = found.overloads, found.voltages, found.base_overloads, found.base_voltages
    numbers = (table["scenario"] for table in (*tables, found.scenarios))
    return set(np.unique(np.concatenate([found.outages["first_unsolved"], *numbers])).tolist())


def _table(columns: dict[str, Any]) -> Any:
    dtype = np.dtype([(name, values.dtype) for name, values in columns.items()])
    return np.asarray(np.rec.fromarrays(list(columns.values()), dtype))


def _sole_element(net: Network, contingency: Contingency) -> tuple[int, int]:
    """Its first row under branch or generator, if it is one piece of equipment, and else -1."""
    _, branches, generators, loads, shunts, *_ = contingency
    if loads or shunts or bool(branches) == bool(generators):
        return -1, -1
    rows, whole = (branches, whole_branch) if branches else (generators, whole_generator)
    row = min(rows) if len(rows) == 1 or set(rows) == set(whole(net, rows[0])) else -1
    return (row, -1) if branches else (-1, row)


def _new_slacks(solver: Solver, contingencies: Sequence[Contingency]) -> list[tuple[int, int]]:
    """Each outage after which a PV bus is the slack, and that bus's column."""
    net, found = solver.net, []
    was_slack, switchboard = net.buses.kind == BusKind.SLACK, engine_of(solver).switchboard
    at_slack = set(np.flatnonzero(was_slack[net.gens.bus]).tolist())
    for k, each in enumerate(contingencies):
        if at_slack.intersection(each.generators):
            branches, gens = (np.array([x], np.int64) for x in (each.branches, each.generators))
            kind = switchboard.after(branches, gens, 1).kind[0]
            found += [(k, int(bus)) for bus in np.flatnonzero((kind == BusKind.SLACK) & ~was_slack)]
    return found


def islanding(report: Findings) -> Ints:
    """The outages that cut buses off, with the most lost load first."""
    outages = report.outages
    order: Ints = np.lexsort((-outages["lost_generation"], -outages["lost_load"]))
    return order[np.flatnonzero(outages["lost_buses"][order])]


def ranked_unsolved(report: Findings) -> list[tuple[int, float]]:
    """Each unsolved outage with its margin, the farthest from a solution first."""
    order = np.argsort(np.nan_to_num(report.margins, nan=-np.inf), kind="stable")
    order = order[np.argsort(order >= MOST_MARGINS, kind="stable")]  # those were not tried
    return list(zip(report.unsolved[order].tolist(), report.margins[order].tolist(), strict=True))


def critical(report: Findings, quantity: str) -> Any:
    """For "loading" or "vm", each element's worst violation, new or not, and the worst first."""
    tables = report.overloads, report.base_overloads
    if quantity == "vm":
        tables = report.voltage_violations, report.base_voltage_violations
    found = np.concatenate(tables)
    order = np.argsort(-abs(found[quantity] - found["limit"]), kind="stable")
    return worst_of_each(found[order])[0]


def worst_of_each(found: Any) -> tuple[Any, Ints]:
    """Of ranked violations, each branch's or bus's first, and how many it has."""
    _, first, count = np.unique(found[found.dtype.names[1]], return_index=True, return_counts=True)
    order = np.argsort(first)
    return found[first[order]], count[order]
