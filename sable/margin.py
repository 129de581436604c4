"""How far each scenario of a batch is from the end of its power flow, or from a limit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sable.arguments import one_of, whole_number
from sable.arrays import Array, Bools, Floats, Ints, beside, on_device, to_host
from sable.errors import ConvergenceWarning, InputError, SableWarning, some_of, warn
from sable.grid.criteria import Criteria, criteria_of
from sable.grid.network import Network
from sable.grid.ratings import is_rated
from sable.grid.ties import as_loaded
from sable.libraries import mapped
from sable.result import Result, result_of, row_of
from sable.solving.chronology import split_positions
from sable.solving.continuation.bounds import Bounds, bounds_of
from sable.solving.continuation.ending import describe_end, in_rows_of_user, weak_buses
from sable.solving.continuation.line import line_of
from sable.solving.continuation.tracing import Traced, trace, trace_failures
from sable.solving.inputs import CHANGES, Inputs, batch_size, checked_inputs
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.power_flow import prepare
from sable.solving.reporting import SOLVE_THE_REST, base_case_hint
from sable.solving.rows import stitched_each
from sable.solving.wirings import Wired, gathered, wirings
from sable.status import Status


class Margin:
    """What `Solver.margin` returns."""

    value: Array
    """(batch,): the largest λ with a solution at scenario + λ·along. It is negative where the
    scenario has none, infinite where nothing ends the line, and NaN where no solution was found."""
    status: Array
    """(batch,): CONVERGED, or why `value` is NaN."""
    limit: np.ndarray
    """(batch,) on the host: "nose", "reactive limit", "active limit", "voltage", "loading",
    "input" or "none"."""
    element: Ints
    """(batch,) on the host: that limit's bus (a column), or branch or unit (a row); or -1."""
    result: Result
    """The state at `value`; where that is infinite, the last state that was reached."""

    def __init__(self, traced: Traced, like: Array) -> None:
        self._traced = traced
        point = traced.point.take(np.arange(len(traced.value)))  # a result writes NaN into it
        if on_device(like):
            point = point.moved_to(like)
        self.value, self.result = beside(like, traced.value), result_of(point)
        self.status, self.limit, self.element = self.result.status, traced.limit, traced.element

    def __len__(self) -> int:
        return len(self.limit)

    def __repr__(self) -> str:
        found = self._traced.value[~np.isnan(self._traced.value)]
        span = f", from {found.min():.4g} to {found.max():.4g}" if len(found) else ""
        return f"<Margin {self.result.net.name}: {len(found)} of {len(self)} found{span}>"

    def weak_buses(self, scenario: int, count: int = 5) -> Ints:
        """The labels of the buses whose voltage moves most with λ at the end, weakest first."""
        count = whole_number("count", count, least=1)
        weakest = weak_buses(self._traced, row_of(scenario, len(self)))[:count]
        return np.asarray(self.result.net.bus_ids[weakest])

    def describe(self, scenario: int) -> str:
        """What ended this scenario, with the element by its name."""
        return describe_end(self._traced, row_of(scenario, len(self)))


def traced_of(margin: Margin) -> Traced:
    """What a margin shows, for the parts of Sable that build on it."""
    return margin._traced


def find_margin(
    model: Model,
    given: Mapping[str, Any],
    along: Any = None,
    vm_limits: Any = None,
    max_loading: Any = None,
    ignore_existing: bool = False,
    solve_islanded: bool = False,
    until: Floats | None = None,
    trips_load: Bools | None = None,
    failed: Ints | None = None,
) -> Margin:
    """`Solver.margin` without its warning. `until` (batch,) stops each scenario at that λ.

    `trips_load` is as for `prepare`. `failed` (batch,) is the status of scenarios that are known
    to have no solution. They take no limits, as `trace_failures` follows them.
    """
    net, adopt = model.net, model.backend.adopt
    given, positions = split_positions(given)
    inputs, directions = checked_inputs(net, given, adopt), checked_along(model, along)
    named = inputs | {f"along[{name!r}]": change for name, change in (directions or {}).items()}
    size = batch_size(named if until is None else named | {"until": until})
    like = next(filter(on_device, named.values()), None)
    inputs, directions = mapped((inputs, directions), to_host)
    for name, flag in (("ignore_existing", ignore_existing), ("solve_islanded", solve_islanded)):
        one_of(name, flag, (False, True))

    limits = checked_limits(as_loaded(net), vm_limits, max_loading)
    ends: list[tuple[Any, tuple[Any, ...]]] = []

    def traced_point(wiring: Wired) -> tuple[Wired, OperatingPoint]:
        own, count = wiring.model, wiring.size
        setup = prepare(own, wiring.inputs(inputs), count, solve_islanded, wiring.take(trips_load))
        setup = setup._replace(**wiring.positions(positions))
        line = line_of(own, setup, wiring.changes(directions))
        unusable = ~np.isfinite(line.pace(count))
        setup = setup._replace(refusal=np.where(unusable, Status.INVALID_INPUT, setup.refusal))
        setup = _unless_at_empty_busbars(as_loaded(own.net), setup, line.along)
        if failed is None:
            bounds = _bounds(own.net, *limits, until)
            within = bounds._replace(level=wiring.take(bounds.level))
            traced = trace(own, setup, line, within, ignore_existing)
        else:
            traced = trace_failures(own, setup, line, wiring.take(failed))
        ends.append((wiring.rows, traced[1:]))
        return wiring, traced.point

    with model.backend.placement():
        point = gathered(model, map(traced_point, wirings(model, inputs, size)))
        rows, found = zip(*ends, strict=True)
        end = stitched_each(rows, found) if len(found) > 1 else found[0]
        margin = Margin(in_rows_of_user(Traced(point, *end)), like)
        model.backend.wait()  # as in `Solver.solve`
        return margin


def _unless_at_empty_busbars(net: Network, setup: Setup, along: Inputs) -> Setup:
    """A load that grows on an empty busbar is cut off, and must not seem to have no limit."""
    empty = setup.topology.empty
    empty = net.buses.busbar_of[None] >= 0 if empty is None else empty
    for name in along.keys() & {"pd", "qd"} if empty.any() else ():
        is_cut_off = ((along[name] != 0) & empty).any(axis=1) & (setup.refusal == 0)
        setup = setup._replace(refusal=np.where(is_cut_off, Status.ISLANDED, setup.refusal))
    return setup


def checked_along(model: Model, along: Any) -> Inputs | None:
    if along is None:
        return None
    if not isinstance(along, Mapping):
        raise InputError(
            f'along must be a dict of changes by input, such as {{"pd": net.pd}}, '
            f"not a {type(along).__name__}"
        )
    try:
        return checked_inputs(model.net, along, model.backend.adopt, CHANGES)
    except InputError as error:
        raise InputError(f"along: {error}") from None


def checked_limits(net: Network, vm_limits: Any, max_loading: Any) -> tuple[Any, Any]:
    """The limits at which a margin is to stop. One that has no effect warns, and becomes None."""
    criteria = _criteria(net, vm_limits, max_loading)
    if vm_limits is not None and not criteria.bounds_voltage:
        warn(
            f"{net.name} has no voltage limits, so vm_limits has no effect; give a pair",
            SableWarning,
        )
        vm_limits = None
    if max_loading is not None and not np.isfinite(_loading_limits(net, criteria)).any():
        warn(f"{net.name} has no branch ratings, so max_loading has no effect", SableWarning)
        max_loading = None
    return vm_limits, max_loading


def _bounds(net: Network, vm_limits: Any, max_loading: Any, until: Floats | None) -> Bounds:
    criteria = _criteria(net, vm_limits, max_loading)
    vm_min, vm_max = (None, None) if vm_limits is None else (criteria.vm_min, criteria.vm_max)
    loading = None if max_loading is None else _loading_limits(net, criteria)
    return bounds_of(vm_min, vm_max, loading, until)


def _criteria(net: Network, vm_limits: Any, max_loading: Any) -> Criteria:
    own = isinstance(vm_limits, str) and vm_limits == "case"
    return criteria_of(net, None if own else vm_limits, 1 if max_loading is None else max_loading)


def _loading_limits(net: Network, criteria: Criteria) -> Floats:
    return np.where(is_rated(net.end_limits), criteria.loading_limit, np.inf)


def warn_of_missing(margin: Margin) -> None:
    """One warning for the scenarios that have no margin."""
    point = margin._traced.point
    rows = np.flatnonzero(np.isnan(margin._traced.value))
    if len(rows):
        option = f"; {SOLVE_THE_REST}" if point.solution.status[rows[0]] == Status.ISLANDED else ""
        warn(
            f"{len(rows):,} of {len(margin):,} margins are NaN, in scenario {some_of(rows)}. "
            f"In the first, {margin.describe(int(rows[0]))}{option}{base_case_hint(point.model)}",
            ConvergenceWarning,
        )
