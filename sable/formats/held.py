"""Devices that Sable does not model are held at the power that the stored voltages imply."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.errors import CaseError, some_of
from sable.grid.connectivity import components, islands, leading_buses
from sable.grid.equipment import fixed_units
from sable.grid.estimates import scheduled_part, stored_mismatch
from sable.grid.network import Network
from sable.grid.tables import BusKind, GeneratorKind, Generators
from sable.grid.ties import merged
from sable.grid.unmodelled import leave_out

_VOLTAGE_ROUNDING = 2e-5  # Files give five decimals, for the voltages at both ends of a branch.
_WITHOUT_STORED_Q = (GeneratorKind.STATCOM, GeneratorKind.DC_TERMINAL)
_MOST_MISMATCH_MVA = 5.0
_MOST_MISMATCH_SHARE = 0.02  # of the load, for all buses together


class HeldDevice(NamedTuple):
    name: str
    place: str
    buses: list[int]
    passive: bool
    """Whether it only moves active power, so that its terminals cannot add up to a source."""
    label: str = ""
    """Its own name in the source. Devices that share one are parts of a whole."""


def stand_ins(net: Network, devices: list[HeldDevice]) -> Generators:
    """A generator row for each bus that has such devices, with the power that balances the bus.

    The generators of `net` must have their solved outputs.
    """
    names: dict[int, dict[str, None]] = defaultdict(dict)
    for device in devices:
        for bus in device.buses:
            names[bus][device.name] = None
    labels = {bus: device.label for device in devices for bus in device.buses}
    buses = np.array(list(names), np.int64)
    groups, leader = _groups(net, devices)[buses], leading_buses(net)[buses]
    net, devices = _at_leaders(net, devices)
    mismatch = stored_mismatch(net)
    change = stored_reactive_power(net, devices) - net.gens.qg
    np.subtract.at(mismatch, net.gens.bus, 1j * change)
    if net.buses.in_service[buses].any():
        _check_solution(net, devices, mismatch)
        for name in dict.fromkeys(device.name for device in devices):
            leave_out(
                f"Sable does not model the {name}, and holds it at the power that the stored "
                "voltages imply"
            )
    # Of several buses that ties join, the first gets the power that balances them all.
    is_first = np.isin(np.arange(len(buses)), np.unique(leader, return_index=True)[1])
    power = np.where(is_first, mismatch[leader], 0)
    return fixed_units(
        GeneratorKind.EQUIVALENT,
        buses,
        pg=power.real,
        qg=power.imag,
        name=[some_of(list(each)) for each in names.values()],
        text_id=[labels[bus] for bus in names],
        group=groups,
    )


def _at_leaders(net: Network, devices: list[HeldDevice]) -> tuple[Network, list[HeldDevice]]:
    """The stored voltages tell only what all the buses that ties join exchange together."""
    leader = leading_buses(net)
    return merged(net), [each._replace(buses=leader[each.buses].tolist()) for each in devices]


def _groups(net: Network, devices: list[HeldDevice]) -> Ints:
    """(n_bus,): `Generators.group`. What one terminal gives, another takes, so all stop at once."""
    alive = net.buses.in_service
    wholes: dict[str, list[int]] = defaultdict(list)
    for device in devices:
        if device.passive:
            wholes[device.label] += [bus for bus in device.buses if alive[bus]]
    pairs = [(own[0], bus) for own in wholes.values() for bus in own]
    first, second = np.array(pairs, np.int64).reshape(-1, 2).T
    group = np.full(net.n_bus, -1)
    group[second] = components(net.n_bus, first, second)[second]
    return group


def regulating_devices(gens: Generators) -> Bools:
    """(n_gen,): the STATCOMs and converters that regulate, whose reactive power files omit."""
    return gens.on & gens.regulates & np.isin(gens.kind, _WITHOUT_STORED_Q)


def stored_reactive_power(net: Network, devices: list[HeldDevice]) -> Floats:
    """`gens.qg`, in which the regulating devices give what balances their buses.

    One that shares its bus with a held device is at a limit if its stored voltage shows so.
    """
    net, devices = _at_leaders(net, devices)
    gens, vm = net.gens, net.buses.vm
    regulating = regulating_devices(gens)
    scale = vm[gens.bus] ** gens.vm_power
    low, high = gens.qg_min * scale, gens.qg_max * scale
    at_bus = np.maximum(np.bincount(gens.bus, regulating, net.n_bus), 1)
    even_share = (stored_mismatch(net) / at_bus).imag[gens.bus]
    balancing = np.clip(gens.qg + even_share, low, high)
    excess = vm[gens.held_bus] - gens.vg
    limit = np.where(excess > 0, low, high)
    at_limit = np.isin(gens.bus, _terminals(devices)) & (abs(excess) > 1e-3) & np.isfinite(limit)
    return np.where(regulating, np.where(at_limit, limit, balancing), gens.qg)


def _terminals(devices: list[HeldDevice]) -> Ints:
    return np.array(sorted({bus for device in devices for bus in device.buses}), np.int64)


def _is_flat(net: Network, terminals: Ints) -> bool:
    """Whether the angles in any of these buses' islands are all alike, or 0 but for a slack's."""
    buses, island = net.buses, islands(net.n_bus, net.branches)
    for number in np.unique(island[terminals]):
        own = (island == number) & (buses.id >= 0)
        va, is_slack = buses.va[own], buses.kind[own] == BusKind.SLACK
        if not is_slack.all() and len(va) > 1 and (np.ptp(va) == 0 or not va[~is_slack].any()):
            return True
    return False


def _check_solution(net: Network, devices: list[HeldDevice], mismatch: Complexes) -> None:
    """Refuse the devices by name unless the stored voltages balance every other bus."""
    terminals = _terminals(devices)
    rounding = _VOLTAGE_ROUNDING * abs(net.ybus).sum(axis=1)
    excess = np.maximum(abs(scheduled_part(net, mismatch)) - rounding, 0)
    excess[terminals] = 0
    most = _MOST_MISMATCH_MVA / net.base_mva
    allowed = _MOST_MISMATCH_SHARE * np.hypot(net.pd, net.qd).sum()
    made = mismatch.real[terminals].sum() - rounding[terminals].sum()
    if not (excess.max() <= most and excess.sum() <= allowed):
        worst = np.argmax(excess)
        label = net.buses.text_id[worst] or net.bus_ids[worst]
        why = f"bus {label} is {abs(mismatch[worst]) * net.base_mva:,.1f} MVA off"
    elif all(device.passive for device in devices) and made > min(most, allowed):
        why = f"they imply that it makes {made * net.base_mva:,.1f} MW"
    elif _is_flat(net, terminals):
        why = "they are flat"
    else:
        return
    raise refusal(devices, why)


def refusal(devices: list[HeldDevice], why: str) -> CaseError:
    places = {device.name: device.place for device in reversed(devices)}
    listed = some_of([f"{name} ({place})" for name, place in reversed(places.items())], most=10)
    return CaseError(
        f"Sable does not model the {listed}. It could hold such a device at its stored power, but "
        f"the stored voltages are no solution: {why}. Save the case solved, or take the device "
        "out of service"
    )
