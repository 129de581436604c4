"""Branch flows, their gradient, and the screen for strain, on the device."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Ints, namespace, on_device, shared_beside, to_host
from sable.backends.seam import Screen
from sable.branches import FlowPoint, FlowTables, admittances, has_own_branches, weights_by_row
from sable.kernels import bind
from sable.kernels.flows import (
    BranchArrays,
    FlowArrays,
    ScreenBounds,
    find_flows,
    find_strained,
    pull_back_flows,
)
from sable.kernels.launch import Launch
from sable.sparse.operators import Csr


class CudaFlows(NamedTuple):
    """Implements `seam.Flows`, with tables that are on the device."""

    tables: FlowTables

    def at(self, point: FlowPoint) -> Sequence[Array]:
        shape = len(point.va), len(self.tables.from_bus)
        flows = FlowArrays(*(namespace(point.va).empty(shape) for _ in FlowArrays._fields))
        if math.prod(shape):
            bind(find_flows, shape, *self._given(point), flows)()
        return flows._replace(loading=point.rerated(flows.loading))

    def loading_and_losses(self, point: FlowPoint) -> tuple[Array, Array]:
        pf, _, pt, _, loading = self.at(point)
        return loading, (pf + pt).sum(-1)

    def gradient(
        self, point: FlowPoint, weights: Sequence[Array | None], by_end: bool = False
    ) -> Sequence[Array]:
        xp, n_branch = namespace(point.va), len(self.tables.from_bus)
        axes, flat = weights_by_row(point, n_branch, weights)
        rows = math.prod(axes)
        sums = Csr(*self.tables.ends_by_bus)
        if by_end:
            sums = Csr(xp.arange(2 * n_branch + 1), xp.arange(2 * n_branch))
        out = xp.zeros((2, rows, len(sums.indptr) - 1))
        if rows and n_branch:
            given = *self._given(point), FlowArrays(*flat), sums
            bind(pull_back_flows, out.shape[1:], *given, out)()
        return [part.reshape(*axes, out.shape[-1]) for part in (out[0], out[1])]

    def _given(self, point: FlowPoint) -> tuple[BranchArrays, Array, Array]:
        xp, y = namespace(point.va), self.tables.admittance[None]
        if has_own_branches(point):
            parts = [part for pair in admittances(self.tables, point) for part in pair]
            y = xp.stack(xp.broadcast_arrays(*parts), axis=1).reshape(-1, *y.shape[1:])
            y = xp.where(xp.isfinite(y), y, 0.0)  # a failed scenario may hold anything
        y, available, va, vm = map(xp.ascontiguousarray, (y, point.available, point.va, point.vm))
        return BranchArrays(*self.tables[:3], y, available), va, vm


def strained_on_device(screen: Screen, va: Array, vm: Array, outage: Ints) -> Bools:
    """`backends.find_strained`, in one launch and one wait."""
    xp = namespace(va)
    found, all_converged = xp.zeros(len(va), bool), xp.zeros(len(va), np.int8)
    opened = xp.empty((1, 0), np.int64)
    if outage.size:
        opened = shared_beside(va, outage if on_device(outage) else outage.astype(np.int64, "C"))
    screening(screen, va, vm, opened, all_converged, found)()
    return to_host(found)


def screening(
    screen: Screen, va: Array, vm: Array, outage: Array, status: Array, strained: Array
) -> Launch:
    """The launch of `find_strained`, for a screen that is on the device."""
    bounds = ScreenBounds(*(getattr(screen, name) for name in ScreenBounds._fields))
    work = len(va), max(va.shape[1], len(bounds.branch))
    return bind(find_strained, work, bounds, va, vm, outage, status, strained)
