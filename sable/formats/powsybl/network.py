"""Turn a pypowsybl network into equipment, assemble that, and hold what Sable does not model."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
from pypowsybl import PyPowsyblError

from sable.errors import CaseError
from sable.formats.converters import with_solved_converters
from sable.formats.held import HeldDevice, refusal, stand_ins
from sable.formats.powsybl.branches import make_branches, read_limits, read_sections
from sable.formats.powsybl.bus_parts import read_loads, read_shunts
from sable.formats.powsybl.dc_lines import dc_line_table, without_stranded_converters
from sable.formats.powsybl.generators import choose_slacks, make_generators, place
from sable.formats.powsybl.nodes import Nodes
from sable.formats.powsybl.reactive import with_curves, with_standby
from sable.formats.powsybl.source import BASE_MVA, IidmTables, leave_out_of
from sable.formats.powsybl.taps import read_taps
from sable.formats.powsybl.units import read_units
from sable.grid.assemble import AssemblyRules, assemble
from sable.grid.columns import stacked
from sable.grid.connectivity import components
from sable.grid.equipment import Equipment, SourceRules
from sable.grid.network import Network

_ASSEMBLY = AssemblyRules(
    least_load=1e-9,
    cancel_below=1e-9,
    states_bus_kinds=False,
    most_unsupplied=1.0,
    unsupplied_warning="no generator regulates a voltage in the island of bus {buses}, so it has "
    "no supply",
    fills_voltages=True,
)
# OpenLoadFlow locks a plant at any distance from its set point.
_OPENLOADFLOW = SourceRules(
    q_limits="reversible", shares_slack=True, p_limits=True, limits_slack_q=True, most_overshoot=1.0
)
_CONVERTERS = ("LINE_COMMUTATED_CONVERTER", "VOLTAGE_SOURCE_CONVERTER")
_UNIT_TABLES = ("generators", "batteries", "static_var_compensators", "vsc_converter_stations")


def from_network(network: Any, name: str = "") -> Network:
    """Its working variant as it stands, with taps and shunts at their set positions."""
    per_unit, network.per_unit = network.per_unit, False  # only how its tables are shown
    try:
        return _read(IidmTables(network), name or network.name or network.id)
    except PyPowsyblError as error:
        raise CaseError(f"pypowsybl cannot give the network's tables: {error}") from error
    finally:
        network.per_unit = per_unit


def _read(source: IidmTables, name: str) -> Network:
    source.require_set_points()
    sections, added_nodes = read_sections(source)
    nodes = Nodes(source, added_nodes, lines=sections[sections["joins"]])
    ratings, further_limits = read_limits(source, sections)
    branches = make_branches(source, sections, nodes, ratings)
    loads = read_loads(source, nodes)
    shunts, switched_shunts, shunt_steps = read_shunts(source, nodes)

    ends = nodes.leader[np.stack([branches.from_bus, branches.to_bus])[:, branches.on]]
    island = components(len(nodes), *ends)
    units = place(read_units(source), nodes, island)
    units = without_stranded_converters(units, island, nodes.leader[loads.bus[loads.value != 0]])
    units, slacks = choose_slacks(source, units, nodes, island)
    equipment = Equipment(
        name,
        BASE_MVA,
        nodes.buses(slacks),
        make_generators(source, units),
        branches.with_ties(nodes.switches),
        aliases=nodes.aliases(),
        source_format="powsybl",
        rules=_OPENLOADFLOW,
        area_names=nodes.area_names,
        switched_shunts=switched_shunts,
        shunt_steps=shunt_steps,
        dc_lines=dc_line_table(source, units),
        bus_parts=stacked(loads, shunts),
        further_limits=further_limits,
        **read_taps(source, sections, branches, nodes),
    )
    equipment = with_curves(with_standby(equipment, source, units, nodes), source)
    net = _with_unmodelled_devices(assemble(equipment, _ASSEMBLY), source, nodes)
    return with_solved_converters(net)[0]


def _with_unmodelled_devices(net: Network, source: IidmTables, nodes: Nodes) -> Network:
    """Hold the converters of DC grids at their stored power, or refuse them by name."""
    _warn_of_what_is_left_out(source)
    kinds = source.network.get_identifiables()["type"]
    converters = kinds.index[kinds.isin(_CONVERTERS)]
    if not len(converters):
        return net
    devices, has_voltages = [], True
    for name, label in _dc_grids(source, converters).items():
        rows = nodes.row_in_view(source["terminals"].loc[[name], "bus_id"])
        rows = rows[rows >= 0]
        columns = net.bus_index(nodes.labels()[rows])
        is_alive = net.buses.in_service[columns]
        if is_alive.any():
            has_voltages &= bool((nodes.vm[rows[is_alive]] > 0).all())
            buses = columns[is_alive].tolist()
            where = f"at bus {' and '.join(net.buses.text_id[buses])}"
            devices.append(HeldDevice(f"DC grid's converter {name!r}", where, buses, True, label))
    if not has_voltages:
        raise refusal(devices, "they are absent")
    return net.with_gens(stand_ins(_as_solved(net, source), devices)) if devices else net


def _dc_grids(source: IidmTables, converters: Any) -> Any:
    """A label for each converter's DC grid. pypowsybl tells that only for voltage source ones."""
    nodes = source["voltage_source_converters"]["dc_node1_id"].reindex(converters)
    buses = source["dc_nodes"]["dc_bus_id"].reindex(nodes)
    numbers = source["dc_buses"]["dc_component"].reindex(buses).set_axis(converters)
    return numbers.map(lambda number: f"DC grid {number}" if numbers.notna().all() else "DC grid")


def _as_solved(net: Network, source: IidmTables) -> Network:
    """With the units' stored outputs, which a distributed slack has moved from their schedules."""
    pg, qg = net.gens.pg.copy(), net.gens.qg.copy()
    for table in _UNIT_TABLES:
        drawn = source[table][["p", "q"]].reindex(net.gens.text_id).to_numpy(float).T / BASE_MVA
        for values, stored in zip((pg, qg), drawn, strict=True):
            np.copyto(values, -stored, where=np.isfinite(stored))
    return replace(net, gens=replace(net.gens, pg=pg, qg=qg))


def _warn_of_what_is_left_out(source: IidmTables) -> None:
    grounds = source["grounds"]
    leave_out_of(grounds.index[grounds["bus_id"] != ""], "the connected ground {} is left out")
    with contextlib.suppress(PyPowsyblError):  # which is how it says that there are none
        zones = source.network.get_extensions("secondaryVoltageControl", "zones")
        leave_out_of(zones.index, "the secondary voltage control of zone {} is left out")
