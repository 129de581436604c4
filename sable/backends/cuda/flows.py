"""Branch flows and their gradient on the device, as CuPy expressions."""

from collections.abc import Sequence
from typing import NamedTuple

from sable.arrays import Array, namespace
from sable.grid.attachment import Attachment
from sable.grid.flow_gradient import branch_gradient
from sable.grid.flows import FlowPoint, FlowTables, admittances, end_voltages, flows_and_loading


class CudaFlows(NamedTuple):
    """Implements `seam.Flows`, with tables that are on the device."""

    tables: FlowTables
    ends: tuple[Attachment, Attachment]

    def at(self, point: FlowPoint) -> Sequence[Array]:
        return flows_and_loading(self.tables, point)

    def loading_and_losses(self, point: FlowPoint) -> tuple[Array, Array]:
        pf, _, pt, _, loading = self.at(point)
        return loading, (pf + pt).sum(-1)

    def gradient(
        self, point: FlowPoint, weights: Sequence[Array | None], by_end: bool = False
    ) -> Sequence[Array]:
        xp, tables, (near, far) = namespace(point.va), self.tables, self.ends
        given = [0.0 if weight is None else weight for weight in weights]
        y, (at_from, at_to) = admittances(tables, point), end_voltages(tables, point)
        slopes = branch_gradient(y, at_from, at_to, tables.per_rating, tables.by_current, given)
        by_va = slopes[0], slopes[2]
        by_vm = slopes[1] / near.take(point.vm), slopes[3] / far.take(point.vm)
        pairs = [[xp.where(point.available, end, 0) for end in pair] for pair in (by_va, by_vm)]
        if by_end:
            return [xp.concatenate(pair, axis=-1) for pair in pairs]
        return [near.add(at_from) + far.add(at_to) for at_from, at_to in pairs]
