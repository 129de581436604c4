"""Reactive limits: a PV bus that reaches one becomes a PQ bus, in that scenario.

Under MATPOWER's one-way rule it stays there for good. Under the reversible rule, which SVCs and
STATCOMs always follow, it may return to its set point: see `reversible`.

The reactive power of an SVC or a STATCOM at its limit varies with its voltage. The state holds the
limit at 1 per unit, and the rest enters as a voltage-dependent load.
"""

from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from sable import physics
from sable.arrays import Array, Ints, namespace, to_host
from sable.backends.seam import PlantLimits, Solution
from sable.errors import CaseWarning, some_of, warn
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.grid.tables import BusKind
from sable.libraries import library
from sable.solving.control import Control
from sable.solving.controls.groups import members_of
from sable.solving.controls.ranges import (
    REACTIVE_LIMITS,
    Ranges,
    ReactiveState,
    holds_power_flow,
    ranges_of,
    standing_of,
    varying_limits,
)
from sable.solving.controls.reversible import find_consistent_sides
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.options import Options
from sable.solving.plausibility import base_point
from sable.solving.power_flow import batch_of
from sable.solving.rows import copy_rows, put_rows, take_each
from sable.solving.starts import Voltages
from sable.solving.view import Field, Slope, View
from sable.status import Status


class ReactiveTables(NamedTuple):
    varying: Array | None
    """`ranges.varying_limits`"""


def _varying_output(view: View, state: ReactiveState) -> list[Array] | None:
    """The parts of the limited plants' reactive power that vary with Vm and Vm², (B, n_plant)."""
    varying = view.tables.controls[REACTIVE_LIMITS].varying
    if varying is None:
        return None
    total, regulating = view.tables.plants.total, view.roles.regulating
    at_low, at_high = state.side < 0, state.side > 0
    return [
        total(regulating * part[0]) * at_low + total(regulating * part[1]) * at_high
        for part in (varying[0], varying[1])
    ]


def _released(view: View, state: ReactiveState, already: Array | None) -> Array:
    limited = state.side != 0
    return limited if already is None else limited | already


def _with_varying_output(view: View, state: ReactiveState, zip_load: Array | None) -> Array:
    parts = _varying_output(view, state)
    if parts is None:
        return zip_load
    xp = library(parts[0])
    q = xp.stack([view.tables.at_plants.add(-part) for part in parts], -1)
    load = xp.stack([0 * q, q], -1)
    return load if zip_load is None else zip_load + load


def _growth_at_limit(view: View, state: ReactiveState) -> Array | None:
    """(B, n_plant): the slope of a limited compensator's reactive power in its voltage."""
    parts = _varying_output(view, state)
    if parts is None:
        return None
    vm = view.tables.at_plants.take(view.vm)
    return physics.zip_slope(parts[0], parts[1], vm) / vm


def _plant_slopes(view: View, state: ReactiveState, slopes: list[Slope]) -> list[Slope]:
    growth = _growth_at_limit(view, state)
    if growth is None:
        return slopes
    return [*slopes, Slope("vm", growth, reads=view.tables.at_plants)]


def _generator_slopes(view: View, state: ReactiveState, slopes: list[Slope]) -> list[Slope]:
    growth = _growth_at_limit(view, state)
    if growth is None:
        return slopes
    share, tables = slopes[0].weight, view.tables
    return [*slopes, Slope("vm", share * growth[:, tables.plants.of_gen], tables.at_generators)]


def _q_limited(view: View) -> Array | None:
    state = view.state(REACTIVE_LIMITS)
    return None if state is None else view.tables.at_plants.add(state.side)


class ReactiveLimits(Control[ReactiveState]):
    """Enforces the option `q_limits`, which is its `rule`.

    Without that option it still limits compensators, and the plants for which remote regulation
    has no solution otherwise.
    """

    name = REACTIVE_LIMITS
    state_type = ReactiveState
    changes: ClassVar = {
        "released": _released,
        "plant_q": lambda view, state, q: q + state.q,
        "zip_load": _with_varying_output,
    }
    output_slopes: ClassVar = {"extra_q": _plant_slopes, "qg": _generator_slopes}
    fields: ClassVar = {"q_limited": Field("bus", formula=_q_limited, blank=0, dtype="int8")}

    def __init__(
        self, rule: bool | Literal["reversible"], tables: ReactiveTables, regulated: bool
    ) -> None:
        self._rule, self.tables, self._regulated = rule, tables, regulated

    @classmethod
    def of(cls, net: Network, options: Options, plants: Plants) -> Self | None:
        varying, regulated = varying_limits(net.gens), members_of(net, plants) is not None
        if not (options.q_limits or regulated or varying is not None):
            return None
        return cls(options.q_limits, ReactiveTables(varying), regulated)

    def start(self, model: Model, setup: Setup) -> ReactiveState:
        xp, shape = namespace(setup.like), (setup.size, len(model.plants.bus))
        return ReactiveState(xp.zeros(shape, np.int8), xp.zeros(shape))

    def update(self, point: OperatingPoint, state: ReactiveState, rows: Ints) -> Ints:
        if self._rule == "reversible":
            _switch_both_ways(point, state, rows, only_compensators=False)
            return rows[:0]
        if self.tables.varying is not None:
            _switch_both_ways(point, state, rows, only_compensators=True)
        if self._rule:
            return _switch_one_way(point, state, rows)
        if self._regulated:
            return _switch_one_way(point, state, _stuck(point, rows))
        return rows[:0]

    def finish(self, view: View, state: ReactiveState, solution: Solution) -> None:
        """Give each limited plant exactly its limit, not the limit and a mismatch."""
        q, parts = state.q, _varying_output(view, state)
        if parts is not None:
            q = q + physics.zip_excess(parts[0], parts[1], view.tables.at_plants.take(solution.vm))
        solution.extra_q[...] = namespace(q).where(state.side != 0, q, solution.extra_q)

    def shortcut(
        self, model: Model, setup: Setup, start: Voltages, common: bool
    ) -> tuple[ReactiveState, Solution] | None:
        """A backend may be able to switch plants with fixed limits while it iterates."""
        solve_with_limits = model.backend.solve_with_limits
        if solve_with_limits is None or self.tables.varying is not None or not model.once(_has_pv):
            return None
        ranges = ranges_of(model, setup.topology)
        voltage_margin = physics.VOLTAGE_MARGIN if self._rule == "reversible" else np.inf
        screen = base_point(model, setup.workload).screen.host
        limits = PlantLimits(ranges.low, ranges.high, ranges.margin, voltage_margin, screen)
        admitted = np.flatnonzero(np.broadcast_to(setup.refusal == 0, setup.size))
        batch = batch_of(model, setup, start, common)
        solution, side, q = solve_with_limits(batch, model.attempts.method, limits, admitted)
        np.copyto(solution.extra_q, q, where=side != 0)  # as in `finish`
        return ReactiveState(side, q), solution

    def for_base_case(self) -> "ReactiveLimits":
        return _StuckPlantLimits(self._rule, self.tables, self._regulated)

    def warn(self, point: OperatingPoint, state: ReactiveState) -> None:
        """Without `q_limits`, nobody expects a plant at its limit."""
        if self._rule or not self._regulated:
            return
        model = point.model
        machines = ~ranges_of(model, point.setup.topology).only_compensators
        stuck = (to_host(state.side) != 0) & machines & point.converged[:, None]
        if stuck.any():
            buses = model.net.bus_ids[model.plants.bus[stuck.any(axis=0)]]
            warn(
                f"no reactive power brings the plant at bus {some_of(buses)} to its remote set "
                f"point in scenario {some_of(np.flatnonzero(stuck.any(axis=1)))}, "
                "so it is held at its limit",
                CaseWarning,
            )


class _StuckPlantLimits(ReactiveLimits):
    """Limits nothing but what remote regulation needs for a solution, compensators included."""

    def update(self, point: OperatingPoint, state: ReactiveState, rows: Ints) -> Ints:
        return _switch_one_way(point, state, _stuck(point, rows), with_compensators=True)


def _has_pv(model: Model) -> bool:
    return bool((model.topologies.intact.kind == BusKind.PV).any())


def _stuck(point: OperatingPoint, rows: Ints) -> Ints:
    return rows[np.flatnonzero(point.solution.status[rows] == Status.UNSETTLED)]


def _solved(point: OperatingPoint, rows: Ints) -> Ints:
    return rows[holds_power_flow(point.model, point.setup, point.solution.status[rows])]


def _ranges_and_sides(
    point: OperatingPoint, state: ReactiveState, rows: Ints
) -> tuple[Ranges, Any]:
    ranges = ranges_of(point.model, take_each(point.setup.topology, rows))
    return ranges, to_host(copy_rows(state.side, rows))


def _switch_one_way(
    point: OperatingPoint, state: ReactiveState, rows: Ints, with_compensators: bool = False
) -> Ints:
    """Hold every plant that is beyond its range there for good. Returns the rows that changed."""
    rows = _solved(point, rows)
    if not len(rows):
        return rows
    ranges, side = _ranges_and_sides(point, state, rows)
    ranges = ranges._replace(watched=with_compensators or ~ranges.only_compensators)
    standing = standing_of(point.model, point.setup, ranges, point.solution, rows, side, False)
    changed = np.flatnonzero((standing.wanted != side).any(axis=1))
    if len(changed):
        put_rows(state, rows[changed], ranges.take(changed).state_at(standing.wanted[changed]))
    return rows[changed]


def _switch_both_ways(
    point: OperatingPoint, state: ReactiveState, rows: Ints, only_compensators: bool
) -> None:
    """This does its own solving, and ends each scenario consistent or UNSETTLED."""
    rows = _solved(point, rows)
    if not len(rows):
        return
    ranges, side = _ranges_and_sides(point, state, rows)
    if only_compensators:
        ranges = ranges._replace(watched=ranges.only_compensators)
    first = copy_rows(point.solution, rows)
    solution, side = find_consistent_sides(point.model, point.setup.take(rows), ranges, first, side)
    put_rows(point.solution, rows, solution)
    put_rows(state, rows, ranges.state_at(side))
