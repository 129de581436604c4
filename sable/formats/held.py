"""Devices that Sable does not model are held at the power that the stored voltages imply."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools, Complexes, Floats
from sable.errors import CaseError, CaseWarning, some_of, warn
from sable.grid.network import Network
from sable.grid.stored_state import scheduled_part, stored_mismatch
from sable.grid.tables import GeneratorKind, Generators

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


def stand_ins(devices: list[HeldDevice]) -> Generators:
    """A generator row, as yet without power, for each bus that has such devices."""
    names: dict[int, dict[str, None]] = defaultdict(dict)
    for device in devices:
        for bus in device.buses:
            names[bus][device.name] = None
    nothing = np.zeros(len(names))
    return Generators(
        bus=np.array(list(names), np.int64),
        on=np.ones(len(names), bool),
        regulates=np.zeros(len(names), bool),
        pg=nothing,
        qg=nothing,
        vg=nothing + 1,
        pg_min=nothing,
        pg_max=nothing,
        qg_min=nothing - np.inf,
        qg_max=nothing + np.inf,
        name=np.array([some_of(list(each)) for each in names.values()], object),
        kind=np.full(len(names), GeneratorKind.EQUIVALENT),
    )


def with_stored_power(net: Network, devices: list[HeldDevice]) -> Network:
    """Give the stand-ins their power, and the regulating devices the Q that a file omits.

    The stand-ins must be the last generator rows.
    """
    gens, count = net.gens, len({bus for device in devices for bus in device.buses})
    held = gens.on & (np.arange(net.n_gen) >= net.n_gen - count)
    regulating = gens.on & gens.regulates & np.isin(gens.kind, _WITHOUT_STORED_Q)
    if not (held | regulating).any():
        return net
    mismatch = stored_mismatch(net)
    qg = np.where(regulating, _regulators_q(net, regulating, held, mismatch), gens.qg)
    np.subtract.at(mismatch, gens.bus[regulating], 1j * (qg - gens.qg)[regulating])
    power = _even_shares(net, held, mismatch)
    if held.any():
        check_solution(net, devices, mismatch)
        for name in dict.fromkeys(device.name for device in devices):
            warn(
                f"Sable does not model the {name}, and holds it at the power that the stored "
                "voltages imply",
                CaseWarning,
            )
    columns: dict[str, Any] = {
        name: np.where(held, power.real, getattr(gens, name)) for name in ("pg", "pg_min", "pg_max")
    }
    return replace(net, gens=replace(gens, qg=np.where(held, power.imag, qg), **columns))


def _even_shares(net: Network, rows: Bools, at_buses: Complexes) -> Complexes:
    """(n_gen,): each bus's value, divided among these generator rows."""
    bus = net.gens.bus
    return np.asarray(at_buses[bus] / np.maximum(np.bincount(bus, rows, net.n_bus), 1)[bus])


def _regulators_q(net: Network, rows: Bools, held: Bools, mismatch: Complexes) -> Floats:
    """What balances each one's bus, unless its stored voltage shows that it is at a limit."""
    gens, vm = net.gens, net.buses.vm
    scale = np.where(gens.kind == GeneratorKind.STATCOM, vm[gens.bus], 1)
    low, high = gens.qg_min * scale, gens.qg_max * scale
    q = np.clip(gens.qg + _even_shares(net, rows, mismatch).imag, low, high)
    excess = vm[np.where(gens.regulated_bus < 0, gens.bus, gens.regulated_bus)] - gens.vg
    limit = np.where(excess > 0, low, high)
    shares_bus = np.isin(gens.bus, gens.bus[held])
    return np.where(shares_bus & (abs(excess) > 1e-3) & np.isfinite(limit), limit, q)


def check_solution(net: Network, devices: list[HeldDevice], mismatch: Complexes) -> None:
    """Refuse the devices by name unless the stored voltages balance every other bus."""
    terminals = sorted({bus for device in devices for bus in device.buses})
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
    else:
        return
    places = {device.name: device.place for device in reversed(devices)}
    listed = some_of([f"{name} ({place})" for name, place in reversed(places.items())], most=10)
    raise CaseError(
        f"Sable does not model the {listed}. It could hold such a device at its stored power, but "
        f"the stored voltages are no solution: {why}. Save the case solved, or take the device "
        "out of service"
    )
