"""Where Newton's method begins."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Array, Floats, Ints, beside, namespace, own_rows, shared_beside, to_host
from sable.backends.seam import Shortcuts, Solution
from sable.errors import InputError
from sable.forking import cached_property
from sable.grid.estimates import DcFlow
from sable.grid.network import Network
from sable.grid.tables import BusKind
from sable.grid.validation import floating_slacks
from sable.solving.inputs import Input
from sable.solving.rows import copy_rows
from sable.solving.topology import BatchTopology

STARTS = ("auto", "flat", "case", "dc")


class Voltages(NamedTuple):
    va: Array
    """(1|B, n_bus)"""
    vm: Array

    @classmethod
    def of(cls, solution: Solution, rows: Ints) -> "Voltages":
        """A copy of these rows."""
        return copy_rows(cls(solution.va, solution.vm), rows)


class Anchors(NamedTuple):
    """What fixes each island's angles. All are (1|B, n_bus)."""

    is_slack: Array
    reference: Array
    """The slack of each bus's island; any bus where there is none."""
    stored_va: Array

    def applied(self, start: Voltages) -> Voltages:
        """Turn each island so that every slack has its stored angle."""
        xp = namespace(start.va)
        va, reference = xp.broadcast_arrays(start.va, self.reference)
        turned = va + xp.take_along_axis(self.stored_va - va, reference, axis=1)
        return Voltages(xp.where(self.is_slack, self.stored_va, turned), start.vm)


# Newton's method absorbs a change of a phase shift up to this, in radians, without help.
_SMALL_SHIFT = 0.2

START_PARTS = {"start's va": Input("bus"), "start's vm": Input("bus")}


def named_or_given(start: Any) -> tuple[str, dict[str, Any]]:
    """A start's name, or "" and its unchecked `START_PARTS`."""
    if isinstance(start, str) and start in STARTS:
        return start, {}
    if isinstance(start, (tuple, list)) and len(start) == 2 and all(x is not None for x in start):
        return "", dict(zip(START_PARTS, start, strict=True))
    found = repr(start) if isinstance(start, str) else f"a {type(start).__name__}"
    raise InputError(
        "start must be one of 'auto', 'flat', 'case' and 'dc', an earlier answer, "
        f"or a pair (va, vm), not {found}"
    )


class Starts:
    """The starts that need no AC solve. Each holds the case's set points and slack angles."""

    def __init__(
        self, net: Network, intact: BatchTopology, plant_bus: Array, set_point: Floats
    ) -> None:
        self._net, self._plant_bus = net, plant_bus
        slack, supplied = intact.kind == BusKind.SLACK, intact.reference >= 0
        held = np.ones((1, net.n_bus))
        held[:, plant_bus] = set_point
        va = np.where(supplied, net.buses.va, 0.0)
        free = (intact.kind == BusKind.PQ) | floating_slacks(net.buses, net.gens)
        free[:, net.gens.bus[net.gens.held_bus != net.gens.bus]] = True
        usable = free & supplied & (net.buses.vm > 0)
        self.case = Voltages(va, np.where(usable, net.buses.vm, held))
        self.flat = Voltages(np.where(slack | ~supplied, va, va[0, intact.reference]), held)
        self.anchors = self._anchors_of(intact)
        self._dc_inverse: Callable[[Array], Array] | None = None

    @cached_property
    def _dc_flow(self) -> DcFlow:
        return DcFlow(self._net)

    @cached_property
    def idle(self) -> Voltages:
        """The grid with hardly any flow: flat, but for the phase shifts."""
        if not self._net.branches.shift.any():
            return self.flat
        return self.dc(np.zeros((1, len(self._plant_bus))), -self._net.buses.shunt.real[None])

    @property
    def has_stored_state(self) -> bool:
        """Whether the case stores angles of its own, and so is more than a flat start."""
        return not np.array_equal(self.case.va, self.flat.va)

    def dc(self, plant_p: Array, pd: Array) -> Voltages:
        """Each scenario's own DC angles on the intact grid, with flat magnitudes."""
        generation = np.zeros((len(plant_p), self._net.n_bus))
        generation[:, self._plant_bus] = to_host(plant_p)
        injection = np.nan_to_num(generation - to_host(pd), posinf=0, neginf=0)
        va = self._dc_flow.angles(injection)
        return self.flat if va is None else Voltages(va, self.flat.vm)

    def dc_on_device(self, plant_p: Array, pd: Array, device: Shortcuts) -> Voltages:
        """As `dc`, for loads that are on a device and should stay there."""
        flow, xp = self._dc_flow, namespace(pd)
        if flow.is_singular:
            return self.flat
        self._dc_inverse = self._dc_inverse or device.real_inverse(flow.laplacian, flow.is_free)
        rows = self._plant_bus, flow.constant, flow.fixed_angles, *(part[0] for part in self.flat)
        plant_bus, constant, fixed, flat_va, flat_vm = (device.upload(row[None]) for row in rows)
        injection = own_rows(-pd, max(len(pd), len(plant_p)))
        injection[:, plant_bus[0]] += plant_p
        va = fixed + self._dc_inverse(xp.where(xp.isfinite(injection), injection, 0) + constant)
        return Voltages(xp.where(xp.isfinite(va), va, flat_va), flat_vm)

    def turned(self, start: Voltages, shift: Array | None) -> Voltages:
        """A start made for the case's phase shifts, turned to suit these where they differ much."""
        if shift is None:
            return start
        change = np.nan_to_num(to_host(shift) - self._net.shift, posinf=0, neginf=0)
        rows = np.flatnonzero((abs(change) > _SMALL_SHIFT).any(axis=1))
        if not len(rows):
            return start
        turn = np.zeros((len(change), self._net.n_bus))
        turn[rows] = [self._dc_flow.turn(change[row]) for row in rows]
        return Voltages(start.va + beside(start.va, turn), start.vm)

    def repaired(self, earlier: Voltages, default: Voltages) -> Voltages:
        """An earlier result, with `default` wherever it has no usable voltage."""
        xp = namespace(earlier.va)
        usable = xp.isfinite(earlier.va) & xp.isfinite(earlier.vm) & (earlier.vm > 0)
        if xp is np and usable.all():  # on a device, the test would cost more than it saves
            return earlier
        pairs = zip(earlier, default, strict=True)
        return Voltages(*(xp.where(usable, own, other) for own, other in pairs))

    def anchored(self, start: Voltages, topology: BatchTopology) -> Voltages:
        """Turn each island so that every slack, also one that took over, has its stored angle."""
        if self.is_anchored(start, topology):
            return start
        return self._anchors_of(topology).applied(start._replace(va=to_host(start.va)))

    def is_anchored(self, start: Voltages, topology: BatchTopology) -> bool:
        slack, stored = topology.kind == BusKind.SLACK.value, self.case.va
        columns = np.flatnonzero(slack.any(axis=0))
        found = to_host(start.va[:, shared_beside(start.va, columns)])
        return not (slack[:, columns] & (found != stored[:, columns])).any()

    def _anchors_of(self, topology: BatchTopology) -> Anchors:
        is_slack = topology.kind == BusKind.SLACK.value
        return Anchors(is_slack, np.maximum(topology.reference, 0), self.case.va)
