"""The set points that a learned model chooses on a grid, and their bounds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.errors import CaseError, CaseWarning, some_of, warn
from sable.grid.connectivity import leading_buses
from sable.grid.dc_lines import as_scheduled
from sable.grid.devices import StandbyUnits
from sable.grid.names import source_places
from sable.grid.network import Network
from sable.grid.tables import BusKind, GeneratorKind
from sable.grid.ties import joined
from sable.solving.controls.ranges import is_compensator


def posed_grid(net: Network) -> Network:
    """The grid as a learned model sees it. A model holds DC lines at their schedules."""
    gens = net.gens
    at = leading_buses(net)[gens.bus]
    has_mates = np.bincount(at, gens.on)[at] > 1
    if has_mates[net.capability.gen].any():
        # Sharing by their boxes would push a unit past its curve while its mates have room.
        net = replace(net, rules=net.rules._replace(ignores_curves=False))
    return regulated_grid(_hold_dc_lines(as_scheduled(net)))


def regulated_grid(net: Network) -> Network:
    """The grid whose power flow gives an optimum back, from its `pg` and its generators' voltages.

    What may not move is held by its limits.
    """
    # The limits are constraints here, so whatever the format, no power flow enforces them.
    rules = net.rules._replace(q_limits=False, shares_slack=False, p_limits=False)
    # An SVC on standby would hold its automaton's voltage, and not the optimum's.
    net = replace(net, rules=rules, standby=StandbyUnits.none())
    return _hold_set_points(_regulate_generators(as_scheduled(net)))


def without_branch_limits(net: Network) -> Network:
    """The ratings stay, so that loadings are still known."""
    far = np.full(net.n_branch, np.inf)
    return replace(
        net, branches=replace(net.branches, max_loading=far, angle_min=-far, angle_max=far)
    )


def _hold_dc_lines(net: Network) -> Network:
    """A model does not tie a DC line's ends together, so moving them would make power."""
    gens = net.gens
    is_end = gens.kind == GeneratorKind.DC_TERMINAL
    movable = np.flatnonzero(is_end & gens.on & (gens.pg_min < gens.pg_max))
    if len(movable):
        warn(
            f"the generators in rows {some_of((movable + 1).tolist())} are ends of DC lines. "
            "A learned model holds them at their scheduled power, and so does its optimum",
            CaseWarning,
        )
    lower, upper = np.where(is_end, gens.pg, [gens.pg_min, gens.pg_max])
    unknown = np.full(net.dc_lines.n_rows, np.nan)
    lines = replace(net.dc_lines, p_min=unknown, p_max=unknown)
    return replace(net, gens=replace(gens, pg_min=lower, pg_max=upper), dc_lines=lines)


def holds_voltage(net: Network) -> Bools:
    """(n_gen,): whose voltage is a set point of a dispatch."""
    gens = net.gens
    if gens.keeps_set_points is None:
        return gens.on
    # A unit with a fixed Q holds no voltage, since no set point would give exactly that Q.
    return np.asarray(gens.on & (gens.regulates | (gens.qg_min != gens.qg_max)))


def _regulate_generators(net: Network) -> Network:
    """Let each generator hold the voltage of its own bus, even where the case file calls that PQ.

    An SVC becomes a generator, so that its limits are constraints like any other's.
    """
    buses, gens = net.buses, net.gens
    regulates = holds_voltage(net)
    if gens.keeps_set_points is not None:
        fixed = gens.on & ~regulates
        # The source's rule for sharing Q leaves static generators out, whatever their range.
        gens = replace(gens, qg=np.where(fixed, gens.qg_min, gens.qg), q_sharing=None)
    kind = buses.kind.copy()
    kind[np.intersect1d(gens.bus[regulates], np.flatnonzero(kind == BusKind.PQ))] = BusKind.PV
    vm = np.where(buses.vm > 0, buses.vm, 1.0)
    holding = gens.on & gens.regulates & (gens.held_bus == gens.bus)
    at = leading_buses(net)[gens.bus]
    vm[at[holding]] = gens.vg[holding]
    gens = replace(
        gens,
        regulates=regulates,
        vg=vm[at],
        regulated_bus=np.full(net.n_gen, -1),
        kind=np.where(is_compensator(gens), GeneratorKind.GENERATOR, gens.kind),
    )
    return replace(net, buses=replace(buses, kind=kind), gens=gens)


def _hold_set_points(net: Network) -> Network:
    """Close the range of each `pg` that is kept. A voltage that is kept overrules its limits."""
    buses, gens = net.buses, net.gens
    if gens.keeps_set_points is None:
        return net
    lower, upper = np.where(keeps_power(net), gens.pg, [gens.pg_min, gens.pg_max])
    kept = kept_voltages(net)
    buses = replace(buses, vm_min=np.fmin(buses.vm_min, kept), vm_max=np.fmax(buses.vm_max, kept))
    return replace(net, buses=buses, gens=replace(gens, pg_min=lower, pg_max=upper))


def keeps_power(net: Network) -> Bools:
    """(n_gen,): the units that their source calls not controllable, but for the slacks."""
    gens = net.gens
    assert gens.keeps_set_points is not None
    at_slack = net.buses.kind[gens.bus] == BusKind.SLACK
    return np.asarray(
        gens.keeps_set_points & ~(at_slack if gens.is_slack is None else gens.is_slack)
    )


def kept_voltages(net: Network) -> Floats:
    """(n_bus,): the voltage that a generator which is not controllable holds; NaN elsewhere.

    The bus's limits are not closed around it, because they apply again if the generator trips.
    """
    gens = net.gens
    kept = np.full(net.n_bus, np.nan)
    if gens.keeps_set_points is not None:
        rows = gens.on & gens.regulates & gens.keeps_set_points
        kept[gens.bus[rows]] = gens.vg[rows]
    return kept


def is_regulated(net: Network) -> Bools:
    """(n_bus,): whether a running generator holds its voltage."""
    return np.isin(np.arange(net.n_bus), net.gens.bus[net.gens.on & net.gens.regulates])


def remote_regulators(net: Network) -> Ints:
    """The running generators that hold the voltage of a bus other than their own."""
    gens = net.gens
    return np.flatnonzero(gens.on & gens.regulates & (gens.held_bus != gens.bus))


def check_regulation(remote: Ints, contingencies: bool) -> None:
    """Warn of these remote regulators, or refuse them if there are contingencies.

    In one state of the grid, holding either bus gives the same operating points.
    After a contingency it no longer does.
    """
    if not len(remote):
        return
    plants = f"the generators in rows {some_of((remote + 1).tolist())} regulate a remote bus"
    if contingencies:
        raise CaseError(
            f"{plants}, but with contingencies they can only hold their own bus's voltage. "
            "To accept that, pass net.edited(gens={'regulated_bus': [-1] * net.n_gen})"
        )
    warn(
        f"{plants}, but the voltage is chosen at their own bus. To apply an answer, "
        "use the remote bus's voltage in it as the set point",
        CaseWarning,
    )


class Decisions(NamedTuple):
    """The set points that are chosen: first active powers, then voltage magnitudes."""

    dispatched: Ints
    """The generator of each power."""
    regulated: Ints
    """The bus of each voltage. It has no effect where none of the bus's generators regulates."""
    balancing: Ints
    """The first running generator of each slack bus, whose power the power flow decides."""
    lower: Floats
    """The bounds of each set point, per unit, like `upper`."""
    upper: Floats


def decisions_in(net: Network) -> Decisions:
    """The decisions in a `posed_grid`. Buses that ties join have one voltage."""
    leader, net = leading_buses(net), joined(net)
    gens, buses = net.gens, net.buses
    band = np.array([buses.vm_min, buses.vm_max])
    np.maximum.at(band[0], leader, buses.vm_min)
    np.minimum.at(band[1], leader, buses.vm_max)
    running = np.flatnonzero(gens.on)
    regulated, first = np.unique(gens.bus[running], return_index=True)
    balancing = running[first[buses.kind[regulated] == BusKind.SLACK]]
    dispatched = np.setdiff1d(running, balancing)

    # A voltage that is kept, or that has no effect, gets no range.
    fixed = np.where(is_regulated(net), kept_voltages(net), 1.0)
    vm_min, vm_max = np.where(np.isnan(fixed), band, fixed)
    lower = np.append(gens.pg_min[dispatched], vm_min[regulated])
    upper = np.append(gens.pg_max[dispatched], vm_max[regulated])
    decisions = Decisions(dispatched, regulated, balancing, lower, upper)
    _check_bounds(net, decisions)
    return decisions


def _check_bounds(net: Network, decisions: Decisions) -> None:
    lower, upper = decisions.lower, decisions.upper
    usable = np.isfinite(lower) & np.isfinite(upper) & (lower <= upper)
    if usable.all():
        return
    in_source = source_places(net, net.rules.generator_tables)
    places = {row: f" ({name})" for row, name in in_source.items()}
    names = [f"Pg of generator {row + 1}{places.get(row, '')}" for row in decisions.dispatched]
    names += [f"Vm of bus {label}" for label in net.buses.id[decisions.regulated]]
    first = usable.argmin()
    raise CaseError(
        f"{names[first]} is a control, so the neural network chooses it between its limits. Those "
        f"must be finite and in order, but are {lower[first]:g} to {upper[first]:g} per unit"
    )
