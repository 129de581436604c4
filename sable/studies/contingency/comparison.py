"""The grid before a change, which an N-1 study solves beside its own to find the impact.

Each task solves both grids, so nothing is kept of either but what differs.
"""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, beside, to_host
from sable.errors import InputError, SableWarning, some_of, warn
from sable.forking import free_after_fork
from sable.formats.save import as_saved, is_simplified_copy
from sable.grid.criteria import Monitoring, buses_in
from sable.grid.matching import Matching, match
from sable.grid.names import Names
from sable.grid.network import Network, check_network
from sable.grid.tables import BusKind
from sable.options import manifest_entries
from sable.result import Result, loading_and_losses, point_of
from sable.scenarios.contingencies import Contingency, has_effect
from sable.scenarios.single_parts import SingleTrips
from sable.solver import Solver
from sable.solving.options import Options, solver_options
from sable.store.identity import case_hash, column_hash
from sable.store.parts import Part, Records
from sable.studies.contingency.flows import TaskFlows
from sable.studies.contingency.impact import (
    RELIEVED,
    UNKNOWN,
    GridOutcome,
    Judged,
    compared,
    joined,
)
from sable.studies.contingency.paired_scenarios import PairedInputs, carried_over
from sable.studies.contingency.sweep import ContingencySweep
from sable.studies.contingency.violations import N1Criteria
from sable.studies.executors import study_solver
from sable.studies.sources import Chunk, Source

_BUILDING = free_after_fork(threading.Lock())


def matched(net: Network, against: Any) -> Matching:
    """The areas of the grid after the change hold for both, so an area means the same in each."""
    check_network("against", against)
    matching = match(net, against)
    if is_simplified_copy(against, net):
        raise InputError(
            f"{against.name} was saved from a grid that MATPOWER's format cannot hold in full, and "
            f"what it lacks would look like an impact. Compare {net.name} with the original, or "
            "save both"
        )
    if is_simplified_copy(net, against):
        against = as_saved(against)
        matching = match(net, against)
    if doubt := doubts(matching):
        warn(f"{doubt}, so the impact there is unknown", SableWarning)
    columns, own = matching.rows["bus"].in_after, against.buses.area
    is_shared, theirs = columns >= 0, net.buses.area[columns]
    if (own == theirs)[is_shared].all():
        return matching
    renumbered = dict(zip(own[is_shared].tolist(), theirs[is_shared].tolist(), strict=True))
    area = np.where(is_shared, theirs, [renumbered.get(each, 0) for each in own.tolist()])
    before = replace(against, buses=replace(against.buses, area=area), area_names=net.area_names)
    return matching._replace(before=before)


def doubts(matching: Matching) -> str:
    """Names the elements whose match is in doubt, if there are any."""
    names = Names(matching.after)
    titles = [
        getattr(names, kind)(row)
        for kind in ("branch", "generator")
        for row in np.flatnonzero(matching.rows[kind].doubtful_after).tolist()
    ]
    if not titles:
        return ""
    return (
        f"the match of {some_of(titles)} is ambiguous: no id, name or parameter tells which "
        "element at the same place it was before the change"
    )


def monitored_before(matching: Matching, monitoring: Monitoring) -> Monitoring:
    """A bus that both grids have is monitored in both or in neither."""
    before, columns = matching.before, matching.rows["bus"].in_after
    if not monitoring.text:
        return Monitoring.of_all(before)
    after, own = (buses_in(net, monitoring.areas, monitoring.kv) for net in matching[:2])
    return Monitoring.of_buses(before, np.where(columns < 0, own, after[columns]), *monitoring[2:])


def options_before(matching: Matching, keywords: Mapping[str, Any]) -> Options:
    """Those of the grid after the change, or another format's defaults would look like an impact.

    Only weights that follow from a rule, such as "pmax", are worked out for each grid.
    """
    after = solver_options(matching.after, keywords, security=True)
    if after.distributed_slack is None:
        return after
    weights = None
    if np.ndim(keywords.get("distributed_slack", "auto")) == 0:
        weights = solver_options(matching.before, keywords, security=True).distributed_slack
    if weights is None:
        weights = np.append(after.distributed_slack, 0)[matching.rows["generator"].in_after]
    return after._replace(distributed_slack=weights)


def single_loads(matching: Matching, trips: SingleTrips, columns: Mapping[str, Floats]) -> Any:
    """The scenarios' powers of single loads, for the grid before the change, if `trips` use any."""
    if not trips.series:
        return None
    count = min(columns["load_p_mw"].shape[1], matching.before.bus_parts.n_rows)
    after, before = (net.bus_parts for net in matching[:2])
    is_same = matching.rows["bus"].in_after[before.bus[:count]] == after.bus[:count]
    if not is_same.all() or (before.kind[:count] != after.kind[:count]).any():
        raise InputError(
            "the contingencies trip single loads whose power the scenarios give row by row, but "
            "the two grids list their loads differently; trip each bus's whole load"
        )
    return {name: columns[name][:, :count] for name in ("load_p_mw", "load_q_mvar")}


@dataclass
class Comparison:
    """What an N-1 study holds of the grid before the change."""

    matching: Matching
    options: Options
    criteria: N1Criteria
    sweep: ContingencySweep
    """Its contingencies are the study's own, and then those that exist only before the change."""
    studied: Sequence[Contingency]
    """The study's own, in the grid after the change."""
    remarks: list[str] = field(default_factory=list)
    """On how the scenarios were carried over."""
    _solvers: dict[Any, Solver] = field(default_factory=dict)

    def __post_init__(self) -> None:
        after, before, rows, _ = self.matching
        listed = self.sweep.contingencies
        none = [Contingency("")] * (len(listed) - len(self.studied))
        exists, existed, is_doubtful = [], [], []
        for own, earlier in zip([*self.studied, *none], listed, strict=True):
            exists.append(has_effect(after, own))
            existed.append(has_effect(before, earlier))
            is_doubtful.append(
                any(rows["branch"].doubtful_after[row] for row in own.branches)
                or any(rows["generator"].doubtful_after[row] for row in own.generators)
                or any(rows["branch"].doubtful_before[row] for row in earlier.branches)
                or any(rows["generator"].doubtful_before[row] for row in earlier.generators)
            )
        self.is_new: Bools = np.array(exists) & ~np.array(existed)
        """For each contingency: whether it takes out nothing before the change."""
        self.is_gone: Bools = np.array(existed) & ~np.array(exists)
        self._is_doubtful = np.array(is_doubtful)

    def __getstate__(self) -> dict[str, Any]:
        """Each worker makes its own solver."""
        return vars(self) | {"_solvers": {}}

    def identity(self) -> dict[str, Any]:
        """What the manifest adds. Names decide the match, so that is hashed beside the numbers."""
        matches = np.concatenate([rows.in_before for rows in self.matching.rows.values()])
        options = {
            n: np.asarray(each).tolist() for n, each in manifest_entries(self.options).items()
        }
        return {
            "against_case_hash": case_hash(self.matching.before),
            "against_elements_hash": column_hash(matches),
            "against_contingencies_hash": self.sweep.identity()["contingencies_hash"],
            "against_options": options,
        }

    def solver(self, beside: Solver) -> Solver:
        """One for the grid before the change, with the device and threads of this one."""
        place = {n: getattr(beside.options, n) for n in ("threads", "device", "linear_solver")}
        with _BUILDING:
            key = tuple(place.values())
            if key not in self._solvers:
                self._solvers[key] = study_solver(
                    self.matching.before, self.options._asdict() | place
                )
            return self._solvers[key]

    def carried(self, source: Source) -> Source:
        """These scenarios in the grid before the change."""
        carried = carried_over(source, self.matching, self.remarks)
        for remark in self.remarks:
            warn(remark, SableWarning)
        return carried

    def judged(self, records: Records) -> Records:
        """Without what an outage of one grid alone cannot show.

        In the other grid it is no outage at all. So a new one relieves nothing, and one that is
        gone causes nothing: the records of the intact grid have that.
        """
        outage, is_relief = records["outage"], records["effect"] == RELIEVED
        is_void = np.where(is_relief, self.is_new[outage], self.is_gone[outage])
        records["effect"][self._is_doubtful[outage]] = UNKNOWN
        return np.asarray(records[~is_void])


class TaskComparison:
    """One task in both grids. `after` has the power flows of the study's own."""

    def __init__(
        self,
        comparison: Comparison,
        solver: Solver,
        start: str,
        task: Chunk,
        place: tuple[range, range],
        after: TaskFlows,
        criteria: N1Criteria,
    ) -> None:
        """`place` holds the task's scenarios and contingencies."""
        assert isinstance(task.inputs, PairedInputs)
        self._comparison, self._after, self._criteria = comparison, after, criteria
        matching, sweep, (scenarios, own) = comparison.matching, comparison.sweep, place
        # Each task takes its share of the contingencies that exist only before the change.
        count, gone = len(comparison.studied), len(sweep.contingencies) - len(comparison.studied)
        self._gone = range(count + own.start * gone // count, count + own.stop * gone // count)
        given = task.inputs.before(matching.before)
        self._before = TaskFlows(
            comparison.solver(solver),
            sweep,
            start,
            given,
            scenarios,
            [*own, *self._gone],
            after.solved,
        )
        self._found: list[Records] = []
        self._solved_before = 0
        if own.start == 0:
            self._solved_before = int(point_of(self._before.intact).converged.sum())
            self._add_intact(np.array(scenarios))
        # The intact loadings take time and memory, and serve only for outages that are gone.
        unused = np.empty(0)
        self._intact_after = outcome_of(
            after.intact, 1, criteria.end_limits, after.solved, None if self._gone else unused
        )
        self._intact_before = outcome_of(self._before.intact, 1, None, after.solved, unused)

    def part(self) -> Part:
        solved = len(self._after.solved)
        for block in self._comparison.sweep.calls(self._gone, solved) if solved else ():
            self.add(block, self._intact_after)
        return {"impact": joined(self._found), "solved_before": np.array([self._solved_before])}

    def add(self, block: range, outcome: GridOutcome) -> None:
        """Solve these contingencies before the change. `outcome` is theirs after it."""
        comparison, nets = self._comparison, self._comparison.matching
        ratio = nets.before.base_mva / nets.after.base_mva
        earlier = outcome_of(self._before.under(block), len(block), comparison.criteria.end_limits)
        after = Judged(outcome, self._criteria.after, 1, self._intact_after)
        before = Judged(earlier, comparison.criteria.after, ratio, self._intact_before)
        found = compared(comparison.matching, after, before, np.array(block), self._after.numbers)
        self._found.append(comparison.judged(found))

    def _add_intact(self, scenarios: Ints) -> None:
        matching, buses = self._comparison.matching, self._comparison.matching.rows["bus"]
        is_dead = [net.buses.kind == BusKind.ISOLATED for net in matching[:2]]
        sides = []
        for side, (flows, criteria) in enumerate(
            [(self._after, self._criteria), (self._before, self._comparison.criteria)]
        ):
            # A solve knows no load at a bus that the case itself isolates, as a change may do.
            is_cut_off = is_dead[side] & ~np.append(is_dead[1 - side], False)[buses.in_other(side)]
            outcome = outcome_of(flows.intact, 1)
            lost = outcome.lost_load + _sum_at(flows.pd, is_cut_off)
            ratio = flows.intact.net.base_mva / matching.after.base_mva
            sides.append(Judged(outcome._replace(lost_load=lost), criteria.before, ratio))
        self._found.append(compared(matching, sides[0], sides[1], np.array([-1]), scenarios))


def _sum_at(pd: Array, chosen: Bools) -> Floats | float:
    """(1|S, 1): the load at these buses. It leaves a GPU only if there are any."""
    return to_host(pd)[..., chosen].sum(axis=-1, keepdims=True) if chosen.any() else 0.0


def outcome_of(
    result: Result,
    outages: int,
    end_limits: Floats | None = None,
    rows: Ints | None = None,
    loading: Array | None = None,
) -> GridOutcome:
    """Of these rows of the result, or else of all."""

    def shaped(values: Array) -> Array:
        if rows is not None and len(rows) < len(values):
            values = values[beside(values, rows)]
        return values.reshape(outages, len(values) // outages, *values.shape[1:])

    if loading is None:
        loading = shaped(loading_and_losses(result, end_limits)[0])
    lost_load, is_solved = to_host(result.lost_load)[:, None], point_of(result).converged
    return GridOutcome(loading, shaped(result.vm), shaped(lost_load), shaped(is_solved))
