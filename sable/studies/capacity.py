"""Studies built on `Solver.margin`: many scenarios, hosting capacity, transfers and PV curves."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from sable.arguments import whole_number
from sable.arrays import Ints, take_rows, to_host
from sable.errors import ConvergenceError, InputError, some_of
from sable.grid.criteria import watched_buses
from sable.grid.names import Names
from sable.grid.network import Network
from sable.margin import checked_along, find_margin, traced_of
from sable.solver import engine_of
from sable.solving.engine import Engine
from sable.solving.inputs import Inputs, batch_size, checked_inputs
from sable.studies import directions
from sable.studies.reports.data.margins import MarginRows, margin_rows
from sable.studies.reports.margins import MarginReport, PvCurve
from sable.studies.run.chunks import chunk_size_for, split
from sable.studies.run.following import Following
from sable.studies.run.progress import progress_bar
from sable.studies.run.sources import open_source
from sable.studies.run.venue import Venue

# A continuation keeps several vectors for each scenario, and takes some fifty solves' time.
_SHARE_OF_A_CHUNK = 8


def margins(
    net: Network,
    scenarios: Any = None,
    *,
    along: Mapping[str, Any] | None = None,
    vm_limits: Any = None,
    max_loading: float | None = None,
    ignore_existing: bool = False,
    solve_islanded: bool = False,
    follow_load: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> MarginReport:
    """`Solver.margin` for any number of scenarios, which come as they do to `solve`."""
    engine, parts = _engine(net, options), []
    limits = vm_limits, max_loading, ignore_existing, solve_islanded
    with contextlib.ExitStack() as resources:
        source = open_source(net, scenarios, progress, resources)
        source = Following(net, source) if follow_load else source
        advance = resources.enter_context(progress_bar("tracing", source.count, progress))
        for chunk in source.chunks(_chunk_size(net)):
            direction = _of_rows(engine, along, chunk.rows, source.count)
            margin = find_margin(engine, chunk.inputs(net), direction, *limits)
            labels = chunk.labels or [f"scenario {row}" for row in chunk.rows]
            parts.append(margin_rows(traced_of(margin), labels))
            advance(len(chunk.rows))
    return MarginReport(net, "margin", MarginRows.joined(parts))


def hosting_capacity(
    net: Network,
    buses: Any = None,
    *,
    kind: str = "generation",
    power_factor: float = 1.0,
    scenario: Mapping[str, Any] | None = None,
    vm_limits: Any = "case",
    max_loading: float | None = 1.0,
    ignore_existing: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> MarginReport:
    """The most active power that each bus can take by itself, while the slack makes up for it.

    Args:
        buses: Their labels; by default every bus in service.
        kind: "generation" or "load".
        power_factor: Below 1 the plant or load draws reactive power; if negative it gives it.
        scenario: One scenario's inputs, as `Solver.solve` takes them; by default the case.
        vm_limits, max_loading, ignore_existing: As in `Solver.margin`, but on by default.
        **options: Those of `Solver`.
    """
    engine, names, parts = _engine(net, options), Names(net), []
    inputs = _one_scenario(engine, scenario)
    columns: Ints = np.flatnonzero(watched_buses(net))
    columns = columns if buses is None else directions.columns_of(net, "buses", buses)
    with progress_bar("tracing", len(columns), progress) as advance:
        for rows in split(len(columns), _chunk_size(net)):
            chosen = columns[rows.start : rows.stop]
            along = directions.connection(net, chosen, kind, power_factor)
            margin = find_margin(engine, inputs, along, vm_limits, max_loading, ignore_existing)
            parts.append(margin_rows(traced_of(margin), list(map(names.bus, chosen)), 1.0))
            advance(len(chosen))
    found = MarginRows.joined(parts)
    found = found._replace(value=found.value.clip(min=0), power=found.power.clip(min=0))
    return MarginReport(net, f"hosting capacity for {kind}", found, buses=net.bus_ids[columns])


def transfer_capability(
    net: Network,
    *,
    from_area: Any = None,
    to_area: Any = None,
    from_buses: Any = None,
    to_buses: Any = None,
    by: str = "load",
    scenario: Mapping[str, Any] | None = None,
    vm_limits: Any = "case",
    max_loading: float | None = 1.0,
    ignore_existing: bool = False,
    **options: Any,
) -> MarginReport:
    """The most further power that one part of the grid can send to another.

    Args:
        from_area, to_area: An area's number or name, or several. Or give the buses' labels.
        by: Whether the receiving side raises its "load" or lowers its "generation".
        scenario, vm_limits, max_loading, ignore_existing, **options: As in `hosting_capacity`.
    """
    engine = _engine(net, options)
    source = directions.region(net, "from", from_area, from_buses)
    sink = directions.region(net, "to", to_area, to_buses)
    inputs = _one_scenario(engine, scenario)
    setup = engine.prepare(inputs, 1)
    along, room = directions.transfer(
        net, setup.inputs, setup.topology.running[0], source, sink, by
    )
    margin = find_margin(engine, inputs, along, vm_limits, max_loading, ignore_existing)
    sides = (
        f"area {' and '.join(map(str, np.ravel(area)))}" if area is not None else _buses(net, side)
        for area, side in ((from_area, source), (to_area, sink))
    )
    rows = margin_rows(traced_of(margin), [" to ".join(sides)], 1.0)
    return MarginReport(net, "transfer capability", rows, generation_room=room)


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
    engine, points = _engine(net, options), whole_number("points", points, least=2)
    inputs, limits = _one_scenario(engine, scenario), (vm_limits, max_loading, ignore_existing)
    end = find_margin(engine, inputs, along, *limits)
    if len(end) != 1:
        raise InputError(f"a PV curve follows one direction, but along has {len(end)}")
    if not np.isfinite(last := float(to_host(end.value)[0])):
        raise ConvergenceError(
            f"there is no PV curve to draw: {end.describe(0)} ends it", end.result
        )
    # Near the nose the voltages fall as a square root, so this spaces them about evenly.
    first = traced_of(end).first[0]
    until = last - (last - first) * np.linspace(1, 0, points) ** 2
    until[-1] = np.inf
    return PvCurve(end, find_margin(engine, inputs, along, *limits, False, until))


def _engine(net: Network, options: dict[str, Any]) -> Engine:
    return engine_of(Venue(net, options, None).solver)


def _chunk_size(net: Network) -> int:
    return max(chunk_size_for(net, None) // _SHARE_OF_A_CHUNK, 16)


def _one_scenario(engine: Engine, scenario: Any) -> Inputs:
    if not isinstance(scenario, Mapping | None):
        raise InputError(f"scenario must be a dict of inputs, not a {type(scenario).__name__}")
    inputs = checked_inputs(engine.net, scenario or {}, engine.backend.adopt)
    if (size := batch_size(inputs)) != 1:
        raise InputError(f"scenario must hold one scenario, but holds {size}")
    return {name: to_host(values) for name, values in inputs.items()}


def _of_rows(engine: Engine, along: Any, rows: range, count: int) -> Inputs | None:
    if (checked := checked_along(engine, along)) is None:
        return None
    if (size := batch_size(checked)) not in (1, count):
        raise InputError(f"along has {size} rows, but there are {count} scenarios")
    return {name: take_rows(change, np.array(rows)) for name, change in checked.items()}


def _buses(net: Network, side: Any) -> str:
    return f"bus {some_of(net.bus_ids[side], 3)}"
