"""One step of a continuation: the power flow at a new λ, with its reactive limits and tangent."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints
from sable.backends.seam import Batch, Method, Point, Solution
from sable.solving.continuation.bounds import Bounds
from sable.solving.continuation.line import InputLine
from sable.solving.controls.ranges import above_set_point, ranges_of
from sable.solving.fallbacks import Ladder, put_rows
from sable.solving.point import OperatingPoint, Setup
from sable.solving.starts import Voltages
from sable.status import CONVERGED, Status

if TYPE_CHECKING:
    from sable.solving.engine import Engine

# Near the nose a mismatch moves the voltages by its square root, and FP32 factors lose the tangent.
_METHOD = Method("double", tol=1e-10, max_iter=12)

_MOST_SWITCHING_ROUNDS = 12
_VOLTAGE_MARGIN = 1e-9
_NUDGE = 1e-6


@dataclass(frozen=True)
class _FirstAttempt(Ladder):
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
    def __init__(self, engine: "Engine") -> None:
        self._engine = engine
        method = _METHOD._replace(tol=min(_METHOD.tol, engine.options.tol))
        self._attempt = _FirstAttempt(engine.grid, engine.backend, method)

    def solve(self, setup: Setup, start: Floats) -> tuple[OperatingPoint, Ints]:
        """Solve from (B, 2·n_bus) voltages, and switch the plants that reach or leave a limit.

        Also returns each scenario's first plant to switch, or -1. `setup.limited` is overwritten.
        """
        engine, first = self._engine, np.full(setup.size, -1)
        solution = engine.newton(setup, Voltages(*np.hsplit(start, 2)), ladder=self._attempt)
        if setup.limited is not None:
            self._switch(setup, solution, first)
        return OperatingPoint(engine, setup, solution, np.zeros(setup.size, bool)), first

    def _switch(self, setup: Setup, solution: Solution, first: Ints) -> None:
        """Under MATPOWER's rule a limit holds for good, but only from the end of this step: a
        plant may seem to reach one merely because the others have not been switched yet."""
        engine, limited, limit_q = self._engine, setup.limited, setup.limit_q
        assert limited is not None
        assert limit_q is not None
        ranges, rows = ranges_of(engine, setup), np.arange(setup.size)
        for_good = (ranges.low == ranges.high) | (engine.options.q_limits is True)
        for_good = for_good & (limited != 0)
        for _ in range(_MOST_SWITCHING_ROUNDS):
            if not len(rows := rows[solution.status[rows] == CONVERGED]):
                return
            side = limited[rows]
            beyond = ranges.take(rows).beyond(solution, rows) * (side == 0)
            overshoot = side * above_set_point(engine, setup, solution, rows) * ~for_good[rows]
            # Releasing only once no other plant reaches a limit avoids most cycles.
            back = (overshoot > _VOLTAGE_MARGIN) & ~beyond.any(axis=1, keepdims=True)
            urgency = abs(beyond) + back * overshoot
            moved = urgency.any(axis=1)
            if not len(rows := rows[moved]):
                return
            first[rows] = np.where(first[rows] < 0, urgency[moved].argmax(axis=1), first[rows])
            limited[rows] = np.where(back, 0, side + np.sign(beyond))[moved]
            limit_q[rows] = ranges.take(rows).at(limited[rows])
            put_rows(
                solution, rows, engine.solve_from(setup.take(rows), solution, rows, self._attempt)
            )
        solution.status[rows] = Status.UNSETTLED

    def slopes(self, point: OperatingPoint, line: InputLine, bounds: Bounds) -> Slopes:
        size, names = point.setup.size, ["va", *bounds.outputs]
        held = point._replace(setup=point.setup._replace(holding=None))  # no device moves here
        linearised = held.linearised(self._attempt, refine=False, strict=False)
        pushed = linearised.push({name: change[None] for name, change in line.along.items()}, names)
        counts = {"loading": self._engine.net.n_branch}
        found = {
            name: np.zeros((size, counts.get(name, self._engine.net.n_bus)))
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
        engine, setup, solution = self._engine, point.setup, point.solution
        rows, nudge = np.arange(setup.size), _NUDGE / (1 + abs(tangent).max(axis=1))
        ranges = ranges_of(engine, setup)
        later = solution._replace(vm=solution.vm + nudge[:, None] * np.hsplit(tangent, 2)[1])
        change = above_set_point(engine, line.at(engine, setup, value + nudge), later, rows)
        change -= above_set_point(engine, setup, solution, rows)
        assert setup.limited is not None
        new = (setup.limited != before) & (ranges.low < ranges.high)
        return np.asarray((new & (setup.limited * change > 0)).any(axis=1))
