"""Reactive limits: a PV bus that reaches one becomes a PQ bus, in that scenario.

Under MATPOWER's one-way rule it stays there for good. Under the reversible rule, which SVCs and
STATCOMs always follow, it may return to its set point: see `reversible`.

The reactive power of an SVC or a STATCOM at its limit varies with its voltage. The state holds the
limit at 1 per unit, and the rest enters as a voltage-dependent load. What capability curves add
to a limit is not in the state either, since it follows the active power.
"""

from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from sable import physics
from sable.arrays import Array, Bools, Ints, namespace, to_host
from sable.errors import CaseWarning, some_of, warn
from sable.grid.network import Network
from sable.grid.plants import Plants, Roles, reactive_outputs
from sable.libraries import Dual, library
from sable.solving.control import Control
from sable.solving.controls.capability import CAPABILITY, plant_limits
from sable.solving.controls.groups import members_of
from sable.solving.controls.ranges import (
    BY_POWER_OF_VM,
    REACTIVE_LIMITS,
    ReactiveState,
    ranges_and_sides,
    ranges_of,
    solved_rows,
    strained_plants,
    switch_one_way,
    varying_limits,
)
from sable.solving.controls.regulation import regulation_in
from sable.solving.controls.reversible import find_consistent_sides
from sable.solving.fallbacks import FROM_ANOTHER_START
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.options import Options
from sable.solving.rows import copy_rows, put_rows
from sable.solving.view import Slope, View, limit_field, reactive_sharing
from sable.status import Status


class ReactiveTables(NamedTuple):
    varying: Array | None
    """`ranges.varying_limits`"""
    sharing: Array | None
    """(2, n_gen): 1 for each STATCOM, and for each SVC, if any of them shares its plant."""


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


def _held_output(view: View, state: ReactiveState) -> Array:
    """The limited plants' reactive power at a voltage of 1."""
    if view.state(CAPABILITY) is None:
        return state.q
    where, (low, high) = library(state.q).where, plant_limits(view)
    return state.q + where(state.side > 0, high, where(state.side < 0, low, 0))


def _exactly_at_limit(view: View, state: ReactiveState, extra_q: Array) -> Array:
    """A limited plant gives its limit, not the limit and a mismatch."""
    q, parts = _held_output(view, state), _varying_output(view, state)
    if parts is not None:
        q = q + physics.zip_excess(parts[0], parts[1], view.tables.at_plants.take(view.vm))
    return library(q).where(state.side != 0, q, extra_q)


def _slopes_at_limit(view: View, state: ReactiveState, slopes: list[Slope]) -> list[Slope]:
    """A limited compensator's reactive power follows its voltage."""
    parts, at_plants = _varying_output(view, state), view.tables.at_plants
    if parts is None:
        return slopes
    vm = at_plants.take(view.vm)
    return [*slopes, Slope("vm", physics.zip_slope(parts[0], parts[1], vm) / vm, reads=at_plants)]


def _sharing(view: View, state: ReactiveState, usual: tuple[Plants, Roles]) -> tuple[Plants, Roles]:
    """A compensator shares by its range at its voltage, so that all reach their limits together."""
    if view.tables.controls[REACTIVE_LIMITS].sharing is None:
        return usual
    return _with_ranges_at(view, usual, _at_generators(view))


def _at_generators(view: View) -> Array:
    vm = view.tables.at_generators.take(view.vm)
    return library(vm).where(vm > 0, vm, 1)  # A bus without supply has NaN.


def _with_ranges_at(view: View, usual: tuple[Plants, Roles], vm: Any) -> tuple[Plants, Roles]:
    (plants, roles), kinds = usual, view.tables.controls[REACTIVE_LIMITS].sharing
    growth = physics.zip_excess(kinds[0], kinds[1], vm) + 1
    return plants, roles._replace(q_min=growth * roles.q_min, q_max=growth * roles.q_max)


def _sharing_slopes(view: View, state: ReactiveState, slopes: list[Slope]) -> list[Slope]:
    if view.tables.controls[REACTIVE_LIMITS].sharing is None:
        return slopes
    others = view._replace(controls=[each for each in view.controls if each[1] is not state])
    sharing = _with_ranges_at(view, reactive_sharing(others), Dual(_at_generators(view), 1.0))
    by_vm = reactive_outputs(*sharing, 0.0, Dual(view.extra_q, 0 * view.extra_q)).slope
    by_vm = library(by_vm).where(view.converged, by_vm, 0)
    return [*slopes, Slope("vm", by_vm, reads=view.tables.at_generators)]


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
        "plant_q": lambda view, state, q: q + _held_output(view, state),
        "q_side": lambda view, state, usual: state.side,
        "q_sharing": _sharing,
        "extra_q": _exactly_at_limit,
        "zip_load": _with_varying_output,
    }
    slopes: ClassVar = {"extra_q": _slopes_at_limit, "fixed_q": _sharing_slopes}
    fields: ClassVar = {"q_limited": limit_field("bus", "Qmax", "Qmin", _q_limited)}

    def __init__(
        self, rule: bool | Literal["reversible"], tables: ReactiveTables, regulated: bool
    ) -> None:
        self._rule, self.tables, self._regulated = rule, tables, regulated

    @classmethod
    def of(cls, net: Network, options: Options, plants: Plants) -> Self | None:
        varying, regulated = varying_limits(net.gens), members_of(net, plants) is not None
        if not (options.q_limits or regulated or varying is not None):
            return None
        holds = net.gens.on & net.gens.regulates
        has_mates = holds & (plants.total(holds.astype(int)) > 1)[plants.of_gen]
        sharing = np.array([has_mates & (net.gens.kind == kind) for kind in BY_POWER_OF_VM], float)
        tables = ReactiveTables(varying, sharing if sharing.any() else None)
        return cls(options.q_limits, tables, regulated)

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
            return switch_one_way(point, state, rows)
        if self._regulated:
            stuck = rows[point.solution.status[rows] == Status.UNSETTLED]
            return switch_one_way(point, state, stuck)
        return rows[:0]


def locked_plants(point: OperatingPoint) -> tuple[Ints, Ints]:
    """The scenario and the bus's column of each plant that kept switching until it was locked."""
    fallback = point.solution.fallback
    if not np.count_nonzero(fallback) or FROM_ANOTHER_START not in fallback:  # The first is quick.
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    scenarios, columns = np.nonzero(point.each(_is_locked))
    return scenarios, columns


def _is_locked(point: OperatingPoint) -> Bools:
    """(B, n_bus)"""
    locked = np.zeros((point.setup.size, point.model.net.n_bus), bool)
    rows = np.flatnonzero(point.converged & (point.solution.fallback == FROM_ANOTHER_START))
    if REACTIVE_LIMITS in point.setup.states and len(rows):
        overshoot = strained_plants(point, rows).overshoot
        locked[rows[:, None], point.model.plants.bus] = to_host(overshoot > 0)
    return locked


def warn_of_stuck_plants(point: OperatingPoint) -> None:
    """Nobody expects a plant to be locked, nor without `q_limits` to be at a limit at all."""
    model, setup = point.model, point.setup
    scenarios, columns = locked_plants(point)
    if len(scenarios):
        buses = model.net.bus_ids[np.unique(columns)]
        warn(
            f"the plant at bus {some_of(buses)} keeps leaving its reactive limit and returning in "
            f"scenario {some_of(np.unique(scenarios))}, so it is locked there; that is "
            "typical of a grid at the edge of voltage collapse",
            CaseWarning,
        )
    if model.options.q_limits or REACTIVE_LIMITS not in setup.states:
        return
    if regulation_in(model, setup) is None:
        return
    limited = setup.states[REACTIVE_LIMITS].side != 0
    if not limited.any():  # which spares a GPU the copy
        return
    machines = ~ranges_of(model, setup.topology).only_compensators
    stuck = to_host(limited) & machines & point.converged[:, None]
    if stuck.any():
        buses = model.net.bus_ids[model.plants.bus[stuck.any(axis=0)]]
        warn(
            f"no reactive power brings the plant at bus {some_of(buses)} to its remote set point "
            f"in scenario {some_of(np.flatnonzero(stuck.any(axis=1)))}, so it is held at its limit",
            CaseWarning,
        )


def _switch_both_ways(
    point: OperatingPoint, state: ReactiveState, rows: Ints, only_compensators: bool
) -> None:
    """This does its own solving, and ends each scenario consistent or UNSETTLED."""
    rows = solved_rows(point, rows)
    if not len(rows):
        return
    ranges, side = ranges_and_sides(point, state, rows)
    if only_compensators:
        ranges = ranges._replace(watched=ranges.only_compensators)
    first = copy_rows(point.solution, rows)
    solution, side = find_consistent_sides(point.model, point.setup.take(rows), ranges, first, side)
    put_rows(point.solution, rows, solution)
    put_rows(state, rows, ranges.state_at(side))
