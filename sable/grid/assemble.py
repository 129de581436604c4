"""Make a `Network` of the equipment that a reader found, by the rules of its source."""

from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools, Floats
from sable.errors import CaseError, CaseWarning, some_of, warn
from sable.grid.connectivity import best_in_each, islands, leading_buses
from sable.grid.dc_lines import leave_out_slack_converters
from sable.grid.devices import PartKind
from sable.grid.equipment import Equipment, moved_pointers
from sable.grid.estimates import dc_angles, filled_voltages
from sable.grid.network import Network
from sable.grid.tables import BusKind, GeneratorKind


class AssemblyRules(NamedTuple):
    """How a source's own tool makes a grid of its equipment. The defaults are MATPOWER's."""

    buses_hold_sums: bool = False
    """The reader has added `bus_parts` to the buses itself, as it does for the source's series."""
    least_load: float = 0.0
    """The total given to voltage-dependent loads that cancel at 1 per unit. 0 refuses them."""
    cancel_below: float = 0.0
    """Such loads cancel if their total is zero, or smaller than this."""
    states_bus_kinds: bool = True
    """If not, the reader marks only the slacks, and any generator that regulates makes a PV bus."""
    most_unsupplied: float = 0.0
    """The share of the buses that may be isolated for lack of a slack. More is an error."""
    unsupplied_warning: str = "no slack supplies bus {buses}, so it is isolated"
    """It may also give the `{load}` and the `{generation}` of those buses, in MW."""
    warns_of_empty_buses: bool = False
    """Whether that warning also names buses that have neither load nor generation."""
    last_machine_leads: bool = False
    """All that regulate from one bus take the target of its last running machine."""
    fills_voltages: bool = False
    """A stored voltage of NaN means that the source has none, and is not an error."""
    estimates_angles: bool = False
    """The source holds no solution, so the stored angles come from a DC power flow."""


_USUAL_RULES = AssemblyRules()


def assemble(equipment: Equipment, rules: AssemblyRules = _USUAL_RULES) -> Network:
    """Sum each bus's loads and shunts, and find which buses are supplied and what they hold."""
    if equipment.branches.is_tie.any():
        equipment = _with_tied_kinds(_with_followers_last(equipment))
    if not rules.buses_hold_sums:
        equipment = _with_sums(equipment)
    equipment = _with_zip_shares(equipment, rules)
    if rules.most_unsupplied:
        equipment = _without_dead_islands(equipment, rules)
    if rules.last_machine_leads:
        equipment = _with_one_target_per_bus(equipment)
    equipment = _with_pv_buses(equipment, rules)
    if rules.fills_voltages:
        equipment = _with_buses(equipment, **filled_voltages(equipment))

    tables = {each.name: getattr(equipment, each.name) for each in fields(Equipment)}
    net = Network(**tables)
    leave_out_slack_converters(net)
    if rules.estimates_angles:
        net = replace(net, buses=replace(net.buses, va=dc_angles(net)))
    return net


def _with_buses(equipment: Equipment, **columns: Any) -> Equipment:
    return replace(equipment, buses=replace(equipment.buses, **columns))


def _with_followers_last(equipment: Equipment) -> Equipment:
    """Of the buses that ties join, only the leader keeps its place. The others go to the end."""
    order = np.argsort(leading_buses(equipment) != np.arange(equipment.n_bus), kind="stable")
    column = np.argsort(order)
    changes = moved_pointers(equipment, column)
    tables = {name: replace(getattr(equipment, name), **new) for name, new in changes.items()}
    aliases = {label: int(column[row]) for label, row in equipment.aliases.items()}
    return replace(equipment, buses=equipment.buses.take(order), aliases=aliases, **tables)


def _with_tied_kinds(equipment: Equipment) -> Equipment:
    """A source may give the kind to any bus of a tied group. It goes to those with generators."""
    buses, gens, leader = equipment.buses, equipment.gens, leading_buses(equipment)
    of_group = buses.kind.copy()
    np.maximum.at(of_group, leader, buses.kind)
    of_group = of_group[leader]

    def having(chosen: Bools) -> Bools:
        return np.isin(np.arange(buses.n_rows), gens.bus[gens.on & chosen])

    able = having(gens.can_be_slack)
    stated = buses.kind == BusKind.SLACK if gens.is_slack is None else having(gens.is_slack)
    is_slack = able & stated
    is_slack[best_in_each(leader, np.flatnonzero(able), is_slack)] = True
    is_slack &= of_group == BusKind.SLACK
    is_pv = having(gens.regulates) & (of_group != BusKind.PQ)
    choices = [of_group == BusKind.ISOLATED, is_slack, is_pv]
    kind = np.select(choices, [BusKind.ISOLATED, BusKind.SLACK, BusKind.PV], BusKind.PQ)
    is_tied = np.bincount(leader)[leader] > 1
    return _with_buses(equipment, kind=np.where(is_tied, kind, buses.kind))


def _load_terms(equipment: Equipment) -> Floats:
    """(n_bus, 3, 2): the power of each bus's single loads that varies with 1, Vm and Vm²."""
    terms = np.zeros((equipment.n_bus, 3, 2))
    np.add.at(terms, equipment.bus_parts.bus, equipment.bus_parts.terms)
    return terms


def _with_sums(equipment: Equipment) -> Equipment:
    """Add the single loads and shunts to their buses."""
    buses, parts = equipment.buses, equipment.bus_parts
    if not parts.n_rows:
        return equipment
    pd, qd = _load_terms(equipment).sum(axis=1).T
    is_shunt = parts.kind != PartKind.LOAD
    of_parts = np.zeros(equipment.n_bus, complex)
    np.add.at(of_parts, parts.bus[is_shunt], parts.value[is_shunt])
    shunt = buses.shunt + of_parts
    return _with_buses(equipment, pd=buses.pd + pd, qd=buses.qd + qd, shunt=shunt)


def _with_zip_shares(equipment: Equipment, rules: AssemblyRules) -> Equipment:
    """Give each bus the shares of its load that vary with the voltage."""
    buses, varying = equipment.buses, _load_terms(equipment)[:, 1:]
    if not varying.any() and (buses.zip_share is None or not equipment.bus_parts.n_rows):
        return equipment

    # Terms that cancel at 1 per unit can only be shares of a total that is not quite zero.
    total = np.c_[buses.pd, buses.qd]
    cancel = ((total == 0) | (abs(total) < rules.cancel_below)) & varying.any(axis=1)
    if cancel.any() and not rules.least_load:
        listed = some_of(buses.id[cancel.any(axis=1)])
        raise CaseError(f"bus {listed}: its voltage-dependent loads cancel at 1 p.u.")
    total[cancel] = rules.least_load

    # The reader may have said how a bus that has no load yet would respond.
    share = np.zeros(varying.shape) if buses.zip_share is None else buses.zip_share.copy()
    np.divide(varying, total[:, None], out=share, where=total[:, None] != 0)
    return _with_buses(equipment, pd=total[:, 0], qd=total[:, 1], zip_share=share)


def _without_dead_islands(equipment: Equipment, rules: AssemblyRules) -> Equipment:
    """Isolate what no slack supplies. If that is too much of the grid, `Network` refuses it."""
    buses, gens = equipment.buses, equipment.gens
    island = islands(buses.n_rows, equipment.branches)
    slacks = gens.bus[gens.on & (buses.kind[gens.bus] == BusKind.SLACK)]
    alive = buses.in_service
    dead = alive & ~np.isin(island, island[slacks])
    if not dead.any() or dead.sum() > rules.most_unsupplied * alive.sum():
        return equipment

    if rules.warns_of_empty_buses:
        concerned = buses.id > 0
    else:
        concerned = (buses.pd != 0) | (buses.qd != 0)
        concerned[gens.bus[gens.on & (gens.pg != 0)]] = True
    rows = np.flatnonzero(dead & concerned)
    if len(rows):
        labels = [repr(buses.text_id[row]) if buses.text_id[row] else buses.id[row] for row in rows]
        message = rules.unsupplied_warning.format(
            buses=some_of(labels),
            load=buses.pd[dead].sum() * equipment.base_mva,
            generation=gens.pg[gens.on & dead[gens.bus]].sum() * equipment.base_mva,
        )
        warn(message, CaseWarning)
    return _with_buses(equipment, kind=np.where(dead, BusKind.ISOLATED, buses.kind))


def _with_one_target_per_bus(equipment: Equipment) -> Equipment:
    """All that regulate from one bus follow its last running machine, or else its last device.

    A slack holds its own bus, as does a plant whose remote bus is a slack or out of its reach.
    """
    buses, gens = equipment.buses, equipment.gens
    holding = gens.on & gens.regulates & buses.in_service[gens.bus]
    rows = np.flatnonzero(holding)
    machines_last = rows[np.argsort(gens.kind[rows] == GeneratorKind.GENERATOR, kind="stable")]
    leader = np.full(buses.n_rows, -1)
    leader[gens.bus[machines_last]] = machines_last
    follows = np.where(holding, leader[gens.bus], np.arange(gens.n_rows))
    vg, remote = gens.vg[follows], gens.regulated_bus[follows]
    differing = np.unique(buses.id[gens.bus[vg != gens.vg]])
    if len(differing):
        warn(
            f"the machines and devices at bus {some_of(differing)} differ in their voltage set "
            "points; the last running machine's holds",
            CaseWarning,
        )
    island = islands(buses.n_rows, equipment.branches)
    is_slack = buses.kind[leading_buses(equipment)] == BusKind.SLACK
    holds_own = is_slack[gens.bus] | is_slack[remote] | (remote == gens.bus)
    holds_own |= island[remote] != island[gens.bus]
    gens = replace(gens, vg=vg, regulated_bus=np.where(holds_own, -1, remote))
    return replace(equipment, gens=gens)


def _with_pv_buses(equipment: Equipment, rules: AssemblyRules) -> Equipment:
    """A device that regulates makes a PQ bus PV. A machine obeys the kind that a source states."""
    buses, gens = equipment.buses, equipment.gens
    holding = gens.on & gens.regulates & (buses.kind[gens.bus] == BusKind.PQ)
    if rules.states_bus_kinds:
        holding &= gens.kind != GeneratorKind.GENERATOR
    if not holding.any():
        return equipment
    kind = buses.kind.copy()
    kind[gens.bus[holding]] = BusKind.PV
    return _with_buses(equipment, kind=kind)
