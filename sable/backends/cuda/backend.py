"""The CUDA backend: it takes one call at a time, in pieces that fit the device."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeAlias

import numpy as np

from sable.arrays import Array, Bools, namespace, on_device, to_host
from sable.backends import seam
from sable.backends.cuda import linear
from sable.backends.cuda.block_solver import BlockSolver
from sable.backends.cuda.constants import Constants
from sable.backends.cuda.cudss_solver import CudssSolver
from sable.backends.cuda.device import open_device
from sable.backends.cuda.newton import Newton
from sable.backends.cuda.solvers import Kind, LinearSolver
from sable.backends.seam import Batch, Grid, Method, Point, Precision, Rows, Solution, select
from sable.errors import DeviceError
from sable.forking import cached_property

# Given a range of scenarios, it gives arrays with a row for each.
Work: TypeAlias = Callable[[slice], Sequence[Array]]

# The rest of the spare memory is left for the answers and for what `scenario_bytes` leaves out.
_USABLE_SHARE = 0.8


class CudaBackend:
    """`seam.Backend` on "cuda" or "cuda:N", on the stream that is CuPy's current one."""

    def __init__(self, grid: Grid, device: str, linear_solver: seam.LinearSolver = "auto") -> None:
        self._device, self._linear_solver = open_device(device), linear_solver
        self._lock = threading.Lock()
        with self._turn():
            self._constants = Constants(grid, self._device)
            chosen = CudssSolver if linear_solver == "cudss" else BlockSolver
            self._solver: LinearSolver = chosen(self._constants)

    def placement(self) -> AbstractContextManager[Any]:
        return self._device.placement()

    def adopt(self, array: Any) -> Array:
        return self._device.adopt(array)

    def solve(self, batch: Batch, method: Method) -> Solution:
        if batch.size == 0:
            return _no_solution(batch)
        if batch.start.conditions.may_close and self._closable:
            return self._closable.solve(batch, method)
        kind = Kind(self._constants.needs_wide(batch.start.conditions.free), method.precision)

        def work(rows: slice) -> Solution:
            piece = _piece(batch, rows, batch.size)
            return Newton(self._constants, self._solver, kind, piece, method).run()

        return Solution(*self._in_pieces(work, batch.size, kind, batch.pd))

    def solve_linear(
        self, point: Point, rhs: Array, *, transpose: bool, precision: Precision, refine: bool
    ) -> tuple[Array, Bools]:
        if rhs.size == 0:
            return rhs.copy(), np.ones(len(rhs), np.bool_)
        if point.conditions.may_close and self._closable:
            return self._closable.solve_linear(
                point, rhs, transpose=transpose, precision=precision, refine=refine
            )
        kind = Kind(self._constants.needs_wide(point.conditions.free), precision)

        def work(rows: slice) -> tuple[Array, Bools]:
            given = self._constants, self._solver, kind, _piece(point, rows, len(rhs)), rhs[rows]
            return linear.solve_linear(*given, transpose=transpose, refine=refine)

        answer, good = self._in_pieces(work, len(rhs), kind, rhs)
        return answer, good

    def multiply(self, point: Point, vectors: Array, *, transpose: bool) -> Array:
        if vectors.size == 0:
            return vectors.copy()
        if point.conditions.may_close and self._closable:
            return self._closable.multiply(point, vectors, transpose=transpose)

        def work(rows: slice) -> list[Array]:
            at = _piece(point, rows, len(vectors))
            return [linear.multiply(self._constants, at, vectors[rows], transpose=transpose)]

        # A product needs about as much memory as the plainest solve.
        return self._in_pieces(work, len(vectors), Kind(False, "mixed"), vectors)[0]

    def scenario_bytes(self, kind: Kind) -> int:
        """The device memory that one scenario of a plain solve needs, with its inputs."""
        constants = self._constants
        vectors = 80 * constants.n_bus + 40 * len(constants.plant_bus)
        return 32 * constants.nnz + vectors + self._solver.scenario_bytes(kind)

    @cached_property
    def _closable(self) -> "CudaBackend | None":
        """The backend for calls that may close an open branch, if they need another pattern."""
        grid = self._constants.grid.closable()
        if grid is self._constants.grid:
            return None
        return CudaBackend(grid, f"cuda:{self._device.index}", self._linear_solver)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Leave the stream idle, so that the next call may use the same buffers on another."""
        with self._lock, self.placement(), np.errstate(all="ignore"):
            try:
                yield
            finally:
                self._device.synchronize()

    def _in_pieces(self, work: Work, size: int, kind: Kind, given: Array) -> list[Array]:
        """The answers for all scenarios, in the memory where `given` lives."""
        pieces: list[list[Array]] = []
        with self._turn():
            done, most = 0, self._room(kind)
            while done < size:
                count = -(-(size - done) // -(-(size - done) // most))  # pieces of equal size
                try:
                    pieces.append(_delivered(work(slice(done, done + count)), given))
                    done += count
                    continue
                except MemoryError as error:
                    if count == 1:
                        raise DeviceError(
                            "The device has no room for even one scenario. Free some of its "
                            "memory, pass NumPy arrays, or use device='cpu'."
                        ) from error
                # Outside the handler, where the traceback no longer holds the failed buffers.
                most = count // 2
                self._device.synchronize()
                self._solver.release()
                self._device.release_memory()
            return [_joined(parts) for parts in zip(*pieces, strict=True)]

    def _room(self, kind: Kind) -> int:
        """How many scenarios fit now. Each call asks again, since a shortage may have passed."""
        spare = self._device.spare_bytes() + self._solver.kept_bytes()
        fitting = int(_USABLE_SHARE * spare) // self.scenario_bytes(kind)
        return max(min(fitting, self._solver.most_scenarios(kind)), 1)


def _piece(bundle: Rows, rows: slice, size: int) -> Rows:
    return bundle if rows == slice(0, size) else select(bundle, np.arange(rows.start, rows.stop))


def _delivered(arrays: Sequence[Array], given: Array) -> list[Array]:
    return list(arrays) if on_device(given) else [to_host(array) for array in arrays]


def _joined(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concatenate(parts)


def _no_solution(batch: Batch) -> Solution:
    like = batch.pd, batch.pd, batch.plant_p, batch.plant_p
    va, vm, extra_p, extra_q = (array[:0].copy() for array in like)
    record = np.empty(0, np.int8), np.empty(0, np.int32), np.empty(0), np.empty(0, np.int8)
    return Solution(va, vm, extra_p, extra_q, *record)
