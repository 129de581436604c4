"""`linear_solver="cudss"`: the paper's pipeline, with true Newton steps on the reduced J1.

cuDSS analyses a system for one batch size, precision and stream. The last few systems are kept.
"""

import math
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from sable import kernels
from sable.arrays import Array, to_host
from sable.backends.cuda.constants import Constants
from sable.backends.cuda.device import Device
from sable.backends.cuda.jacobian import BaseJacobian
from sable.backends.cuda.solvers import Iterate, StepLaunches, SystemKind
from sable.backends.seam import FACTOR_TYPE, Batch
from sable.kernels import Activity, Step, bind
from sable.kernels.launch import Launch
from sable.reuse import Goal
from sable.sparse.operators import Operator, slots

MOST_SYSTEMS = 6

# A guess at the factors' entries for each entry of J1. If it is too low, the batch is halved.
FILL_ALLOWANCE = 4

# cuDSS has limits from 2**30 entries with 32-bit indices, which a large device has room for. This
# keeps the factors under them too.
MOST_ENTRIES = 2**27

# Below about this many rows a GPU is idle anyway, so batches up to `_FEW_BLOCKS` share a system.
_FEW_ROWS, _FEW_BLOCKS = 2**16, 16


class CudssSystem:
    """The block-diagonal J1 or J1ᵀ of `capacity` scenarios, with its two vectors and its LU."""

    def __init__(self, constants: Constants, kind: SystemKind, capacity: int) -> None:
        device, dtype = constants.device, FACTOR_TYPE[kind.precision]
        j1, stream = constants.operator("J1", kind.wide), device.stream()
        self.kind, self.stream, self.capacity = kind, stream.ptr, capacity
        indptr, indices = map(to_host, j1.pattern)
        order = len(j1.rows)
        diagonal = indices == np.repeat(np.arange(order), np.diff(indptr))
        self._identity = device.upload(diagonal.astype(dtype))
        self.slot = device.upload(slots(to_host(j1.columns), 2 * constants.n_bus))
        self.values = device.xp.empty((capacity, len(diagonal)), dtype)
        self.rhs = device.xp.empty((capacity, order), dtype)
        self.solution = device.xp.zeros((capacity, order), dtype)
        self.begin(0)
        self.lu = device.analyse(j1.pattern, self.values, self.rhs, self.solution)
        self.close = weakref.finalize(self, _close, device, self.lu, stream)

    def begin(self, size: int) -> None:
        """Start a call. The blocks beyond its batch get the identity and a zero right-hand side."""
        self._has_factors = False
        if size < self.capacity:
            self.values[size:] = self._identity
            self.rhs[size:] = 0

    def factorise(self) -> None:
        """Factorise the present values. A call's first factors owe nothing to earlier calls."""
        if self._has_factors:
            self.lu.refactorize()
        else:
            self.lu.factorize()
        self._has_factors = True


def _close(device: Device, lu: Any, stream: Any) -> None:
    with device.placement():
        stream.synchronize()  # cuDSS may still be working with what it is about to free
        lu.close()


class CudssSolver:
    """Implements `solvers.SystemSolver`."""

    skips_stopped = False  # cuDSS factorises an identity block in a stopped scenario's place

    def __init__(self, constants: Constants) -> None:
        constants.device.require_cudss()
        self._constants = constants
        self._kept: list[CudssSystem] = []  # the most recently used comes last

    def scenario_bytes(self, kind: SystemKind) -> int:
        j1 = self._constants.operator("J1", kind.wide)
        numbers = (1 + FILL_ALLOWANCE) * len(j1.pattern.indices) + 2 * len(j1.rows)
        return numbers * np.dtype(FACTOR_TYPE[kind.precision]).itemsize

    def most_scenarios(self, kind: SystemKind) -> int:
        entries = len(self._constants.operator("J1", kind.wide).pattern.indices)
        return max(MOST_ENTRIES // max(entries, 1), 1)

    def kept_bytes(self) -> int:
        return sum(kept.capacity * self.scenario_bytes(kept.kind) for kept in self._kept)

    def release(self) -> None:
        self._keep(0)

    def stepper(self, kind: SystemKind, batch: Batch, goal: Goal, iterate: Iterate) -> StepLaunches:
        jacobian, mismatch, slack, findings, progress = iterate
        constants, size, activity = self._constants, batch.size, jacobian.activity
        xp, j1 = constants.device.xp, constants.operator("J1", kind.wide)
        system = self._system(kind, size)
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
        self, kind: SystemKind, jacobian: BaseJacobian, operator: Operator, transpose: bool
    ) -> Callable[[Array], Array]:
        size, system = jacobian.size, self._system(kind, jacobian.size)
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
        self, kind: SystemKind, jacobian: BaseJacobian, operator: Operator, system: CudssSystem
    ) -> Launch:
        # Reactive limits may change a wide system's mask between its steps.
        masked = kind.wide or bool(
            (jacobian.conditions.free != self._constants.grid.usually_free).any()
        )
        values, status = system.values[: jacobian.size], jacobian.activity.status
        return jacobian.indexer(operator.position, values, status, masked=masked)

    def _system(self, kind: SystemKind, size: int) -> CudssSystem:
        """A system for `size` scenarios, ready for a new call."""
        suitable = [kept for kept in self._kept if self._suits(kept, kind, size)]
        if suitable:
            chosen = min(suitable, key=lambda kept: kept.capacity)
            self._kept.remove(chosen)
        else:
            chosen = self._analysed(kind, size)
        self._kept.append(chosen)
        chosen.begin(size)
        return chosen

    def _keep(self, count: int) -> None:
        """Free all but the `count` most recently used."""
        while len(self._kept) > count:
            self._kept.pop(0).close()

    def _analysed(self, kind: SystemKind, size: int) -> CudssSystem:
        capacity = min(self._round_up(size), self.most_scenarios(kind))
        needed, device = capacity * self.scenario_bytes(kind), self._constants.device
        self._keep(MOST_SYSTEMS - 1)
        while self._kept and device.spare_bytes() < needed:
            self._keep(len(self._kept) - 1)
        if capacity > size:
            with suppress(MemoryError):  # it may still fit without the padding
                return CudssSystem(self._constants, kind, capacity)
        return CudssSystem(self._constants, kind, size)

    def _suits(self, system: CudssSystem, kind: SystemKind, size: int) -> bool:
        """Padding is factorised too, so a system may be at most twice the size that is needed."""
        same = (system.kind, system.stream) == (kind, self._constants.device.stream().ptr)
        return same and size <= system.capacity <= max(2 * size, self._round_up(size))

    def _round_up(self, size: int) -> int:
        """Nearby sizes share a capacity: a power of two up to 128, then within a quarter."""
        size = max(size, min(_FEW_BLOCKS, _FEW_ROWS // (2 * self._constants.n_bus)))
        bits = (size - 1).bit_length()
        step = 1 << (bits if size <= 128 else bits - 3)
        return math.ceil(size / step) * step


def _solve_for(
    system: CudssSystem,
    j1: Operator,
    activity: Activity,
    careful: bool,
    vector: Array,
    scale: Array,
) -> list[Launch]:
    size = len(activity.status)
    rows, rhs = (size, len(j1.rows)), system.rhs[:size]
    gather = bind(kernels.gather_right_side, rows, vector, scale, j1.rows, activity, rhs)
    if not careful:
        return [gather, system.lu.solve]
    solved = j1.pattern, system.values[:size], rhs, system.solution[:size]
    return [gather, system.lu.solve, bind(kernels.check_step, rows, *solved, activity)]
