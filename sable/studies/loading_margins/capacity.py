"""Hosting capacity and transfer capability: margins along a direction of 1 pu of power."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from sable.arguments import one_of, real_number
from sable.arrays import Bools, Floats, Ints
from sable.errors import InputError, some_of
from sable.grid.criteria import (
    BusBands,
    area_numbers,
    judged_buses,
    monitoring_of,
    watched_buses,
    with_usual_band,
)
from sable.grid.names import Names
from sable.grid.network import Network
from sable.margin import checked_limits
from sable.options import option, takes_options
from sable.scenarios.contingencies import Contingency
from sable.solver import model_of
from sable.solving.inputs import BUSBAR, Inputs
from sable.solving.options import Options
from sable.solving.power_flow import prepare
from sable.solving.wirings import model_for
from sable.store.manifest import Manifest
from sable.store.parts import Part
from sable.studies.chronology import in_order
from sable.studies.contingency import N1Options
from sable.studies.contingency.outages import chosen_contingencies, planned_sweep
from sable.studies.contingency.violations import N1Criteria
from sable.studies.executors import Executor
from sable.studies.loading_margins import (
    OUTLETS,
    IgnoreExistingOption,
    MarginStudy,
    margin_store,
    one_scenario,
)
from sable.studies.loading_margins.hosting_search import HostingQuestion, sites_hash
from sable.studies.loading_margins.hosting_sweep import HostingSweep
from sable.studies.loading_margins.report import MarginReport
from sable.studies.options import (
    ChronologicalOption,
    FollowLoadOption,
    MonitorAreasOption,
    MonitorKvOption,
    RunOptions,
    VmChangeOption,
    VmLimitsAfterOption,
    split_options,
)
from sable.studies.run import Run, run
from sable.studies.shared.rating import RatingOption
from sable.studies.sources import ArraySource, Source, open_source

_VmLimitsOption = Annotated[
    Any,
    option(
        'stop at a voltage limit: a pair, None, or "case" (0.9 to 1.1 where it has none)',
        flag=False,
    ),
]
_MaxLoadingOption = Annotated[float | None, option("stop at this loading, or None", flag=False)]


class CapacityOptions(NamedTuple):
    """The limits of `Solver.margin`, which here are on by default."""

    vm_limits: _VmLimitsOption = "case"
    max_loading: _MaxLoadingOption = 1.0
    ignore_existing: IgnoreExistingOption = False


class HostingOptions(NamedTuple):
    """Those of `CapacityOptions`, and then those of an N-1 study."""

    vm_limits: _VmLimitsOption = "case"
    max_loading: _MaxLoadingOption = 1.0
    ignore_existing: IgnoreExistingOption = False
    rating: RatingOption = "A"
    vm_limits_after: VmLimitsAfterOption = None
    vm_change: VmChangeOption = None
    monitor_areas: MonitorAreasOption = None
    monitor_kv: MonitorKvOption = None
    follow_load: FollowLoadOption = False
    chronological: ChronologicalOption = None


@takes_options(HostingOptions, RunOptions, Options)
def hosting_capacity(
    net: Network,
    buses: Any = None,
    *,
    kind: str = "generation",
    power_factor: float = 1.0,
    scenario: Mapping[str, Any] | None = None,
    scenarios: Any = None,
    branches: Any = None,
    generators: Any = None,
    contingencies: Any = None,
    **options: Any,
) -> MarginReport:
    """The most active power that each bus can take by itself, while the slack makes up for it.

    With scenarios, contingencies or a monitored part, the answer is a `HostingReport`.

    Args:
        buses: Their labels; by default every bus in service.
        kind: "generation" or "load".
        power_factor: Below 1 the plant or load draws reactive power; if negative it gives it.
        scenario: One scenario's inputs, as `Solver.solve` takes them; by default the case.
        scenarios: Instead, any number of them, as for `solve`. The power must fit in each.
        branches, generators, contingencies: The outages after which it must still fit, as for
            `n1`; by default none. `contingencies="all"` takes out each branch and generator.
    """
    own, running, solving = split_options(options, HostingOptions)
    executor = running.executor(net, solving, security=True)
    if scenario is not None and scenarios is not None:
        raise InputError("give either scenario or scenarios")
    inputs = one_scenario(executor.solver, scenario)
    columns: Ints = np.flatnonzero(watched_buses(net))
    if buses is not None:
        columns = _columns_of(net, "buses", buses)
    power, title = _new_power(kind, power_factor), f"hosting capacity for {kind}"
    outages = _chosen_outages(net, own, branches, generators, contingencies)
    has_scenarios = scenarios is not None
    if own.follow_load and not has_scenarios:
        raise InputError("follow_load needs scenarios")
    if not (has_scenarios or outages or own.monitor_areas or own.monitor_kv is not None):
        limits = CapacityOptions(own.vm_limits, own.max_loading, own.ignore_existing)
        band, name = _usual_band(net, own.vm_limits, running.resumed_manifest()), "hosting_capacity"
        study = _Hosting(
            name, title, net, limits, unit=1.0, band=band, columns=columns, power=power
        )
        source = ArraySource(net, inputs, labels=list(map(Names(net).bus, columns)))
        return _run(study, source, running, executor)

    band = _usual_band(net, own.vm_limits)
    criteria = _criteria(net, own, band)
    store = running.store(net, OUTLETS, {"scenarios": scenarios, "contingencies": contingencies})
    given, controls = inputs if scenarios is None else scenarios, executor.options.controls
    with open_source(
        net, given, running.progress, follow_load=own.follow_load, controls=controls
    ) as opened:
        arrays = scenarios if scenario is None else scenario
        sweep = planned_sweep(
            arrays, opened.count, store.chunk_size, executor.options, net, outages
        )
        question = HostingQuestion(title, own, columns, has_scenarios, band, sweep, criteria, power)
        steps = in_order(opened, own.chronological, executor.solver, running)
        return run(HostingSweep(question), steps, store, executor)


def _chosen_outages(
    net: Network, own: HostingOptions, branches: Any, generators: Any, listed: Any
) -> list[Contingency]:
    if branches is None and generators is None and listed is None:
        for name in ("rating", "vm_limits_after", "vm_change"):
            if not np.array_equal(getattr(own, name), HostingOptions._field_defaults[name]):
                raise InputError(f"{name} applies after a contingency, so it needs contingencies")
        return []
    return chosen_contingencies(net, branches, generators, listed)


def _criteria(net: Network, own: HostingOptions, band: BusBands | None) -> N1Criteria:
    """As in an N-1 study, but None lifts a kind of limit here, and "case" is the case's own."""
    vm_limits, _ = checked_limits(net, band or own.vm_limits, own.max_loading)
    if vm_limits is None:
        vm_limits = BusBands(np.zeros(net.n_bus), np.zeros(net.n_bus))
    as_n1 = N1Options(
        rating=own.rating,
        vm_limits=None if isinstance(vm_limits, str) else vm_limits,
        vm_limits_after=own.vm_limits_after,
        max_loading=1 if own.max_loading is None else own.max_loading,
        vm_change=own.vm_change,
    )
    before, after, limits = as_n1.criteria(
        net, monitoring_of(net, own.monitor_areas, own.monitor_kv)
    )
    if own.max_loading is None:
        unlimited = np.full(net.n_branch, np.inf)
        before, after = (each._replace(loading_limit=unlimited) for each in (before, after))
    return N1Criteria(before, after, limits)


def _usual_band(net: Network, vm_limits: Any, begun: Manifest | None = None) -> BusBands | None:
    """Without a band, the answer would be a power that no grid could be run at.

    A run that has `begun` without one goes on so.
    """
    is_wanted = isinstance(vm_limits, str) and vm_limits == "case"
    return with_usual_band(net) if is_wanted and (begun is None or "usual_band" in begun) else None


@dataclass(kw_only=True)
class _Hosting(MarginStudy):
    """Its scenarios are one state of the grid, each with new power at another bus."""

    columns: Ints
    power: complex

    def direction(self, rows: range) -> Inputs:
        at_bus = np.zeros((len(rows), self.net.n_bus))
        at_bus[np.arange(len(rows)), self.columns[rows.start : rows.stop]] = 1
        pd, qd = self.power.real * at_bus, self.power.imag * at_bus
        zip_share = self.net.buses.zip_share
        if zip_share is None:
            return {"pd": pd, "qd": qd}
        # The new power is constant, and must not vary with voltage as the case's loads do.
        varying = np.stack([pd, qd], axis=-1)[:, :, None] * zip_share
        return {"pd": pd, "qd": qd, "zip_load": -varying}

    def direction_hash(self) -> str:
        return sites_hash(self.columns, self.power)

    def report(self, total: list[Part], run: Run) -> MarginReport:
        parts = [part | {n: part[n].clip(min=0) for n in ("value", "power")} for part in total]
        buses = self.net.bus_ids[self.columns]
        return MarginReport(run.solver, self.question, parts, buses, band=self.band)


@takes_options(CapacityOptions, RunOptions, Options)
def transfer_capability(
    net: Network,
    *,
    from_area: Any = None,
    to_area: Any = None,
    from_buses: Any = None,
    to_buses: Any = None,
    by: str = "load",
    scenario: Mapping[str, Any] | None = None,
    **options: Any,
) -> MarginReport:
    """The most further power that one part of the grid can send to another.

    Args:
        from_area, to_area: An area's number or name, or several. Or give the buses' labels.
        by: Whether the receiving side raises its "load" or lowers its "generation".
        scenario: As in `hosting_capacity`.
    """
    own, running, solving = split_options(options, CapacityOptions)
    executor = running.executor(net, solving, security=True)
    sending = _region(net, "from", from_area, from_buses)
    receiving = _region(net, "to", to_area, to_buses)
    inputs = one_scenario(executor.solver, scenario)
    unsplit = {name: values for name, values in inputs.items() if name != BUSBAR}
    setup = prepare(model_for(model_of(executor.solver), unsplit), unsplit, 1)
    along, room = _transfer(net, setup.inputs, setup.topology.running[0], sending, receiving, by)
    study = MarginStudy(
        "transfer_capability",
        "transfer capability",
        net,
        own,
        along,
        unit=1.0,
        generation_room=room,
        band=_usual_band(net, own.vm_limits, running.resumed_manifest()),
    )
    label = f"{_side_name(net, from_area, sending)} to {_side_name(net, to_area, receiving)}"
    return _run(study, ArraySource(net, inputs, [label]), running, executor)


def _run(
    study: MarginStudy, source: Source, running: RunOptions, executor: Executor
) -> MarginReport:
    report = run(study, source, margin_store(study.net, running), executor)
    report.warn_of_missing(solves_islands=False)
    return report


def _side_name(net: Network, area: Any, buses: Bools) -> str:
    if area is None:
        return f"bus {some_of(net.bus_ids[buses], 3)}"
    return f"area {' and '.join(map(str, np.ravel(area)))}"


def _columns_of(net: Network, name: str, buses: Any) -> Ints:
    columns = np.ravel(net.bus_index(list(buses) if isinstance(buses, set | range) else buses))
    if not len(columns):
        raise InputError(f"{name} names no bus")
    idle = columns[~judged_buses(net)[columns]]
    if len(idle):
        raise InputError(f"{name}: bus {some_of(net.bus_ids[idle])} is not in service")
    return columns


def _new_power(kind: str, power_factor: float) -> complex:
    """The load that 1 pu of a new plant or load adds. It draws reactive power by its factor."""
    sign = -1.0 if one_of("kind", kind, ("generation", "load")) == "generation" else 1.0
    factor = real_number("power_factor", power_factor, least=-1)
    if not 0 < abs(factor) <= 1:
        raise InputError(f"power_factor must be between -1 and 1, and not 0, but is {factor:g}")
    return complex(sign, np.sqrt(1 - factor**2) / factor)


def _region(net: Network, side: str, area: Any, buses: Any) -> Bools:
    """(n_bus,): one side of a transfer. `area` is a number or a name, or several."""
    if (area is None) == (buses is None):
        raise InputError(f"give either {side}_area or {side}_buses")
    if buses is not None:
        return np.isin(np.arange(net.n_bus), _columns_of(net, f"{side}_buses", buses))
    wanted = list(area) if isinstance(area, list | tuple | set | np.ndarray) else [area]
    return np.isin(net.buses.area, area_numbers(net, wanted)) & watched_buses(net)


def _transfer(
    net: Network, inputs: Inputs, running: Bools, source: Bools, sink: Bools, by: str
) -> tuple[Inputs, float]:
    """The direction for one scenario's `inputs`, and how far the generators can follow it.

    Generators share a rise by their room below Pmax, and a fall by that above Pmin. Loads share
    in proportion to themselves. A side with nothing of the kind takes equal parts at its buses.
    """
    both = np.flatnonzero(source & sink)
    if len(both):
        raise InputError(f"bus {some_of(net.bus_ids[both])} is on both sides of the transfer")
    gens, pg, pd, qd = net.gens, inputs["pg"][0], inputs["pd"][0], inputs["qd"][0]
    along = {"pg": np.zeros(net.n_gen), "pd": np.zeros(net.n_bus), "qd": np.zeros(net.n_bus)}

    def redispatch(side: Bools, sign: int, room: Floats) -> float:
        room = np.where(running & side[gens.bus], room.clip(min=0), 0)
        weights = np.isinf(room) if np.isinf(room).any() else room
        if not weights.any():
            weights = running & side[gens.bus]
        if not weights.any():
            along["pd"] -= sign * side / side.sum()
            return np.inf
        along["pg"] += sign * weights / weights.sum()
        return float(room.sum())

    room = redispatch(source, 1, gens.pg_max - pg)
    loaded = sink & (pd > 0)
    if one_of("by", by, ("load", "generation")) == "generation":
        room = min(room, redispatch(sink, -1, pg - gens.pg_min))
    elif loaded.any():
        along["pd"] += loaded * pd / pd[loaded].sum()
        along["qd"] += loaded * qd / pd[loaded].sum()
    else:
        along["pd"] += sink / sink.sum()
    return {name: change[None] for name, change in along.items()}, room
