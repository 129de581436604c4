"""Assemble the grid of a pandapower net."""

from dataclasses import replace
from typing import Any

import numpy as np
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_TYPE, GS, VA, VM

from sable.arrays import Floats, Ints
from sable.formats.flat_start import with_dc_angles
from sable.formats.pandapower.branches import read_branches
from sable.formats.pandapower.conversion import Conversion, convert
from sable.formats.pandapower.errors import blaming_the_net, refuse
from sable.formats.pandapower.generators import read_generators
from sable.formats.pandapower.injections import read_injection, shunt_elements
from sable.formats.pandapower.names import bus_names, fused_labels
from sable.formats.pandapower.ranges import shunt_ranges, tap_ranges
from sable.formats.pandapower.tables import AT_ONE_BUS, numbers, texts
from sable.grid.devices import DcLines
from sable.grid.elements import LOAD_TABLES, Elements, bus_demand, sum_at
from sable.grid.network import Network
from sable.grid.resolution import resolution_of
from sable.grid.tables import Buses, BusKind, Generators


def from_net(net: Any, name: str = "") -> Network:
    """The grid that `runpp` would solve. The net is left as it is."""
    with blaming_the_net("convert the pandapower net"):
        converted, base_mva = convert(net), float(net.sn_mva)
        loads = {table: read_injection(converted, table) for table in LOAD_TABLES}
        gens, sources = read_generators(converted)
        branches, connections = read_branches(converted)
        labelled = _bus_elements(converted)
        buses, area_names = _buses(converted, labelled, loads)
        buses = _with_svcs(buses, gens, sources["svc"], labelled)
        # An xward is both a generator row and a branch; its `row` is the branch.
        xwards = sources.pop("xward")
        connections["xward"] = replace(xwards, row=connections["xward"].row, gen_row=xwards.row)
        elements = {"bus": labelled, **loads, **sources, **connections}
        elements["shunt"] = shunt_elements(converted)
        devices = tap_ranges(converted, elements, branches) | shunt_ranges(converted, elements)
        to_gen, from_gen = elements["dcline"].row.T
        grid = Network(
            name or str(net.get("name") or "net"),
            base_mva,
            buses,
            gens,
            branches,
            fused_labels(converted.net.bus, labelled, buses.id),
            elements,
            source_format="pandapower",
            area_names=area_names,
            dc_lines=DcLines(from_gen, to_gen, texts(converted.net.dcline, "name")),
            resolution=resolution_of(buses, gens, base_mva),
            **devices,
        )
    return with_dc_angles(grid)


def _with_svcs(buses: Buses, gens: Generators, svcs: Elements, labelled: Elements) -> Buses:
    rows = svcs.row[svcs.row >= 0]
    columns, holding = gens.bus[rows], gens.on & gens.regulates
    rivals = holding & (gens.bus == columns[:, None]) & ~np.isclose(gens.vg, gens.vg[rows, None])
    reason = "its set_vm_pu differs from the voltage at which another element holds its bus"
    refuse("svc", svcs.index[svcs.row >= 0], rivals.any(axis=1), reason)
    kind = buses.kind.copy()
    kind[columns[kind[columns] == BusKind.PQ]] = BusKind.PV
    fixed = sum_at(labelled.row[svcs.bus], np.asarray(svcs.shunt).conj()[None], len(kind))[0]
    return replace(buses, kind=kind, shunt=buses.shunt + fixed)


def _bus_elements(converted: Conversion) -> Elements:
    net = converted.net
    column = converted.column[: len(net.bus)]
    occupied = np.zeros(len(net.bus), bool)
    for table in AT_ONE_BUS:
        on = converted.svcs.on if table == "svc" else net[table].in_service
        occupied[net[table].bus[on].to_numpy(np.int64)] = True
    crowded = np.bincount(column, occupied)[column] > 1
    share = np.where((occupied & crowded) | ~net.bus.in_service, np.nan, occupied)
    return Elements(converted.source.bus.index.to_numpy(np.int64), column, share=share)


def _buses(
    converted: Conversion, labelled: Elements, loads: dict[str, Elements]
) -> tuple[Buses, dict[int, str]]:
    bus, n_bus = converted.bus, len(converted.bus)
    first = np.unique(labelled.row, return_index=True)[1]
    labels = np.append(labelled.index[first], -np.arange(1, n_bus - len(first) + 1))
    vm_min, vm_max = np.zeros(n_bus), np.full(n_bus, np.inf)
    running = converted.net.gen[converted.net.gen.in_service]
    for table, columns in ((converted.net.bus, labelled.row), (running, labelled.row[running.bus])):
        np.maximum.at(vm_min, columns, numbers(table, "min_vm_pu", 0))
        np.minimum.at(vm_max, columns, numbers(table, "max_vm_pu", np.inf))
    power = np.asarray(loads["load"].power)[None]
    pd, qd, parts = bus_demand(n_bus, loads, power.real, power.imag)
    if parts is not None:
        parts = _zip_share(loads["load"], np.stack([pd.T, qd.T], axis=-1), parts[0], labels)
    alive = bus[:, BUS_TYPE] != BusKind.ISOLATED
    named, area_names = bus_names(converted.net.bus, first, n_bus)
    buses = Buses(
        id=labels,
        kind=bus[:, BUS_TYPE].astype(np.int64),
        pd=pd[0],
        qd=qd[0],
        shunt=(bus[:, GS] + 1j * bus[:, BS]) / converted.net.sn_mva,
        vm=np.where(alive, bus[:, VM], np.nan),
        va=np.where(alive, np.deg2rad(bus[:, VA]), np.nan),
        vm_min=vm_min,
        vm_max=vm_max,
        base_kv=bus[:, BASE_KV],
        zip_share=parts,
        **named,
    )
    return buses, area_names


def _zip_share(loads: Elements, demand: Floats, parts: Floats, labels: Ints) -> Floats:
    """Weighted by power; the plain mean where a bus has no load yet."""
    cancelled = ((demand == 0) & (parts != 0)).any(axis=(1, 2))
    refuse("bus", labels, cancelled, "its voltage-dependent loads cancel at 1 p.u.")
    shares = np.asarray(loads.zip_share).reshape(-1, 4)
    count = np.maximum(np.bincount(loads.row, minlength=len(labels)), 1)[:, None, None]
    mean = sum_at(loads.row, shares.T, len(labels)).T.reshape(-1, 2, 2) / count
    return np.where(demand != 0, parts / demand, mean)
