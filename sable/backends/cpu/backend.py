"""The seam's operations on the CPU: cut a batch into tiles, and share them among threads."""

import contextlib
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Ints, take_rows
from sable.backends.cpu.assembly import load_changes, load_switches
from sable.backends.cpu.compensation import compensate, prepare_compensation
from sable.backends.cpu.jobs import (
    NO_LIMITS,
    Interpolation,
    LinearJob,
    NewtonJob,
    PointArrays,
    limit_arrays,
    newton_job,
    no_changes,
    point_arrays,
)
from sable.backends.cpu.limits import load_limits, review_limits, step_within_limits
from sable.backends.cpu.linear import apply_jacobian
from sable.backends.cpu.links import link_rows
from sable.backends.cpu.newton import factorise_start, load_balance, share_imbalance, solve_tiles
from sable.backends.cpu.ports import ports_at
from sable.backends.cpu.regulation import (
    evaluate_sharing,
    hold_buses,
    load_regulation,
    with_members_free,
)
from sable.backends.cpu.series import interpolate_start
from sable.backends.cpu.sweeps import nearby_effects
from sable.backends.cpu.switched import STIFFNESS, solve_switched, tabulate
from sable.backends.cpu.threads import default_threads, share, threads_in_environment
from sable.backends.cpu.tiles import Tile
from sable.backends.cpu.tiling import Call, Tiling
from sable.backends.cpu.workspace import (
    MOST_COMPENSATED,
    CpuModel,
    Factors,
    Features,
    SharedStart,
    TileShape,
    Workspace,
    allocate,
    no_start,
)
from sable.backends.seam import (
    FACTOR_TYPE,
    Batch,
    Grid,
    Levels,
    Memo,
    Method,
    PlantLimits,
    Point,
    Precision,
    Regulation,
    Solution,
    Switched,
    common_part,
    content_of,
    with_usual_links,
)
from sable.errors import DeviceError
from sable.forking import cached_property
from sable.jit import address_of, as_argument, call_directly
from sable.sparse.elimination import plan_elimination
from sable.sparse.ybus import linked_pattern
from sable.status import RUNNING

# DLPack's device types kDLCPU and kDLCUDAHost, which is pinned memory.
_DLPACK_HOST = (1, 3)

# With more plants, the table of their effects on each other would briefly take over 400 MB.
_MOST_TABULATED = 10_000

# So many patterns with links are kept. A solve needs up to four, and derivatives may vary theirs.
_MOST_LINKED = 8


def _room_for_workspaces(threads: int) -> deque[tuple[TileShape, Workspace]]:
    return deque(maxlen=3 * threads + 2)


class _BandRows(NamedTuple):
    """The rows of a series that may share tiles, since they start with the same factors."""

    rows: Ints
    shared: SharedStart
    job: NewtonJob


class CpuBackend:
    """Implements `seam.Backend`."""

    device = "cpu"
    shortcuts = None

    def __init__(
        self, grid: Grid, threads: int | None = None, links: tuple[Ints, Ints] | None = None
    ) -> None:
        """With the sources and held buses of some `links`, it serves only calls that have those."""
        if threads is None:
            threads_in_environment()  # this warns now, although the count is needed only later
        earlier = None
        if links is not None:
            ybus, earlier = linked_pattern(grid.ybus, grid.usually_free[:, 1], *links)
            grid = grid._replace(ybus=ybus)
        self._grid, self._chosen_threads = grid, threads
        plan = plan_elimination(grid.ybus, earlier)
        admittance = grid.ybus.data[np.argsort(plan.entry_position)]
        self._buses = as_argument(np.argsort(plan.position), np.int64)  # in elimination order
        floor = grid.rounding_floor().astype(np.float32)[self._buses]
        self.model = CpuModel(
            plan,
            Tile.shared(np.stack([admittance.real, admittance.imag], axis=1)),
            Tile.shared(floor[:, None]),
            as_argument(plan.position[grid.plant_bus], np.uint32),
        )
        if links is not None:
            self.model = self.model._replace(links=link_rows(grid.ybus, plan, *links))
        self._linked: deque[tuple[bytes, CpuBackend]] = deque(maxlen=_MOST_LINKED)
        self._unchanged = no_changes(grid, plan)
        self._tiling = Tiling(plan)
        self._recent_starts: defaultdict[int | None, deque[tuple[Any, SharedStart]]]
        self._recent_starts = defaultdict(partial(deque, maxlen=2))
        # Workspaces are kept between calls, since fresh memory costs as much as a small solve.
        # Each operation on a deque is atomic, so there is no lock that a fork could leave held.
        self._idle = _room_for_workspaces(threads or 1)

    @cached_property
    def threads(self) -> int:
        if self._chosen_threads:
            return self._chosen_threads
        count = default_threads().number
        self._idle = _room_for_workspaces(count)
        return count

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

    def solve(self, batch: Batch, method: Method) -> Solution:
        backend = self._serving(batch.start, batch.regulation)
        return backend._solve(batch, method, np.arange(batch.size), None).out

    def solve_with_limits(
        self, batch: Batch, method: Method, limits: PlantLimits, rows: Ints
    ) -> Switched:
        job = self._serving(batch.start, batch.regulation)._solve(batch, method, rows, limits)
        return Switched(job.out, job.limits.side.astype(np.int8), job.limits.held)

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
        backend = self._serving(point)
        return backend._apply(
            point, rhs, precision, transpose=transpose, invert=True, refine=refine
        )

    def multiply(
        self, point: Point, vectors: Array, *, transpose: bool, memo: Memo | None = None
    ) -> Array:
        backend = self._serving(point)
        flags = {"transpose": transpose, "invert": False, "refine": False}
        return backend._apply(point, vectors, "mixed", **flags)[0]

    def _serving(self, point: Point, regulation: Regulation | None = None) -> "CpuBackend":
        """The backend whose pattern has the links, and every branch that is closed here."""
        backend = (self._closable or self) if point.conditions.may_close else self
        links = regulation or point.conditions.links
        if links is None:
            return backend
        ends = links[0][0], links[1][0]
        key = np.array(ends, np.int64).tobytes()
        for known, linked in tuple(backend._linked):
            if known == key:
                return linked
        linked = CpuBackend(backend._grid, self._chosen_threads, ends)
        backend._linked.append((key, linked))
        return linked

    @cached_property
    def _closable(self) -> "CpuBackend | None":
        grid = self._grid.closable()
        return None if grid is None else CpuBackend(grid, self._chosen_threads)

    def _solve(
        self, batch: Batch, method: Method, rows: Ints, limits: PlantLimits | None
    ) -> NewtonJob:
        """Solve these rows, sharing the factors of their start where that pays."""
        point, regulation = batch.start, batch.regulation
        model, start = self._prepared(point, batch.size)
        if regulation:
            start = start._replace(free=with_members_free(point.conditions.free, regulation))
        arrays = limit_arrays(limits, self._grid.plant_bus, batch.size) if limits else NO_LIMITS
        job, side = newton_job(batch, method, start, arrays), limits.side if limits else None
        may_share = batch.common_start and not method.careful
        width = self._tiling.width_for(batch.size, int(not may_share), point.conditions.workload)
        shape = self._shape(start, FACTOR_TYPE[method.precision], width)
        if batch.balance or limits:
            shape = shape._replace(balance=bool(batch.balance), switching=bool(limits))
        if regulation:
            shape = shape._replace(regulating=True)
        shared = no_start(shape.dtype)
        bands: Sequence[_BandRows] = ()
        if may_share and not _has_own_impedances(point):
            if not batch.switched_apart:
                shared = self._shared_start(point, shape, side, regulation)
                if method.levels:
                    shape = shape._replace(interpolated=True)
                    bands = self._in_bands(method.levels, batch, shape, rows, shared, job)
            else:
                served = self._nearly_intact(batch, switches=side is not None)[rows]
                if served.any():
                    shape = shape._replace(compensated=shape.patches > 0)
                    self._solve_rows(model, shape, rows[~served], shared, job)
                    rows = rows[served]
                    point = self._intact(point, rows[0])
                    if side is None and not regulation:
                        free = as_argument(point.conditions.free.reshape(1, -1), bool)
                        job = job._replace(start=start._replace(free=free))
                    shared = self._shared_start(point, shape, side, regulation)
        self._solve_rows(model, shape, rows, shared, job, bands)
        return job

    def _in_bands(
        self,
        levels: Levels,
        batch: Batch,
        shape: TileShape,
        rows: Ints,
        usual: SharedStart,
        job: NewtonJob,
    ) -> list[_BandRows]:
        """Divide the rows of a series. Those of each band share the factors of its middle."""
        place, bands = levels(batch, rows)
        place, found = as_argument(place), []
        for band, own in bands:
            if band is None:
                found.append(_BandRows(own, usual, job))
                continue
            middle, side = len(band.nodes) // 2, None
            if band.side is not None:
                side = band.side[None, middle]
                nearest = abs(place[own, None] - band.nodes).argmin(axis=1)
                job.limits.side[own] = band.side[nearest]
            point = Point(band.va[None, middle], band.vm[None, middle], batch.start.conditions)
            shared = self._shared_start(point, shape, side, batch.regulation, band.number)
            starts = Interpolation(place, as_argument(band.terms), self._buses)
            found.append(_BandRows(own, shared, job._replace(interpolation=starts)))
        return found

    def _nearly_intact(self, batch: Batch, switches: bool) -> Bools:
        """(B,): the scenarios that the intact grid's factors can serve, with compensation.

        If that `switches` plants too, they may also have lost generators, or the supply of buses.
        """
        given = batch.start.conditions
        keeps_parameters = all(values is None for values in given.parameters or ())
        served: Bools = np.full(batch.size, keeps_parameters)
        if not keeps_parameters:
            return served
        if switches:
            served &= _keeps_slacks(given.free, self._grid.usually_free)
        else:
            served &= (given.free == self._grid.usually_free).all(axis=(1, 2))
        if batch.regulation:  # No compensation can hold a bus by a member that has lost its supply.
            ends = np.append(batch.regulation.own, batch.regulation.held)
            served &= (given.free[:, ends, 0] == self._grid.usually_free[ends, 0]).all(axis=1)
        if given.outage is not None:
            served &= (given.outage >= 0).sum(axis=1) <= MOST_COMPENSATED
        return served

    def _intact(self, start: Point, row: int) -> Point:
        """The intact grid at one scenario's voltages."""
        conditions = start.conditions._replace(free=self._grid.usually_free[None], outage=None)
        va, vm = (take_rows(part, np.array([row])) for part in (start.va, start.vm))
        return Point(va, vm, conditions)

    def _solve_rows(
        self,
        model: CpuModel,
        shape: TileShape,
        rows: Ints,
        shared: SharedStart,
        job: NewtonJob,
        bands: Sequence[_BandRows] = (),
    ) -> None:
        """Solve these rows, and resume those that their tiles parked until none is left."""
        out = job.out
        while len(rows):
            if shape.switching and not len(shared.holds):
                shape = shape._replace(width=self._tiling.switching_width(shape.width))
            may_park = len(rows) > shape.width and not shape.balance
            calls = [(rows, (shared, job, may_park))]
            if bands:
                calls = [(band.rows, (band.shared, band.job, may_park)) for band in bands]
            self._run(solve_tiles, model, shape, calls, job)
            rows = rows[out.status[rows] == RUNNING]
            if len(rows):
                resumed = job.start._replace(va=as_argument(out.va), vm=as_argument(out.vm))
                job, shared, bands = job._replace(start=resumed), no_start(shape.dtype), ()
                shape = shape._replace(interpolated=False)

    def _apply(
        self, point: Point, vectors: Array, precision: Precision, **flags: bool
    ) -> tuple[Array, Bools]:
        size, sides, n_bus, _ = vectors.shape
        model, arrays = self._prepared(point, size)
        flat = as_argument(vectors).reshape(-1, 2 * n_bus)
        job = LinearJob(arrays, flat, np.empty(flat.shape), np.ones(size, bool), **flags)
        width = self._tiling.width_for(size, sides, point.conditions.workload)
        shape = self._shape(arrays, FACTOR_TYPE[precision], width)
        self._run(apply_jacobian, model, shape, [(np.arange(size), (job,))])
        return job.out.reshape(vectors.shape), job.solved

    def _prepared(self, point: Point, size: int) -> tuple[CpuModel, PointArrays]:
        """Parameters that several tiles share are assembled once, into a model of their own."""
        arrays = point_arrays(point, self._unchanged)
        changes, width = arrays.changes, self._tiling.width
        if not changes.assemble or size <= width or max(map(len, changes.parameters)) > 1:
            return self.model, arrays
        shape = self._shape(arrays, np.float32, width)._replace(zip_load=False)
        without_outages = changes._replace(outage=self._unchanged.outage)
        work = self._borrow(shape)
        call_directly(load_changes, width, self.model, work.point, without_outages, work.scenario)
        admittance = Tile.shared(work.point.patched.values[1:, :, 0])
        floor = Tile.shared(work.point.floor.values[:, :, 0])
        self._idle.append((shape, work))
        model = self.model._replace(admittance=admittance, floor=floor)
        return model, arrays._replace(changes=changes._replace(assemble=False))

    def _shared_start(
        self,
        start: Point,
        shape: TileShape,
        side: Ints | None,
        regulation: Regulation | None,
        band: int | None = None,
    ) -> SharedStart:
        """Factorise a start that all scenarios share, and keep it for the next call that has it.

        `side` is that of `PlantLimits`. The starts of each `band` are kept apart from the others.
        """
        start = common_part(start)
        free, buses = start.conditions.free, self._grid.plant_bus
        if side is not None and len(buses) > _MOST_TABULATED:
            return no_start(shape.dtype)
        if side is not None:
            free = free.copy()
            free[:, buses, 1] |= side != 0
            start = start.with_free(free)
        if regulation:
            start = start._replace(conditions=with_usual_links(start.conditions, regulation))
        key = shape.dtype, content_of(start), side is None
        for known, shared in tuple(self._recent_starts[band]):
            if known == key:
                return shared
        if side is None:
            shared = self._factorised(start, shape)
        else:
            shared = self._switchable(start, shape, regulation)
        self._recent_starts[band].append((key, shared))
        return shared

    def _factorised(self, start: Point, shape: TileShape) -> SharedStart:
        with self._workspace_at(start, shape) as (work, point):
            call_directly(factorise_start, (shape.dtype, shape.width), self.model, work, point)
            factors = Factors(*(Tile.shared(tile.values[:, :, 0]) for tile in work.factors))
            rectangular = Tile.shared(work.point.rectangular.values[:, :, 0])
        return no_start(shape.dtype)._replace(factors=factors, rectangular=rectangular)

    def _switchable(
        self, start: Point, shape: TileShape, regulation: Regulation | None
    ) -> SharedStart:
        """As `switched.py` describes. The stiffness is a reactive load that grows with Vm."""
        given, bus = start.conditions, self._grid.plant_bus
        ports, holds, direct = ports_at(self.model, self._grid, start, regulation)
        free, load = given.free.copy(), np.zeros((*given.free.shape, 2))
        free[0, bus, 1] = True
        load[0, bus, 0, 1] = holds[: len(bus)] * STIFFNESS / start.vm[0, bus]
        if given.zip_load is not None:
            load += given.zip_load
        stiffened = start._replace(conditions=given._replace(free=free, zip_load=load))
        shared = self._factorised(stiffened, shape)._replace(ports=ports, holds=holds)
        table = np.empty((len(holds), len(holds)), np.float32)
        with self._workspace_at(start, shape) as (work, point):
            variant = shape.dtype, shape.width
            call_directly(tabulate, variant, self.model, work, shared, point, table)
        table[direct.col, direct.row] += direct.data
        return shared._replace(effects=nearby_effects(table))

    @contextlib.contextmanager
    def _workspace_at(
        self, start: Point, shape: TileShape
    ) -> Iterator[tuple[Workspace, PointArrays]]:
        """For a point of one row, in this shape's precision and width."""
        point = point_arrays(start, self._unchanged)
        shape = self._shape(point, shape.dtype, shape.width)
        work = self._borrow(shape)
        yield work, point
        self._idle.append((shape, work))

    def _shape(self, point: PointArrays, dtype: Any, width: int) -> TileShape:
        changes = point.changes
        patches = len(self.model.plan.column) if changes.assemble else 4 * changes.outage.shape[1]
        switches = len(changes.conducting) > 0
        return TileShape(dtype, width, patches, point.zip_load.size > 0, only_switches=switches)

    def _run(
        self,
        function: Callable[..., None],
        model: CpuModel,
        shape: TileShape,
        calls: Sequence[Call],
        job: NewtonJob | None = None,
    ) -> None:
        """Call `function(model, work, *arguments, piece)` for pieces of each call's rows."""

        def worker(pieces: Iterable[Call]) -> None:
            work = self._borrow(shape, job)
            for rows, arguments in pieces:
                call_directly(function, (shape.dtype, shape.width), model, work, *arguments, rows)
            self._idle.append((shape, work))  # not after an exception, which may leave it dirty

        if len(calls) == 1 and self._tiling.is_one_piece(len(calls[0][0]), shape.width):
            worker(calls)
        else:
            share(worker, self._tiling.pieces(calls, shape.width, self.threads), self.threads)

    def _borrow(self, shape: TileShape, job: NewtonJob | None = None) -> Workspace:
        """An idle workspace, or a new one."""
        for _ in range(len(self._idle)):
            try:
                idle_shape, idle = self._idle.pop()
            except IndexError:  # another thread took the last one
                break
            if idle_shape == shape:
                return idle
            self._idle.appendleft((idle_shape, idle))
        work = allocate(self.model, self._unchanged.constants.rows, shape)
        return work._replace(features=self._features(shape, work, job))

    def _features(self, shape: TileShape, work: Workspace, job: NewtonJob | None) -> Features:
        """Compile the parts of a solve that only some calls need, when the first such call comes.

        Each list of arguments must have the types of that function's `call_at`.
        """
        model, changes, variant = self.model, self._unchanged, (shape.dtype, shape.width)
        found = {}
        if shape.patches:
            arguments = model, work.point, changes, work.scenario
            load = load_switches if shape.only_switches else load_changes
            found["load_changes"] = address_of(load, shape.width, *arguments)
        needed: dict[Callable[..., None], tuple[Any, ...]] = {}
        if job and shape.balance:
            needed[load_balance] = model, work, job
            needed[share_imbalance] = model, work, job.reference
        if shape.compensated:
            needed[prepare_compensation] = model, work, no_start(shape.dtype), changes
            needed[compensate] = work.compensation, work.step
        if job and shape.switching:
            needed[load_limits] = model, work, job
            needed[review_limits] = model, work, no_start(shape.dtype), job, 0, False
            needed[step_within_limits] = model, work, no_start(shape.dtype), job
        if shape.switching and shape.balance:
            needed[solve_switched] = model, work, no_start(shape.dtype), work.step
        if job and shape.regulating:
            needed[load_regulation] = model, work, job
            needed[hold_buses] = needed[evaluate_sharing] = model, work
        if job and shape.interpolated:
            needed[interpolate_start] = model, work, job
        for function, given in needed.items():
            found[function.__name__] = address_of(function, variant, *given)
        return Features(**found)


def _keeps_slacks(free: Bools, usual: Bools) -> Bools:
    """(1|B,): whether every angle that is usually fixed is so here."""
    return np.asarray((free[:, :, 0] <= usual[:, 0]).all(axis=1))


def _has_own_impedances(point: Point) -> bool:
    """With their own r or x, the scenarios' Jacobians differ too much for shared factors to pay."""
    given = point.conditions.parameters
    return given is not None and any(x is not None and len(x) > 1 for x in (given.r, given.x))
