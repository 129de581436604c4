"""What tap changers and switched shunts see of an operating point."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from sable.arrays import Array, Bools, Floats, Ints, beside, to_host
from sable.grid.flows import FLOWS
from sable.grid.regulators import Regulators
from sable.solving.fields import branch_on
from sable.solving.point import OperatingPoint

# Sensitivities are taken for as many devices at a time as keep an array within this many numbers.
_MOST_NUMBERS = 4_000_000


def measured(point: OperatingPoint, regulators: Regulators, devices: Ints) -> Floats:
    """(B, len(devices)): the voltage or power that each regulates; NaN where it must stay put.

    It must in a scenario that failed, out of service, and where a generator holds its voltage.
    """
    vm, topology = point.solution.vm, point.setup.topology
    bus, item, is_tap = (
        regulators.bus[devices],
        regulators.item[devices],
        regulators.is_tap[devices],
    )
    by_voltage, fields = regulators.reads[devices] == "vm", {"vm": vm}
    if not by_voltage.all():
        fields |= zip(FLOWS, point.engine.flows(vm).at(point.view().flow_point()), strict=True)
    alive = topology.energised[:, bus] & topology.energised[:, np.where(is_tap, bus, item)]
    if is_tap.any():
        on = branch_on(point.view())
        alive = alive & (to_host(on[:, beside(on, item * is_tap)]) | ~is_tap)
    acts = alive & ~(by_voltage & _held(point, bus)) & point.converged[:, None]
    return np.where(acts, _regulated(fields, regulators, devices), np.nan)


def sensitivities(
    point: OperatingPoint, regulators: Regulators, devices: Ints, positions: Floats
) -> Floats:
    """(B, n, n): how the value of device i changes with the position of device j.

    Only the setting by which a device regulates counts, which is near enough to steer by.
    """
    net, like = regulators.net, point.solution.vm
    linearised = point._replace(setup=point.setup._replace(follows=None)).linearised()
    found = np.empty((point.setup.size, len(devices), len(devices)))
    at_a_time = max(1, _MOST_NUMBERS // (point.setup.size * max(net.n_bus, net.n_branch)))
    for first in range(0, len(devices), at_a_time):
        some = slice(first, first + at_a_time)
        moving, changes = devices[some], {}
        per_position = np.zeros((len(found), len(moving)))
        for name in map(str, np.unique(regulators.writes[moving])):
            own = np.flatnonzero(regulators.writes[moving] == name)
            unit = np.zeros((len(moving), 1, len(regulators.case[name])))
            unit[own, 0, regulators.item[moving[own]]] = 1
            changes[name] = beside(like, unit)
            per_position[:, own] = regulators.steps.slope(
                name, moving[own], positions[:, some][:, own]
            )
        fields = linearised.push(changes, list(map(str, np.unique(regulators.reads[devices]))))
        found[:, :, some] = (
            _regulated(fields, regulators, devices).transpose(1, 2, 0) * per_position[:, None]
        )
    return found


def _regulated(fields: Mapping[str, Array], regulators: Regulators, devices: Ints) -> Floats:
    """From (..., n_bus) or (..., n_branch) fields, the (..., len(devices)) that devices read."""
    reads = regulators.reads[devices]
    places = np.where(reads == "vm", regulators.bus[devices], regulators.item[devices])
    values = np.empty((*fields[reads[0]].shape[:-1], len(devices)))
    for name in np.unique(reads):
        field = fields[name]
        values[..., reads == name] = to_host(field[..., beside(field, places[reads == name])])
    return values


def _held(point: OperatingPoint, buses: Ints) -> Bools:
    """(1|B, len(buses)): whether a generator that is not at a limit sets the voltage there."""
    net, setup = point.engine.net, point.setup
    gens = net.gens
    # pandapower's controllers give way only to a slack.
    outranks = gens.regulates if gens.is_slack is None else gens.is_slack
    target = np.where(gens.regulated_bus >= 0, gens.regulated_bus, gens.bus)
    if not len(rows := np.flatnonzero(outranks & np.isin(target, buses))):
        return np.zeros((1, len(buses)), bool)
    holding = setup.topology.running[:, rows]
    if setup.limited is not None:
        holding = holding & (setup.limited[:, point.engine.plants.of_gen[rows]] == 0)
    at = sp.csr_array(
        (np.ones(len(rows)), (target[rows], np.arange(len(rows)))), (net.n_bus, len(rows))
    )
    return np.asarray((at[buses] @ holding.T).T > 0)
