"""What an N-1 study found, ranked and by name."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.grid.connectivity import leading_buses
from sable.grid.names import Names
from sable.grid.network import Network
from sable.grid.tables import BusKind
from sable.scenarios.contingencies import Contingency, whole_branch, whole_generator
from sable.solver import Solver, model_of
from sable.solving.power_flow import prepare
from sable.solving.wirings import model_for
from sable.status import CONVERGED, Status
from sable.store.parts import Records, records_of
from sable.studies.contingency.violations import RunningFindings
from sable.studies.power_flows.summary import Summary
from sable.studies.progress import Elapsed
from sable.studies.shared.generation import Outputs
from sable.studies.shared.timeline import Timeline
from sable.studies.shared.wording import StudySettings

MOST_MARGINS = 2000  # Each takes some dozens of power flows.

_LOSSES = ("lost_buses", "lost_load", "lost_generation")
_EXTREMES = ("vm_min", "vm_max", "loading_max")


class Scope(NamedTuple):
    """What an N-1 study was asked."""

    net: Network
    contingencies: Sequence[Contingency]
    scenarios: int | None
    """Their number; None for the case alone."""
    rating: str


class Violations(NamedTuple):
    """Those of the loadings or of the voltages, worst first. `element` is a row or a column."""

    new: Records
    """One for each outage and element."""
    existing: Records
    """One for each element that is beyond a limit with no outage."""
    is_checked: bool
    """Whether any element has such a limit."""

    def critical(self) -> Records:
        """Each element's worst violation, new or not."""
        found = np.concatenate([self.new, self.existing])
        found = found[np.argsort(-abs(found["value"] - found["limit"]), kind="stable")]
        return found[first_of_each(found)]


def first_of_each(violations: Records) -> Ints:
    """The position of each element's first violation, in ascending order."""
    return firsts_of(violations["element"])


def firsts_of(keys: Ints) -> Ints:
    return np.sort(np.unique(keys, return_index=True)[1])


class N1Findings:
    """The attributes of an `N1Report`."""

    net: Network
    contingencies: Sequence[Contingency]
    """What each of `outages` takes out: its `branches`, `generators`, `loads` and `shunts`."""
    scenarios: int
    """Their number; 1 for the case alone."""
    rating: str
    """The one that applies after a contingency. `base` and `base_overloads` are against A."""
    outages: Records
    """One record for each contingency: branch, generator (its row, if it is that one element,
    else -1), status, lost_buses, lost_load, lost_generation, vm_min, vm_max, loading_max. With
    scenarios these are extremes, and unsolved_scenarios and first_unsolved follow."""
    overloads: Records
    """Those that the base case does not have: outage, branch, loading, base, limit. With
    scenarios, the worst `scenario` and the number of `scenarios` follow, as in the next three."""
    voltage_violations: Records
    """Those that the base case does not have: outage, bus (its id), vm, base, limit."""
    voltage_changes: Records
    """Those beyond `vm_change`: outage, bus (its id), change, base, limit, and last vm."""
    base_overloads: Records
    """One for each branch that the base case overloads, with the outage that loads it most, or
    -1 if none makes it worse."""
    base_voltage_violations: Records
    """Likewise for each bus that is outside its limits in the base case."""
    unsolved: Ints
    """The positions in `outages` of those that did not converge in some scenario."""
    blackouts: Ints
    """Those of `unsolved` that leave no part of the grid supplied, where they failed first."""
    margins: Floats
    """For each of `unsolved`, its loading margin where it failed first: negative if it has no
    solution there. NaN if none was found, and after the first `MOST_MARGINS`."""
    without_reserve: Ints
    """Those of `unsolved` that the running units cannot make up for within their active limits."""
    locked: Records
    """Where a plant kept switching, and the solution has it locked at its reactive limit: outage,
    bus (its id), the first scenario, and the number of scenarios."""
    unsolved_scenarios: Records
    """Those that have no solution even with no contingency: scenario, status."""
    cut_off_scenarios: Records
    """Those that lack supply somewhere even with no contingency: scenario, status, lost_buses."""
    fallbacks: int
    """How many power flows converged only in a later attempt; see `Result.fallback`."""
    doubtful: Ints
    """Those of `unsolved` that are DOUBTFUL in some scenario."""
    base: Summary
    """That of the scenarios with no outage."""
    generators: Outputs
    """As in a `Summary`, over all the power flows with an outage."""
    time: Timeline | None
    """As in a `Summary`. An element is beyond a limit while any outage would put it there."""
    seconds: float

    def __init__(
        self,
        solver: Solver,
        scope: Scope,
        total: RunningFindings,
        margins: Floats,
        labels: Mapping[int, str],
        settings: StudySettings,
        elapsed: Elapsed,
    ) -> None:
        """The clock of `total` must still be open.

        `margins` has a value for each contingency. `labels` has those of the scenarios that `total`
        mentions, if they have any.
        """
        self.net = net = scope.net
        self.contingencies, self.rating = scope.contingencies, scope.rating
        self.scenarios, self.has_scenarios = scope.scenarios or 1, scope.scenarios is not None
        self.elapsed, self.seconds, self._labels = elapsed, elapsed.seconds, labels
        self.names, self.criteria = Names(net), total.criteria.after
        self.base = Summary(total.base, settings, elapsed)
        self.generators = Outputs(net, total.generation)
        options = solver.options
        self.shares_slack = options.distributed_slack is not None or options.share_outages
        self.new_slacks = [] if self.shares_slack else _new_slacks(solver, self.contingencies)

        found = total.found
        self.outages = self._outage_records(found.outages)
        self.unsolved = np.flatnonzero(found.outages["status"] != CONVERGED)
        self.blackouts = np.flatnonzero(found.outages["status"] == Status.ISLANDED)
        self.margins = margins[self.unsolved]
        self.without_reserve = found.without_reserve["outage"]
        self.doubtful = np.flatnonzero(found.outages["doubtful"])
        self.locked = records_of(
            {"outage": found.locked["outage"], "bus": net.bus_ids[found.locked["element"]]}
            | {name: found.locked[name] for name in ("scenario", "scenarios")}
        )
        self.fallbacks = int(found.outages["fallbacks"].sum())
        is_solved = found.scenarios["status"] == CONVERGED
        failed, self.cut_off_scenarios = found.scenarios[~is_solved], found.scenarios[is_solved]
        self.unsolved_scenarios = records_of({n: failed[n] for n in ("scenario", "status")})

        is_rated = self.base.observed["loading"].is_checked
        loading = Violations(_ranked(found.overloads), _ranked(found.base_overloads), is_rated)
        is_bounded = self.criteria.bounds_voltage
        vm = Violations(_ranked(found.voltages), _ranked(found.base_voltages), is_bounded)
        self.violations = {"loading": loading, "vm": vm}
        of_branches = partial(self._violation_records, "branch", np.arange(net.n_branch), "loading")
        of_buses = partial(self._violation_records, "bus", net.bus_ids, "vm")
        self.overloads = of_branches(loading.new)
        self.base_overloads = of_branches(loading.existing)
        self.voltage_violations = of_buses(vm.new)
        self.base_voltage_violations = of_buses(vm.existing)
        changes = _ranked(found.changes)
        self.vm_change: float | None = settings.options["vm_change"]
        self.changes = Violations(changes, changes[:0], self.vm_change is not None)
        moved = self._violation_records("bus", net.bus_ids, "change", changes)
        columns = {name: moved[name] for name in moved.dtype.names or ()}
        self.voltage_changes = records_of(columns | {"vm": moved["base"] + moved["change"]})

        self.time = total.time
        if self.time:
            self.time.close(set(loading.critical()["scenario"].tolist()))

    def name(self, outage: int) -> str:
        """What reports call this position in `outages`, such as "branch 7 (3-6)"; rows from 1."""
        return self._called(outage, titled=False)

    def title(self, outage: int) -> str:
        """`name`, and then the source's own name for the element."""
        return self._called(outage, titled=True)

    def label(self, scenario: int) -> str:
        """That of a scenario which the findings mention, or else its number."""
        return self._labels.get(int(scenario), str(scenario))

    def failures(self) -> Ints:
        """The `unsolved` outages whose outcome is not known. That of a blackout is."""
        return np.setdiff1d(self.unsolved, self.blackouts)

    def islanding(self) -> Ints:
        """The outages that cut buses off, with the most lost load first."""
        outages = self.outages
        order: Ints = np.lexsort((-outages["lost_generation"], -outages["lost_load"]))
        return order[np.flatnonzero(outages["lost_buses"][order])]

    def _called(self, outage: int, titled: bool) -> str:
        if outage < 0:
            return "none"
        return contingency_title(self.net, self.names, self.contingencies[outage], titled)

    def _outage_records(self, found: Records) -> Records:
        rows = np.array([_sole_element(self.net, each) for each in self.contingencies], np.int64)
        further = ("unsolved_scenarios", "first_unsolved") if self.has_scenarios else ()
        columns = {name: found[name] for name in ("status", *_LOSSES, *_EXTREMES, *further)}
        return records_of({"branch": rows[:, 0], "generator": rows[:, 1]} | columns)

    def _violation_records(self, kind: str, ids: Ints, quantity: str, found: Records) -> Records:
        columns = {"outage": found["outage"], kind: ids[found["element"]], quantity: found["value"]}
        further = ("scenario", "scenarios") if self.has_scenarios else ()
        return records_of(columns | {name: found[name] for name in ("base", "limit", *further)})


def contingency_title(net: Network, names: Names, contingency: Contingency, titled: bool) -> str:
    """Its name, or else the titles of what it takes out, or without `titled` only their labels."""
    if contingency.name:
        return contingency.name
    of_branch = names.branch if titled else names.branch_label
    of_generator = names.generator if titled else names.generator_label
    firsts = dict.fromkeys(whole_branch(net, row)[0] for row in contingency.branches)
    branches = [of_branch(row, whole=True) for row in firsts]
    return " + ".join([*branches, *map(of_generator, contingency.generators)])


def after_outage(listed: Sequence[Contingency], outage: int, called: Callable[[int], str]) -> str:
    """Such as "after the loss of branch 7". One with a name may also close or move something."""
    if outage < 0:
        return "with no outage"
    return f"after {'contingency' if listed[outage].name else 'the loss of'} {called(outage)}"


def _ranked(violations: Records) -> Records:
    return violations[np.argsort(-violations["excess"], kind="stable")]


def _sole_element(net: Network, contingency: Contingency) -> tuple[int, int]:
    """Its first row under branch or generator, if it is one piece of equipment, and else -1."""
    branches, generators = contingency.branches, contingency.generators
    does_more = contingency.loads or contingency.shunts or not contingency.only_trips
    if does_more or bool(branches) == bool(generators):
        return -1, -1
    rows, whole = (branches, whole_branch) if branches else (generators, whole_generator)
    row = min(rows) if len(rows) == 1 or set(rows) == set(whole(net, rows[0])) else -1
    return (row, -1) if branches else (-1, row)


def _new_slacks(solver: Solver, contingencies: Sequence[Contingency]) -> list[tuple[int, int]]:
    """Each outage at a slack after which another bus is the slack, and that bus's column."""
    net, found = solver.net, []
    was_slack, branches = net.buses.kind == BusKind.SLACK, net.branches
    at_slack = was_slack[leading_buses(net)]
    its_gens = set(np.flatnonzero(at_slack[net.gens.bus]).tolist())
    its_branches = set(np.flatnonzero(at_slack[branches.from_bus] | at_slack[branches.to_bus]))
    for k, each in enumerate(contingencies):
        if its_gens.intersection(each.generators) or its_branches.intersection(each.branches):
            outage, gen_outage = (np.array([x], np.int64) for x in (each.branches, each.generators))
            inputs = {"outage": outage, "gen_outage": gen_outage}
            setup = prepare(model_for(model_of(solver), inputs), inputs, 1)
            is_new = (setup.topology.kind[0] == BusKind.SLACK) & ~was_slack
            found += [(k, int(bus)) for bus in np.flatnonzero(is_new)]
    return found
