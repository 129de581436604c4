"""Assemble the grid of a PyPSA network, as it stands in the first snapshot."""

import re
from typing import Any

import numpy as np

from sable.arrays import Bools, Ints
from sable.errors import CaseError
from sable.formats.flat_start import with_dc_angles
from sable.formats.pypsa.branches import read_branches
from sable.formats.pypsa.components import Components
from sable.formats.pypsa.generators import read_generators
from sable.formats.pypsa.injections import MANY_PORTS, ONE_PORT, Port, demand, ports_of
from sable.grid.devices import DcLines
from sable.grid.elements import Elements, sum_at
from sable.grid.network import Network
from sable.grid.resolution import resolution_of
from sable.grid.tables import Buses, BusKind, Generators
from sable.grid.validation import islands

BASE_MVA = 100.0
"""On PyPSA's own 1 MVA, rounding in a 380 kV grid would come close to the tolerance."""
_KINDS = (
    *("buses", "loads", "shunt_impedances", *ONE_PORT, *MANY_PORTS),
    *("lines", "transformers", "line_types", "transformer_types"),
)


def parts_of(network: Any, snapshots: Ints) -> dict[str, Components]:
    parts = {kind: Components(network, kind, snapshots) for kind in _KINDS}
    if parts["buses"].static.index.nlevels > 1:
        raise CaseError("the network is stochastic; load one network.get_scenario(name) at a time")
    return parts


@np.errstate(all="ignore")  # What is not finite is refused by name.
def from_network(network: Any) -> Network:
    """The grid that `network.pf()` would solve. The network is left as it is."""
    parts = parts_of(network, np.zeros(1, np.int64))
    own = parts["buses"]
    if not len(own):
        raise CaseError("the grid has no buses")
    own.refuse(~(own.numbers("v_nom") > 0), "v_nom must be positive")
    for attribute in ("p_set", "q_set"):
        loads = parts["loads"]
        unknown = loads.active & ~np.isfinite(loads.over_time(attribute, 0)[0])
        loads.refuse(unknown, f"{attribute} must be a finite number in the first snapshot")
    branches, ports = read_branches(parts, BASE_MVA), ports_of(parts)
    island = islands(len(own), branches)
    live = _live_buses(parts, ports, island)
    gens = read_generators(parts, ports, island, live, BASE_MVA)
    area_names, area = np.unique(np.append("", own.texts("country")), return_inverse=True)
    buses = _buses(parts, gens, live, area[1:])
    elements = _elements(parts, ports)
    links = elements["links"].row
    between_two = (links[:, 2:] < 0).all(axis=1) & live[gens.bus[links[:, :2]]].all(axis=1)
    grid = Network(
        str(getattr(network, "name", "") or "network"),
        BASE_MVA,
        buses,
        gens,
        branches,
        elements=elements,
        source_format="pypsa",
        area_names=dict(enumerate(area_names[1:].tolist(), 1)),
        dc_lines=DcLines(
            links[between_two, 0], links[between_two, 1], parts["links"].names[between_two]
        ),
        resolution=resolution_of(buses, gens, BASE_MVA),
    )
    return with_dc_angles(grid)


def _live_buses(parts: dict[str, Components], ports: list[Port], island: Ints) -> Bools:
    """Those of AC islands in which something is connected."""
    buses = parts["buses"]
    carrier = buses.texts("carrier")
    joined = np.bincount(island)[island] > 1
    is_ac = (carrier == "AC") | (joined & (carrier != "DC"))
    mixed = np.isin(island, island[is_ac]) & ~is_ac
    buses.refuse(mixed, "it is a DC bus, but lines or transformers join it to an AC bus")
    buses.mention(
        ~is_ac, "it is left out, since its carrier is not AC; links to it keep their p_set"
    )
    loads = parts["loads"]
    attached = [port.bus[port.components.active[port.chosen]] for port in ports]
    used = np.concatenate([*attached, loads.buses("bus", buses)[loads.active]])
    return np.asarray(is_ac & np.isin(island, island[used]))


def _buses(parts: dict[str, Components], gens: Generators, live: Bools, area: Ints) -> Buses:
    own, shunts = parts["buses"], parts["shunt_impedances"]
    kind, vm = np.full(len(own), BusKind.PQ), np.ones(len(own))
    kind[gens.bus[gens.regulates]], vm[gens.bus[gens.regulates]] = (
        BusKind.PV,
        gens.vg[gens.regulates],
    )
    kind[gens.bus[gens.is_slack]] = BusKind.SLACK
    own.refuse(~(vm > 0), "v_mag_pu_set must be positive")
    siemens = np.where(shunts.active, shunts.numbers("g") + 1j * shunts.numbers("b"), 0)
    shunts.refuse(~np.isfinite(siemens), "g and b must be finite numbers")
    shunts.mention(shunts.numbers("sign", -1) != -1, "sign has no effect, as in PyPSA's pf")
    at_buses = sum_at(shunts.buses("bus", own), siemens[None], len(own))[0]
    return Buses(
        id=_labels(own.names),
        kind=np.where(live, kind, BusKind.ISOLATED),
        pd=demand(parts, "p_set")[0] / BASE_MVA,
        qd=demand(parts, "q_set")[0] / BASE_MVA,
        shunt=at_buses * own.numbers("v_nom") ** 2 / BASE_MVA,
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


def _elements(parts: dict[str, Components], ports: list[Port]) -> dict[str, Elements]:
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
    return {kind: Elements(parts[kind].names, each) for kind, each in rows.items()}
