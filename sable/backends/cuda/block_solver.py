"""`linear_solver="blocks"`: Sable's own LU, in 2x2 blocks on the bus graph.

Its one analysis serves every batch size, precision and bus type. Between calls it keeps only the
factors of the last common starts.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from sable import physics
from sable.arrays import Array
from sable.backends.cuda.constants import Constants
from sable.backends.cuda.jacobian import BaseJacobian
from sable.backends.cuda.solvers import Iterate, StepLaunches, SystemKind
from sable.backends.seam import FACTOR_TYPE, Batch, Point, common_part, content_of
from sable.forking import cached_property
from sable.kernels import Step, bind
from sable.kernels.compensation import MOST_COMPENSATED, OutageTerms, prepare_compensation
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


class FactoredStart:
    """The Jacobian of a start that scenarios have in common, and its factors."""

    def __init__(self, constants: Constants, jacobian: BaseJacobian, factors: Array) -> None:
        self._constants, self._state = constants, jacobian.state
        self.factored = Factored(jacobian.base, factors)

    @cached_property
    def outage_changes(self) -> Array:
        """`OutageTerms.change`: minus what each branch end adds to the Jacobian."""
        xp, (bus, (own, mutual)) = self._constants.device.xp, self._constants.branch_ends
        vm, phasor = self._state.vm[0][bus], self._state.phasor[0][bus]
        e, f = vm * phasor[..., 0], vm * phasor[..., 1]
        near = physics.power(e, f, *physics.current(own[0], own[1], e, f))
        far = physics.power(e, f, *physics.current(mutual[0], mutual[1], e[:, ::-1], f[:, ::-1]))
        at_own_bus = xp.stack(physics.coupling_block(*near), -1)
        at_own_bus += xp.stack(physics.own_block(near[0] + far[0], near[1] + far[1]), -1)
        blocks = xp.stack([at_own_bus, xp.stack(physics.coupling_block(*far), -1)], -2)
        blocks[..., 1::2] /= xp.stack([vm, vm[:, ::-1]], -1)[..., None]  # from Vm ∂/∂Vm to ∂/∂Vm
        return (-blocks).astype(self.factored.factors.dtype).reshape(-1)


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
        self._recent_starts: deque[tuple[Any, FactoredStart]] = deque(maxlen=2)
        self._no_compensation = {
            precision: self._without_outages(dtype) for precision, dtype in FACTOR_TYPE.items()
        }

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
        shared, choice = own, xp.full(size, NEW, np.int8)
        compensation = self._no_compensation[kind.precision]
        if batch.common_start and not goal.careful:
            if not batch.switched_apart:
                shared, choice[...] = self._shared_start(kind, batch.start).factored, SHARED
            elif _may_compensate(batch.start):
                shared, compensation = self._compensated(kind, batch.start, activity.free, choice)
        answers = xp.empty((1 + bool(batch.balance), *mismatch.shape), own.factors.dtype)
        sweeps = self._factorisation, self._substitution
        system = BlockSystem(*sweeps, own, shared, compensation, choice, self._slot, answers)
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

    def _without_outages(self, dtype: Any) -> OutageTerms:
        constants, xp = self._constants, self._constants.device.xp
        unused = constants.plant_bus, xp.empty(0, dtype), xp.empty((0, 0, 0), dtype)
        return OutageTerms(constants.outage(None), *unused)

    def _compensated(
        self, kind: SystemKind, start: Point, free: Array, choice: Array
    ) -> tuple[Factored, OutageTerms]:
        """The intact grid's factors. The `choice` becomes SHARED for the scenarios they serve.

        Those have few branches out, and their `free` coordinates are the start's.
        """
        constants, xp = self._constants, self._constants.device.xp
        intact = start.conditions._replace(outage=None)
        shared = self._shared_start(kind, start._replace(conditions=intact))
        # Outages are sorted, so a scenario that has only a few has them in the last columns.
        outage = constants.outage(start.conditions.outage)
        served = (free == constants.put(intact.free).reshape(1, -1)).all(axis=1)
        served = served & (outage[:, :-MOST_COMPENSATED] < 0).all(axis=1)
        choice[...] = xp.where(served, SHARED, NEW)
        factors, outage = shared.factored.factors, outage[:, -MOST_COMPENSATED:].copy()
        answers = xp.empty((4 * outage.shape[1], len(choice), 2 * constants.n_bus), factors.dtype)
        bus = constants.branch_ends[0].reshape(-1)
        terms = OutageTerms(outage, bus, shared.outage_changes, answers)
        arguments = self._substitution, factors, choice, terms
        bind_teams(prepare_compensation, len(choice), self.workers, *arguments)()
        return shared.factored, terms

    def _shared_start(self, kind: SystemKind, start: Point) -> FactoredStart:
        """Factorise a start that all scenarios share, and keep it for the next call that has it."""
        links, start = start.conditions.links, common_part(start)
        content = content_of(start)
        key = kind.precision, content, links and [part.tobytes() for part in links]
        for known, shared in self._recent_starts:
            if known == key:
                return shared
        jacobian = BaseJacobian.at(self._constants, start, 1)
        if links:
            tables, share = self._constants.members(links), self._constants.put(links.power[..., 1])
            jacobian.controllers(tables, share, jacobian.activity.status)()
        shared = FactoredStart(self._constants, jacobian, self._factorised(kind, jacobian))
        if content is not None:
            self._recent_starts.append((key, shared))
        return shared


def _may_compensate(start: Point) -> bool:
    """Whether the scenarios differ from one intact grid by no more than their outages."""
    keeps_parameters = all(values is None for values in start.conditions.parameters or ())
    return keeps_parameters and len(start.va) == len(start.vm) == 1
