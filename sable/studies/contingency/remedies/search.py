"""The search for remedies over a whole study, and the records of what it found."""

import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats, to_host
from sable.errors import CaseError, InputError, SableWarning
from sable.forking import cached_property
from sable.optimum import attempts
from sable.optimum.solver import OptimalPowerFlow, call_of
from sable.solving.inputs import CURVE_INPUTS, INPUTS
from sable.store.parts import Records, records_of
from sable.studies.contingency.findings import N1Findings
from sable.studies.contingency.flows import TaskFlows
from sable.studies.contingency.remedies.redispatch import least_redispatches
from sable.studies.contingency.remedies.splitting import SplitSearch, substations_near
from sable.studies.contingency.remedies.switching import BranchSearch
from sable.studies.contingency.remedies.trouble import (
    NOTICEABLE,
    VOLTAGE_WEIGHT,
    Action,
    Move,
    Trial,
    Trouble,
    home_columns,
)
from sable.studies.contingency.sweep import ContingencySweep
from sable.studies.contingency.violations import N1Criteria
from sable.studies.progress import progress_bar
from sable.studies.run import Run

MOST_UNSOLVED = 20
"""Of the contingencies without a solution. Power flows that fail are slow, so each takes long."""
# Troubles share one analysis of the grid with second busbars, until it has this many of them.
_BUSBARS_AT_ONCE = 48
_KINDS = ("redispatch", "close", "open", "busbar", "none")


class Breach(NamedTuple):
    """A loading or a voltage beyond what a remedy must reach."""

    quantity: str
    element: int
    value: float
    limit: float
    before: float
    """Its value with no remedy."""


class Remedy(NamedTuple):
    outage: int
    scenario: int
    action: Action
    extremes: tuple[float, float, float]
    """The highest loading, and the lowest and highest voltage, of what is monitored."""
    breaches: tuple[Breach, ...]
    """What it leaves, the worst first."""
    room: float
    """By how much it brings the worst of the violations within its limit."""


class Remedies(NamedTuple):
    found: list[Remedy]
    """Those of one contingency follow each other, and the worst contingencies come first."""
    counts: Counter[str]
    """How far the search went."""

    def records(self, report: N1Findings, texts: list[str]) -> Records:
        found, net = self.found, report.net
        actions = [each.action for each in found]
        extremes = np.array([each.extremes for each in found]).reshape(-1, 3).T
        columns = {
            "outage": np.array([each.outage for each in found], np.int64),
            "kind": np.array([each.kind for each in actions], "U10"),
            "branch": np.array([each.branch for each in actions], np.int64),
            "bus": np.append(net.bus_ids, -1)[[each.bus for each in actions]],
            "moved": np.array([each.moved for each in actions], float),
            **dict(zip(("loading_max", "vm_min", "vm_max"), extremes, strict=True)),
        }
        if report.has_scenarios:
            columns["scenario"] = np.array([each.scenario for each in found], np.int64)
        return records_of(columns | {"action": np.array(texts, object)})

    def moves(self) -> Records:
        kinds = [("remedy", "i8"), ("generator", "i8"), *((n, "f8") for n in Move._fields[1:])]
        rows = [(k, *move) for k, each in enumerate(self.found) for move in each.action.moves]
        return np.array(rows, kinds)

    def splits(self) -> Records:
        rows = [(k, *end) for k, each in enumerate(self.found) for end in each.action.terminals]
        return np.array(rows, [("remedy", "i8"), ("kind", "U5"), ("row", "i8")])

    def remaining(self, report: N1Findings) -> Records:
        kinds = [(name, "i8") for name in ("remedy", "outage", "branch", "bus")]
        rows = []
        for k, each in enumerate(self.found):
            for quantity, element, *values in each.breaches:
                where = (-1, report.net.bus_ids[element]) if quantity == "vm" else (element, -1)
                rows.append((k, each.outage, *where, *values))
        return np.array(rows, kinds + [(name, "f8") for name in Breach._fields[2:]])


def find_remedies(
    report: N1Findings,
    criteria: N1Criteria,
    sweep: ContingencySweep,
    start: str,
    run: Run,
    progress: bool | None,
) -> Remedies:
    search = _RemedySearch(criteria, run)
    wanted = _wanted(report)
    with progress_bar("seeking remedies", len(wanted), progress) as advance:
        for trouble in _troubles(wanted, criteria, sweep, start, run):
            search.add(trouble)
            advance(1)
        search.finish()
    rank = {pair: k for k, pair in enumerate(wanted)}

    def order(remedy: Remedy) -> tuple[Any, ...]:
        kind = _KINDS.index(remedy.action.kind)
        return rank[remedy.outage, remedy.scenario], kind, len(remedy.action.moves), -remedy.room

    return Remedies(sorted(search.found, key=order), search.counts)


def _wanted(report: N1Findings) -> list[tuple[int, int]]:
    """Pairs of an outage, or -1 for none, and a scenario, the worst first.

    Each outage is there with the worst scenario for each kind of violation that it has.
    """
    worst: dict[tuple[int, str], tuple[float, int]] = {}
    for kind, violations in (report.violations | {"change": report.changes}).items():
        weight = 1 if kind == "loading" else VOLTAGE_WEIGHT
        old = violations.existing
        worsening = weight * abs(old["value"] - old["base"])
        found = np.concatenate([violations.new, old[worsening > NOTICEABLE]])
        if len(old):
            intact = report.base.observed[kind].extremes
            element = intact.excess.argmax()
            worst[-1, kind] = weight * intact.excess[element], int(intact.peak_in[element])
        for outage, scenario, excess in found[["outage", "scenario", "excess"]].tolist():
            new = weight * excess, scenario
            worst[outage, kind] = max(worst.get((outage, kind), new), new)
    ranked = sorted(worst.items(), key=lambda each: (each[0][0] >= 0, -each[1][0]))
    pairs = [(outage, scenario) for (outage, _), (_, scenario) in ranked]
    for outage in report.failures()[:MOST_UNSOLVED].tolist():
        scenario = report.outages["first_unsolved"][outage] if report.has_scenarios else 0
        pairs.append((outage, int(scenario)))
    return list(dict.fromkeys(pairs))


def _troubles(
    wanted: list[tuple[int, int]],
    criteria: N1Criteria,
    sweep: ContingencySweep,
    start: str,
    run: Run,
) -> Iterator[Trouble]:
    """Each is solved again exactly as the study solved it."""
    solver, net = run.solver, run.solver.net
    numbers = sorted({scenario for _, scenario in wanted})
    for number, own in zip(numbers, run.scenarios.pick(net, numbers, run.chunk_size), strict=True):
        outages = [outage for outage, scenario in wanted if scenario == number]
        real = [outage for outage in outages if outage >= 0]
        flows = TaskFlows(solver, sweep, start, own, range(number, number + 1), real)
        for outage in outages if len(flows.solved) else ():
            upsets = outage >= 0 and sweep.contingencies[outage].upsets_balance
            trial = Trial(solver, flows.inputs([outage] if outage >= 0 else []), start, upsets)
            yield Trouble(outage, number, trial, flows.intact, criteria)


class _RemedySearch:
    def __init__(self, criteria: N1Criteria, run: Run) -> None:
        self._monitoring, self._solver = criteria.after.monitoring, run.solver
        self._branches = BranchSearch(run.solver.net, run.chunk_size)
        self._waiting: list[tuple[Trouble, list[Action], Any]] = []
        self.found: list[Remedy] = []
        self.counts: Counter[str] = Counter()

    def add(self, trouble: Trouble) -> None:
        """Its splits are tried later, together with those of other troubles."""
        if trouble.is_solved and not len(trouble.violated):
            return  # The study saw it beyond a limit by no more than rounding.
        start = None if trouble.is_solved else self._optimum(trouble)
        actions = least_redispatches(trouble, start) if trouble.is_solved or start else []
        actions = actions or [Action("none", trouble.trial, trouble.values)]
        actions += self._branches.actions(trouble)
        self._waiting.append((trouble, actions, substations_near(trouble)))
        if len(self._substations()) >= _BUSBARS_AT_ONCE or len(self._waiting) >= _BUSBARS_AT_ONCE:
            self.finish()

    def finish(self) -> None:
        search = SplitSearch(self._solver, self._substations())
        for trouble, actions, buses in self._waiting:
            splits, tried = search.best(trouble, buses)
            self.counts.update(troubles=1, splits=tried, substations=len(buses))
            clearing = [each for each in actions + splits if each.kind != "none"]
            self.found += [self._remedy(trouble, each) for each in clearing or actions]
        self._waiting = []
        self.counts["switchings"] = self._branches.tried
        self.counts["possible_switchings"] = self._branches.possible

    def _substations(self) -> list[int]:
        return sorted({bus for _, _, buses in self._waiting for bus in buses.tolist()})

    @cached_property
    def _opf(self) -> OptimalPowerFlow:
        """Its answer is only a start, so what it leaves unmodelled is no cause for a warning."""
        with warnings.catch_warnings(action="ignore", category=SableWarning):
            return OptimalPowerFlow(self._solver.net, threads=self._solver.options.threads)

    def _optimum(self, trouble: Trouble) -> Trial | None:
        """Without a power flow there are no derivatives. An optimum gives a state that has them."""
        net = trouble.net
        inputs = trouble.trial.inputs
        given = {name: inputs[name] for name in inputs.keys() & INPUTS.keys() - {*CURVE_INPUTS}}
        outputs = to_host(trouble.intact.pg)
        # As in any other redispatch, an idle unit is not started.
        given["pg_max"] = np.where(outputs == 0, 0, trouble.given("pg_max", net.gens.pg_max))
        given["pg_min"] = np.where(outputs == 0, 0, trouble.given("pg_min", net.gens.pg_min))
        try:
            best = attempts.solve(call_of(self._opf, "redispatch", given, True)).optima
        except (CaseError, InputError):  # What cannot be posed gets only the switching actions.
            return None
        if not best.converged[0]:
            return None
        pg = np.where(trouble.running, best.pg, trouble.given("pg", net.pg))
        vm = best.vm[:, net.gens.held_bus]
        vg = np.where(trouble.running & net.gens.regulates, vm, trouble.given("vg", net.vg))
        return trouble.trial.changed(pg=pg, vg=vg)

    def _remedy(self, trouble: Trouble, action: Action) -> Remedy:
        net, values = action.trial.solver.net, action.values
        is_watched = np.append(self._monitoring.branches, self._monitoring.buses)[home_columns(net)]
        loading, vm = np.split(np.where(is_watched, values, np.nan), [net.n_branch])
        extremes = np.fmax.reduce(loading), np.fmin.reduce(vm), np.fmax.reduce(vm)
        breaches = _breaches(trouble, values) if action.kind == "none" else ()
        lean = action._replace(values=values[:0])  # A study may find many thousands.
        room = -trouble.excess(values, net)[trouble.violated].max(initial=-np.inf)
        return Remedy(trouble.outage, trouble.scenario, lean, extremes, breaches, room)


def _breaches(trouble: Trouble, values: Floats) -> tuple[Breach, ...]:
    excess, n_branch = trouble.excess(values), trouble.net.n_branch
    limits = np.clip(values, trouble.low, trouble.high).round(5)  # without the rounding margin
    found = []
    for k in np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 0)].tolist():
        where = ("loading", k) if k < n_branch else ("vm", k - n_branch)
        found.append(Breach(*where, float(values[k]), float(limits[k]), float(trouble.values[k])))
    return tuple(found)
