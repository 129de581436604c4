"""Turn the records of a PSS/E case into equipment, and assemble that.

Generator rows are the machines, then the converters of two-terminal and of VSC DC lines, the
STATCOMs, and stand-ins. Branch rows are the lines, switching devices, transformers and ties.
"""

from dataclasses import replace

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.formats.converters import with_solved_converters
from sable.formats.held import HeldDevice, regulating_devices, stand_ins, stored_reactive_power
from sable.formats.psse.buses import BusList, read_fixed_shunts, read_loads, read_switched_shunts
from sable.formats.psse.dc_lines import Bridges, VscLines
from sable.formats.psse.lines import read_lines
from sable.formats.psse.machines import (
    read_machines,
    read_statcoms,
    read_wind_curves,
    refuse_voltage_droop,
    swing_sources,
)
from sable.formats.psse.raw import parse_raw
from sable.formats.psse.rawx import parse_rawx
from sable.formats.psse.records import Case, Records
from sable.formats.psse.substations import split_buses
from sable.formats.psse.tidying import tidy
from sable.formats.psse.transformers import read_transformers
from sable.grid.assemble import AssemblyRules, assemble
from sable.grid.columns import stacked
from sable.grid.devices import LimitKind, Limits
from sable.grid.equipment import Equipment, SourceRules
from sable.grid.network import Network
from sable.grid.tables import Branches

_ASSEMBLY = AssemblyRules(
    least_load=1e-12,
    most_unsupplied=0.5,
    unsupplied_warning="no swing bus supplies bus {buses}, so it is isolated, with "
    "{load:,.1f} MW of load and {generation:,.1f} MW of generation",
    warns_of_empty_buses=True,
    last_machine_leads=True,
)


def read_raw(text: str, name: str) -> Network:
    return _from_case(parse_raw(text), name)


def read_rawx(text: str, name: str) -> Network:
    return _from_case(parse_rawx(text), name)


@np.errstate(all="ignore")  # Records that are out of service may hold anything.
def _from_case(case: Case, name: str) -> Network:
    tidy(case)
    split_buses(case)
    buses = BusList(case)
    equipment = _ac_equipment(case, buses, name)
    swings = swing_sources(equipment.gens, buses)
    bridges = Bridges(case["twotermdc"], buses)
    converter_rows = equipment.n_gen + np.arange(bridges.bus.size).reshape(-1, 2)
    equipment = bridges.added_to(equipment)
    equipment = VscLines(case["vscdc"], buses).added_to(equipment)
    gens = stacked(equipment.gens, read_statcoms(case["facts"], buses), swings)
    devices = _unmodelled_devices(case, buses, bridges)
    equipment = replace(equipment, gens=replace(gens, bus_id=buses.table.id[gens.bus]))

    net = _with_stored_power(assemble(equipment, _ASSEMBLY), devices)
    net, vm = with_solved_converters(net)
    if vm is not None:
        powers = (net.pg * net.gens.on)[converter_rows]
        bridges.warn_of_small_angles(powers, vm[net.gens.bus[converter_rows]])
    return net


def _ac_equipment(case: Case, buses: BusList, name: str) -> Equipment:
    loads = read_loads(case["load"], buses)
    refuse_voltage_droop(case)
    machines = read_machines(case["generator"], buses)
    lines, line_ties = read_lines(case, "acline", buses)
    switches, switch_ties = read_lines(case, "sysswd", buses)
    transformers = read_transformers(case, buses, lines.branches.n_rows + switches.branches.n_rows)
    parts = lines, switches, transformers, line_ties, switch_ties
    branches = stacked(*(part.branches for part in parts))
    ratings = np.vstack([part.ratings for part in parts])
    switched = read_switched_shunts(case["swshunt"], buses)
    areas = case["area"]
    return Equipment(
        name,
        buses.base_mva,
        stacked(buses.table, transformers.stars),
        machines,
        branches,
        source_format="psse",
        rules=_rules(case),
        area_names=dict(zip(areas.integer("iarea").tolist(), areas.text("arname"), strict=True)),
        capability=read_wind_curves(case["generator"], buses.base_mva),
        tap_changers=transformers.tap_changers,
        tap_steps=transformers.tap_steps,
        switched_shunts=switched.table,
        shunt_steps=switched.steps,
        bus_parts=stacked(loads, read_fixed_shunts(case, buses), switched.parts),
        further_limits=_further_limits(branches, ratings),
    )


def _rules(case: Case) -> SourceRules:
    """PSS/E applies reactive limits, unless the file's VARLIM is -1."""
    ignores_limits = (case["solver"].number("varlim", 0) < 0).any()
    return SourceRules(
        plants_keep_q_share=True,
        lists_all_parts=True,
        q_limits=False if ignores_limits else "reversible",
    )


def _further_limits(branches: Branches, ratings: Floats) -> Limits:
    """Of all twelve sets of ratings, those after A, B and C."""
    row, column = np.nonzero(ratings[:, 3:])
    return Limits(
        branch=row,
        value=ratings[row, 3 + column],
        kind=np.where(branches.rated_by_current[row], LimitKind.CURRENT, LimitKind.APPARENT_POWER),
        rating_set=4 + column,
    )


def _with_stored_power(net: Network, devices: list[HeldDevice]) -> Network:
    """Give the regulating devices the reactive power that a file omits, and add the stand-ins."""
    if not devices and not regulating_devices(net.gens).any():
        return net
    devices = [each._replace(buses=net.bus_index(each.buses).tolist()) for each in devices]
    gens = replace(net.gens, qg=stored_reactive_power(net, devices))
    return replace(net, gens=stacked(gens, stand_ins(net, devices)))


def _unmodelled_devices(case: Case, buses: BusList, bridges: Bridges) -> list[HeldDevice]:
    """Those in service. Their `buses` are still the file's numbers."""
    devices: list[HeldDevice] = []

    def add(kind: str, records: Records, on: Bools, ends: Ints, names: list[str]) -> None:
        for row in np.flatnonzero(on):
            live = [int(buses.table.id[bus]) for bus in ends[row] if bus >= 0 and buses.alive[bus]]
            if live:
                passive = kind not in ("GNE device", "induction machine")
                name, label = f"{kind} {names[row]}", names[row][1:-1] if passive else ""
                devices.append(HeldDevice(name, records.where(row), live, passive, label))

    def quoted(records: Records, field: str = "name") -> list[str]:
        return list(map(repr, records.text(field)))

    lines = bridges.records
    add("capacitor-commutated DC line", lines, bridges.has_capacitors, bridges.bus, quoted(lines))

    facts = case["facts"]
    on = (facts.integer("mode", 1) != 0) & (facts.integer("jbus", 0) != 0)
    ends = np.c_[buses.rows(facts, "ibus", on), buses.rows(facts, "jbus", on)]
    add("series FACTS device", facts, on & buses.alive[ends].all(axis=1), ends, quoted(facts))

    lines, converters = case["ntermdc"], case["ntermdcconv"]
    on = lines.code("mdc", (0, 1, 2), 0) > 0
    running = set(lines.text("name")[on])
    on_line = np.array([name in running for name in converters.text("name")], bool)
    ends = buses.rows(converters, "ib", on_line)[:, None]
    add("multi-terminal DC line", converters, on_line, ends, quoted(converters))

    generic = case["gne"]
    on = generic.integer("stat", 1) != 0
    has_second = on & (generic.integer("bus2", 0) != 0)
    ends = np.c_[buses.rows(generic, "bus1", on), buses.rows(generic, "bus2", has_second)]
    add("GNE device", generic, on, ends, quoted(generic))

    motors = case["indmach"]
    on, numbers = motors.status(), motors.integer("ibus", 0)
    names = [f"{id_} at bus {n}" for id_, n in zip(quoted(motors, "imid"), numbers, strict=True)]
    add("induction machine", motors, on, buses.rows(motors, "ibus", on)[:, None], names)
    return devices
