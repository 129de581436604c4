"""A shortcut through the rounds of reactive limits, for a backend that switches as it iterates.

Reversible limits end in the same consistent state wherever they begin. Most scenarios limit nearly
the plants that the base case limits, so they begin with those, and at its voltages.
"""

from typing import NamedTuple

import numpy as np

from sable import physics
from sable.arrays import Bools, Ints, namespace, to_host
from sable.backends.seam import PlantLimits, Solution
from sable.grid.tables import BusKind
from sable.solving.control import loops_of
from sable.solving.controls.base_case import base_case, base_point
from sable.solving.controls.ranges import REACTIVE_LIMITS, ReactiveState, ranges_of, without_support
from sable.solving.controls.regulation import (
    RemoteRegulation,
    is_regulated,
    regulation_in,
    with_regulation,
)
from sable.solving.model import Constant, Model, OperatingPoint, Setup
from sable.solving.plausibility import SOUND, KnownPoint, check, screen_around
from sable.solving.power_flow import batch_of, fitted_start, prepare
from sable.solving.rows import put_rows, take_each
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
    if model.backend.solve_with_limits is None or not model.once(_has_only_fixed_limits):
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
    """None if scenarios should not begin there. The `first` batch says only which code is quick."""
    voltages = base_case(model, first)
    if model.options.q_limits != "reversible" or voltages is None or regulation_in(model, first):
        return None
    setup = prepare(model, {}, 1)._replace(workload=first.workload)
    state, solution = _switched(model, setup, voltages, True)
    point = OperatingPoint(model, setup.with_state(REACTIVE_LIMITS, state), solution)
    if _is_in_doubt(point, base_point(model, setup))[0]:
        return None
    voltages = Voltages(solution.va, solution.vm)
    known = KnownPoint(voltages, Constant(screen_around(model.net, voltages)))
    return LimitedBase(known, state.side)


def _switched(
    model: Model, setup: Setup, start: Voltages, common: bool, side: Ints | None = None
) -> tuple[ReactiveState, Solution]:
    """One call of the backend. `side` is as in `PlantLimits`."""
    assert model.backend.solve_with_limits
    ranges = ranges_of(model, setup.topology)
    voltage_margin = physics.VOLTAGE_MARGIN if model.options.q_limits == "reversible" else np.inf
    screen = base_point(model, setup).screen.host
    limits = PlantLimits(ranges.low, ranges.high, ranges.margin, voltage_margin, screen, side)
    admitted = np.flatnonzero(np.broadcast_to(setup.refusal == 0, setup.size))
    batch = batch_of(model, setup, start, common)
    regulation = regulation_in(model, setup)
    if regulation is not None:
        batch = with_regulation(*regulation, batch)
    method = model.attempts.method
    solution, side, q = model.backend.solve_with_limits(batch, method, limits, admitted)
    # A limited plant gives its limit, not the limit and a mismatch.
    namespace(q).copyto(solution.extra_q, q, where=side != 0)
    if regulation is not None:
        solution.status[~is_regulated(*regulation, solution)] = Status.UNSETTLED
    if ranges.island is not None:  # The backend does not know that some plant must hold a voltage.
        unsupported = without_support(ranges, to_host(side) == 0).any(axis=1)
        solution.status[unsupported & (solution.status == CONVERGED)] = Status.UNSETTLED
    return ReactiveState(side, q), solution


def _has_only_fixed_limits(model: Model) -> bool:
    """Whether only fixed limits are to settle, beside equations that the backend can meet."""
    loops = model.once(loops_of)
    if not model.options.q_limits or [each.name for each in loops.rounds] != [REACTIVE_LIMITS]:
        return False
    for control in loops.equations:
        if not (isinstance(control, RemoteRegulation) and model.backend.regulates_remotely):
            return False
    has_pv = (model.topologies.intact.kind == BusKind.PV).any()
    return bool(has_pv) and model.tables.controls[REACTIVE_LIMITS].varying is None
