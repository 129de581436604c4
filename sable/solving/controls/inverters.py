"""Inverters whose power follows their voltage. `inverter_law` says how.

A power flow holds the tangent to each inverter's law at some voltage: a constant, and a load that
varies with Vm. The next one takes the tangent where the last ended, which is Newton's method. At a
solution the tangent gives the Jacobian its right slope, so the derivatives need no border.
`inverter_steps` has those steps.
"""

from collections.abc import Iterator, Mapping
from contextvars import copy_context
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sable.arrays import Array, Ints, namespace, on_device
from sable.backends import share
from sable.backends.seam import Solution
from sable.errors import CaseWarning, some_of, warn
from sable.grid.attachment import Attachment, attached
from sable.grid.names import Names
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.libraries import Dual, library, total
from sable.solving.control import IteratingControl, PowerFlow, highest_floor
from sable.solving.controls.dc_lines import ignoring
from sable.solving.controls.inverter_law import (
    CURVES,
    Law,
    curve_height,
    law_of,
    point_weights,
    slope_of,
    value_of,
)
from sable.solving.controls.inverter_steps import (
    Tangents,
    compared,
    cut_back,
    powers_at,
    tangents_at,
    tempered,
    varying,
)
from sable.solving.fallbacks import Attempts
from sable.solving.inputs import CURVE_INPUTS, Inputs
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.options import Options
from sable.solving.rows import (
    blank_solution,
    fetched_masks,
    put_rows,
    take_each,
    unsolved,
)
from sable.solving.starts import Voltages
from sable.solving.view import Field, Slope, View
from sable.status import Status

INVERTERS = "inverters"

# A repeat that fails is tried again with its slopes times each of these factors in turn.
_SOFTENING = 0.03, 0.03, 0.03, 0.0

# The tangent must be this near to the law, as a share of `tol`.
_TOLERANCE = 0.1

# The host settles a large batch in pieces, whose arrays of about this size stay in its cache.
# Its threads share the pieces, since most of the work is NumPy's.
_NUMBERS_AT_ONCE = 2**18
_FEWEST_ROWS = 256


class InverterTables(NamedTuple):
    law: Law
    rows: Attachment
    """To the generator rows."""
    buses: Attachment
    at_plants: Attachment
    in_zip_load: tuple[Attachment, Attachment]
    """To a flattened `zip_load`: the P and the Q that vary with Vm at each one's bus."""
    of_gens: Attachment
    """Each generator's inverter, or any if it is none."""
    nominal: Array
    """(1, n) ones"""


class InverterState(NamedTuple):
    acts: Array
    """(1|B, n): it runs, and has not taken over from a slack."""
    held: Any = None
    """The `Tangents` that one power flow holds. A solution has its own voltages."""
    given: Any = None
    """With the rest, what the repeated power flows remember: here `_given`."""
    reached: Any = None
    last: Any = None
    """The `GridState` at the end of the last step, and at its start."""
    least_error: Array = None
    """(1|B,): the nearest that a power flow has come to the law."""
    stalled: Any = None
    """(B,) on the host: whether the last one failed to halve that."""


def _given(view: View, state: InverterState) -> Inputs:
    """What the law reads, without the NaN of a failed scenario, which would spoil its gradient."""
    rows = view.tables.controls[INVERTERS].rows
    found = {name: view.inputs[name] for name in CURVE_INPUTS if name in view.inputs}
    found |= {name: rows.take(view.inputs[name]) for name in ("pg", "qg")}
    if view.converged is not None:
        xp, case = library(view.converged), view.tables.case
        for name, values in found.items():
            usual = case[name] if name in CURVE_INPUTS else 0
            found[name] = xp.where(xp.isfinite(values), values, usual)
    return found | {"acts": state.acts}


def _voltages(tables: InverterTables, state: InverterState, at_buses: Array | None) -> Array:
    """One that does not act stands at 1 per unit. So does any before a solve."""
    if at_buses is None:
        return tables.nominal
    vm = tables.buses.take(at_buses)
    return library(vm).where(state.acts & (vm > 0), vm, 1)


def _held(view: View, state: InverterState) -> Tangents:
    if state.held is not None:
        held: Tangents = state.held
        return held
    tables = view.tables.controls[INVERTERS]
    return tangents_at(tables.law, _given(view, state), _voltages(tables, state, view.vm))


def _power(part: int, view: View, state: InverterState, schedule: Array) -> Array:
    if state.held is not None:  # A power flow gets it sooner by way of `_at_plants`.
        return schedule
    tables = view.tables.controls[INVERTERS]
    own = powers_at(tables.law, _given(view, state), _voltages(tables, state, view.vm))[part]
    acts = tables.rows.add(state.acts * 1.0) > 0
    return library(own).where(acts, tables.of_gens.take(own), schedule)


def _with_slopes(view: View, state: InverterState, zip_load: Array | None) -> Array | None:
    places = view.tables.controls[INVERTERS].in_zip_load
    for place, tangent in zip(places, _held(view, state)[1:], strict=True):
        if tangent.slope is not None:
            flat = place.add(-tangent.slope)
            load = flat.reshape(flat.shape[0], view.tables.counts["bus"], 2, 2)
            zip_load = load if zip_load is None else zip_load + load
    return zip_load


def _at_plants(part: int, view: View, state: InverterState, power: Array) -> Array:
    """The load that varies vanishes at 1 per unit, but it should at the tangent's voltage."""
    vm, *tangents = _held(view, state)
    tables, (value, slope) = view.tables.controls[INVERTERS], tangents[part]
    added = None if slope is None else slope * (1 - vm)
    if state.held is not None and (part or tables.law.changes_p):
        schedule = view.tables.plants.fixed_output(view.inputs["qg"]) if part else view.inputs["pg"]
        added = total(added, (value - tables.rows.take(schedule)) * state.acts)
    return power if added is None else power + tables.at_plants.add(added)


def _curtailed(view: View) -> Array | None:
    state = view.state(INVERTERS)
    if state is None:
        return None
    tables, given = view.tables.controls[INVERTERS], _given(view, state)
    p = powers_at(tables.law, given, _voltages(tables, state, view.vm))[0]
    return tables.rows.add((given["pg"] - p) * (state.acts & _has_power(given)))


def _has_power(given: Mapping[str, Array]) -> Array:
    """Only what an inverter could have delivered counts as curtailed."""
    return given["pg"] > 0


def _effects(view: View, state: InverterState, varied: str) -> list[Slope]:
    """What a schedule or a curve's height does at unchanged voltages, for each inverter."""
    tables, given = view.tables.controls[INVERTERS], _given(view, state)
    p, q = powers_at(tables.law, given, _voltages(tables, state, view.vm), varied)
    acts = state.acts * library(view.vm).ones_like(value_of(p))
    dp, dq = slope_of(p) * acts, slope_of(q) * acts
    lost = (float(varied == "pg") * acts - dp) * _has_power(given)
    return [
        Slope("p", dp, writes=tables.buses),
        Slope("q", dq, writes=tables.buses),
        Slope("pg", dp, writes=tables.rows),
        Slope("qg", dq, writes=tables.rows),
        Slope("curtailed", lost, writes=tables.rows),
    ]


def _schedule_slopes(
    name: str, view: View, state: InverterState, slopes: list[Slope]
) -> list[Slope]:
    """The weights are by generator, as the controls that amend them next expect."""
    rows, own = view.tables.controls[INVERTERS].rows, []
    for each in _effects(view, state, name):
        writes = view.tables.at_generators if each.other in ("p", "q") else None
        own.append(Slope(each.other, rows.add(each.weight), writes=writes))
    return [*ignoring(slopes, rows, state.acts), *own]


class _OverPoints(NamedTuple):
    """Like an `Attachment`, for (..., points, n) values, whose points are summed first."""

    then: Attachment

    def take(self, values: Array) -> Array:
        return self.then.take(values)[..., None, :]

    def add(self, values: Array) -> Array:
        return self.then.add(values.sum(-2))


def _point_slopes(name: str, view: View, state: InverterState, none: list[Slope]) -> list[Slope]:
    """Moving a point to the right lowers the curve by its slope."""
    tables, curve = view.tables.controls[INVERTERS], name.rpartition("_")[0]
    law = tables.law
    if curve not in law.members:
        return none
    members, given, vm = law.members[curve], _given(view, state), _voltages(tables, state, view.vm)
    weights = point_weights(members.take(given[f"{curve}_vm"]), vm)
    if name not in CURVES.values():
        weights = weights * -curve_height(law, curve, given, Dual(vm, 1.0)).slope[:, None]
    return [
        Slope(each.other, each.weight[:, None] * weights, members, _OverPoints(each.writes))
        for each in _effects(view, state, curve)
    ]


def _voltage_slopes(
    name: str, view: View, state: InverterState, slopes: list[Slope]
) -> list[Slope]:
    tables, (_, p, q) = view.tables.controls[INVERTERS], _held(view, state)
    weight = q.slope if name == "qg" else p.slope
    if weight is None:
        return slopes
    if name == "curtailed":
        weight = -weight * _has_power(_given(view, state))
    return [*slopes, Slope("vm", weight, reads=tables.buses, writes=tables.rows)]


class InverterCurves(IteratingControl[InverterState]):
    name = INVERTERS
    state_type = InverterState
    tables: InverterTables
    most_repeats = 100
    changes: ClassVar = {
        "pg": partial(_power, 0),
        "qg": partial(_power, 1),
        "plant_p": partial(_at_plants, 0),
        "plant_q": partial(_at_plants, 1),
        "zip_load": _with_slopes,
    }
    slopes: ClassVar = {
        **{name: partial(_schedule_slopes, name) for name in ("pg", "qg")},
        **{name: partial(_point_slopes, name) for name in CURVE_INPUTS},
        "fixed_q": partial(_voltage_slopes, "qg"),
        "output pg": partial(_voltage_slopes, "pg"),
        "output curtailed": partial(_voltage_slopes, "curtailed"),
    }
    fields: ClassVar = {
        "curtailed": Field(
            "generator",
            "scheduled active power that an inverter held back",
            "MW",
            "curtailed_mw",
            differentiable=True,
            formula=_curtailed,
        )
    }

    def __init__(self, net: Network, options: Options, plants: Plants) -> None:
        rows = net.inverters.gen
        buses, of_gens = net.gens.bus[rows], np.zeros(net.n_gen, np.int64)
        of_gens[rows] = np.arange(len(rows))
        self.tables = InverterTables(
            law=law_of(net, plants, options.q_limits),
            rows=attached(rows, net.n_gen),
            buses=attached(buses, net.n_bus),
            at_plants=attached(plants.of_gen[rows], len(plants.bus)),
            in_zip_load=(
                attached(4 * buses, 4 * net.n_bus),
                attached(4 * buses + 1, 4 * net.n_bus),
            ),
            of_gens=attached(of_gens, len(rows)),
            nominal=np.ones((1, len(rows))),
        )

    @classmethod
    def of(cls, net: Network, options: Options, plants: Plants) -> Self | None:
        if not options.controls or not net.inverters.n_rows:
            return None
        return cls(net, options, plants)

    @classmethod
    def warn_if_idle(cls, net: Network, options: Options) -> None:
        if net.inverters.n_rows and not options.controls:
            names = some_of([Names(net).generator(row) for row in net.inverters.gen.tolist()], 3)
            message = "inverter curves act only with controls=True, so these keep their schedule"
            warn(f"{message}: {names}", CaseWarning)

    def explain(self, point: OperatingPoint, state: InverterState) -> str:
        if not (point.solution.status == Status.UNSETTLED).any():
            return ""
        return (
            "inverters may not settle if their curve rises with the voltage, or is almost vertical"
        )

    def start(self, model: Model, setup: Setup) -> InverterState:
        rows, roles = model.tables_at(setup.like).controls[INVERTERS].rows, setup.roles
        return InverterState(rows.take(roles.running) > rows.take(roles.regulating))

    def assume(
        self, model: Model, setup: Setup, state: InverterState, start: Voltages
    ) -> InverterState:
        view = setup.view(model, vm=model.shared_beside(setup.like, start.vm))
        held, given = _held(view, state), _given(view, state)
        if len(start.vm) == 1:
            held = tempered(view.tables.controls[INVERTERS].law, given, held)
        unknown = namespace(setup.like).full(1, np.inf)
        return state._replace(held=held, given=given, least_error=unknown)

    def compare(
        self, point: OperatingPoint, state: InverterState, tol: float
    ) -> tuple[InverterState, Array]:
        tables = point.model.tables_at(point.solution.vm).controls[INVERTERS]
        wanted = tangents_at(tables.law, state.given, _voltages(tables, state, point.solution.vm))
        reached, error = compared(tables.law, state.held, wanted)
        is_off = error > _TOLERANCE * max(tol, point.model.once(highest_floor))
        is_off, stalled = fetched_masks(is_off, error > state.least_error / 2)
        state = state._replace(held=wanted, reached=reached, last=state.reached, stalled=stalled)
        return state._replace(least_error=np.minimum(error, state.least_error)), is_off

    def corrected(
        self, point: OperatingPoint, state: InverterState, attempts: Attempts
    ) -> InverterState:
        # A step that halves the least error so far is taken whole, as such steps cannot cycle.
        rows = np.flatnonzero(state.stalled)
        if len(rows):
            tables = point.model.tables_at(point.solution.vm).controls[INVERTERS]
            steps = take_each((state.given, state.last, state.reached), rows)
            shorter = cut_back(tables.law, *steps)
            put_rows(varying(state.reached, state.held), rows, varying(*shorter))
        return state._replace(last=None)

    def iterate(
        self,
        inner: PowerFlow,
        model: Model,
        setup: Setup,
        start: Voltages,
        common: bool,
        attempts: Attempts,
    ) -> Solution:
        repeated = partial(super().iterate, partial(_with_softer_slopes, inner), model)
        pieces = setup.size // max(_FEWEST_ROWS, _NUMBERS_AT_ONCE // model.net.n_gen)
        if on_device(setup.like) or pieces < 2:
            return repeated(setup, start, common, attempts)
        solution = blank_solution(model.grid, setup.size, setup.like)
        context = copy_context()  # It holds NumPy's treatment of floating-point errors.

        def settle(drawn: Iterator[Ints]) -> None:
            for rows in drawn:
                piece = setup.take(rows), take_each(start, rows)
                put_rows(solution, rows, context.copy().run(repeated, *piece, common, attempts))

        share(settle, np.array_split(np.arange(setup.size), pieces), model.options.thread_count)
        return solution


def _with_softer_slopes(
    inner: PowerFlow, model: Model, setup: Setup, start: Voltages, common: bool, attempts: Attempts
) -> Solution:
    """A steep tangent holds its voltage with any power, which may leave a repeat without solution.

    Such scenarios try again with gentler tangents, which are written into the setup's state.
    """
    solution, state = inner(model, setup, start, common, attempts), setup.states[INVERTERS]
    for factor in _SOFTENING if state.reached is not None else ():
        rows = np.flatnonzero(unsolved(solution))
        if not len(rows):
            break
        slopes = [each.slope for each in state.held[1:] if each.slope is not None]
        put_rows(slopes, rows, [factor * take_each(slope, rows) for slope in slopes])
        again = inner(model, setup.take(rows), take_each(start, rows), False, attempts)
        put_rows(solution, rows, again)
    return solution
