"""Assemble a `Network` from a pypowsybl network."""

from typing import Any

import numpy as np
from pypowsybl import PyPowsyblError

from sable.arrays import Complexes, Floats
from sable.errors import CaseError
from sable.formats.powsybl.branches import joined_shunts, make_branches
from sable.formats.powsybl.dc import dc_line_table
from sable.formats.powsybl.generators import make_generators, place
from sable.formats.powsybl.loads import read_loads
from sable.formats.powsybl.nodes import Nodes
from sable.formats.powsybl.sections import read_sections
from sable.formats.powsybl.shunts import read_shunts
from sable.formats.powsybl.slacks import bus_kinds, choose_slacks
from sable.formats.powsybl.source import BASE_MVA, Source
from sable.formats.powsybl.taps import read_taps
from sable.formats.powsybl.units import read_units
from sable.formats.powsybl.unmodelled import with_unmodelled_devices
from sable.grid.network import Network
from sable.grid.tables import Branches, Buses, BusKind
from sable.grid.validation import islands

_SWEEPS = 8  # of Gauss-Seidel, for buses that each hang on a few stiff branches


def from_network(network: Any, name: str = "") -> Network:
    """Its working variant as it stands, with taps and shunts at their set positions."""
    per_unit, network.per_unit = network.per_unit, False  # only how its tables are shown
    try:
        return _assemble(Source(network), name or network.name or network.id)
    except PyPowsyblError as error:
        raise CaseError(f"pypowsybl cannot give the network's tables: {error}") from error
    finally:
        network.per_unit = per_unit


def _assemble(source: Source, name: str) -> Network:
    source.require_set_points()
    sections, added_nodes = read_sections(source)
    nodes = Nodes(source, added_nodes, joined=sections[sections["joins"]])
    branches = make_branches(source, sections, nodes)
    island = islands(len(nodes), branches)
    loads = read_loads(source, nodes)
    shunt, switched_shunts = read_shunts(source, nodes)
    units, slacks = choose_slacks(source, place(read_units(source), nodes, island), nodes, island)
    kind = bus_kinds(units, slacks, island, abs(loads["pd"]) + abs(loads["qd"]), nodes)
    vm, va = _stored_voltages(nodes, branches, loads["pd"] + 1j * loads["qd"])
    unknown = np.where(kind == BusKind.ISOLATED, np.nan, 1.0)
    buses = Buses(
        id=nodes.labels(),
        kind=kind,
        shunt=shunt + joined_shunts(sections, nodes),
        vm=np.where(np.isnan(vm), unknown, vm),
        va=np.where(np.isnan(va), 0 * unknown, va),
        vm_min=nodes.buses["vm_min"].fillna(0).to_numpy(float),
        vm_max=nodes.buses["vm_max"].fillna(np.inf).to_numpy(float),
        base_kv=nodes.kv,
        name=nodes.buses["name"],
        text_id=nodes.buses.index,
        area=nodes.buses["area"].fillna(0),
        **loads,
    )
    net = Network(
        name,
        BASE_MVA,
        buses,
        make_generators(source, units),
        branches,
        aliases=nodes.aliases(),
        source_format="powsybl",
        area_names=nodes.area_names,
        dc_lines=dc_line_table(source, units),
        **read_taps(source, sections, branches, nodes),
        **switched_shunts,
    )
    return with_unmodelled_devices(net, source, nodes)


def _stored_voltages(nodes: Nodes, branches: Branches, load: Complexes) -> tuple[Floats, Floats]:
    """NaN where there is none. An added bus without one gets that which balances it."""
    vm, va = (nodes.buses[name].to_numpy(float) for name in ("vm", "va"))
    voltage = np.where(vm > 0, vm * np.exp(1j * va), np.nan)
    wanted = nodes.buses["added"].to_numpy(bool) & np.isnan(voltage)
    y_ff, y_ft, y_tf, y_tt = branches.admittance[branches.on].T
    ends = np.stack([branches.from_bus[branches.on], branches.to_bus[branches.on]])
    near, far = ends.ravel(), ends[::-1].ravel()
    own, mutual = np.append(y_ff, y_tt), np.append(y_ft, y_tf)
    for _ in range(_SWEEPS):
        known = ~np.isnan(voltage[far])
        with np.errstate(invalid="ignore", divide="ignore"):
            current = np.nan_to_num(np.conj(load / voltage))
        admittance = np.zeros(len(nodes), complex)
        np.add.at(current, near[known], (mutual * voltage[far])[known])
        np.add.at(admittance, near[known], own[known])
        ready = wanted & (admittance != 0)
        voltage[ready] = -current[ready] / admittance[ready]
    return np.where(wanted, abs(voltage), vm), np.where(wanted, np.angle(voltage), va)
