"""The margins of many scenarios, and the PV curve of one. Both build on `Solver.margin`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from sable.arguments import whole_number
from sable.arrays import to_host
from sable.errors import ConvergenceError, InputError
from sable.grid.criteria import USUAL_BAND, BusBands
from sable.grid.network import Network
from sable.libraries import mapped
from sable.margin import checked_along, checked_limits, find_margin, traced_of
from sable.options import SWITCH, manifest_entries, option, takes_options
from sable.solver import Solver, model_of
from sable.solving.continuation.bounds import ACTIVE, NO_LIMIT
from sable.solving.inputs import Inputs, batch_size, checked_inputs
from sable.solving.options import Options, solver_options
from sable.store.destination import Outlets, Store
from sable.store.parts import Part, Tables
from sable.studies.chronology import in_order
from sable.studies.executors import Extent, study_solver
from sable.studies.loading_margins.report import MarginReport, PvCurve, margin_part
from sable.studies.options import (
    ChronologicalOption,
    FollowLoadOption,
    RunOptions,
    SolveIslandedOption,
    split_options,
)
from sable.studies.run import Run, Study, run
from sable.studies.shared.dispatch import before_own_outages
from sable.studies.sources import (
    Chunk,
    Source,
    arrays_hash,
    default_chunk_size,
    open_source,
    sliced,
)

OUTLETS = Outlets("margins go to a .csv file or a folder", (".csv",), report_file="margins.csv")

# A continuation keeps several vectors for each scenario, and takes some fifty solves' time.
_POWER_FLOWS_IN_A_MARGIN = 8

IgnoreExistingOption = Annotated[
    bool, option("ignore the limits that are broken before anything is added", choices=SWITCH)
]


class MarginOptions(NamedTuple):
    vm_limits: Annotated[
        Any, option('stop at a voltage limit: a pair for all buses, or "case"', flag=False)
    ] = None
    max_loading: Annotated[
        float | None,
        option("stop where a branch reaches X times its rating", parse=float, metavar="X"),
    ] = None
    ignore_existing: IgnoreExistingOption = False
    solve_islanded: SolveIslandedOption = False
    follow_load: FollowLoadOption = False
    chronological: ChronologicalOption = None


@dataclass
class MarginStudy(Study[list[Part], MarginReport]):
    """One margin for each scenario."""

    name: str
    question: str
    """What the report calls a margin."""
    net: Network
    own: Any
    """A record with `vm_limits`, `max_loading` and `ignore_existing`."""
    along: Inputs | None = None
    """The direction, with one row or a row for each scenario. By default everything grows."""
    unit: float | None = None
    """The power that a λ of 1 stands for, if that is not the load which it adds."""
    solve_islanded: bool = False
    generation_room: float = np.inf
    band: BusBands | None = None
    """The case's voltage limits with the usual band filled in, if they need it."""

    action = "tracing"

    def __post_init__(self) -> None:
        # The limits are checked here, as a worker's warnings would not reach the user.
        vm_limits = self.band or self.own.vm_limits
        self._limits = checked_limits(self.net, vm_limits, self.own.max_loading)

    def direction(self, rows: range) -> Inputs | None:
        return None if self.along is None else sliced(self.along, rows)

    def direction_hash(self) -> str:
        return "" if self.along is None else arrays_hash(self.along)

    def settings(self, options: Options) -> dict[str, Any]:
        entries = manifest_entries(options) | manifest_entries(self.own)
        usual = {"usual_band": USUAL_BAND} if self.band else {}
        return {"options": entries, "direction_hash": self.direction_hash()} | usual

    def extent(self, scenarios: Source, size: int) -> Extent:
        return Extent(scenarios.count, scenarios.count // size, size * _POWER_FLOWS_IN_A_MARGIN)

    def compute(self, solver: Solver, task: Chunk) -> tuple[Part, Tables]:
        # Beyond the room of a transfer's generators, a slack that is shared within limits would
        # give the power from elsewhere.
        is_held = solver.options.distributed_slack is not None and solver.options.p_limits
        ends = is_held and np.isfinite(self.generation_room)
        margin = find_margin(
            model_of(solver),
            before_own_outages(solver, task.inputs(self.net)),
            self.direction(task.rows),
            *self._limits,
            self.own.ignore_existing,
            self.solve_islanded,
            np.full(len(task.rows), self.generation_room) if ends else None,
        )
        traced = traced_of(margin)
        if ends:
            traced.limit[(traced.limit == NO_LIMIT) & np.isfinite(traced.value)] = ACTIVE
        labels = task.labels or [f"scenario {row}" for row in task.rows]
        return margin_part(traced, labels, self.unit), {}

    def start(self, run: Run) -> list[Part]:
        return []

    def merge(self, total: list[Part], part: Part) -> list[Part]:
        total.append(part)
        return total

    def report(self, total: list[Part], run: Run) -> MarginReport:
        return MarginReport(
            run.solver,
            self.question,
            total,
            generation_room=self.generation_room,
            band=self.band,
            has_own_direction=self.along is not None,
        )


def margin_store(net: Network, running: RunOptions, scenarios: Any = None) -> Store:
    size = max(default_chunk_size(net) // _POWER_FLOWS_IN_A_MARGIN, 16)
    return running.store(net, OUTLETS, {"scenarios": scenarios}, size)


@takes_options(MarginOptions, RunOptions, Options)
def margins(
    net: Network, scenarios: Any = None, *, along: Mapping[str, Any] | None = None, **options: Any
) -> MarginReport:
    """`Solver.margin` for any number of scenarios, which come as they do to `solve`.

    `out` is a .csv file, or a folder, which gets that file at the end.
    """
    own, running, solving = split_options(options, MarginOptions)
    executor = running.executor(net, solving, security=True)
    directions = mapped(checked_along(model_of(executor.solver), along), to_host)
    study = MarginStudy(
        "margins", "margin", net, own, directions, solve_islanded=own.solve_islanded
    )
    store = margin_store(net, running, scenarios)
    with open_source(
        net,
        scenarios,
        running.progress,
        follow_load=own.follow_load,
        controls=executor.options.controls,
    ) as source:
        size = batch_size(directions or {})
        if size not in (1, source.count):
            raise InputError(f"along has {size} rows, but there are {source.count} scenarios")
        steps = in_order(
            source, own.chronological, executor.solver, running, "auto", own.solve_islanded
        )
        report = run(study, steps, store, executor)
    report.warn_of_missing(solves_islands=not own.solve_islanded)
    return report


@takes_options(Options)
def pv_curve(
    net: Network,
    along: Mapping[str, Any] | None = None,
    *,
    points: int = 40,
    scenario: Mapping[str, Any] | None = None,
    vm_limits: Any = None,
    max_loading: float | None = None,
    ignore_existing: bool = False,
    **options: Any,
) -> PvCurve:
    """One scenario's states on the operating branch, from λ = 0 or below up to its margin."""
    solver = study_solver(net, solver_options(net, options, security=True)._asdict())
    points = whole_number("points", points, least=2)
    inputs, limits = one_scenario(solver, scenario), (vm_limits, max_loading, ignore_existing)
    inputs = before_own_outages(solver, inputs)
    end = find_margin(model_of(solver), inputs, along, *limits)
    if len(end) != 1:
        raise InputError(f"a PV curve follows one direction, but along has {len(end)}")
    first, last = traced_of(end).first[0], float(to_host(end.value)[0])
    if not np.isfinite(last):
        why = end.describe(0) if np.isnan(last) else "no limit ends it"
        raise ConvergenceError(f"there is no PV curve to draw: {why}", end.result)
    # Near the nose the voltages fall as a square root, so this spaces them about evenly.
    until = last - (last - first) * np.linspace(1, 0, points) ** 2
    until[-1] = np.inf
    return PvCurve(end, find_margin(model_of(solver), inputs, along, *limits, until=until))


def one_scenario(solver: Solver, scenario: Any) -> Inputs:
    """The argument `scenario`, checked and on the host."""
    if not isinstance(scenario, Mapping | None):
        raise InputError(f"scenario must be a dict of inputs, not a {type(scenario).__name__}")
    inputs = checked_inputs(solver.net, scenario or {}, model_of(solver).backend.adopt)
    size = batch_size(inputs)
    if size != 1:
        raise InputError(f"scenario must hold one scenario, but holds {size}")
    return mapped(inputs, to_host)
