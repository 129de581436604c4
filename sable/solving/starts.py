"""Where Newton's method begins."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Array, Floats, beside, namespace, to_host
from sable.backends.seam import Batch
from sable.forking import cached_property
from sable.grid.dc import DcFlow
from sable.grid.network import Network
from sable.grid.tables import BusKind
from sable.solving.topology import Topology


class Voltages(NamedTuple):
    va: Array
    """(1|B, n_bus)"""
    vm: Array


class Starts:
    """The starts that need no AC solve. Each holds the case's set points and slack angles."""

    def __init__(self, net: Network, intact: Topology, plant_bus: Array, set_point: Floats) -> None:
        self._net, self._plant_bus = net, plant_bus
        slack, supplied = intact.kind == BusKind.SLACK, intact.reference >= 0
        held = np.ones((1, net.n_bus))
        held[:, plant_bus] = set_point
        va = np.where(supplied, net.buses.va, 0.0)
        usable = (intact.kind == BusKind.PQ) & (net.buses.vm > 0)
        self.case = Voltages(va, np.where(usable, net.buses.vm, held))
        self.flat = Voltages(np.where(slack | ~supplied, va, va[0, intact.reference]), held)

    @cached_property
    def _dc_flow(self) -> DcFlow:
        return DcFlow(self._net)

    def dc(self, batch: Batch) -> Voltages:
        """Each scenario's own DC angles on the intact grid, with flat magnitudes."""
        generation = np.zeros((len(batch.plant_p), self._net.n_bus))
        generation[:, self._plant_bus] = to_host(batch.plant_p)
        injection = np.nan_to_num(generation - to_host(batch.pd), posinf=0, neginf=0)
        va = self._dc_flow.angles(injection)
        return self.flat if va is None else Voltages(va, self.flat.vm)

    def repaired(self, earlier: Voltages, default: Voltages) -> Voltages:
        """An earlier result, with `default` wherever it has no usable voltage."""
        xp = namespace(earlier.va)
        usable = xp.isfinite(earlier.va) & xp.isfinite(earlier.vm) & (earlier.vm > 0)
        pairs = zip(earlier, default, strict=True)
        return Voltages(*(xp.where(usable, own, beside(own, other)) for own, other in pairs))

    def anchored(self, start: Voltages, topology: Topology) -> Voltages:
        """Turn each island so that every slack, also one that took over, has its stored angle."""
        slack, stored = topology.kind == BusKind.SLACK, self.case.va
        columns = np.flatnonzero(slack.any(axis=0))
        found = to_host(start.va[:, beside(start.va, columns)])
        if not (slack[:, columns] & (found != stored[:, columns])).any():
            return start
        va, reference = np.broadcast_arrays(to_host(start.va), np.maximum(topology.reference, 0))
        turned = va + np.take_along_axis(stored - va, reference, axis=1)
        return Voltages(np.where(slack, stored, turned), start.vm)
