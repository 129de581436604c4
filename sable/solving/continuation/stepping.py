"""One step of a continuation: the power flow at a new λ, with its units' limits and tangent."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints
from sable.backends.seam import Batch, Method, Point, Solution
from sable.solving.continuation.bounds import Bounds
from sable.solving.continuation.line import InputLine
from sable.solving.controls.active import ACTIVE_LIMITS, move_units, resume_units
from sable.solving.controls.ranges import (
    REACTIVE_LIMITS,
    ReactiveState,
    above_set_point,
    ranges_of,
    standing_of,
)
from sable.solving.controls.standby import STANDBY, StandbySvcs
from sable.solving.derivatives import linearise
from sable.solving.fallbacks import Attempts
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.power_flow import newton, solve_from
from sable.solving.rows import put_rows
from sable.solving.starts import Voltages
from sable.status import CONVERGED, Status

# Near the nose a mismatch moves the voltages by its square root, and FP32 factors lose the tangent.
_METHOD = Method("double", tol=1e-10, max_iter=12)

SWITCHING = (ACTIVE_LIMITS, REACTIVE_LIMITS, STANDBY)
"""The controls whose states a step may change."""

_MOST_SWITCHING_ROUNDS = 12
_NUDGE = 1e-6


@dataclass(frozen=True)
class _FirstAttempt(Attempts):
    """A step that fails is simply taken shorter, so no fallback is worth its cost."""

    def solve(self, batch: Batch) -> Solution:
        return self.backend.solve(batch, self.method)

    def solve_linear(self, point: Point, rhs: Array, **options: Any) -> tuple[Array, Bools]:
        return self.backend.solve_linear(point, rhs, precision=self.method.precision, **options)


class Slopes(NamedTuple):
    """Derivatives by λ."""

    tangent: Floats
    """(B, 2·n_bus): of the angles, then the magnitudes. NaN where the Jacobian is singular."""
    bounds: Floats
    """(B, n_bounds): of `Bounds.signed`."""


class Corrector:
    def __init__(self, model: Model) -> None:
        self._model = model
        method = _METHOD._replace(tol=min(_METHOD.tol, model.options.tol))
        self._attempt = _FirstAttempt(model.grid, model.backend, method)

    def solve(self, setup: Setup, start: Floats) -> tuple[OperatingPoint, Ints]:
        """Solve from (B, 2·n_bus) voltages, and switch the plants that reach or leave a limit.

        Also returns each scenario's first plant to switch its reactive power, or -1. It overwrites
        `SWITCHING`.
        """
        model, first = self._model, np.full(setup.size, -1)
        if ACTIVE_LIMITS in setup.states:
            resume_units(model, setup, setup.states[ACTIVE_LIMITS])
        solution = newton(model, setup, Voltages(*np.hsplit(start, 2)), attempts=self._attempt)
        point = OperatingPoint(model, setup, solution)
        # Reactive limits change the losses, so the reserve is judged only once they have settled.
        self._share(point, np.inf)
        while REACTIVE_LIMITS in setup.states:
            self._switch(setup, setup.states[REACTIVE_LIMITS], solution, first)
            if not (self._wake(point, first) or self._share(point, np.inf)):
                break
        self._share(point, last_margin=1)
        return point, first

    def _share(self, point: OperatingPoint, last_margin: float) -> bool:
        """Solve again until no unit reaches or leaves an active limit, and say whether any did."""
        model, setup, solution = point
        state, moved = setup.states.get(ACTIVE_LIMITS), False
        rows: Ints = np.arange(setup.size)
        while state is not None:
            rows = move_units(point, state, rows, last_margin)
            if not len(rows):
                break
            again = solve_from(model, setup.take(rows), solution, rows, self._attempt)
            put_rows(solution, rows, again)
            moved = True
        return moved

    def _wake(self, point: OperatingPoint, first: Ints) -> bool:
        """Solve again where an SVC on standby wakes, and say whether any did."""
        model, setup, solution = point
        for control in model.controls:
            if isinstance(control, StandbySvcs):
                state = setup.states[STANDBY]
                before = state.woken.copy()
                rows = control.update(point, state, np.flatnonzero(point.converged))
                if len(rows):
                    woken = (state.woken != before)[rows].argmax(axis=1)
                    first[rows] = np.where(first[rows] < 0, woken, first[rows])
                    again = solve_from(model, setup.take(rows), solution, rows, self._attempt)
                    put_rows(solution, rows, again)
                    return True
        return False

    def _switch(self, setup: Setup, limits: ReactiveState, solution: Solution, first: Ints) -> None:
        """Under MATPOWER's rule a limit holds for good, but only from the end of this step: a
        plant may seem to reach one merely because the others have not been switched yet."""
        model, rows = self._model, np.arange(setup.size)
        ranges = ranges_of(model, setup.topology)
        for_good = ~ranges.has_range | (model.options.q_limits is True)
        for_good = for_good & (limits.side != 0)
        for _ in range(_MOST_SWITCHING_ROUNDS):
            rows = rows[solution.status[rows] == CONVERGED]
            if not len(rows):
                return
            side, own = limits.side[rows], ranges.take(rows)
            wanted, excess, overshoot = standing_of(
                model, setup, own, solution, rows, side, ~for_good[rows], may_exceed=False
            )
            # Releasing only once no other plant reaches a limit avoids most cycles.
            stays = (side != 0) & excess.any(axis=1, keepdims=True)
            wanted, urgency = np.where(stays, side, wanted), excess + overshoot * ~stays
            moved = urgency.any(axis=1)
            rows = rows[moved]
            if not len(rows):
                return
            first[rows] = np.where(first[rows] < 0, urgency[moved].argmax(axis=1), first[rows])
            put_rows(limits, rows, ranges.take(rows).state_at(wanted[moved]))
            again = solve_from(model, setup.take(rows), solution, rows, self._attempt)
            put_rows(solution, rows, again)
        solution.status[rows] = Status.UNSETTLED

    def slopes(self, point: OperatingPoint, line: InputLine, bounds: Bounds) -> Slopes:
        size, names = point.setup.size, ["va", *bounds.outputs]
        linearised = linearise(point, self._attempt, refine=False, strict=False)
        pushed = linearised.push({name: change[None] for name, change in line.along.items()}, names)
        counts = {"loading": self._model.net.n_branch}
        found = {
            name: np.zeros((size, counts.get(name, self._model.net.n_bus)))
            if pushed[name] is None
            else pushed[name][0]
            for name in names
        }
        return Slopes(np.hstack([found["va"], found["vm"]]), bounds.signed(found, np.ones(size)))

    def turns_back(
        self, point: OperatingPoint, before: Ints, line: InputLine, value: Floats, tangent: Floats
    ) -> Bools:
        """Whether a plant that has just reached a limit would see its voltage recover as λ grows.

        Its limit has then put the scenario on the lower branch of the new curve.
        """
        model, setup, solution = self._model, point.setup, point.solution
        rows, nudge = np.arange(setup.size), _NUDGE / (1 + abs(tangent).max(axis=1))
        ranges, side = ranges_of(model, setup.topology), setup.states[REACTIVE_LIMITS].side
        later = solution._replace(vm=solution.vm + nudge[:, None] * np.hsplit(tangent, 2)[1])
        change = above_set_point(model, line.at(model, setup, value + nudge), later, rows, side)
        change -= above_set_point(model, setup, solution, rows, side)
        new = (side != before) & ranges.has_range
        return np.asarray((new & (side * change > 0)).any(axis=1))
