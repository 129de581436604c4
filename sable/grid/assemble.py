"""Make a `Network` of the equipment that a reader found, by the rules of its source."""

from collections import Counter, defaultdict
from dataclasses import fields, replace
from typing import Any

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.errors import CaseError, CaseWarning, some_of, warn
from sable.grid.connectivity import components, first_in_each, islands
from sable.grid.devices import PartKind
from sable.grid.equipment import POINTERS, Equipment
from sable.grid.estimates import dc_angles, filled_voltages
from sable.grid.network import Network
from sable.grid.tables import Buses, BusKind, GeneratorKind

_SHARE_OF_A_LOAD = 1e-6
_FINEST_MVA = 1e-8


def assemble(equipment: Equipment) -> Network:
    """Sum the loads and shunts, join buses, and work out which are supplied and what they hold."""
    rules = equipment.rules
    if equipment.bus_parts.n_rows or equipment.ties.n_rows:
        equipment = _with_whole_buses(equipment)
    if rules.most_unsupplied:
        equipment = _without_dead_islands(equipment)
    if rules.last_machine_leads:
        equipment = _with_one_target_per_bus(equipment)
    equipment = _with_pv_buses(equipment)
    if rules.fills_voltages:
        equipment = _with_buses(equipment, **filled_voltages(equipment))

    tables = {each.name: getattr(equipment, each.name) for each in fields(Equipment)}
    net = Network(**tables, resolution=_resolution(equipment) if rules.bounds_tolerance else np.inf)
    if rules.estimates_angles:
        net = replace(net, buses=replace(net.buses, va=dc_angles(net)))
    return net


def leading_buses(is_slack: Bools, from_node: Ints, to_node: Ints) -> Ints:
    """For each bus, the one that stands for all it is tied to: a slack, or else the first."""
    group = components(len(is_slack), from_node, to_node)
    ranked = np.argsort(~is_slack, kind="stable")
    return first_in_each(group, ranked)[group]


class _Joining:
    """Which of the source's buses are `kept`, and the `column` that each of them all becomes."""

    def __init__(self, equipment: Equipment) -> None:
        is_slack, ties = equipment.buses.kind == BusKind.SLACK, equipment.ties
        self.leader = leading_buses(is_slack, ties.from_node, ties.to_node)
        self.kept, self.column = np.unique(self.leader, return_inverse=True)
        self.others = np.flatnonzero(self.leader != np.arange(equipment.n_bus))

    def merged(self, operation: np.ufunc, values: Any) -> Any:
        """The values of the source's buses, combined for each joined one."""
        result = values[self.kept]
        operation.at(result, self.column[self.others], values[self.others])
        return result


def _with_buses(equipment: Equipment, **columns: Any) -> Equipment:
    return replace(equipment, buses=replace(equipment.buses, **columns))


def _with_whole_buses(equipment: Equipment) -> Equipment:
    """Join the buses that are tied, and give each the sums of its loads and shunts.

    The order of the additions must stay, as stored runs know their grid by a hash of the sums.
    """
    joining = _Joining(equipment)
    if equipment.rules.buses_hold_sums:
        joined = _with_joined_buses(equipment, joining)
        total = np.c_[joined.buses.pd, joined.buses.qd]
        return _with_loads(joined, total, varying=_load_terms(joined)[:, 1:])
    joined = _with_joined_buses(_with_summed_shunts(equipment), joining)
    load = joining.merged(np.add, _load_terms(equipment))
    return _with_loads(joined, total=load.sum(axis=1), varying=load[:, 1:])


def _load_terms(equipment: Equipment) -> Floats:
    """(n_bus, 3, 2): each bus's load that varies with 1, Vm and Vm², each for P and Q."""
    buses, parts = equipment.buses, equipment.bus_parts
    load = np.zeros((equipment.n_bus, 3, 2))
    load[:, 0, 0], load[:, 0, 1] = buses.pd, buses.qd
    np.add.at(load, parts.bus, parts.terms)
    return load


def _with_summed_shunts(equipment: Equipment) -> Equipment:
    """A tie's own charging goes to its buses too."""
    parts, ties = equipment.bus_parts, equipment.ties
    is_shunt = parts.kind != PartKind.LOAD
    of_parts, of_ties = np.zeros((2, equipment.n_bus), complex)
    np.add.at(of_parts, parts.bus[is_shunt], parts.value[is_shunt])
    np.add.at(of_ties, np.c_[ties.from_node, ties.to_node], ties.end_shunt)
    return _with_buses(equipment, shunt=equipment.buses.shunt + of_parts + of_ties)


def _with_joined_buses(equipment: Equipment, joining: _Joining) -> Equipment:
    """Merge the buses that ties join. Each element remembers its own `node`."""
    buses, gens, branches = equipment.buses, equipment.gens, equipment.branches
    if not equipment.ties.n_rows:
        return equipment
    column, merged = joining.column, joining.merged
    joined = replace(
        buses.take(joining.kept),
        kind=merged(np.maximum, buses.kind),
        pd=merged(np.add, buses.pd),
        qd=merged(np.add, buses.qd),
        shunt=merged(np.add, buses.shunt),
        vm_min=merged(np.maximum, buses.vm_min),
        vm_max=merged(np.minimum, buses.vm_max),
    )

    changes: dict[str, dict[str, Ints]] = defaultdict(dict)
    for table, pointer, target, _ in POINTERS:
        if target == "buses":
            rows = getattr(getattr(equipment, table), pointer)
            changes[table][pointer] = np.where(rows < 0, -1, column[rows])
    node = np.where(np.isin(column, column[joining.others]), np.arange(buses.n_rows), -1)
    changes["gens"]["node"] = node[gens.bus]
    changes["branches"]["nodes"] = node[np.c_[branches.from_bus, branches.to_bus]]
    changes["bus_parts"]["node"] = node[equipment.bus_parts.bus]
    changes["ties"]["bus"] = column[equipment.ties.from_node]
    tables = {name: replace(getattr(equipment, name), **new) for name, new in changes.items()}

    labels = {**_lost_labels(buses, joining.leader), **equipment.aliases}
    aliases = {label: int(column[row]) for label, row in labels.items()}
    return replace(equipment, buses=joined, aliases=aliases, **tables)


def _lost_labels(buses: Buses, leader: Ints) -> dict[Any, int]:
    """The rows of the numbers and unique names that joining would take from the buses."""
    rows = np.flatnonzero(buses.id != buses.id[leader]).tolist()
    uses = Counter(buses.name.tolist())
    labels: dict[Any, int] = {int(buses.id[row]): row for row in rows}
    for row in rows:
        if buses.name[row] and uses[buses.name[row]] == 1:
            labels[buses.name[row]] = row
    return labels


def _with_loads(equipment: Equipment, total: Floats, varying: Floats) -> Equipment:
    """Give each bus its total load, and the shares of it that vary with the voltage."""
    buses, rules = equipment.buses, equipment.rules

    # Terms that cancel at 1 per unit can only be shares of a total that is not quite zero.
    cancel = (abs(total) <= rules.least_load) & varying.any(axis=1)
    if cancel.any() and not rules.least_load:
        listed = some_of(buses.id[cancel.any(axis=1)])
        raise CaseError(f"bus {listed}: its voltage-dependent loads cancel at 1 p.u.")
    total = np.where(cancel, rules.least_load, total)

    share = buses.zip_share  # The reader may say how a bus that has no load yet would respond.
    if varying.any() or share is not None:
        share = np.zeros(varying.shape) if share is None else share.copy()
        np.divide(varying, total[:, None], out=share, where=total[:, None] != 0)
    return _with_buses(equipment, pd=total[:, 0], qd=total[:, 1], zip_share=share)


def _without_dead_islands(equipment: Equipment) -> Equipment:
    """Isolate what no slack supplies. If that is too much of the grid, `Network` refuses it."""
    buses, gens, rules = equipment.buses, equipment.gens, equipment.rules
    island = islands(buses.n_rows, equipment.branches)
    slacks = gens.bus[gens.on & (buses.kind[gens.bus] == BusKind.SLACK)]
    alive = buses.kind != BusKind.ISOLATED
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
    holding = gens.on & gens.regulates & (buses.kind[gens.bus] != BusKind.ISOLATED)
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
    is_slack = buses.kind == BusKind.SLACK
    holds_own = is_slack[gens.bus] | is_slack[remote] | (remote == gens.bus)
    holds_own |= island[remote] != island[gens.bus]
    gens = replace(gens, vg=vg, regulated_bus=np.where(holds_own, -1, remote))
    return replace(equipment, gens=gens)


def _with_pv_buses(equipment: Equipment) -> Equipment:
    """A device that regulates makes a PQ bus PV. A machine obeys the kind that a source states."""
    buses, gens = equipment.buses, equipment.gens
    holding = gens.on & gens.regulates & (buses.kind[gens.bus] == BusKind.PQ)
    if equipment.rules.states_bus_kinds:
        holding &= gens.kind != GeneratorKind.GENERATOR
    if not holding.any():
        return equipment
    kind = buses.kind.copy()
    kind[gens.bus[holding]] = BusKind.PV
    return _with_buses(equipment, kind=kind)


def _resolution(equipment: Equipment) -> float:
    """A small share of the typical power at any voltage level, per unit."""
    buses, gens = equipment.buses, equipment.gens
    power = np.abs(np.append(buses.pd + 1j * buses.qd, (gens.pg + 1j * gens.qg) * gens.on))
    level = np.append(buses.base_kv, buses.base_kv[gens.bus])[power > 0]
    typical = [np.median(power[power > 0][level == kv]) for kv in np.unique(level)]
    return float(max(_SHARE_OF_A_LOAD * min(typical, default=0), _FINEST_MVA / equipment.base_mva))
