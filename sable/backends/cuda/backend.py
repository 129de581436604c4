"""The CUDA backend: it takes one call at a time, in pieces that fit the device."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeAlias

import numpy as np

from sable.arrays import Array, Bools, namespace, on_device, to_host
from sable.backends.cuda import linear
from sable.backends.cuda.device import open_device
from sable.backends.cuda.model import Model
from sable.backends.cuda.newton import Newton
from sable.backends.cuda.workspace import Kind, Workspace, Workspaces
from sable.backends.seam import (
    Batch,
    Grid,
    LinearSolver,
    Method,
    Point,
    Precision,
    Rows,
    Solution,
    select,
)
from sable.errors import DeviceError

# Given a workspace and a range of scenarios, it gives arrays with a row for each.
Work: TypeAlias = Callable[[Workspace, slice], Sequence[Array]]


class CudaBackend:
    """`seam.Backend` on "cuda" or "cuda:N", on the stream that is CuPy's current one."""

    def __init__(self, grid: Grid, device: str, linear_solver: LinearSolver = "auto") -> None:
        self._device = open_device(device)
        self._lock = threading.Lock()
        with self._turn():
            self._model = Model(grid, self._device)
        self._workspaces = Workspaces(self._model)

    def placement(self) -> AbstractContextManager[Any]:
        return self._device.placement()

    def adopt(self, array: Any) -> Array:
        return self._device.adopt(array)

    def solve(self, batch: Batch, method: Method) -> Solution:
        if batch.size == 0:
            return _no_solution(batch)

        def work(workspace: Workspace, rows: slice) -> Solution:
            return Newton(workspace, _piece(batch, rows, batch.size), method).run()

        wide = self._model.needs_wide(batch.start.conditions.free)
        return Solution(*self._in_pieces(work, batch.size, wide, method.precision, batch.pd))

    def solve_linear(
        self, point: Point, rhs: Array, *, transpose: bool, precision: Precision, refine: bool
    ) -> tuple[Array, Bools]:
        if rhs.size == 0:
            return rhs.copy(), np.ones(len(rhs), np.bool_)

        def work(workspace: Workspace, rows: slice) -> tuple[Array, Bools]:
            at = _piece(point, rows, len(rhs))
            return linear.solve_linear(workspace, at, rhs[rows], transpose=transpose, refine=refine)

        wide = self._model.needs_wide(point.conditions.free)
        answer, good = self._in_pieces(work, len(rhs), wide, precision, rhs)
        return answer, good

    def multiply(self, point: Point, vectors: Array, *, transpose: bool) -> Array:
        if vectors.size == 0:
            return vectors.copy()

        def work(workspace: Workspace, rows: slice) -> list[Array]:
            at = _piece(point, rows, len(vectors))
            return [linear.multiply(workspace, at, vectors[rows], transpose=transpose)]

        # Any workspace's base Jacobian will do; this is the kind that most solves have made.
        return self._in_pieces(work, len(vectors), False, "mixed", vectors)[0]

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Leave the stream idle, so that the next call may use the same buffers on another."""
        with self._lock, self.placement(), np.errstate(all="ignore"):
            try:
                yield
            finally:
                self._device.synchronize()

    def _in_pieces(
        self, work: Work, size: int, wide: bool, precision: Precision, given: Array
    ) -> list[Array]:
        """The answers for all scenarios, in the memory where `given` lives."""
        pieces: list[list[Array]] = []
        done, most = 0, None
        with self._turn():
            kind = Kind(wide, precision, self._device.stream().ptr)
            while done < size:
                tried = min(size - done, most or size)
                try:
                    workspace = self._workspaces.get(kind, size - done, most)
                    tried = workspace.capacity
                    for first in range(done, size, tried):
                        rows = slice(first, min(first + tried, size))
                        pieces.append(_delivered(work(workspace, rows), given))
                        done = rows.stop
                    break
                except MemoryError as error:
                    if tried == 1:
                        raise DeviceError(
                            "The device has no room for even one scenario. Free some of its "
                            "memory, pass NumPy arrays, or use device='cpu'."
                        ) from error
                # Outside the handler, where the traceback no longer holds the failed buffers.
                most = tried // 2
                self._device.synchronize()
                self._workspaces.keep(0)
                self._device.release_memory()
            return [_joined(parts) for parts in zip(*pieces, strict=True)]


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
