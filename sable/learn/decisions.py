"""What an optimal power flow decides, and what the power flow then fixes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.errors import CaseError, CaseWarning, some_of, warn
from sable.grid.network import Network
from sable.grid.tables import BusKind, GeneratorKind
from sable.solving.compensators import is_compensator


class Decisions(NamedTuple):
    """Rows of the generator and bus tables, by the part they play."""

    dispatched: Ints
    """Generators whose active power is a control."""
    balancing: Ints
    """The first running generator of each slack bus."""
    regulated: Ints
    """Buses whose voltage magnitude is a control."""


def regulate_every_generator(net: Network) -> Network:
    """An OPF also controls the generators that a case file puts on PQ buses.

    It sets each one's own voltage, and treats an SVC's limits as constraints like any other's.
    """
    buses, gens = net.buses, net.gens
    kind = buses.kind.copy()
    kind[np.intersect1d(gens.bus[gens.on], np.flatnonzero(kind == BusKind.PQ))] = BusKind.PV
    vm = np.where(buses.vm > 0, buses.vm, 1.0)
    holding = gens.on & gens.regulates & (gens.held_bus == gens.bus)
    vm[gens.bus[holding]] = gens.vg[holding]
    own_bus = np.full(net.n_gen, -1)
    role = np.where(is_compensator(gens), GeneratorKind.GENERATOR, gens.kind)
    return replace(
        net,
        buses=replace(buses, kind=kind),
        gens=replace(gens, regulates=gens.on, vg=vm[gens.bus], regulated_bus=own_bus, kind=role),
    )


def hold_dc_lines(net: Network) -> Network:
    """Nothing ties a DC line's ends together, so an optimiser that moved them would make power."""
    gens = net.gens
    is_end = gens.kind == GeneratorKind.DC_TERMINAL
    lower, upper = np.where(is_end, gens.pg, [gens.pg_min, gens.pg_max])
    if len(free := np.flatnonzero(is_end & gens.on & (gens.pg_min < gens.pg_max))):
        warn(
            f"the generators in rows {some_of((free + 1).tolist())} are ends of DC lines. "
            "The optimal power flow holds them at their scheduled power",
            CaseWarning,
        )
    return replace(net, gens=replace(gens, pg_min=lower, pg_max=upper))


def remote_regulators(net: Network) -> Ints:
    """The running generators that hold the voltage of a bus other than their own."""
    gens = net.gens
    return np.flatnonzero(gens.on & gens.regulates & (gens.held_bus != gens.bus))


def check_regulation(remote: Ints, contingencies: bool) -> None:
    """Which bus a plant holds only names its operating point, until something trips."""
    if not len(remote):
        return
    plants = f"the generators in rows {some_of((remote + 1).tolist())} regulate a remote bus"
    if contingencies:
        raise CaseError(
            f"{plants}, and an optimal power flow with contingencies can only hold their own. "
            "To accept that, pass net.edited(gens={'regulated_bus': [-1] * net.n_gen})"
        )
    warn(
        f"{plants}. The optimal power flow chooses the voltage at their own; "
        "the set point for the remote bus is its voltage in the answer",
        CaseWarning,
    )


def decisions_in(net: Network) -> Decisions:
    """The decisions in a grid whose running generators all regulate."""
    gens = net.gens
    running = np.flatnonzero(gens.on)
    regulated, first = np.unique(gens.bus[running], return_index=True)
    balancing = running[first[net.buses.kind[regulated] == BusKind.SLACK]]
    return Decisions(np.setdiff1d(running, balancing), balancing, regulated)


def control_bounds(net: Network, decisions: Decisions) -> tuple[Floats, Floats]:
    """Lower and upper bounds of the controls: dispatched powers, then regulated voltages."""
    gens, buses = net.gens, net.buses
    lower = np.append(gens.pg_min[decisions.dispatched], buses.vm_min[decisions.regulated])
    upper = np.append(gens.pg_max[decisions.dispatched], buses.vm_max[decisions.regulated])
    for column in np.flatnonzero(~(np.isfinite(lower) & np.isfinite(upper) & (lower <= upper)))[:1]:
        names = [f"Pg of generator {row + 1}" for row in decisions.dispatched]
        names += [f"Vm of bus {label}" for label in buses.id[decisions.regulated]]
        raise CaseError(
            f"{names[column]} is a control, so it needs finite limits in order, "
            f"not {lower[column]:g} to {upper[column]:g} per unit"
        )
    return lower, upper
