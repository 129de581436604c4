"""Newton's method on the device.

Every buffer and launch is prepared first. Iterations are then queued several at a time, and
allocate nothing. Between such bursts the host copies the `Outcomes`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sable import kernels
from sable.arrays import Array, Bools, on_device, one_row_if_alike, to_host
from sable.backends.cuda.constants import Constants
from sable.backends.cuda.jacobian import BaseJacobian
from sable.backends.cuda.regulation import RegulatedBatch
from sable.backends.cuda.solvers import Iterate, Pace, SystemKind, SystemSolver
from sable.backends.seam import Batch, Method, Point, Solution, with_usual_links
from sable.kernels import Findings, Progress, Schedule, Slack, bind
from sable.kernels.launch import Launch
from sable.kernels.rounds import PlantPowers, Rounds
from sable.status import INVALID_INPUT, RUNNING


class Outcomes(NamedTuple):
    """How far each scenario has come. The four share one buffer, which one wait copies."""

    norm: Array
    iterations: Array
    rounds: Array
    status: Array


_RECORD_BYTES = 8 + 4 + 1 + 1


def _record_in(buffer: Array) -> Outcomes:
    size = len(buffer) // _RECORD_BYTES
    norm, iterations = buffer[: 8 * size], buffer[8 * size : 12 * size]
    rounds, status = buffer[12 * size :].view(np.int8).reshape(2, size)
    return Outcomes(norm.view(np.float64), iterations.view(np.int32), rounds, status)


class Newton:
    """One batch's iteration. Each stage is a list of launches.

    It is solved in rounds if it has `plants` that switch, or a walk's goals in `walked`. The rounds
    may overwrite its arrays. `shared_free` is the mask for the factors that the scenarios share, if
    that is not the batch's own or the intact grid's.
    """

    def __init__(
        self,
        constants: Constants,
        solver: SystemSolver,
        kind: SystemKind,
        batch: Batch,
        method: Method,
        *,
        plants: PlantPowers | None = None,
        walked: Array = None,
        shared_free: Bools | None = None,
    ) -> None:
        self._constants, self._size, self._max_iter = constants, batch.size, method.max_iter
        xp, put, size, n_bus = constants.device.xp, constants.put, batch.size, constants.n_bus
        self._record_bytes = xp.zeros(size * _RECORD_BYTES, np.uint8)
        record = _record_in(self._record_bytes)
        record.norm[...], record.status[...] = np.nan, RUNNING
        status, iterations = record.status, record.iterations
        if plants or walked is not None:
            self.rounds = Rounds(status, iterations, record.rounds)
            status, iterations = status.copy(), iterations.copy()
        shared = _shared_start(constants, batch, shared_free)
        self._regulated = regulated = batch.regulation and RegulatedBatch(constants, batch, plants)
        batch = regulated.batch if regulated else batch
        jacobian = BaseJacobian(constants, batch.start, status, batch.set_point)
        jacobian.members = regulated.members if regulated else None
        state, activity, slack = jacobian.state, jacobian.activity, _slack(constants, batch)
        mismatch = xp.empty((size, 2 * n_bus))
        findings = Findings(xp.zeros(size), *xp.zeros((2, size), np.bool_))
        progress = Progress(iterations, xp.zeros(size, np.int32), record.norm)
        self.iterate = Iterate(jacobian, mismatch, slack, findings, progress)
        goal = method.goal()
        # A careful attempt follows a failure, and it usually fails too.
        self._likely_steps = goal.max_iter if goal.careful else 0
        self._stepper = solver.stepper(kind, batch._replace(start=shared), goal, self.iterate)

        loads = put(batch.pd), put(batch.qd), jacobian.zip_load
        schedule = Schedule(*loads, constants.plant, put(batch.plant_p), put(batch.plant_q))
        tolerance = xp.maximum(jacobian.floor, goal.tol).reshape(-1)
        given = state, schedule, slack, tolerance, activity
        residual = bind(kernels.evaluate_residual, (size, n_bus), *given, mismatch, findings)
        currents = [jacobian.inject_current]
        if regulated:
            goals = xp.ones(1) if walked is None else walked
            currents = regulated.around_currents(self.iterate, schedule, goals)
        self._assess = [*currents, residual, self._stepper.judge]
        step = self._stepper.step
        self._advance = [bind(kernels.update_state, (size, n_bus), step, slack, activity, state)]

    def first_mismatch(self) -> Array:
        """A copy of the mismatch at the start. It changes no scenario's record."""
        self.run_stage("mismatch", self._assess[:-1])
        for found in self.iterate.findings:
            found[...] = 0
        return self.iterate.mismatch.copy()

    def run(self, pace: Pace, review: Sequence[Launch] = ()) -> Solution:
        """Iterate until every scenario has stopped. `review` ends the rounds, if there are any."""
        self.run_stage("mismatch", self._assess)
        steps_left = math.inf if review else self._max_iter
        for burst in pace.bursts(self._likely_steps):
            for _ in range(int(min(burst, steps_left))):
                self.run_stage("jacobian", self._stepper.jacobian)
                self.run_stage("linear solve", self._stepper.solve)
                self.run_stage("update", [*self._advance, *review])
                self.run_stage("mismatch", self._assess)
            steps_left -= burst
            record = _record_in(to_host(self._record_bytes))
            if RUNNING not in record.status:
                break
        # Each round takes one more turn of the loop, in which it is reviewed.
        pace.note(int((record.iterations + record.rounds).max()))
        return self._solution(record)

    def run_stage(self, name: str, launches: list[Launch]) -> None:
        """Queue one stage. The benchmark wraps this to time the stages by name."""
        for launch in launches:
            launch()

    def _solution(self, record: Outcomes) -> Solution:
        jacobian, mismatch, slack, *_ = self.iterate
        xp, plant_bus = self._constants.device.xp, self._constants.plant_bus
        plants = self._size, len(plant_bus)
        extra = xp.empty(plants), xp.empty(plants)
        bind(kernels.recover_generation, plants, mismatch, slack, plant_bus, *extra)()
        if self._regulated:
            self._regulated.report(extra[1])
        record.norm[record.status == INVALID_INPUT] = np.nan  # as on the CPU
        outcome = record.status, record.iterations, record.norm, np.zeros(self._size, np.int8)
        return Solution(jacobian.state.va, jacobian.state.vm, *extra, *outcome)


def _shared_start(constants: Constants, batch: Batch, free: Bools | None) -> Point:
    """The point of the factors that the scenarios share, if they have a common start."""
    start, regulation = batch.start, batch.regulation
    if free is None and (batch.switched_apart or (regulation and on_device(start.conditions.free))):
        free = constants.grid.usually_free[None]
    start = start if free is None else start.with_free(free)
    if regulation is None:
        return start
    return start._replace(conditions=with_usual_links(start.conditions, regulation))


def _slack(constants: Constants, batch: Batch) -> Slack:
    if batch.balance is None:
        return constants.no_slack  # type: ignore[no-any-return]
    reference = batch.balance.reference
    if not on_device(reference):
        reference = one_row_if_alike(reference)
    return Slack(
        constants.put(reference.astype(np.int32, copy=False)),
        constants.put(batch.balance.weight),
        constants.device.xp.zeros((batch.size, constants.n_bus, 2)),
    )
