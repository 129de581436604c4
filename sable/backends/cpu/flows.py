"""Branch flows and their gradient, compiled, since whole-array NumPy costs more than the solve."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sable import physics
from sable.arrays import Floats, Ints
from sable.backends.cpu.threads import share_rows
from sable.backends.cpu.trigonometry import rectangular
from sable.grid.flow_gradient import branch_gradient
from sable.grid.flows import FlowPoint, FlowTables
from sable.jit import as_argument, compiled, subroutine


class CpuFlows(NamedTuple):
    """Implements `seam.Flows`."""

    tables: FlowTables
    threads: int

    def at(self, point: FlowPoint) -> Sequence[Floats]:
        # One block, large enough for huge pages.
        out = tuple(np.empty((5, len(point.va), len(self.tables.from_bus))))
        point = _as_arguments(point)
        self._share(lambda *rows: _fill(self.tables, point, out, np.empty(0), *rows), len(point.va))
        return out

    def loading_and_losses(self, point: FlowPoint) -> tuple[Floats, Floats]:
        size, n_branch, point = len(point.va), len(self.tables.from_bus), _as_arguments(point)
        loading, losses = np.empty((size, n_branch)), np.empty(size)

        def task(first: int, last: int) -> None:
            scratch = np.empty((4, 1, n_branch))
            _fill(self.tables, point, (*scratch, loading), losses, first, last)

        self._share(task, size)
        return loading, losses

    def gradient(
        self, point: FlowPoint, weights: Sequence[Floats | None], by_end: bool = False
    ) -> Sequence[Floats]:
        tables, (size, n_bus), point = self.tables, point.va.shape, _as_arguments(point)
        n_branch = len(tables.from_bus)
        shape = np.broadcast_shapes((size, n_branch), *(w.shape for w in weights if w is not None))
        rows = math.prod(shape[:-1])
        given = tuple(
            as_argument(np.zeros((1, n_branch)) if w is None else _rows_of(w, shape))
            for w in weights
        )
        ends = np.arange(n_branch), n_branch + np.arange(n_branch)
        columns = ends if by_end else (tables.from_bus, tables.to_bus)
        out = np.empty((2, rows, 2 * n_branch if by_end else n_bus))
        self._share(lambda *rows: _pull_back(tables, point, given, columns, out, *rows), rows)
        return list(out.reshape(2, *shape[:-1], out.shape[-1]))

    def _share(self, task: Callable[[int, int], None], size: int) -> None:
        n_branch = len(self.tables.from_bus)
        share_rows(lambda rows: task(*rows.indices(size)[:2]), size, n_branch, self.threads)


def _as_arguments(point: FlowPoint) -> FlowPoint:
    va, vm, branch_on = point
    return FlowPoint(as_argument(va), as_argument(vm), as_argument(branch_on, np.bool_))


def _rows_of(weight: Floats, shape: tuple[int, ...]) -> Floats:
    """Compiled code repeats the rows that it is given, so a single row can stay as it is."""
    if weight.ndim == 2:
        return weight
    return np.broadcast_to(weight, shape).reshape(math.prod(shape[:-1]), shape[-1])


@compiled
def _fill(
    tables: FlowTables,
    point: FlowPoint,
    out: tuple[Floats, ...],
    losses: Floats,
    first: int,
    last: int,
) -> None:
    """An output with one row is scratch space. Each loop is simple enough for LLVM to vectorise."""
    from_bus, to_bus, y, per_rating, by_current = tables
    n_bus, n_branch = point.va.shape[1], len(from_bus)
    e, f = np.zeros(n_bus + 1), np.zeros(n_bus + 1)
    at_from, at_to = np.empty((2, n_branch)), np.empty((2, n_branch))
    for row in range(first, last):
        pf, qf, pt, qt, loading = [part[row % len(part)] for part in out]
        on = point.branch_on[row % len(point.branch_on)]
        _to_rectangular(point.va[row], point.vm[row], e, f)
        for k in range(n_branch):  # a branch that is off sees the zero after the last bus
            i = np.uint64(from_bus[k] if on[k] else n_bus)
            j = np.uint64(to_bus[k] if on[k] else n_bus)
            at_from[0, k], at_from[1, k], at_to[0, k], at_to[1, k] = e[i], f[i], e[j], f[j]
        _end_flows(y[0], y[1], at_from, at_to, pf, qf)
        _end_flows(y[3], y[2], at_to, at_from, pt, qt)
        for k in range(n_branch):
            near = at_from[0, k] ** 2 + at_from[1, k] ** 2
            far = at_to[0, k] ** 2 + at_to[1, k] ** 2
            near = physics.squared_loading(pf[k], qf[k], near, per_rating[0, k], by_current[k])
            far = physics.squared_loading(pt[k], qt[k], far, per_rating[1, k], by_current[k])
            fuller = math.sqrt(near if near > far else far)
            loading[k] = fuller if on[k] else 0.0
        if len(losses):
            lost = 0.0
            for k in range(n_branch):
                lost += pf[k] + pt[k]
            losses[row] = lost


@subroutine
def _to_rectangular(va: Floats, vm: Floats, e: Floats, f: Floats) -> None:
    for bus in range(len(va)):
        e[bus], f[bus] = rectangular(va[bus], vm[bus])


@subroutine
def _end_flows(
    own: Floats, mutual: Floats, near: Floats, far: Floats, p: Floats, q: Floats
) -> None:
    for k in range(len(p)):
        p[k], q[k] = physics.end_flow(
            (own[0, k], own[1, k]),
            (mutual[0, k], mutual[1, k]),
            (near[0, k], near[1, k]),
            (far[0, k], far[1, k]),
        )


@compiled
def _pull_back(
    tables: FlowTables,
    point: FlowPoint,
    weights: tuple[Floats, ...],
    columns: tuple[Ints, Ints],
    out: Floats,
    first: int,
    last: int,
) -> None:
    """`columns` says where in a row of `out` each from end and each to end adds its slopes."""
    from_bus, to_bus, y, per_rating, by_current = tables
    e, f = np.empty(point.va.shape[1]), np.empty(point.va.shape[1])
    for row in range(first, last):
        va, vm = point.va[row % len(point.va)], point.vm[row % len(point.vm)]
        on = point.branch_on[row % len(point.branch_on)]
        pf, qf, pt, qt, loading = [part[row % len(part)] for part in weights]
        by_va, by_vm = out[0, row], out[1, row]
        by_va[:] = by_vm[:] = 0
        _to_rectangular(va, vm, e, f)
        per_vm = 1 / vm
        for k in range(len(from_bus)):
            if not on[k]:
                continue
            i, j = np.uint64(from_bus[k]), np.uint64(to_bus[k])
            admittance = (
                (y[0, 0, k], y[0, 1, k]),
                (y[1, 0, k], y[1, 1, k]),
                (y[2, 0, k], y[2, 1, k]),
                (y[3, 0, k], y[3, 1, k]),
            )
            ratings = per_rating[0, k], per_rating[1, k]
            given = pf[k], qf[k], pt[k], qt[k], loading[k]
            slopes = branch_gradient(
                admittance, (e[i], f[i]), (e[j], f[j]), ratings, by_current[k], given
            )
            near, far = np.uint64(columns[0][k]), np.uint64(columns[1][k])
            by_va[near] += slopes[0]
            by_vm[near] += slopes[1] * per_vm[i]
            by_va[far] += slopes[2]
            by_vm[far] += slopes[3] * per_vm[j]
