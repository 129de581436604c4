"""What taps and shunts measure, and whether they may act on it. It stays beside the voltages."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Array, namespace, shared_beside
from sable.branches import FLOWS
from sable.grid.attachment import Attachment, attached
from sable.grid.plants import Plants
from sable.grid.regulators import Regulators
from sable.solving.controls.steering import Readings, readings_of
from sable.solving.model import OperatingPoint
from sable.solving.rows import all_converged
from sable.solving.view import View, branch_on


class _Holders(NamedTuple):
    """The generators that may set a voltage which some device regulates."""

    gens: Array
    plants: Array
    at_buses: Attachment
    """From these generators to a list of the devices' buses."""
    of_devices: Array
    """(n,): each device's place in that list."""


class Gauges(NamedTuple):
    """A grid's constants for its n devices. They must be in the same memory as the voltages."""

    readings: Readings
    buses: Array
    """(2, n): the bus that a device regulates, and a shunt's own."""
    branches: Array
    """Those of the tap changers, which are the first devices."""
    holders: _Holders | None

    def in_service(self, view: View) -> Array:
        """(1|B, n): with supply, and on a closed branch. The view needs no voltages."""
        supplied = view.energised[:, self.buses].all(axis=1)
        on = branch_on(view)[:, self.branches]
        closed = namespace(on).ones((len(on), supplied.shape[1]), bool)
        closed[:, : on.shape[1]] = on
        return supplied & closed

    def read(self, point: OperatingPoint, in_service: Array) -> Array:
        """(B, n): the voltage or power that each regulates, or NaN where it must stay put.

        It must in a scenario that failed, out of service, and where a generator holds its voltage.
        """
        vm, (places, is_reading) = point.solution.vm, self.readings
        xp, fields, acts = namespace(vm), {"vm": vm}, in_service
        if places.keys() - fields.keys():
            fields |= zip(FLOWS, point.model.flows(vm).at(point.view().flow_point()), strict=True)
        if self.holders is not None:
            acts = acts & ~(is_reading["vm"] & _held(self.holders, point))
        if not all_converged(point.solution):
            acts = acts & shared_beside(vm, point.converged)[:, None]
        values = np.nan
        for name, place in places.items():
            values = xp.where(acts & is_reading[name], place.take(fields[name]), values)
        return values


def _held(holders: _Holders, point: OperatingPoint) -> Array:
    """(1|B, n): whether a generator sets the voltage at each device's bus."""
    setup = point.setup
    holding = setup.roles.running[:, holders.gens]
    released = setup.view(point.model).changed("released", None)
    if released is not None:
        holding = holding * ~released[:, holders.plants]
    return holders.at_buses.add(holding)[:, holders.of_devices] > 0


def gauges_of(regulators: Regulators, plants: Plants) -> Gauges:
    """A device that is not enabled reads nothing, so its flow need not be computed."""
    bus, item, enabled = regulators.bus, regulators.item, regulators.enabled
    places, is_reading = readings_of(regulators, np.arange(len(bus)))
    is_reading = {name: mask & enabled for name, mask in is_reading.items() if mask[enabled].any()}

    gens, holders = regulators.net.gens, None
    # pandapower's controllers give way only to a slack.
    outranks = gens.regulates if gens.is_slack is None else gens.is_slack
    regulated = bus[enabled & (regulators.reads == "vm")]
    rows = np.flatnonzero(outranks & np.isin(gens.held_bus, regulated))
    if len(rows):
        listed, of_devices = np.unique(bus, return_inverse=True)
        at_buses = attached(np.searchsorted(listed, gens.held_bus[rows]), len(listed))
        holders = _Holders(rows, plants.of_gen[rows], at_buses, of_devices)
    return Gauges(
        readings=Readings({name: places[name] for name in is_reading}, is_reading),
        buses=np.stack([bus, np.where(regulators.is_tap, bus, item)]),
        branches=item[: regulators.n_taps],
        holders=holders,
    )
