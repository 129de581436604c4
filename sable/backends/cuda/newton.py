"""Newton's method on the device.

Every buffer and launch is prepared first. An iteration then allocates nothing, and copies only the
statuses to the host.
"""

from functools import partial

import numpy as np

from sable import kernels
from sable.arrays import Array, to_host
from sable.backends.cuda.jacobian import Jacobian
from sable.backends.cuda.model import Model
from sable.backends.cuda.workspace import Workspace
from sable.backends.seam import Batch, Method, Solution
from sable.kernels import Findings, Progress, Schedule, Slack, Step, bind
from sable.kernels.launch import Launch
from sable.status import INVALID_INPUT, RUNNING


class Newton:
    """One batch's iteration. Each stage is a list of launches."""

    def __init__(self, workspace: Workspace, batch: Batch, method: Method) -> None:
        model, size = workspace.model, batch.size
        xp, upload = model.device.xp, model.device.upload
        self._model, self._size, self._system = model, size, workspace.system
        self._system.pad_after(size)
        self._j1 = model.operator("J1", workspace.kind.wide)
        self._jacobian = jacobian = Jacobian(workspace, batch.start, size)
        loads = upload(batch.pd), upload(batch.qd), jacobian.zip_load
        schedule = Schedule(*loads, model.plant, upload(batch.plant_p), upload(batch.plant_q))
        self._start(schedule, upload(batch.set_point))
        self._slack = _slack(model, batch)
        self._mismatch = xp.zeros((size, 2 * model.n_bus))
        self._progress = Progress(
            xp.zeros(size, np.int32), xp.zeros(size, np.int32), xp.full(size, np.nan)
        )

        self.assess = self._assessment(schedule, method)
        self.build_jacobian = [
            jacobian.update,
            jacobian.indexer(self._j1, self._system.values[:size]),
        ]
        self.solve_step, self.advance = self._step(batch.balance is not None, method.careful)

    def run(self) -> Solution:
        """Iterate until every scenario has stopped."""
        status = np.empty(self._size, np.int8)
        factorize = self._system.lu.factorize
        while True:
            self.run_stage("mismatch", self.assess)
            self._model.device.read(self._jacobian.activity.status, status)
            if RUNNING not in status:
                return self._solution(status)
            self.run_stage("jacobian", self.build_jacobian)
            self.run_stage("linear solve", [factorize, *self.solve_step])
            self.run_stage("update", self.advance)
            factorize = self._system.lu.refactorize

    def run_stage(self, name: str, launches: list[Launch]) -> None:
        """Queue one stage. The benchmark wraps this to time the stages by name."""
        for launch in launches:
            launch()

    def _start(self, schedule: Schedule, set_point: Array) -> None:
        """Stop the scenarios whose input is not finite, and put the set points in place."""
        xp, plant_bus = self._model.device.xp, self._model.plant_bus
        (va, vm, *_), (status, free, _) = self._jacobian.state, self._jacobian.activity
        pd, qd, zip_load, _, plant_p, plant_q = schedule
        finite = xp.ones(self._size, np.bool_)
        for array in (va, vm, pd, qd, zip_load, plant_p, plant_q, set_point):
            finite &= xp.isfinite(array).all(axis=tuple(range(1, array.ndim)))
        status[:] = xp.where(finite, status, np.int8(INVALID_INPUT))
        vm[:, plant_bus] = xp.where(free[:, 2 * plant_bus + 1], vm[:, plant_bus], set_point)

    def _assessment(self, schedule: Schedule, method: Method) -> list[Launch]:
        xp, size, jacobian = self._model.device.xp, self._size, self._jacobian
        findings = Findings(xp.zeros(size), xp.zeros(size, np.bool_), xp.zeros(size, np.bool_))
        residual = bind(
            kernels.evaluate_residual,
            (size, self._model.n_bus),
            jacobian.state,
            schedule,
            self._slack,
            xp.maximum(self._model.floor, float(method.tol)),
            jacobian.activity,
            self._mismatch,
            findings,
        )
        rule = findings, int(method.max_iter), jacobian.activity, self._progress
        return [jacobian.inject_current, residual, bind(kernels.judge_scenarios, (1, size), *rule)]

    def _step(self, distributed: bool, careful: bool) -> tuple[list[Launch], list[Launch]]:
        """The launches that find Newton's step from the factors, and those that take it."""
        model, size, slack, jacobian = self._model, self._size, self._slack, self._jacobian
        xp, buses = model.device.xp, (size, model.n_bus)
        slot = xp.full(2 * model.n_bus, -1, np.int32)
        slot[self._j1.columns] = xp.arange(len(self._j1.columns), dtype=np.int32)
        answer = self._system.solution[:size]
        step = Step(slot, self._progress.norm, answer, answer)
        find, take = self._solve_for(self._mismatch, step.scale, careful), []
        if distributed:
            step = step._replace(for_weights=xp.empty_like(answer))
            weights = xp.zeros((len(slack.weight), 2 * model.n_bus))
            weights[:, ::2] = slack.weight
            keep = partial(xp.copyto, step.for_weights, answer)
            find = [*self._solve_for(weights, xp.ones(size), careful), keep, *find]
            border = model.topology, jacobian.base, self._mismatch
            take = [bind(kernels.balance_islands, buses, *border, step, jacobian.activity, slack)]
        move = bind(kernels.update_state, buses, step, slack, jacobian.activity, jacobian.state)
        return find, [*take, move]

    def _solve_for(self, vector: Array, scale: Array, careful: bool) -> list[Launch]:
        system, size, j1, activity = self._system, self._size, self._j1, self._jacobian.activity
        rows, rhs = (size, len(j1.rows)), system.rhs[:size]
        gather = bind(kernels.gather_right_side, rows, vector, scale, j1.rows, activity, rhs)
        if not careful:
            return [gather, system.lu.solve]
        solved = j1.pattern, system.values[:size], rhs, system.solution[:size]
        return [gather, system.lu.solve, bind(kernels.check_step, rows, *solved, activity)]

    def _solution(self, status: Array) -> Solution:
        model, state, progress = self._model, self._jacobian.state, self._progress
        plants = self._size, len(model.plant_bus)
        extra = model.device.xp.empty(plants), model.device.xp.empty(plants)
        known = self._mismatch, self._slack, model.plant_bus
        bind(kernels.recover_generation, plants, *known, *extra)()
        record = to_host(progress.iterations), to_host(progress.norm), np.zeros_like(status)
        return Solution(state.va, state.vm, *extra, status, *record)


def _slack(model: Model, batch: Batch) -> Slack:
    if batch.balance is None:
        return model.no_slack  # type: ignore[no-any-return]
    device = model.device
    return Slack(
        device.upload(batch.balance.reference.astype(np.int32)),
        device.upload(batch.balance.weight),
        device.xp.zeros((batch.size, model.n_bus, 2)),
    )
