"""What an optimal power flow decides, and what the power flow then fixes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.errors import CaseError, CaseWarning, some_of, warn
from sable.grid.name_columns import GENERATOR_TABLES, pandapower_places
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
    """Generator buses, whose voltage magnitude is a control. It is idle where none regulates."""


def regulate_generators(net: Network) -> Network:
    """An OPF also controls the generators that a case file puts on PQ buses.

    It sets each one's own voltage, and treats an SVC's limits as constraints like any other's.
    """
    buses, gens = net.buses, net.gens
    regulates = gens.on
    if gens.keeps_set_points is not None:
        # No voltage would give exactly a fixed Q, least of all the same one after a contingency.
        fixed = gens.on & ~gens.regulates & (gens.qg_min == gens.qg_max)
        regulates = gens.on & ~fixed
        # The source's power flow gives a static generator no share, whatever its range.
        gens = replace(gens, qg=np.where(fixed, gens.qg_min, gens.qg), q_sharing=None)
    kind = buses.kind.copy()
    kind[np.intersect1d(gens.bus[regulates], np.flatnonzero(kind == BusKind.PQ))] = BusKind.PV
    vm = np.where(buses.vm > 0, buses.vm, 1.0)
    holding = gens.on & gens.regulates & (gens.held_bus == gens.bus)
    vm[gens.bus[holding]] = gens.vg[holding]
    own_bus = np.full(net.n_gen, -1)
    role = np.where(is_compensator(gens), GeneratorKind.GENERATOR, gens.kind)
    return replace(
        net,
        buses=replace(buses, kind=kind),
        gens=replace(gens, regulates=regulates, vg=vm[gens.bus], regulated_bus=own_bus, kind=role),
    )


def hold_set_points(net: Network) -> Network:
    """Close the range of each `pg` that is kept. A voltage that is kept overrules its limits."""
    buses, gens, kept = net.buses, net.gens, kept_voltages(net)
    if gens.keeps_set_points is None:
        return net
    is_slack = net.buses.kind[gens.bus] == BusKind.SLACK if gens.is_slack is None else gens.is_slack
    lower, upper = np.where(gens.keeps_set_points & ~is_slack, gens.pg, [gens.pg_min, gens.pg_max])
    buses = replace(buses, vm_min=np.fmin(buses.vm_min, kept), vm_max=np.fmax(buses.vm_max, kept))
    return replace(net, buses=buses, gens=replace(gens, pg_min=lower, pg_max=upper))


def kept_voltages(net: Network) -> Floats:
    """(n_bus,), NaN where it may move. The limits stay open, for when the generator trips."""
    gens, kept = net.gens, np.full(net.n_bus, np.nan)
    if gens.keeps_set_points is not None:
        rows = gens.on & gens.regulates & gens.keeps_set_points
        kept[gens.bus[rows]] = gens.vg[rows]
    return kept


def is_regulated(net: Network) -> Bools:
    """(n_bus,): whether a running generator holds its voltage."""
    return np.isin(np.arange(net.n_bus), net.gens.bus[net.gens.on & net.gens.regulates])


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
    """The decisions in a grid from `regulate_generators`."""
    gens = net.gens
    running = np.flatnonzero(gens.on)
    regulated, first = np.unique(gens.bus[running], return_index=True)
    balancing = running[first[net.buses.kind[regulated] == BusKind.SLACK]]
    return Decisions(np.setdiff1d(running, balancing), balancing, regulated)


def control_bounds(net: Network, decisions: Decisions) -> tuple[Floats, Floats]:
    """Lower and upper bounds of the controls: dispatched powers, then regulated voltages."""
    gens, buses = net.gens, net.buses
    kept = np.where(is_regulated(net), kept_voltages(net), 1.0)  # an idle control has no range
    vm_min, vm_max = np.where(np.isnan(kept), [buses.vm_min, buses.vm_max], kept)
    lower = np.append(gens.pg_min[decisions.dispatched], vm_min[decisions.regulated])
    upper = np.append(gens.pg_max[decisions.dispatched], vm_max[decisions.regulated])
    for column in np.flatnonzero(~(np.isfinite(lower) & np.isfinite(upper) & (lower <= upper)))[:1]:
        places = {k: f" ({v})" for k, v in pandapower_places(net, GENERATOR_TABLES).items()}
        names = [f"Pg of generator {k + 1}{places.get(k, '')}" for k in decisions.dispatched]
        names += [f"Vm of bus {label}" for label in buses.id[decisions.regulated]]
        raise CaseError(
            f"{names[column]} is a control, so it needs finite limits in order, "
            f"not {lower[column]:g} to {upper[column]:g} per unit"
        )
    return lower, upper
