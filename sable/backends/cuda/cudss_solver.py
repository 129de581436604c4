"""`linear_solver="cudss"`: the paper's pipeline, with true Newton steps on the reduced J1."""

from collections.abc import Callable
from functools import partial

from sable import kernels
from sable.arrays import Array
from sable.backends.cuda.constants import Constants
from sable.backends.cuda.cudss_systems import System, Systems
from sable.backends.cuda.jacobian import BaseJacobian
from sable.backends.cuda.solvers import Iterate, Kind, StepLaunches
from sable.backends.seam import Batch
from sable.kernels import Activity, Step, bind
from sable.kernels.launch import Launch
from sable.reuse import Goal
from sable.sparse.operators import Operator


class CudssSolver:
    """Implements `solvers.LinearSolver`."""

    skips_stopped = False  # it factorises an identity block in the place of each

    def __init__(self, constants: Constants) -> None:
        constants.device.require_cudss()
        self._constants, self._systems = constants, Systems(constants)

    def scenario_bytes(self, kind: Kind) -> int:
        return self._systems.scenario_bytes(kind)

    def most_scenarios(self, kind: Kind) -> int:
        return self._systems.most_scenarios(kind)

    def kept_bytes(self) -> int:
        return self._systems.kept_bytes()

    def release(self) -> None:
        self._systems.keep(0)

    def stepper(self, kind: Kind, batch: Batch, goal: Goal, iterate: Iterate) -> StepLaunches:
        jacobian, mismatch, slack, findings, progress = iterate
        constants, size, activity = self._constants, batch.size, jacobian.activity
        xp, j1 = constants.device.xp, constants.operator("J1", kind.wide)
        system = self._systems.get(kind, size)
        solve_for = partial(_solve_for, system, j1, activity, goal.careful)
        answer = system.solution[:size]
        step = Step(system.slot, progress.norm, answer, answer)
        solve = solve_for(mismatch, step.scale)
        if batch.balance:
            step = step._replace(for_weights=xp.empty_like(answer))
            weights = xp.zeros((len(slack.weight), 2 * constants.n_bus))
            weights[:, ::2] = slack.weight
            keep = partial(xp.copyto, step.for_weights, answer)
            border = constants.topology, jacobian.base, mismatch, step, activity, slack
            balance = bind(kernels.balance_islands, (size, constants.n_bus), *border)
            solve = [*solve_for(weights, xp.ones(size)), keep, *solve, balance]
        return StepLaunches(
            bind(kernels.judge_scenarios, (1, size), findings, goal.max_iter, activity, progress),
            [jacobian.updater(activity.status), self._indexer(kind, jacobian, j1, system)],
            [system.factorise, *solve],
            step,
        )

    def inverse(
        self, kind: Kind, jacobian: BaseJacobian, operator: Operator, transpose: bool
    ) -> Callable[[Array], Array]:
        size, system = jacobian.size, self._systems.get(kind, jacobian.size)
        self._indexer(kind, jacobian, operator, system)()
        system.factorise()

        def solve(rhs: Array) -> Array:
            for column in range(rhs.shape[1]):
                system.rhs[:size] = rhs[:, column]
                system.lu.solve()
                rhs[:, column] = system.solution[:size]
            return rhs

        return solve

    def _indexer(
        self, kind: Kind, jacobian: BaseJacobian, operator: Operator, system: System
    ) -> Launch:
        masked = bool((jacobian.conditions.free != self._constants.coordinates(kind.wide)).any())
        values, status = system.values[: jacobian.size], jacobian.activity.status
        return jacobian.indexer(operator.position, values, status, masked=masked)


def _solve_for(
    system: System, j1: Operator, activity: Activity, careful: bool, vector: Array, scale: Array
) -> list[Launch]:
    size = len(activity.status)
    rows, rhs = (size, len(j1.rows)), system.rhs[:size]
    gather = bind(kernels.gather_right_side, rows, vector, scale, j1.rows, activity, rhs)
    if not careful:
        return [gather, system.lu.solve]
    solved = j1.pattern, system.values[:size], rhs, system.solution[:size]
    return [gather, system.lu.solve, bind(kernels.check_step, rows, *solved, activity)]
