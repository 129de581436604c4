"""Branch flows and their gradient on the host. Whole-array code would cost more than the solve."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sable import physics
from sable.arrays import Floats, Ints
from sable.backends.cpu.algebra import rectangular
from sable.backends.cpu.threads import share_rows
from sable.branches import (
    FlowPoint,
    FlowTables,
    branch_gradient,
    has_own_branches,
    largest,
    limits_of,
    only_switches,
    weights_by_row,
)
from sable.jit import as_argument, compiled, subroutine

# Scenarios' own admittances are worked out this many at a time, and used while in the cache.
_BRANCHES_IN_CACHE = 10_000


class CpuFlows(NamedTuple):
    """Implements `seam.Flows`."""

    tables: FlowTables
    threads: int | None

    def at(self, point: FlowPoint) -> Sequence[Floats]:
        # All five share one allocation, which is then large enough for huge pages.
        out = tuple(np.empty((5, len(point.va), len(self.tables.from_bus))))
        self._run(partial(_fill, out, np.empty(0)), point, len(point.va))
        return *out[:4], point.rerated(out[4])

    def loading_and_losses(self, point: FlowPoint) -> tuple[Floats, Floats]:
        size, n_branch = len(point.va), len(self.tables.from_bus)
        loading, losses = np.empty((size, n_branch)), np.empty(size)

        def task(*where: Any) -> None:
            _fill((*np.empty((4, 1, n_branch)), loading), losses, *where)

        self._run(task, point, size)
        return point.rerated(loading), losses

    def gradient(
        self, point: FlowPoint, weights: Sequence[Floats | None], by_end: bool = False
    ) -> Sequence[Floats]:
        tables, n_branch = self.tables, len(self.tables.from_bus)
        axes, flat = weights_by_row(point, n_branch, weights)
        columns, width = (tables.from_bus, tables.to_bus), point.va.shape[1]
        if by_end:
            columns, width = (np.arange(n_branch), n_branch + np.arange(n_branch)), 2 * n_branch
        rows = math.prod(axes)
        out = np.empty((2, rows, width))
        self._run(partial(_pull_back, tuple(map(as_argument, flat)), columns, out), point, rows)
        return list(out.reshape(2, *axes, width))

    def _run(self, task: Callable[..., None], point: FlowPoint, size: int) -> None:
        """Call `task(branches, scenarios, y, first, last)` for rows that together cover `size`."""
        if not size:
            return
        circuit, n_branch = self.tables.circuit, len(self.tables.from_bus)
        closed = only_switches(point.parameters)
        if closed is not None and not (closed.any(axis=0) & (circuit.case.closed == 0)).any():
            point = point._replace(available=point.available & closed, parameters=None)
        scenarios = as_argument(point.va), as_argument(point.vm), as_argument(point.available, bool)
        shared = self.tables.admittance[None]
        own: tuple[Floats, ...] = ()
        if has_own_branches(point):
            own = tuple(map(as_argument, circuit.completed(point.parameters)[:-2]))
            shared = _own_admittances(own, circuit.extras, circuit.closable, 0, 1)
        varies = any(len(values) > 1 for values in own)

        def on_slice(rows: slice) -> None:
            start, stop, _ = rows.indices(size)
            step = 1 + _BRANCHES_IN_CACHE // (1 + n_branch) if varies else stop - start
            for first in range(start, stop, step):
                y, last = shared, min(first + step, stop)
                if varies:
                    y = _own_admittances(own, circuit.extras, circuit.closable, first, last)
                task(self.tables[:3], scenarios, y, first, last)

        share_rows(on_slice, size, n_branch, self.threads)


@compiled
def _own_admittances(
    parameters: tuple[Floats, ...], extras: Floats, closable: Floats, first: int, last: int
) -> Floats:
    """(last - first, 4, 2, n_branch), with zero for what is not finite in a failed scenario."""
    y = np.empty((last - first, 4, 2, len(closable)))
    for row in range(first, last):
        r, x, b, g, tap, tap_to, shift, closed = [part[row % len(part)] for part in parameters]
        for k in range(len(closable)):
            own = r[k], x[k] + physics.is_short(r[k], x[k]), b[k], g[k], tap[k], tap_to[k]
            turn = (1.0, 0.0) if shift[k] == 0 else rectangular(shift[k], 1.0)
            pairs = physics.pi_model(*own, turn, closed[k] * closable[k], extras[:, k])
            for j in range(4):
                pair = pairs[j] if math.isfinite(pairs[j][0] + pairs[j][1]) else (0.0, 0.0)
                y[row - first, j, 0, k], y[row - first, j, 1, k] = pair
    return y


def _fill(
    out: tuple[Floats, ...], losses: Floats, branches: Any, scenarios: Any, *rest: Any
) -> None:
    """Allocate for `_fill_rows`, since code that allocates takes twice as long to compile."""
    voltages, ends = np.zeros((2, scenarios[0].shape[1] + 1)), np.empty((2, 2, len(branches[0])))
    _fill_rows((*voltages, *ends), out, losses, branches, scenarios, *rest)


@compiled
def _fill_rows(
    room: Any,
    out: tuple[Floats, ...],
    losses: Floats,
    branches: Any,
    scenarios: Any,
    admittances: Floats,
    first: int,
    last: int,
) -> None:
    """Write the flows and loading, and the `losses` unless that array is empty.

    Flows that have a single row are only scratch space. Each loop is simple enough for LLVM to
    vectorise.
    """
    (from_bus, to_bus, per_limit), (va, vm, available) = branches, scenarios
    n_bus, n_branch = va.shape[1], len(from_bus)
    e, f, at_from, at_to = room
    for row in range(first, last):
        own = row % len(out[0])
        pf, qf, pt, qt, loading = out[0][own], out[1][own], out[2][own], out[3][own], out[4][row]
        y, on = admittances[(row - first) % len(admittances)], available[row % len(available)]
        _to_rectangular(va[row], vm[row], e, f)
        for k in range(n_branch):  # a branch that is out reads the zero after the last bus
            i = np.uint64(from_bus[k] if on[k] else n_bus)
            j = np.uint64(to_bus[k] if on[k] else n_bus)
            at_from[0, k], at_from[1, k], at_to[0, k], at_to[1, k] = e[i], f[i], e[j], f[j]
        _end_flows(y[0], y[1], at_from, at_to, pf, qf)
        _end_flows(y[3], y[2], at_to, at_from, pt, qt)
        for k in range(n_branch):
            near = at_from[0, k] ** 2 + at_from[1, k] ** 2
            far = at_to[0, k] ** 2 + at_to[1, k] ** 2
            limits = limits_of(per_limit, k)
            near = largest(physics.squared_loadings(pf[k], qf[k], near, limits[0]))
            far = largest(physics.squared_loadings(pt[k], qt[k], far, limits[1]))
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
    weights: tuple[Floats, ...],
    columns: tuple[Ints, Ints],
    out: Floats,
    branches: Any,
    scenarios: Any,
    admittances: Floats,
    first: int,
    last: int,
) -> None:
    """`columns` says where in a row of `out` each from end and each to end adds its slopes."""
    (from_bus, to_bus, per_limit), (va, vm, available) = branches, scenarios
    e, f, per_vm = np.empty(va.shape[1]), np.empty(va.shape[1]), np.empty(va.shape[1])
    for row in range(first, last):
        y, on = admittances[(row - first) % len(admittances)], available[row % len(available)]
        pf, qf, pt, qt, loading = [part[row % len(part)] for part in weights]
        by_va, by_vm = out[0, row], out[1, row]
        by_va[:] = by_vm[:] = 0
        if row == first or len(va) > 1:
            _to_rectangular(va[row % len(va)], vm[row % len(va)], e, f)
            np.divide(1.0, vm[row % len(va)], per_vm)
        for k in range(len(from_bus)):
            given = pf[k], qf[k], pt[k], qt[k], loading[k]
            if not on[k] or given == (0.0, 0.0, 0.0, 0.0, 0.0):  # as most are for a sensitivity
                continue
            i, j = np.uint64(from_bus[k]), np.uint64(to_bus[k])
            admittance = (
                (y[0, 0, k], y[0, 1, k]),
                (y[1, 0, k], y[1, 1, k]),
                (y[2, 0, k], y[2, 1, k]),
                (y[3, 0, k], y[3, 1, k]),
            )
            limits = limits_of(per_limit, k)
            slopes = branch_gradient(admittance, (e[i], f[i]), (e[j], f[j]), limits, given)
            near, far = np.uint64(columns[0][k]), np.uint64(columns[1][k])
            by_va[near] += slopes[0]
            by_vm[near] += slopes[1] * per_vm[i]
            by_va[far] += slopes[2]
            by_vm[far] += slopes[3] * per_vm[j]
