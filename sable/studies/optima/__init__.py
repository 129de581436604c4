"""Find the optimal power flow of any number of scenarios, and summarise it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np

from sable.arguments import real_from
from sable.arrays import Floats
from sable.errors import ConvergenceWarning, InputError, warn
from sable.grid.criteria import criteria_of
from sable.grid.network import Network, check_network
from sable.optimum.optima import Optima
from sable.optimum.solver import OPTIMUM_INPUTS, GoalName, OptimalPowerFlow, answered, call_of
from sable.options import (
    SWITCH,
    from_keywords,
    manifest_entries,
    option,
    split_keywords,
    takes_options,
)
from sable.reports.words import counted
from sable.solver import Solver
from sable.solving.options import UNLIMITED, Options, ThreadsOption
from sable.store.destination import RESULTS
from sable.store.parts import Part, Tables, from_part, to_part
from sable.store.results import (
    OPTIMA_VERSION,
    OPTIMUM_FIELDS,
    optimum_fields,
    result_settings,
    tables_of,
)
from sable.studies.optima.report import OpfReport
from sable.studies.optima.totals import ChunkOfOptima, OptimaTotals, totals_of
from sable.studies.options import FollowLoadOption, RunOptions, SolveIslandedOption, VmLimitsOption
from sable.studies.run import Run, Study, run
from sable.studies.shared.rating import RatingOption, rated
from sable.studies.shared.wording import StudySettings
from sable.studies.sources import Chunk, default_chunk_size, open_source

_NOT_FOR = {"cost": ("moved_mw",), "redispatch": ("price_mwh", "price_mvarh")}
_USUAL_FIELDS = "vm_pu", "va_deg", "price_mwh", "pg_mw", "qg_mvar", "vg_pu", "moved_mw", "loading"

# An optimum holds several times the numbers of a power flow, and takes far longer.
_CHUNKS_IN_A_USUAL_ONE, _SMALLEST_CHUNK = 8, 32


class OpfOptions(NamedTuple):
    redispatch: Annotated[
        bool, option("find the smallest change of the schedule, not the least cost", choices=SWITCH)
    ] = False
    fields: Annotated[
        Iterable[str] | str | None,
        option(
            f"the fields to write: all, none, or some of {', '.join(OPTIMUM_FIELDS)}",
            check=lambda _, names: names if isinstance(names, str) else list(names),
            metavar="LIST",
            changes_results=False,  # The manifest lists the fields that this choice leads to.
        ),
    ] = None
    rating: RatingOption = "A"
    vm_limits: VmLimitsOption = None
    max_loading: Annotated[
        float,
        option(
            "multiply every branch's limit by this, as in 0.9 for 90 %",
            check=real_from(1e-3),
            parse=float,
            metavar="X",
        ),
    ] = 1.0
    solve_islanded: SolveIslandedOption = False
    follow_load: FollowLoadOption = False


class MethodOptions(NamedTuple):
    """Those of `OptimalPowerFlow`."""

    tol: Annotated[
        float, option("how far an answer may miss a balance or a limit, per unit", parse=float)
    ] = 1e-6
    threads: ThreadsOption = None
    device: Annotated[str, option("only cpu is supported", changes_results=False)] = "cpu"


@takes_options(OpfOptions, MethodOptions, RunOptions)
def opf(net: Network, scenarios: Any = None, **options: Any) -> OpfReport:
    """Find each scenario's optimum in fixed memory. Failures give one warning at the end.

    `out` is a folder for Parquet parts, or an .npz or .csv file.

    Args:
        net: The grid, from `sable.load`.
        scenarios: As for `solve`. They may also set `cost_scale`.
    """
    for name in sorted(options.keys() & set(OPTIMUM_INPUTS)):
        raise InputError(f"arrays go in one dict, as in opf(net, {{{name!r}: ...}}), without **")
    of_study, of_method, of_run = split_keywords(options, OpfOptions, MethodOptions, RunOptions)
    own, method = from_keywords(OpfOptions, of_study), from_keywords(MethodOptions, of_method)
    running = from_keywords(RunOptions, of_run)
    if own.fields is not None and running.out is None:
        raise InputError("fields needs out")
    if own.follow_load and not own.redispatch:
        raise InputError("follow_load sets a schedule, so it needs redispatch=True")
    check_network("net", net)
    if net.gens.cost is None and not own.redispatch:
        raise InputError(
            f"{net.name} has no generator costs; redispatch=True or --redispatch needs none"
        )

    executor = running.executor(net, {"threads": method.threads, **UNLIMITED})
    goal: GoalName = "redispatch" if own.redispatch else "cost"
    solver = OptimalPowerFlow(_with_limits(net, own), **method._asdict())
    call_of(solver, goal, {})  # What cannot be posed is refused before `out` is touched.
    known = [name for name in OPTIMUM_FIELDS if name not in _NOT_FOR[goal]]
    usual = [name for name in _USUAL_FIELDS if name in known]
    fields = optimum_fields(usual if own.fields is None else own.fields, known)
    study = _Optima(solver, goal, own, method, None if running.out is None else fields)

    size = max(default_chunk_size(net) // _CHUNKS_IN_A_USUAL_ONE, _SMALLEST_CHUNK)
    store = running.store(net, RESULTS, {"scenarios": scenarios}, size)
    with open_source(
        net, scenarios, running.progress, follow_load=own.follow_load, costs=not own.redispatch
    ) as source:
        report = run(study, source, store, executor)
    if report.converged < report.scenarios:
        failed = (
            f"{report.scenarios - report.converged:,} of {counted(report.scenarios, 'scenario')}"
        )
        warn(f"no optimum in {failed}: {report.failures}", ConvergenceWarning)
    return report


def _with_limits(net: Network, own: OpfOptions) -> Network:
    criteria = criteria_of(net, own.vm_limits, own.max_loading)
    net = rated(net, own.rating)
    if own.vm_limits is not None:
        low, high = criteria.vm_min.clip(0), criteria.vm_max
        net = replace(net, buses=replace(net.buses, vm_min=low, vm_max=high))
    if own.max_loading != 1:
        allowed = net.max_loading * own.max_loading
        net = replace(net, branches=replace(net.branches, max_loading=allowed))
    return net


@dataclass
class _Optima(Study[OptimaTotals | None, OpfReport]):
    opf: OptimalPowerFlow
    goal: GoalName
    own: OpfOptions
    method: MethodOptions
    fields: tuple[str, ...] | None
    """None if no results are kept."""

    name = "opf"
    concurrent = False  # The method shares a chunk among the threads itself.

    def settings(self, options: Options) -> dict[str, Any]:
        entries = manifest_entries(self.own) | manifest_entries(self.method)
        stored = result_settings(self.opf.net, self.fields or ())
        return {"options": entries, "optima_version": OPTIMA_VERSION, **stored}

    def compute(self, solver: Solver, task: Chunk) -> tuple[Part, Tables]:
        inputs = task.inputs(self.opf.net)
        call = call_of(self.opf, self.goal, inputs, self.own.solve_islanded, from_flow=True)
        call = call._replace(size=len(task.rows), threads=solver.options.thread_count)
        solved = ChunkOfOptima(*answered(self.opf, call), self.own.redispatch)
        part = to_part("totals", totals_of(solved, task.rows, task.labels))
        if self.fields is None:
            return part, {}
        values = {field: _field(field, solved) for field in self.fields}
        return part, tables_of(solved.optima, task.rows, task.labels, solved.measures(), values)

    def merge(self, total: OptimaTotals | None, part: Part) -> OptimaTotals:
        added = from_part(part, "totals", OptimaTotals)
        return added if total is None else total.merged(added)

    def report(self, total: OptimaTotals | None, run: Run) -> OpfReport:
        assert total is not None
        options = manifest_entries(self.own) | self.method._asdict()
        scales_ratings = "rating_scale" in run.scenarios.inputs
        settings = StudySettings(options, run.scenarios.description, "", scales_ratings)
        band = call_of(self.opf, self.goal, {}).posed.freedom.band
        return OpfReport(self.opf.net, total, settings, band, run.elapsed())


def _field(name: str, solved: ChunkOfOptima) -> Floats:
    """In the unit that its name says."""
    optima: Optima = solved.optima
    base, duals = optima.net.base_mva, optima.duals
    match name:
        case "vm_pu":
            return optima.vm
        case "va_deg":
            return np.rad2deg(optima.va)
        case "pd_mw" | "qd_mvar":
            return solved.given(name[:2]) * base
        case "price_mwh":
            return solved.prices("pd")
        case "price_mvarh":
            return solved.prices("qd")
        case "pg_mw":
            return optima.pg * base
        case "qg_mvar":
            return optima.qg * base
        case "vg_pu":
            return optima.vm[:, optima.net.gens.held_bus]
        case "moved_mw":
            return solved.moved * base
        case "rating_worth":
            return (duals["from_end"] + duals["to_end"]) / base
    return optima.loading
