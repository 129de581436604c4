"""The equipment of a pandapower net: its buses, and all other tables put together."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_TYPE, GS, VA, VM

from sable.arrays import Complexes, Floats, Ints
from sable.formats.pandapower.branches import read_branches
from sable.formats.pandapower.conversion import Conversion, convert
from sable.formats.pandapower.curves import read_curves
from sable.formats.pandapower.devices import read_switched_shunts, read_tap_changers
from sable.formats.pandapower.elements import BusElements, Injections, bus_demand
from sable.formats.pandapower.generators import read_generators, unposed_loads
from sable.formats.pandapower.injections import read_injections, single_parts
from sable.formats.pandapower.inverters import with_inverters
from sable.formats.pandapower.tables import (
    AT_ONE_BUS,
    LOAD_TABLES,
    blaming_the_net,
    indices,
    numbers,
    texts,
)
from sable.grid.assemble import AssemblyRules, assemble
from sable.grid.attachment import sum_at
from sable.grid.devices import DcLines
from sable.grid.equipment import Equipment, SourceRules
from sable.grid.network import Network
from sable.grid.tables import Buses, BusKind

_SOURCE_RULES = SourceRules(
    warns_of_idle_controls=True,
    only_regulating_units_follow=True,
    only_machines_trip=True,
    branch_tables=("line", "trafo", "trafo3w", "impedance", "switch", "xward"),
    generator_tables=("ext_grid", "gen", "sgen", "storage", "asymmetric_sgen"),
)
_ASSEMBLY_RULES = AssemblyRules(buses_hold_sums=True, estimates_angles=True)


def from_net(net: Any, name: str) -> Network:
    """The grid that `runpp` would solve. The net is left as it is."""
    with blaming_the_net("convert the pandapower net"):
        equipment = _equipment(convert(net), name or str(net.get("name") or "net"))
        return assemble(equipment, _ASSEMBLY_RULES)


def _equipment(converted: Conversion, name: str) -> Equipment:
    net = converted.net
    loads = {table: read_injections(converted, table) for table in LOAD_TABLES}
    gens, sources = read_generators(converted)
    branches, connections = read_branches(converted)
    tap_changers, tap_steps, transformers = read_tap_changers(converted, connections, branches)
    switched_shunts, shunt_steps, shunts = read_switched_shunts(converted)
    buses, area_names = _buses(converted, loads, [shunts, sources["ward"], sources["xward"]])

    # An xward is both a generator row and a branch, and its `row` is the branch.
    xwards = sources.pop("xward")
    elements = {"bus": _bus_elements(converted), **loads, **sources, **connections, **transformers}
    elements["xward"] = replace(xwards, row=connections["xward"].row)
    elements["shunt"] = shunts
    equipment = Equipment(
        name,
        float(converted.source.sn_mva),  # The copy would fill in a default for a missing one.
        buses,
        gens,
        branches,
        elements=elements,
        source_format="pandapower",
        rules=_SOURCE_RULES._replace(
            q_limits=bool(converted.options["enforce_q_lims"]),
            shares_slack=bool(converted.options["distributed_slack"]),
            unposed=unposed_loads(net),
            slack_takes_outages=bool(net.ext_grid.in_service.any()),
        ),
        area_names=area_names,
        capability=read_curves(converted, sources),
        tap_changers=tap_changers,
        tap_steps=tap_steps,
        switched_shunts=switched_shunts,
        shunt_steps=shunt_steps,
        dc_lines=_dc_lines(net, sources["dcline"].row),
        bus_parts=single_parts(loads, shunts),
    )
    return with_inverters(equipment, converted.source)


def _dc_lines(net: Any, rows: Ints) -> DcLines:
    """As in `runopp`, a line's flow keeps the direction of its `p_mw`."""
    table, (to_gen, from_gen) = net.dcline, rows.T
    most, is_forward = numbers(table, "max_p_mw") / net.sn_mva, numbers(table, "p_mw") > 0
    fixed, linear = numbers(table, "loss_mw") / net.sn_mva, numbers(table, "loss_percent") / 100
    loss = np.c_[fixed, linear, np.zeros(len(table))]
    p_min, p_max = np.where(is_forward, [0 * most, most], [-most, 0 * most])
    return DcLines(from_gen, to_gen, texts(table, "name").astype(object), p_min, p_max, loss, loss)


def _buses(
    converted: Conversion, loads: dict[str, Injections], with_shunts: list[Any]
) -> tuple[Buses, dict[int, str]]:
    """A row for each node, and the names of the areas.

    Loads are summed here and not by `assemble`, so that a scenario which repeats the net's own
    powers gets the very same sums.
    """
    net, column, place = converted.net, converted.column, converted.place
    n_bus, n_auxiliary = len(column), len(column) - len(net.bus)

    def padded(values: Any) -> Any:
        return np.append(values, np.zeros(n_auxiliary, values.dtype))

    active, reactive = bus_demand(n_bus, loads)
    mean_share = _mean_zip_share(loads["load"], n_bus)

    vm_min, vm_max = np.zeros(len(column)), np.full(len(column), np.inf)
    running = net.gen[net.gen.in_service]
    for table, nodes in ((net.bus, indices(net.bus)), (running, running.bus.to_numpy(np.int64))):
        np.maximum.at(vm_min, nodes, numbers(table, "min_vm_pu", 0))
        np.minimum.at(vm_max, nodes, numbers(table, "max_vm_pu", np.inf))

    # pandapower has only zones, which serve as areas unless the user added a column `area`.
    area, area_names = _numbered(net.bus, "area" if "area" in net.bus else "zone")
    zone, _ = _numbered(net.bus, "zone")
    bus = converted.bus[column]
    alive = bus[:, BUS_TYPE] != BusKind.ISOLATED
    buses = Buses(
        id=np.append(indices(converted.source.bus), -np.arange(1, n_auxiliary + 1)),
        kind=bus[:, BUS_TYPE].astype(np.int64),
        pd=active[0, place],
        qd=reactive[0, place],
        shunt=_shunts(converted, with_shunts),
        vm=np.where(alive, bus[:, VM], np.nan),
        va=np.where(alive, np.deg2rad(bus[:, VA]), np.nan),
        vm_min=vm_min,
        vm_max=vm_max,
        base_kv=bus[:, BASE_KV],
        zip_share=None if mean_share is None else mean_share[place],
        name=padded(texts(net.bus, "name")),
        area=padded(area),
        zone=padded(zone),
    )
    return buses, area_names


def _shunts(converted: Conversion, tables: list[Any]) -> Complexes:
    """Each node's admittance to ground. pandapower gives only the sum of those that ties join."""
    net, column, first = converted.net, converted.column, converted.first_node
    own = np.zeros(len(column), complex)
    for table in tables:
        np.add.at(own, table.bus, np.conj(table.shunt))
    own[first] = 0
    total = (converted.bus[:, GS] + 1j * converted.bus[:, BS]) / net.sn_mva
    own[first] = total - sum_at(column, own[None], len(total))[0]
    svcs = sum_at(net.svc.bus.to_numpy(np.int64), converted.svcs.fixed_power.conj()[None], len(own))
    return np.asarray(own + svcs[0])


def _mean_zip_share(loads: Injections, n_bus: int) -> Floats | None:
    """(n_bus, 2, 2): the plain mean, which counts where a bus's loads have no power."""
    if loads.zip_share is None:
        return None
    count = np.maximum(np.bincount(loads.row, minlength=n_bus), 1)
    sums = sum_at(loads.row, loads.zip_share.reshape(-1, 4).T, n_bus)
    return np.asarray((sums / count).T.reshape(-1, 2, 2))


def _numbered(table: Any, column: str) -> tuple[Ints, dict[int, str]]:
    """Whole numbers stay as they are, and texts are numbered from 1. A missing one is 0."""
    cells = texts(table, column)
    values = pd.to_numeric(np.where(cells == "", "0", cells).astype(object), errors="coerce")
    if ((values % 1 == 0) & (abs(values) < 2**53)).all():
        return values.astype(np.int64), {}
    names, places = np.unique(np.append(cells, ""), return_inverse=True)
    return places[:-1], dict(enumerate(names[1:].tolist(), 1))


def _bus_elements(converted: Conversion) -> BusElements:
    net = converted.net
    column = converted.place[: len(net.bus)]
    occupied = np.zeros(len(net.bus), bool)
    for table in AT_ONE_BUS:
        on = converted.svcs.on if table == "svc" else net[table].in_service
        occupied[net[table].bus[on].to_numpy(np.int64)] = True
    share = np.where(net.bus.in_service, occupied, np.nan)
    return BusElements(indices(converted.source.bus), column, share=share)
