"""The CUDA backend: it takes one call at a time, in pieces that fit the device."""

import math
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from sable.arrays import Array, Bools, Ints, namespace, on_device, to_host
from sable.backends.cuda import linear, rounds
from sable.backends.cuda.block_solver import BlockSolver
from sable.backends.cuda.constants import Constants
from sable.backends.cuda.cudss_solver import CudssSolver
from sable.backends.cuda.device import open_device
from sable.backends.cuda.jacobian import BaseJacobian
from sable.backends.cuda.newton import Newton
from sable.backends.cuda.solvers import Pace, SystemKind, SystemSolver
from sable.backends.seam import (
    Batch,
    Grid,
    LinearSolver,
    Links,
    Memo,
    Method,
    PlantLimits,
    Point,
    Precision,
    Regulation,
    Rows,
    Screen,
    Solution,
    Strides,
    Switched,
    select,
)
from sable.errors import DeviceFullError
from sable.forking import cached_property
from sable.sparse.ybus import widened
from sable.status import RUNNING

# A function of a range of scenarios, which returns arrays with a row for each.
Work: TypeAlias = Callable[[slice], Sequence[Array]]

# The rest of the spare memory is left for the answers and for what `scenario_bytes` leaves out.
_USABLE_SHARE = 0.8


class CudaBackend:
    """`seam.Backend` and its `Shortcuts` on "cuda" or "cuda:N", on CuPy's current stream."""

    def __init__(self, grid: Grid, device: str, linear_solver: LinearSolver = "auto") -> None:
        self._device, self._linear_solver = open_device(device), linear_solver
        self.device = f"cuda:{self._device.index}"
        self._lock = threading.Lock()
        with self._turn():
            self._constants = Constants(grid, self._device)
            chosen = CudssSolver if linear_solver == "cudss" else BlockSolver
            self._solver: SystemSolver = chosen(self._constants)
        self._newton_paces: dict[tuple[Method, bool | str], Pace] = defaultdict(
            partial(Pace, free=chosen.skips_stopped)
        )
        self._refinement_paces: dict[Precision, Pace] = defaultdict(partial(Pace, free=False))
        self._bytes_that_fitted = 0
        self._linked: dict[tuple[bytes, bytes], CudaBackend | None] = {}

    def placement(self) -> AbstractContextManager[Any]:
        return self._device.placement()

    def adopt(self, array: Any) -> Array:
        return self._device.adopt(array)

    def wait(self) -> None:
        with self.placement():
            self._device.synchronize()

    def solve(self, batch: Batch, method: Method) -> Solution:
        if batch.size == 0:
            return _no_solution(batch)
        if wider := self._wider(batch.start, batch.regulation):
            return wider.solve(batch, method)
        kind = self._kind(batch, method)

        def work(rows: slice) -> Solution:
            piece = _piece(batch, rows, batch.size)
            newton = Newton(self._constants, self._solver, kind, piece, method)
            # A control's later rounds start from their own voltages, and need fewer steps.
            return newton.run(self._newton_paces[method, batch.common_start])

        moves = bool(batch.regulation)
        return Solution(*self._in_pieces(work, batch.size, kind, batch.pd, plants_move=moves))

    def solve_with_limits(
        self, batch: Batch, method: Method, limits: PlantLimits, rows: Ints
    ) -> Switched:
        if wider := self._wider(batch.start, batch.regulation):
            return wider.solve_with_limits(batch, method, limits, rows)
        kind, pace = SystemKind(True, method.precision), self._newton_paces[method, "limits"]

        def work(rows: slice) -> Sequence[Array]:
            piece = _piece(batch, rows, batch.size)
            low, high = (each if len(each) == 1 else each[rows] for each in limits[:2])
            own = limits._replace(low=low, high=high)
            return rounds.solve_within_limits(
                self._constants, self._solver, piece, method, own, pace
            )

        *found, side, held = self._in_pieces(work, batch.size, kind, batch.pd, plants_move=True)
        # The other rows were solved too, which costs less than gathering the wanted ones.
        solution, others = Solution(*found), np.setdiff1d(np.arange(batch.size), rows)
        solution.status[others], solution.iterations[others] = RUNNING, 0
        solution.mismatch[others] = np.nan
        return Switched(solution, side, held)

    @property
    def shortcuts(self) -> "CudaBackend":
        return self

    def upload(self, array: Array) -> Array:
        with self.placement():
            return self._constants.put(array)

    def walk(self, batch: Batch, method: Method, screen: Screen, strides: Strides) -> Solution:
        if wider := self._wider(batch.start, batch.regulation):
            return wider.walk(batch, method, screen, strides)
        kind, pace = self._kind(batch, method), self._newton_paces[method, "walk"]

        def work(rows: slice) -> Solution:
            given = self._constants, self._solver, kind, _piece(batch, rows, batch.size), method
            return rounds.walk(*given, screen, strides, pace)

        moves = bool(batch.regulation)
        return Solution(*self._in_pieces(work, batch.size, kind, batch.pd, plants_move=moves))

    def real_inverse(self, matrix: sp.csr_array, free: Bools) -> Callable[[Array], Array]:
        with self.placement():
            system = linear.real_system(self._constants, matrix, free)
        kind = SystemKind(self._constants.needs_wide(system.point.conditions.free), "double")

        def solve(rhs: Array) -> Array:
            def work(rows: slice) -> list[Array]:
                return [linear.solve_real(self._constants, self._solver, kind, system, rhs[rows])]

            return self._in_pieces(work, len(rhs), kind, rhs, sides=1)[0]

        return solve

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
        if rhs.size == 0:
            return rhs.copy(), np.ones(len(rhs), np.bool_)
        if wider := self._wider(point, point.conditions.links):
            return wider.solve_linear(
                point, rhs, transpose=transpose, precision=precision, refine=refine, memo=memo
            )
        kind = SystemKind(self._constants.needs_wide(point.conditions.free), precision)
        refine = refine or point.conditions.links is not None

        def work(rows: slice) -> tuple[Array, Bools]:
            jacobian = self._jacobian(point, rows, len(rhs), memo)
            given = self._constants, self._solver, kind, jacobian, rhs[rows]
            refinement = self._refinement_paces[precision] if refine else None
            return linear.solve_linear(*given, transpose=transpose, refinement=refinement)

        answer, good = self._in_pieces(work, len(rhs), kind, rhs, sides=rhs.shape[1])
        return answer, good

    def multiply(
        self, point: Point, vectors: Array, *, transpose: bool, memo: Memo | None = None
    ) -> Array:
        if vectors.size == 0:
            return vectors.copy()
        if wider := self._wider(point, point.conditions.links):
            return wider.multiply(point, vectors, transpose=transpose, memo=memo)

        def work(rows: slice) -> list[Array]:
            jacobian = self._jacobian(point, rows, len(vectors), memo)
            return [linear.multiply(self._constants, jacobian, vectors[rows], transpose=transpose)]

        kind = SystemKind(False, "mixed")  # a product needs no more memory than the plainest solve
        return self._in_pieces(work, len(vectors), kind, vectors, sides=vectors.shape[1])[0]

    def scenario_bytes(self, kind: SystemKind, sides: int = 0, plants_move: bool = False) -> int:
        """The device memory for one scenario with its inputs, and so many right-hand `sides`.

        Plants move if they switch at their limits, or regulate remotely.
        """
        constants = self._constants
        vectors = 80 * constants.n_bus + 40 * len(constants.plant_bus)
        if plants_move:
            # Its mask, `PlantPowers` and `PlantRanges`, and `MemberArrays` as if all were members.
            vectors += 2 * constants.n_bus + (25 + 16 + 24) * len(constants.plant_bus)
        for_sides = linear.scenario_bytes(constants, sides) if sides else 0
        return 32 * constants.nnz + vectors + for_sides + self._solver.scenario_bytes(kind)

    def _kind(self, batch: Batch, method: Method) -> SystemKind:
        is_wide = bool(batch.regulation) or self._constants.needs_wide(batch.start.conditions.free)
        return SystemKind(is_wide, method.precision)

    def _wider(self, point: Point, links: Regulation | Links | None) -> "CudaBackend | None":
        """Another backend, if this one's pattern lacks a branch that is closed, or a link."""
        if point.conditions.may_close and self._closable:
            return self._closable
        if links is None:
            return None
        source, held, grid = links[0][0], links[1][0], self._constants.grid
        key = source.tobytes(), held.tobytes()
        if key not in self._linked:
            ybus = widened(grid.ybus, np.append(source, held), np.append(held, source))
            lacks_any = ybus.nnz > grid.ybus.nnz
            self._linked[key] = self._on(grid._replace(ybus=ybus)) if lacks_any else None
        return self._linked[key]

    def _on(self, grid: Grid) -> "CudaBackend":
        return CudaBackend(grid, self.device, self._linear_solver)

    @cached_property
    def _closable(self) -> "CudaBackend | None":
        """The backend for calls that may close an open branch, if they need another pattern."""
        grid = self._constants.grid.closable()
        return None if grid is None else self._on(grid)

    def _jacobian(self, point: Point, rows: slice, size: int, memo: Memo | None) -> BaseJacobian:
        """The Jacobian of these rows out of `size`. Only a whole batch's is kept in the memo."""
        memo = memo or Memo()
        if rows != slice(0, size):
            memo.jacobian = None  # memory is short
            piece = _piece(point, rows, size)
            return BaseJacobian.at(self._constants, piece, rows.stop - rows.start)
        if memo.jacobian is None or memo.jacobian.size != size:
            memo.jacobian = BaseJacobian.at(self._constants, point, size)
        else:
            memo.jacobian.activity.broken[...] = False  # a bad pivot in a solve spoils no product
        return memo.jacobian  # type: ignore[no-any-return]

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Calls share buffers, so each follows the last, even if that was on another stream."""
        in_order = self._device.after_earlier_calls()
        with self._lock, self.placement(), in_order, np.errstate(all="ignore"):
            yield

    def _in_pieces(
        self,
        work: Work,
        size: int,
        kind: SystemKind,
        given: Array,
        sides: int = 0,
        plants_move: bool = False,
    ) -> list[Array]:
        """The answers for all scenarios, in the memory where `given` lives."""
        pieces: list[list[Array]] = []
        with self._turn():
            done, most = 0, self._room(size, kind, self.scenario_bytes(kind, sides, plants_move))
            while done < size:
                pieces_left = math.ceil((size - done) / most)
                count = math.ceil((size - done) / pieces_left)  # so that all are of equal size
                try:
                    pieces.append(_delivered(work(slice(done, done + count)), given))
                    done += count
                    continue
                except MemoryError as error:
                    self._bytes_that_fitted = 0
                    if count == 1:
                        raise DeviceFullError(
                            "The device has no room for even one scenario. Free some of its "
                            "memory, pass NumPy arrays, or use device='cpu'."
                        ) from error
                # This comes after the handler, whose traceback still holds the failed buffers.
                most = count // 2
                self._release()
            with suppress(MemoryError):
                return _joined(pieces)
            self._release()
            return _joined(pieces)

    def _room(self, size: int, kind: SystemKind, each: int) -> int:
        """How many of `size` scenarios, of so many bytes `each`, fit in the device's memory.

        Asking the device is slow, so it is asked only if no call this large has fitted lately.
        """
        most = self._solver.most_scenarios(kind)
        if size * each <= self._bytes_that_fitted:
            return most
        spare = int(_USABLE_SHARE * (self._device.spare_bytes() + self._solver.kept_bytes()))
        self._bytes_that_fitted = min(size * each, spare)
        return max(min(spare // each, most), 1)

    def _release(self) -> None:
        self._device.synchronize()
        self._solver.release()
        self._device.release_memory()


def _piece(bundle: Rows, rows: slice, size: int) -> Rows:
    return bundle if rows == slice(0, size) else select(bundle, np.arange(rows.start, rows.stop))


def _delivered(arrays: Sequence[Array], given: Array) -> list[Array]:
    return list(arrays) if on_device(given) else [to_host(array) for array in arrays]


def _joined(pieces: list[list[Array]]) -> list[Array]:
    if len(pieces) == 1:
        return pieces[0]
    return [namespace(parts[0]).concatenate(parts) for parts in zip(*pieces, strict=True)]


def _no_solution(batch: Batch) -> Solution:
    """The answer for an empty batch, in the memory where its arrays are."""
    buses, plants = batch.pd[:0], batch.plant_p[:0]
    empty = Solution.empty(0, 0, 0)
    return empty._replace(
        va=buses.copy(), vm=buses.copy(), extra_p=plants.copy(), extra_q=plants.copy()
    )
