"""Put a PSS/E case's equipment together as a `Network`.

Generator rows are the machines, then the converters of two-terminal and of VSC DC lines, the
STATCOMs, and stand-ins. Branch rows are the lines, the switching devices and the transformers.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sable.formats.held import stand_ins, with_stored_power
from sable.formats.psse.bridges import Bridges
from sable.formats.psse.buses import BusList, fixed_shunts, loads
from sable.formats.psse.converter_state import with_solved_converters
from sable.formats.psse.joining import join
from sable.formats.psse.lines import read_lines
from sable.formats.psse.machines import read_machines, read_statcoms
from sable.formats.psse.records import Case
from sable.formats.psse.regulation import with_one_target, without_dead_islands
from sable.formats.psse.substations import split_buses
from sable.formats.psse.switched_shunts import read_switched_shunts
from sable.formats.psse.transformers import read_transformers
from sable.formats.psse.unmodelled import unmodelled_devices
from sable.formats.psse.vsc import read_vsc
from sable.grid.devices import DcLines
from sable.grid.network import Network


@np.errstate(all="ignore")  # Records that are out of service may hold anything.
def from_case(case: Case, name: str) -> Network:
    split_buses(case)
    listed = BusList(case)
    single_loads, demand = loads(case["load"], listed)
    machines = read_machines(case["generator"], listed)
    lines = [read_lines(case, section, listed) for section in ("acline", "sysswd")]
    transformers = read_transformers(case, listed, sum(each.branches.n_rows for each in lines))
    bridges = Bridges(case["twotermdc"], listed)
    stored_vm = listed.table.vm[bridges.bus]
    converters = _stacked(
        bridges.terminals(np.where(stored_vm > 0, stored_vm, 1)), read_vsc(case["vscdc"], listed)
    )
    statcoms, devices = (
        read_statcoms(case["facts"], listed),
        unmodelled_devices(case, listed, bridges),
    )
    switched = read_switched_shunts(case["swshunt"], listed)
    shunts = _stacked(fixed_shunts(case, listed), switched.parts)

    shunt = listed.total(shunts.bus, shunts.value) + sum(each.tie_shunts for each in lines)
    joined = join(
        _stacked(replace(listed.table, shunt=shunt), transformers.stars),
        np.concatenate([each.ties for each in lines]),
        np.pad(demand, ((0, transformers.stars.n_rows), (0, 0))),
    )
    branches = _stacked(*(each.branches for each in lines), transformers.branches)
    branches = joined.moved(branches, "from_bus", "to_bus")
    gens = _stacked(machines, converters, statcoms)
    gens = joined.moved(replace(gens, bus_id=listed.table.id[gens.bus]), "bus", "regulated_bus")
    devices = [each._replace(buses=joined.column[each.buses].tolist()) for each in devices]
    gens = _stacked(gens, stand_ins(devices))
    buses = without_dead_islands(joined.buses, gens, branches, listed.base_mva)
    buses, gens = with_one_target(buses, gens, branches)

    ends = machines.n_rows + np.arange(converters.n_rows).reshape(-1, 2)
    areas = case["area"]
    net = Network(
        name,
        listed.base_mva,
        buses,
        gens,
        branches,
        aliases=joined.aliases,
        source_format="psse",
        area_names=dict(zip(areas.integer("iarea").tolist(), areas.text("arname"), strict=True)),
        tap_changers=joined.moved(transformers.tap_changers, "regulated_bus"),
        tap_steps=transformers.tap_steps,
        switched_shunts=joined.moved(switched.table, "bus", "regulated_bus"),
        shunt_steps=switched.steps,
        bus_parts=joined.moved(_stacked(single_loads, shunts), "bus"),
        dc_lines=DcLines(ends[:, 0], ends[:, 1], name=converters.name[::2]),
    )
    return with_solved_converters(with_stored_power(net, devices), bridges, ends[: len(bridges.on)])


def _stacked(*tables: Any) -> Any:
    """The rows of all, as one table. A branch's derived columns are worked out anew."""
    names = tables[0].columns().keys() - {"admittance", "rating"}
    return type(tables[0])(**{n: np.concatenate([getattr(t, n) for t in tables]) for n in names})
