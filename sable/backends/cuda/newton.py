"""Newton's method on the device.

Every buffer and launch is prepared first. An iteration then allocates nothing, and copies one byte
for each scenario to the host.
"""

import numpy as np

from sable import kernels
from sable.arrays import to_host
from sable.backends.cuda.constants import Constants
from sable.backends.cuda.jacobian import BaseJacobian
from sable.backends.cuda.solvers import Iterate, Kind, LinearSolver
from sable.backends.seam import Batch, Method, Solution
from sable.kernels import Findings, Progress, Schedule, Slack, bind
from sable.kernels.launch import Launch
from sable.reuse import NEW, OWN, SHARED, Goal


class Newton:
    """One batch's iteration. Each stage is a list of launches."""

    def __init__(
        self, constants: Constants, solver: LinearSolver, kind: Kind, batch: Batch, method: Method
    ) -> None:
        self._constants, self._size = constants, batch.size
        xp, put, size, n_bus = constants.device.xp, constants.put, batch.size, constants.n_bus
        jacobian = BaseJacobian(constants, batch.start, size, batch.set_point)
        state, activity, slack = jacobian.state, jacobian.activity, _slack(constants, batch)
        mismatch = xp.empty((size, 2 * n_bus))
        findings = Findings(xp.zeros(size), *xp.zeros((2, size), np.bool_))
        counts = xp.zeros((2, size), np.int32)
        progress = Progress(counts[0], counts[1], xp.full(size, np.nan))
        self._iterate = Iterate(jacobian, mismatch, slack, findings, progress)
        goal = Goal(float(method.tol), int(method.max_iter), bool(method.careful))
        self._stepper = solver.stepper(kind, batch, goal, self._iterate)

        loads = put(batch.pd), put(batch.qd), jacobian.zip_load
        schedule = Schedule(*loads, constants.plant, put(batch.plant_p), put(batch.plant_q))
        tolerance = xp.maximum(jacobian.floor, goal.tol).reshape(-1)
        given = state, schedule, slack, tolerance, activity
        residual = bind(kernels.evaluate_residual, (size, n_bus), *given, mismatch, findings)
        self._assess = [jacobian.inject_current, residual, self._stepper.judge]
        step = self._stepper.step
        self._advance = [bind(kernels.update_state, (size, n_bus), step, slack, activity, state)]

    def run(self) -> Solution:
        """Iterate until every scenario has stopped."""
        choice = np.empty(self._size, np.int8)
        while True:
            self.run_stage("mismatch", self._assess)
            self._constants.device.read(self._stepper.choice, choice)
            if NEW in choice:
                self.run_stage("jacobian", self._stepper.jacobian)
            elif OWN not in choice and SHARED not in choice:
                return self._solution()
            self.run_stage("linear solve", self._stepper.solve)
            self.run_stage("update", self._advance)

    def run_stage(self, name: str, launches: list[Launch]) -> None:
        """Queue one stage. The benchmark wraps this to time the stages by name."""
        for launch in launches:
            launch()

    def _solution(self) -> Solution:
        jacobian, mismatch, slack, _, progress = self._iterate
        xp, plant_bus = self._constants.device.xp, self._constants.plant_bus
        plants = self._size, len(plant_bus)
        extra = xp.empty(plants), xp.empty(plants)
        bind(kernels.recover_generation, plants, mismatch, slack, plant_bus, *extra)()
        record = xp.stack([jacobian.activity.status, progress.iterations, progress.norm])
        status, iterations, norm = to_host(record)  # one wait instead of three
        counts = status.astype(np.int8), iterations.astype(np.int32)
        fallback = np.zeros(self._size, np.int8)
        return Solution(jacobian.state.va, jacobian.state.vm, *extra, *counts, norm, fallback)


def _slack(constants: Constants, batch: Batch) -> Slack:
    if batch.balance is None:
        return constants.no_slack  # type: ignore[no-any-return]
    return Slack(
        constants.put(batch.balance.reference.astype(np.int32)),
        constants.put(batch.balance.weight),
        constants.device.xp.zeros((batch.size, constants.n_bus, 2)),
    )
