"""Turn a pypowsybl network into equipment, assemble that, and hold what Sable does not model."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
from pypowsybl import PyPowsyblError

from sable.errors import CaseError
from sable.formats.held import HeldDevice, check_solution, stand_ins
from sable.formats.powsybl.branches import make_branches, make_ties, read_limits, read_sections
from sable.formats.powsybl.bus_parts import read_loads, read_shunts
from sable.formats.powsybl.generators import choose_slacks, make_generators, place
from sable.formats.powsybl.nodes import Nodes
from sable.formats.powsybl.source import BASE_MVA, IidmTables, leave_out_of, warn_of
from sable.formats.powsybl.taps import read_taps
from sable.formats.powsybl.units import dc_line_table, emulated_ac_lines, read_units
from sable.grid.assemble import AssemblyRules, assemble
from sable.grid.columns import stacked
from sable.grid.connectivity import components
from sable.grid.equipment import Equipment, SourceRules
from sable.grid.estimates import stored_mismatch
from sable.grid.network import Network
from sable.grid.tables import BusKind

_ASSEMBLY = AssemblyRules(
    least_load=1e-9,
    cancel_below=1e-9,
    states_bus_kinds=False,
    most_unsupplied=1.0,
    unsupplied_warning="no generator regulates a voltage in the island of bus {buses}, so it has "
    "no supply",
    fills_voltages=True,
)
_OPENLOADFLOW = SourceRules(q_limits="reversible", shares_slack=True, p_limits=True)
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
    units, slacks = choose_slacks(source, units, nodes, island)
    equipment = Equipment(
        name,
        BASE_MVA,
        nodes.buses(slacks),
        make_generators(source, units),
        branches,
        aliases=nodes.aliases(),
        source_format="powsybl",
        rules=_OPENLOADFLOW,
        area_names=nodes.area_names,
        switched_shunts=switched_shunts,
        shunt_steps=shunt_steps,
        dc_lines=dc_line_table(source, units),
        bus_parts=stacked(loads, shunts),
        ties=stacked(make_ties(branches), nodes.switches),
        further_limits=further_limits,
        **read_taps(source, sections, branches, nodes),
    )
    return _with_unmodelled_devices(assemble(equipment, _ASSEMBLY), source, nodes)


def _with_unmodelled_devices(net: Network, source: IidmTables, nodes: Nodes) -> Network:
    """Hold DC grids and AC emulation at their stored power, or refuse them by name."""
    _warn_of_what_is_left_out(source)

    def connected(kind: str, terminals: dict[str, Any]) -> list[HeldDevice]:
        """`terminals` has the ids of each device's buses in the bus view."""
        devices = []
        for name, bus_ids in terminals.items():
            rows = nodes.row_in_view(bus_ids)
            columns = net.bus_index(nodes.labels()[rows[rows >= 0]])
            columns = columns[net.buses.kind[columns] != BusKind.ISOLATED]
            if len(columns):
                where = f"at bus {' and '.join(net.buses.text_id[columns])}"
                devices.append(
                    HeldDevice(f"{kind} {name!r}", where, columns.tolist(), passive=True)
                )
        return devices

    kinds = source.network.get_identifiables()["type"]
    names = kinds.index[kinds.isin(_CONVERTERS)]
    terminals = {name: source["terminals"].loc[[name], "bus_id"] for name in names}
    converters = connected("DC grid's converter", terminals)
    if converters:
        net = net.with_gens(stand_ins(_as_solved(net, source), converters))

    lines = emulated_ac_lines(source)
    terminals = {name: ends for name, *ends in lines[["bus1", "bus2"]].itertuples()}
    emulating = connected("AC emulation of DC line", terminals)
    if emulating:
        solved_net = _as_solved(net, source)
        check_solution(solved_net, emulating, stored_mismatch(solved_net))
        warn_of(
            lines.index,
            "Sable does not model the AC emulation of DC line {}, and holds it at the power that "
            "the stored voltages imply",
        )
    return net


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
