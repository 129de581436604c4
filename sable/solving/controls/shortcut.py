"""A shortcut through the rounds of reactive limits, for a backend that switches as it iterates.

Reversible limits end in the same consistent state wherever they begin. Most scenarios limit nearly
the plants that the base case limits, so they begin with those, and at its voltages.

The backend knows only fixed limits and fixed injections. Where a control has others, such as a
converter or a capability curve, it is given their likely values. Its answer is then only a guess
of the limited plants, which spares all rounds but the last.
"""

from typing import NamedTuple

import numpy as np

from sable import physics
from sable.arrays import Bools, Ints, namespace, to_host
from sable.backends.seam import PlantLimits, Solution
from sable.grid.tables import BusKind
from sable.solving.control import IteratingControl, loops_of
from sable.solving.controls.base_case import base_case, base_point
from sable.solving.controls.capability import CAPABILITY, plant_limits
from sable.solving.controls.levels import levels_of
from sable.solving.controls.ranges import (
    REACTIVE_LIMITS,
    Ranges,
    ReactiveState,
    lacks_support,
    ranges_of,
)
from sable.solving.controls.regulation import (
    is_regulated,
    regulation_in,
    with_regulation,
)
from sable.solving.controls.reversible import confirm_sides
from sable.solving.controls.standby import STANDBY
from sable.solving.model import Constant, Model, OperatingPoint, Setup
from sable.solving.plausibility import SOUND, KnownPoint, check, screen_around
from sable.solving.power_flow import batch_of, fitted_start, prepare
from sable.solving.rows import copy_rows, put_rows, take_each
from sable.solving.starts import Voltages
from sable.status import CONVERGED, Status


class LimitedBase(NamedTuple):
    """The base case within its reactive limits."""

    point: KnownPoint
    side: Ints
    """(1, n_plant), on the host."""


def solve_within_limits(
    model: Model, setup: Setup, start: Voltages, common: bool, is_usual_start: bool
) -> tuple[OperatingPoint, Bools] | None:
    """The batch, and the rows of it that must be solved again in rounds. None if all must."""
    if not model.once(_has_shortcut):
        return None
    base = model.once(_limited_base, setup) if is_usual_start and common else None
    if base is None:
        state, solution = _switched(model, setup, start, common)
    else:
        near = fitted_start(model, setup, base.point.voltages, turns=has_common_shift(setup))
        state, solution = _switched(model, setup, near, common, base.side)
        rows = np.flatnonzero((solution.status != CONVERGED) & (setup.refusal == 0))
        if len(rows) and not model.backend.shortcuts:  # A device leaves these to the CPU.
            again = _switched(model, setup.take(rows), take_each(start, rows), common)
            put_rows((*state, *solution), rows, (*again[0], *again[1]))
    point = OperatingPoint(model, setup.with_state(REACTIVE_LIMITS, state), solution)
    return point, _is_in_doubt(point, base.point if base else base_point(model, setup))


def _is_in_doubt(point: OperatingPoint, known: KnownPoint) -> Bools:
    return np.asarray((check(*point, known, mend=False) != SOUND) | ~point.converged)


def has_common_shift(setup: Setup) -> bool:
    """Whether a start can be turned for the phase shifts, and still serve all scenarios."""
    shift = setup.given.get("shift")
    return shift is None or len(shift) == 1


def _limited_base(model: Model, first: Setup) -> LimitedBase | None:
    """The base case within its limits, or None if scenarios should not begin there.

    It is solved with the compiled code that the `first` batch needs anyway.
    """
    voltages = base_case(model, first)
    if model.options.q_limits != "reversible" or voltages is None:
        return None
    if STANDBY in model.tables.controls:  # An SVC would be awake there, perhaps at a limit.
        return None
    setup = prepare(model, {}, 1)._replace(workload=first.workload)
    state, solution = _switched(model, setup, voltages, True)
    point = OperatingPoint(model, setup.with_state(REACTIVE_LIMITS, state), solution)
    if _is_in_doubt(point, base_point(model, setup))[0]:
        return None
    voltages = Voltages(solution.va, solution.vm)
    known = KnownPoint(voltages, Constant(screen_around(model.net, voltages)))
    return LimitedBase(known, state.side)


def _from_limited_base(model: Model, setup: Setup) -> OperatingPoint:
    base = model.once(_limited_base, setup)
    assert base is not None
    state, solution = _switched(model, setup, base.point.voltages, True, base.side)
    return OperatingPoint(model, setup.with_state(REACTIVE_LIMITS, state), solution)


def _switched(
    model: Model, setup: Setup, start: Voltages, common: bool, side: Ints | None = None
) -> tuple[ReactiveState, Solution]:
    """Let the backend solve and switch, in one call. `side` is as in `PlantLimits`."""
    ranges = ranges_of(model, setup.topology, setup.like)
    assumed = _with_assumptions(model, setup, start)
    low, high = ranges.low, ranges.high
    if CAPABILITY in setup.states:
        least, most = plant_limits(assumed.view(model))
        low, high = low + least, high + most
    voltage_margin = physics.VOLTAGE_MARGIN if model.options.q_limits == "reversible" else np.inf
    screen = base_point(model, setup).screen.host
    limits = PlantLimits(low, high, ranges.margin, voltage_margin, screen, side)
    admitted = np.flatnonzero(np.broadcast_to(setup.refusal == 0, setup.size))
    batch = batch_of(model, assumed, start, common)
    regulation = regulation_in(model, setup)
    if regulation is not None:
        batch = with_regulation(model, *regulation, batch)
    method = model.attempts.method
    if side is not None:
        method = method._replace(levels=levels_of(model, setup, _from_limited_base))
    solution, side, q = model.backend.solve_with_limits(batch, method, limits, admitted)
    # A limited plant gives its limit, not the limit and a mismatch.
    namespace(q).copyto(solution.extra_q, q, where=side != 0)
    if regulation is not None:
        solution.status[~is_regulated(*regulation, solution)] = Status.UNSETTLED
    if ranges.references:  # The backend does not know that some plant must hold a voltage.
        unsupported = to_host(lacks_support(ranges, side)) & (solution.status == CONVERGED)
        solution.status[unsupported] = Status.UNSETTLED
    state = ReactiveState(side, q)
    if model.once(_only_guesses):
        _confirm(model, setup, ranges, state, solution)
    return state, solution


def _with_assumptions(model: Model, setup: Setup, start: Voltages) -> Setup:
    """The setup with what each `IteratingControl` assumes for its first power flow."""
    for control in reversed(model.once(loops_of).equations):
        if isinstance(control, IteratingControl):
            state = control.assume(model, setup, setup.states[control.name], start)
            setup = setup if state is None else setup.with_state(control.name, state)
    return setup


def _confirm(
    model: Model, setup: Setup, ranges: Ranges, state: ReactiveState, solution: Solution
) -> None:
    """Solve the converged rows in full, in place, and switch the plants that were guessed wrong."""
    rows = np.flatnonzero(solution.status == CONVERGED)
    if len(rows):
        ranges, (near, side) = ranges.take(rows), copy_rows((solution, state.side), rows)
        found, side = confirm_sides(model, setup.take(rows), ranges, near, side)
        put_rows((*solution, *state), rows, (*found, *ranges.state_at(side)))


def _only_guesses(model: Model) -> bool:
    """Whether some limit or injection depends on the solution, in a way that no backend knows."""
    iterates = any(isinstance(each, IteratingControl) for each in model.once(loops_of).equations)
    return iterates or model.tables.controls[REACTIVE_LIMITS].varying is not None


def _has_shortcut(model: Model) -> bool:
    loops, rule = model.once(loops_of), model.options.q_limits
    if not rule or [each.name for each in loops.rounds] != [REACTIVE_LIMITS]:
        return False
    # A wrong guess could not be taken back under the one-way rule.
    if rule != "reversible" and model.once(_only_guesses):
        return False
    return bool((model.topologies.intact.kind == BusKind.PV).any())
