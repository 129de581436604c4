"""The power flow with remote regulation: an outer iteration on the members' own voltages."""

from dataclasses import replace

import numpy as np

from sable.arrays import Bools, Floats, Ints, beside, own_rows, take_rows, to_host
from sable.backends.seam import Batch, Point, Solution, select
from sable.solving.fallbacks import IN_DOUBLE, Ladder, continued, put_chosen
from sable.solving.linearised import Linearised
from sable.solving.regulation.groups import Equations, Members
from sable.solving.regulation.schur import Adapted, Exact, Shared
from sable.solving.regulation.secant import Secants
from sable.status import CONVERGED, Status

_MOST_STEPS = 20
_LONGEST_STEP = 0.1

# A plant that needs a voltage beyond these cannot reach its set point.
_LOWEST_VM, _HIGHEST_VM = 0.3, 2.0

# As shares of `tol`. The power flows must be closer than the equations that are read from them.
_INNER_TOLERANCE = 0.01
_VOLTAGE_TOLERANCE = 0.1


class RegulatedFlow:
    """One batch's iteration. At a member, `batch.set_point` is that of its group."""

    def __init__(
        self, members: Members, ladder: Ladder, batch: Batch, equations: Equations
    ) -> None:
        self._members, self._ladder = members, ladder
        self._batch, self._equations = batch, equations
        set_point = to_host(batch.set_point[:, beside(batch.set_point, members.plant)])
        self._target = np.where(equations.leads, set_point, 0)
        method = ladder.method
        self._inner = replace(ladder, method=method._replace(tol=_INNER_TOLERANCE * method.tol))
        self._tolerance = max(method.tol, 4 * ladder.grid.rounding_floor().max())

    def solve(self, shared: Shared) -> Solution:
        """Step with the base case's K, and where that fails with each scenario's own.

        A scenario whose equations stay unmet is UNSETTLED, and holds its last power flow.
        """
        vm = self._batch.start.vm
        u = to_host(vm[:, beside(vm, self._members.bus)])
        solution = self._ladder.solve(self._holding(self._batch, u))
        solution.status[solution.status == CONVERGED] = Status.UNSETTLED
        self._step_by_secants(solution, Adapted(shared, self._equations))
        self._step_by_newton(solution)
        return solution

    def _step_by_secants(self, solution: Solution, inverse: Adapted) -> None:
        rows, secants = np.flatnonzero(solution.status == Status.UNSETTLED), Secants()
        for _ in range(_MOST_STEPS):
            error, going = self._errors(solution, rows)
            secants.keep(going)
            if not len(rows := rows[going]):
                break
            f = (
                -inverse.solve(rows, error[going])
                * take_rows(self._equations.active, rows)[:, None]
            )
            moved = self._move(solution, rows, secants.step(f, _LONGEST_STEP))
            secants.keep(moved)
            rows = rows[moved]

    def _step_by_newton(self, solution: Solution) -> None:
        """These steps are dear, so a scenario ends as soon as one does not help."""
        rows = np.flatnonzero(solution.status == Status.UNSETTLED)
        solution.fallback[rows] = np.maximum(solution.fallback[rows], IN_DOUBLE)
        before = np.full(len(solution.status), np.inf)
        for _ in range(_MOST_STEPS):
            error, going = self._errors(solution, rows)
            size = np.linalg.norm(error[:, 0], axis=1)
            going, before[rows] = going & (size < before[rows]), size
            if not len(rows := rows[going]):
                break
            batch = self._from(solution, rows)
            inner = Linearised(self._ladder, batch.start, batch.balance, strict=False)
            inverse = Exact(self._members, inner, self._equations, rows)
            step = Secants().step(-inverse.solve(rows, error[going]), _LONGEST_STEP)
            rows = rows[self._move(solution, rows, step)]

    def _errors(self, solution: Solution, rows: Ints) -> tuple[Floats, Bools]:
        """These rows' (B, 1, n_member) errors, and which need a step. The others have converged."""
        equations, q = select(self._equations, rows), solution.extra_q
        z = self._members.observe(solution.vm, q[:, beside(q, self._members.plant)])[rows]
        error = equations.apply(z[:, None])[:, 0] - take_rows(self._target, rows)
        error *= equations.active
        worst = abs(error / np.where(equations.leads, _VOLTAGE_TOLERANCE, 1)).max(axis=1)
        met = worst <= self._tolerance
        solution.status[rows[met]] = CONVERGED
        solution.mismatch[rows[met]] = np.maximum(solution.mismatch[rows], worst)[met]
        return error[:, None], ~met

    def _move(self, solution: Solution, rows: Ints, step: Floats) -> Bools:
        """Solve these rows again with the members' voltages moved, and say which could be."""
        u = to_host(solution.vm[:, beside(solution.vm, self._members.bus)])[rows] + step[:, 0]
        moved = np.asarray(((u > _LOWEST_VM) & (u < _HIGHEST_VM)).all(axis=1))
        if len(rows := rows[moved]):
            again = self._inner.solve(self._holding(self._from(solution, rows), u[moved]))
            moved[moved] = solved = again.status == CONVERGED
            again.status[:] = Status.UNSETTLED
            put_chosen(solution, rows, continued(again, solution, rows), solved)
        return moved

    def _from(self, solution: Solution, rows: Ints) -> Batch:
        start = Point(solution.va, solution.vm, self._batch.start.conditions)
        return select(self._batch._replace(start=start, common_start=False), rows)

    def _holding(self, batch: Batch, u: Floats) -> Batch:
        set_point = own_rows(batch.set_point, max(len(u), len(batch.set_point)))
        set_point[:, beside(set_point, self._members.plant)] = beside(set_point, u)
        return batch._replace(set_point=set_point)
