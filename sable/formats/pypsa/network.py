"""The grid of a PyPSA network, as it stands in the first snapshot."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.errors import CaseError
from sable.formats.pypsa.branches import read_branches
from sable.formats.pypsa.components import (
    MANY_PORTS,
    ONE_PORT,
    Components,
    OnePorts,
    Port,
    demand,
    parts_of,
    ports_of,
)
from sable.formats.pypsa.unposed import unposed_costs
from sable.grid.assemble import AssemblyRules, assemble
from sable.grid.attachment import sum_at
from sable.grid.columns import stacked
from sable.grid.connectivity import best_in_each, components, islands
from sable.grid.dc_lines import loss_for_either_sign
from sable.grid.devices import BusParts, DcLines, PartKind, SourceTable
from sable.grid.equipment import Equipment, SourceRules, fixed_units
from sable.grid.network import Network
from sable.grid.tables import POLYNOMIAL, Buses, BusKind, GeneratorKind, Generators

BASE_MVA = 100.0
"""On PyPSA's own 1 MVA, rounding in a 380 kV grid would come close to the tolerance."""

_ASSEMBLY = AssemblyRules(buses_hold_sums=True, states_bus_kinds=False, estimates_angles=True)


@np.errstate(all="ignore")  # What is not finite is refused by name.
def read_network(network: Any) -> Network:
    """The grid that `network.pf()` would solve. The network is left as it is."""
    parts = parts_of(network, np.zeros(1, np.int64))
    own = parts["buses"]
    if not len(own):
        raise CaseError("the grid has no buses")
    own.refuse(~(own.numbers("v_nom") > 0), "v_nom must be positive")
    loads = _loads(parts["loads"], own)
    branches = read_branches(parts, BASE_MVA)
    ports = ports_of(parts)
    island = islands(len(own), branches)
    live = _live_buses(parts, ports, island)
    gens = _generators(parts, ports, island, live)
    shunts = _shunts(parts["shunt_impedances"], own)
    area_names, area = np.unique(np.append("", own.texts("country")), return_inverse=True)
    elements = _elements(parts, ports)
    dc_lines = _dc_lines(parts["links"], elements["links"].row, live[gens.bus])
    dc_grid = np.where(own.texts("carrier") == "DC", island, -1)
    group = _groups(elements, gens, live, dc_grid)
    group[dc_lines.gens] = -1
    gens = replace(gens, group=group, cost=_costs(parts, elements, gens.n_rows))
    equipment = Equipment(
        str(getattr(network, "name", "") or "network"),
        BASE_MVA,
        _buses(parts, gens, live, area[1:]),
        gens,
        branches,
        elements=elements,
        source_format="pypsa",
        rules=SourceRules(
            replaces_named_slack=True, unposed_costs=unposed_costs(network, parts, dc_lines)
        ),
        area_names=dict(enumerate(area_names[1:].tolist(), 1)),
        dc_lines=dc_lines,
        bus_parts=stacked(loads, shunts),
    )
    return assemble(equipment, _ASSEMBLY)


def _dc_lines(links: Components, rows: Ints, is_live: Bools) -> DcLines:
    """The links that have just two ports, both among the generator rows that are live."""
    ends, further = rows[:, :2], rows[:, 2:]
    efficiency = np.where(links.varies("efficiency"), np.nan, links.numbers("efficiency", 1))
    # PyPSA bounds the power at bus0 in both directions.
    bounds = active_limits(links)[:, 0] / BASE_MVA
    bounds[:, links.varies("p_min_pu") | links.varies("p_max_pu")] = np.nan
    p_min, p_max = np.where(bounds < 0, bounds * efficiency, bounds)
    loss = loss_for_either_sign(np.c_[np.zeros(len(links)), 1 - efficiency])
    lines = DcLines(ends[:, 0], ends[:, 1], links.names, p_min, p_max, **loss)
    return lines.take(np.flatnonzero((further < 0).all(axis=1) & is_live[ends].all(axis=1)))


def _groups(elements: dict[str, SourceTable], gens: Generators, live: Bools, dc_grid: Ints) -> Ints:
    """`Generators.group`: the ports of one link or process, and all that one DC grid joins.

    `dc_grid` has a label for each bus of the carrier DC, and -1 for the others.
    """
    is_port = gens.on & (gens.kind == GeneratorKind.DC_TERMINAL)
    at_dc = np.flatnonzero(is_port & (dc_grid[gens.bus] >= 0))
    pairs = [np.c_[at_dc, gens.n_rows + dc_grid[gens.bus[at_dc]]]]
    for rows in (elements[kind].row for kind in MANY_PORTS):
        link, port = np.nonzero(rows >= 0)
        pairs.append(np.c_[rows[link, 0], rows[link, port]])
    group = components(gens.n_rows + len(live), *np.concatenate(pairs).T)[: gens.n_rows]
    return np.where(is_port & live[gens.bus], group, -1)


def _loads(loads: Components, buses: Components) -> BusParts:
    p, q = (loads.over_time(attribute, 0)[0] for attribute in ("p_set", "q_set"))
    for attribute, values in (("p_set", p), ("q_set", q)):
        unknown = loads.active & ~np.isfinite(values)
        loads.refuse(unknown, f"{attribute} must be a finite number in the first snapshot")
    power: Any = np.where(loads.active, -loads.numbers("sign", -1) * (p + 1j * q), 0)
    return BusParts(loads.buses("bus", buses), value=power / BASE_MVA, name=loads.names)


def _shunts(shunts: Components, buses: Components) -> BusParts:
    siemens = _siemens(shunts)
    shunts.refuse(~np.isfinite(siemens), "g and b must be finite numbers")
    shunts.mention(shunts.numbers("sign", -1) != -1, "sign has no effect, as in PyPSA's pf")
    bus = shunts.buses("bus", buses)
    admittance = siemens * buses.numbers("v_nom")[bus] ** 2 / BASE_MVA
    return BusParts(bus, np.full(len(bus), PartKind.FIXED_SHUNT), admittance, name=shunts.names)


def _siemens(shunts: Components) -> Complexes:
    return np.where(shunts.active, shunts.numbers("g") + 1j * shunts.numbers("b"), 0)


def _live_buses(parts: dict[str, Components], ports: list[Port], island: Ints) -> Bools:
    """Those of AC islands in which something is connected."""
    buses = parts["buses"]
    carrier = buses.texts("carrier")
    joined = np.bincount(island)[island] > 1
    is_ac = (carrier == "AC") | (joined & (carrier != "DC"))
    mixed = np.isin(island, island[is_ac]) & ~is_ac
    buses.refuse(mixed, "it is a DC bus, but lines or transformers join it to an AC bus")
    buses.leave_out(
        ~is_ac, "it is left out, since its carrier is not AC; links to it keep their p_set"
    )
    loads = parts["loads"]
    attached = [port.bus[port.components.active[port.chosen]] for port in ports]
    used = np.concatenate([*attached, loads.buses("bus", buses)[loads.active]])
    return np.asarray(is_ac & np.isin(island, island[used]))


def _buses(parts: dict[str, Components], gens: Generators, live: Bools, area: Ints) -> Buses:
    own, shunts = parts["buses"], parts["shunt_impedances"]
    kind, vm = np.full(len(own), BusKind.PQ), np.ones(len(own))
    kind[gens.bus[gens.is_slack]] = BusKind.SLACK
    vm[gens.bus[gens.regulates]] = gens.vg[gens.regulates]
    own.refuse(~(vm > 0), "v_mag_pu_set must be positive")
    siemens = sum_at(shunts.buses("bus", own), _siemens(shunts)[None], len(own))[0]
    return Buses(
        id=_labels(own.names),
        kind=np.where(live, kind, BusKind.ISOLATED),
        pd=demand(parts, "p_set")[0] / BASE_MVA,
        qd=demand(parts, "q_set")[0] / BASE_MVA,
        shunt=siemens * own.numbers("v_nom") ** 2 / BASE_MVA,
        vm=np.where(live, vm, np.nan),
        va=np.where(live, 0, np.nan),
        vm_min=own.numbers("v_mag_pu_min", 0),
        vm_max=own.numbers("v_mag_pu_max", np.inf),
        base_kv=own.numbers("v_nom"),
        name=own.names,
        text_id=own.names,
        area=area,
    )


def _labels(names: Any) -> Ints:
    """The names themselves if all are numbers; otherwise from 1."""
    if all(re.fullmatch(r"0|[1-9][0-9]{0,14}", name) for name in names):
        return np.array(list(map(int, names)), np.int64)
    return np.arange(1, len(names) + 1)


def _elements(parts: dict[str, Components], ports: list[Port]) -> dict[str, SourceTable]:
    """A link has a row for each port, or -1."""
    n_line = len(parts["lines"])
    rows = {
        "buses": np.arange(len(parts["buses"])),
        "lines": np.arange(n_line),
        "transformers": n_line + np.arange(len(parts["transformers"])),
    }
    for kind in MANY_PORTS:
        numbers = [port.number or 0 for port in ports if port.components.kind == kind]
        rows[kind] = np.full((len(parts[kind]), max([1, *numbers]) + 1), -1)
    first = 0
    for port in ports:
        own_rows, first = first + np.arange(len(port.bus)), first + len(port.bus)
        if port.number is None:
            rows[port.components.kind] = own_rows
        else:
            rows[port.components.kind][port.chosen, port.number] = own_rows
    tables = {kind: SourceTable(parts[kind].names, each) for kind, each in rows.items()}
    for kind in ONE_PORT:
        tables[kind] = OnePorts(parts[kind].names, rows[kind], parts[kind].numbers("sign", 1))
    return tables


def _generators(
    parts: dict[str, Components], ports: list[Port], island: Ints, live: Bools
) -> Generators:
    """The rows of all ports, and then a slack for each `live` island that has no generator."""
    own, own_bus = parts["generators"], ports[0].bus
    running = own.active & live[own_bus]
    is_slack, regulates = _controls(own, own_bus, running, island)
    leads = _first_in(own_bus, regulates, preferring=is_slack)

    unbalanced = live & ~np.isin(island, island[own_bus[running]])
    added = best_in_each(island, np.flatnonzero(unbalanced))
    remark = "its island has no generator, so this bus is the slack"
    parts["buses"].mention(np.isin(np.arange(len(live)), added), remark)

    machines, *others = map(_port_rows, ports)
    low, high = active_limits(own)[:, 0] / BASE_MVA
    gens = stacked(
        replace(machines, pg_min=low, pg_max=high, fixed=np.tile([False, True], (len(own), 1))),
        *others,
        fixed_units(GeneratorKind.EQUIVALENT, added, pg_min=-np.inf, pg_max=np.inf),
    )

    def with_added(of_machines: Bools) -> Bools:
        """True for the added slacks too."""
        of_others = np.zeros(gens.n_rows - len(own) - len(added), bool)
        return np.concatenate([of_machines, of_others, np.ones(len(added), bool)])

    holds = with_added(regulates)
    return replace(
        gens,
        regulates=holds,
        vg=parts["buses"].over_time("v_mag_pu_set", 1)[0, gens.bus],
        qg_min=np.where(holds, -np.inf, gens.qg),
        qg_max=np.where(holds, np.inf, gens.qg),
        is_slack=with_added(is_slack),
        q_limits=np.tile([-np.inf, np.inf], (gens.n_rows, 1)),
        q_sharing=np.outer(with_added(leads), [-1.0, 1.0]),
    )


def _port_rows(port: Port) -> Generators:
    has_one = port.number is None
    return fixed_units(
        GeneratorKind.GENERATOR if has_one else GeneratorKind.DC_TERMINAL,
        port.bus,
        pg=port.power("p_set")[0] / BASE_MVA,
        qg=port.power("q_set")[0] / BASE_MVA,
        on=port.components.active[port.chosen],
        name=port.components.names[port.chosen] + ("" if has_one else f" bus{port.number}"),
    )


def _controls(own: Components, bus: Ints, running: Bools, island: Ints) -> tuple[Bools, Bools]:
    """The slacks, and all that hold a voltage.

    One generator gives all of a bus's reactive power. The others there stand by for its outage,
    unless they have a `q_set` to keep.
    """
    control = own.texts("control")
    own.refuse(
        running & ~np.isin(control, ["PQ", "PV", "Slack"]), "control must be PQ, PV or Slack"
    )
    is_slack = _first_in(island[bus], running, preferring=control == "Slack")
    willing = is_slack | (running & (control != "PQ"))
    keeps_q = own.varies("q_set") | (own.numbers("q_set", 0) != 0)
    return is_slack, _first_in(bus, willing, preferring=is_slack) | (willing & ~keeps_q)


def _first_in(group: Ints, chosen: Bools, preferring: Bools) -> Bools:
    """One of the `chosen` in each group: the first that is preferred, or else the first."""
    return np.isin(np.arange(len(group)), best_in_each(group, np.flatnonzero(chosen), preferring))


def active_limits(generators: Components) -> Floats:
    """(2, snapshots or 1, n): the lowest and the highest output in MW."""
    limits = []
    for attribute, default in (("p_min_pu", 0), ("p_max_pu", 1)):
        share = generators.over_time(attribute, default)
        share = np.where(np.isnan(share), generators.numbers(attribute, default), share)
        capacity = generators.capacity("p_nom") * generators.numbers("sign", 1)
        limits.append(share * np.where(share == 0, 0, capacity))
    low, high = np.sort(np.broadcast_arrays(*limits), axis=0)
    # A unit that may be shut down has no lower limit while it gives nothing.
    is_off = (generators.numbers("committable", 0) != 0) & (generators.over_time("p_set", 0) == 0)
    return np.array(np.broadcast_arrays(np.where(is_off, np.minimum(low, 0), low), high))


def _costs(
    parts: dict[str, Components], elements: dict[str, SourceTable], n_gen: int
) -> Floats | None:
    """MATPOWER's `gencost`. A link pays for what it draws at bus0."""
    cost = np.zeros((n_gen, 7))
    cost[:, 0], cost[:, 3] = POLYNOMIAL, 3  # The fourth column counts the coefficients.
    generators, links = parts["generators"], parts["links"]
    for own, rows, sign in (
        (generators, elements["generators"].row, generators.numbers("sign", 1)),
        (links, elements["links"].row[:, 0], -1),
    ):
        cost[rows, 4] = own.over_time("marginal_cost_quadratic", 0)[0]
        cost[rows, 5] = own.over_time("marginal_cost", 0)[0] * sign
    return cost if cost[:, 4:].any() else None
