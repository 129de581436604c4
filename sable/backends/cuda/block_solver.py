"""`linear_solver="blocks"`: Sable's own LU, in 2x2 blocks on the bus graph.

Its one analysis serves every batch size, precision and bus type. Between calls it keeps only the
factors of the last common starts.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from sable.arrays import Array
from sable.backends.cuda.constants import Constants
from sable.backends.cuda.jacobian import BaseJacobian
from sable.backends.cuda.solvers import Iterate, StepLaunches, SystemKind
from sable.backends.seam import FACTOR_TYPE, Batch, Point, common_part, content_of
from sable.kernels import Step, bind
from sable.kernels.launch import Launch, bind_teams
from sable.kernels.lu import factorise_blocks, solve_blocks
from sable.kernels.mismatch import judge_and_choose_factors
from sable.kernels.step import BlockSystem, Factored, find_step
from sable.kernels.threads import MOST_WORKERS, WARP
from sable.reuse import NEW, SHARED, Goal
from sable.sparse.operators import Operator
from sable.sparse.schedule import Sweep, schedule_blocks

_MOST_TEAMS = 2**30

# The widest phases have about a task for each bus and the narrowest only a few, so a smaller team
# wastes less, and more teams then fit on each multiprocessor.
_BUSES_FOR_A_WORKER = 8


class BlockSolver:
    """Implements `solvers.SystemSolver`."""

    skips_stopped = True

    def __init__(self, constants: Constants) -> None:
        self._constants, upload = constants, constants.device.upload
        self.schedule = schedule = schedule_blocks(constants.grid.ybus)
        warps = math.ceil(constants.n_bus / (_BUSES_FOR_A_WORKER * WARP))
        self.workers = min(WARP << (warps - 1).bit_length(), MOST_WORKERS)
        self._factorisation, self._substitution = (
            upload(Sweep(*map(np.ravel, sweep)))
            for sweep in (schedule.factorisation, schedule.substitution)
        )
        self._position = constants.indices(schedule.position)
        self._slot = upload(np.arange(2 * constants.n_bus, dtype=np.int32))
        self._recent_starts: deque[tuple[Any, Factored]] = deque(maxlen=2)

    def scenario_bytes(self, kind: SystemKind) -> int:
        numbers = 4 * self.schedule.n_entries + 2 * self._constants.n_bus
        return numbers * np.dtype(FACTOR_TYPE[kind.precision]).itemsize

    def most_scenarios(self, kind: SystemKind) -> int:
        return _MOST_TEAMS

    def kept_bytes(self) -> int:
        return 0  # the factors of two starts are too small to count

    def release(self) -> None:
        self._recent_starts.clear()

    def stepper(self, kind: SystemKind, batch: Batch, goal: Goal, iterate: Iterate) -> StepLaunches:
        jacobian, mismatch, slack, findings, progress = iterate
        xp, size, activity = self._constants.device.xp, batch.size, jacobian.activity
        own = Factored(jacobian.base, self._new_factors(kind, size))
        sharing = batch.common_start and not batch.switched_apart and not goal.careful
        shared = self._shared_start(kind, batch.start) if sharing else own
        choice = xp.full(size, SHARED if sharing else NEW, np.int8)
        answers = xp.empty((1 + bool(batch.balance), *mismatch.shape), own.factors.dtype)
        sweeps = self._factorisation, self._substitution
        system = BlockSystem(*sweeps, own, shared, choice, self._slot, answers)
        given = self._constants.topology, mismatch, goal.careful, activity, progress, slack
        return StepLaunches(
            bind(judge_and_choose_factors, (1, size), findings, goal, activity, progress, choice),
            [jacobian.updater(choice), self._indexer(jacobian, own.factors, choice)],
            [bind_teams(find_step, size, self.workers, system, *given)],
            Step(self._slot, progress.norm, answers[0], answers[-1]),
        )

    def inverse(
        self, kind: SystemKind, jacobian: BaseJacobian, operator: Operator, transpose: bool
    ) -> Callable[[Array], Array]:
        xp, factors = self._constants.device.xp, self._factorised(kind, jacobian)

        def solve(rhs: Array) -> Array:
            size, count, _ = rhs.shape
            x = xp.zeros((count, size, 2 * self._constants.n_bus), factors.dtype)
            by_scenario = xp.swapaxes(x, 0, 1)
            by_scenario[:, :, operator.rows] = rhs
            arguments = self._substitution, factors, transpose, x
            bind_teams(solve_blocks, size, self.workers, *arguments)()
            return xp.take(by_scenario, operator.columns, axis=2)

        return solve

    def _new_factors(self, kind: SystemKind, size: int) -> Array:
        shape = size, 4 * self.schedule.n_entries
        return self._constants.device.xp.empty(shape, FACTOR_TYPE[kind.precision])

    def _indexer(self, jacobian: BaseJacobian, factors: Array, status: Array) -> Launch:
        return jacobian.indexer(self._position, factors, status, masked=False)

    def _factorised(self, kind: SystemKind, jacobian: BaseJacobian) -> Array:
        factors, activity = self._new_factors(kind, jacobian.size), jacobian.activity
        self._indexer(jacobian, factors, activity.status)()
        arguments = self._factorisation, activity, factors
        bind_teams(factorise_blocks, jacobian.size, self.workers, *arguments)()
        return factors

    def _shared_start(self, kind: SystemKind, start: Point) -> Factored:
        """Factorise a start that all scenarios share, and keep it for the next call that has it."""
        start = common_part(start)
        content = content_of(start)
        key = kind.precision, content
        for known, factored in self._recent_starts:
            if known == key:
                return factored
        jacobian = BaseJacobian.at(self._constants, start, 1)
        factored = Factored(jacobian.base, self._factorised(kind, jacobian))
        if content is not None:
            self._recent_starts.append((key, factored))
        return factored
