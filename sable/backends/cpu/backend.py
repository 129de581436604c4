"""The seam's three operations on the CPU: cut a batch into tiles and share them among threads."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from sable.arrays import Array, Bools, Ints, take_rows
from sable.backends.cpu.assembly import changes_of, load_changes, no_changes
from sable.backends.cpu.balance import NO_BALANCE
from sable.backends.cpu.limits import solve_switching_tiles
from sable.backends.cpu.linear import LinearJob, apply_jacobian
from sable.backends.cpu.newton import Job, Policy, factorise_start, solve_tiles
from sable.backends.cpu.pool import Pool
from sable.backends.cpu.switching import Switching
from sable.backends.cpu.threads import share, usable_cores
from sable.backends.cpu.tiles import Tile
from sable.backends.cpu.tiling import Tiling
from sable.backends.cpu.transfer import PointArrays, point_arrays
from sable.backends.cpu.workspace import (
    MOST_COMPENSATED,
    CpuModel,
    Factors,
    Shape,
    SharedStart,
    no_start,
)
from sable.backends.seam import (
    Batch,
    Grid,
    Memo,
    Method,
    Point,
    Precision,
    Solution,
    common_part,
)
from sable.errors import DeviceError
from sable.forking import cached_property
from sable.jit import as_argument, call_directly
from sable.reuse import Goal
from sable.sparse.elimination import plan_elimination
from sable.status import RUNNING

_DTYPES = {"mixed": np.float32, "double": np.float64}

# DLPack's device types kDLCPU and kDLCUDAHost, which is pinned memory.
_DLPACK_HOST = (1, 3)


class CpuBackend:
    """Implements `seam.Backend`."""

    device = "cpu"

    def __init__(self, grid: Grid, threads: int | None = None) -> None:
        self.threads = threads or usable_cores()
        plan = plan_elimination(grid.ybus)
        admittance = grid.ybus.data[np.argsort(plan.entry_position)]
        self.model = CpuModel(
            plan,
            Tile.shared(np.stack([admittance.real, admittance.imag], axis=1)),
            Tile.shared(grid.rounding_floor().astype(np.float32)[np.argsort(plan.position), None]),
            as_argument(plan.position[grid.plant_bus], np.uint32),
        )
        self._grid, self._unchanged = grid, no_changes(grid, plan)
        self.tiling = Tiling(plan, self.threads)
        self._pool = Pool(self.model, self._unchanged, self.threads)
        self._recent_starts: deque[tuple[list[Any], SharedStart]] = deque(maxlen=2)

    def placement(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def wait(self) -> None:
        pass

    def adopt(self, array: Any) -> Array:
        if type(array) is np.ndarray:
            return array
        if hasattr(array, "__dlpack_device__") and array.__dlpack_device__()[0] not in _DLPACK_HOST:
            raise DeviceError('this array is on a GPU; pass device="cuda" or copy it to the host')
        return np.asarray(array)

    def solve(
        self, batch: Batch, method: Method, rule: Switching | None = None, rows: Ints | None = None
    ) -> Solution:
        """Beyond the seam, it can switch buses by a `rule`, and leave all but `rows` RUNNING."""
        if batch.start.conditions.may_close and self._closable:
            return self._closable.solve(batch, method, rule, rows)
        model, start = self._prepared(batch.start, batch.size)
        job, retry = _job_of(batch, start), method.careful or not batch.common_start
        shape = self._shape(start, method.precision, batch.size, sweeps=int(retry))
        shape = shape._replace(balance=True) if batch.balance else shape
        goal = Goal(method.tol, method.max_iter, method.careful)
        rows = np.arange(batch.size) if rows is None else rows
        shared, point = no_start(shape.dtype), batch.start
        if batch.common_start and not method.careful and not _own_impedances(point):
            if not batch.switched_apart:
                shared = self._shared_start(point, shape)
            elif (usual := self._nearly_intact(batch)[rows]).any():
                shape = shape._replace(compensated=shape.patches > 0)
                self._solve_rows(model, shape, rows[~usual], shared, job, goal, rule)
                rows = rows[usual]
                point = self._intact(point, rows[0])
                free = as_argument(point.conditions.free.reshape(1, -1), bool)
                job = job._replace(start=start._replace(free=free))
                shared = self._shared_start(point, shape)
        self._solve_rows(model, shape, rows, shared, job, goal, rule)
        return job.out

    def _nearly_intact(self, batch: Batch) -> Bools:
        """(B,): the scenarios that the intact grid's factors can serve, with compensation."""
        free, _, outage, parameters = batch.start.conditions
        usual: Bools = np.full(batch.size, all(values is None for values in parameters or ()))
        usual &= (free == self._grid.usually_free).all(axis=(1, 2))
        return usual if outage is None else usual & ((outage >= 0).sum(axis=1) <= MOST_COMPENSATED)

    def _intact(self, start: Point, row: int) -> Point:
        """The intact grid at one scenario's voltages."""
        conditions = start.conditions._replace(free=self._grid.usually_free[None], outage=None)
        va, vm = (take_rows(part, np.array([row])) for part in (start.va, start.vm))
        return Point(va, vm, conditions)

    def _solve_rows(
        self,
        model: CpuModel,
        shape: Shape,
        rows: Ints,
        shared: SharedStart,
        job: Job,
        goal: Goal,
        rule: Switching | None,
    ) -> None:
        """Solve these rows, and resume those that their tiles parked until none is left."""
        out = job.out
        if rule:
            shape = shape._replace(switching=True, width=self.tiling.switching_width(shape.width))
        while len(rows):
            # κ is not kept between calls, so a distributed slack cannot be parked.
            policy = Policy(goal, may_park=len(rows) > shape.width and not shape.balance)
            if rule:
                self._run(solve_switching_tiles, model, shape, rows, rule, shared, job, policy)
            else:
                self._run(solve_tiles, model, shape, rows, shared, job, policy)
            if len(rows := rows[out.status[rows] == RUNNING]):
                resumed = job.start._replace(va=as_argument(out.va), vm=as_argument(out.vm))
                job, shared = job._replace(start=resumed), no_start(shape.dtype)

    def solve_linear(
        self,
        point: Point,
        rhs: Array,
        *,
        transpose: bool,
        precision: Precision,
        refine: bool,
        memo: Memo | None = None,
    ) -> tuple[Array, Bools]:
        return self._apply(point, rhs, precision, transpose=transpose, invert=True, refine=refine)

    def multiply(
        self, point: Point, vectors: Array, *, transpose: bool, memo: Memo | None = None
    ) -> Array:
        return self._apply(
            point, vectors, "mixed", transpose=transpose, invert=False, refine=False
        )[0]

    def _apply(
        self, point: Point, vectors: Array, precision: Precision, **flags: bool
    ) -> tuple[Array, Bools]:
        if point.conditions.may_close and self._closable:
            return self._closable._apply(point, vectors, precision, **flags)
        model, arrays = self._prepared(point, len(vectors))
        flat = as_argument(vectors).reshape(-1, 2 * vectors.shape[2])
        job = LinearJob(arrays, flat, np.empty(flat.shape), np.ones(len(vectors), bool), **flags)
        self._run(
            apply_jacobian,
            model,
            self._shape(job.point, precision, len(vectors), sweeps=vectors.shape[1]),
            np.arange(len(vectors)),
            job,
        )
        return job.out.reshape(vectors.shape), job.solved

    @cached_property
    def _closable(self) -> "CpuBackend | None":
        """The backend for calls that may close an open branch, if they need another pattern."""
        grid = self._grid.closable()
        return None if grid is self._grid else CpuBackend(grid, self.threads)

    def _arrays(self, point: Point) -> PointArrays:
        return point_arrays(point, changes_of(point.conditions, self._unchanged))

    def _prepared(self, point: Point, size: int) -> tuple[CpuModel, PointArrays]:
        """Parameters that several tiles share are assembled once, into a model of their own."""
        arrays = self._arrays(point)
        changes, width = arrays.changes, self.tiling.width
        if not changes.assemble or size <= width or max(map(len, changes.parameters)) > 1:
            return self.model, arrays
        shape = Shape(np.float32, width, self._patches(arrays), zip_load=False)
        work, closed = self._pool.borrow(shape), changes._replace(outage=self._unchanged.outage)
        call_directly(load_changes, width, self.model, work.point, closed, work.scenario)
        admittance = Tile.shared(work.point.patched.values[1:, :, 0])
        floor = Tile.shared(work.point.floor.values[:, :, 0])
        self._pool.give_back(shape, work)
        model = self.model._replace(admittance=admittance, floor=floor)
        return model, arrays._replace(changes=changes._replace(assemble=False))

    def _patches(self, point: PointArrays) -> int:
        changes = point.changes
        return len(self.model.plan.column) if changes.assemble else 4 * changes.outage.shape[1]

    def _shape(self, point: PointArrays, precision: Precision, size: int, sweeps: int) -> Shape:
        width = self.tiling.width_for(size, sweeps)
        return Shape(_DTYPES[precision], width, self._patches(point), point.zip_load.size > 0)

    def _run(
        self,
        kernel: Callable[..., None],
        model: CpuModel,
        shape: Shape,
        rows: Ints,
        *arguments: Any,
    ) -> None:
        def worker(pieces: Iterable[Ints]) -> None:
            work = self._pool.borrow(shape)
            for piece in pieces:
                call_directly(kernel, (shape.dtype, shape.width), model, work, *arguments, piece)
            self._pool.give_back(shape, work)

        if self.tiling.is_one_piece(len(rows), shape.width):
            worker([rows])
        else:
            share(worker, self.tiling.pieces(rows, shape.width), self.threads)

    def _shared_start(self, start: Point, shape: Shape) -> SharedStart:
        """Factorise a start that all scenarios share, and keep it for the next call that has it."""
        # The factors need only approximate J, so they leave out what differs by scenario.
        common = common_part(start.conditions)
        parts = start.va, start.vm, common.free, common.zip_load, common.outage
        own = {n: x for n, x in enumerate((*parts, *(common.parameters or ()))) if x is not None}
        key = [shape.dtype, *own, *map(np.ndarray.tobytes, own.values())]
        for known, shared in tuple(self._recent_starts):
            if known == key:
                return shared
        point = self._arrays(Point(start.va, start.vm, common))
        shape = Shape(shape.dtype, shape.width, self._patches(point), point.zip_load.size > 0)
        work = self._pool.borrow(shape)
        call_directly(factorise_start, (shape.dtype, shape.width), self.model, work, point)
        tiles = *work.factors, work.point.rectangular
        *factors, rectangular = (Tile.shared(tile.values[:, :, 0]) for tile in tiles)
        self._pool.give_back(shape, work)
        shared = SharedStart(Factors(*factors), rectangular)
        self._recent_starts.append((key, shared))
        return shared


def _job_of(batch: Batch, start: PointArrays) -> Job:
    reference, weight = NO_BALANCE
    if balance := batch.balance:
        reference, weight = as_argument(balance.reference, np.int64), as_argument(balance.weight)
    return Job(
        start=start,
        pd=as_argument(batch.pd),
        qd=as_argument(batch.qd),
        plant_p=as_argument(batch.plant_p),
        plant_q=as_argument(batch.plant_q),
        set_point=as_argument(batch.set_point),
        reference=reference,
        weight=weight,
        out=Solution.empty(batch.size, batch.pd.shape[1], batch.plant_p.shape[1]),
        rises=np.zeros(batch.size, np.int32),
    )


def _own_impedances(point: Point) -> bool:
    """Shared factors are then so far from each scenario's Jacobian that its own cost less."""
    given = point.conditions.parameters
    return given is not None and any(x is not None and len(x) > 1 for x in (given.r, given.x))
