"""Loads, with how they vary with the voltage, and shunts, with their sections."""

from dataclasses import replace
from typing import Any
from xml.parsers import expat

import numpy as np
import pandas as pd

from sable.arrays import Floats, Ints
from sable.formats.powsybl.branches import boundary_node, unpaired_boundary_lines
from sable.formats.powsybl.nodes import Nodes
from sable.formats.powsybl.source import (
    BASE_MVA,
    Frame,
    IidmTables,
    leave_out_of,
    needed,
    target_kv,
)
from sable.grid.columns import stacked
from sable.grid.devices import BusParts, PartKind, Regulates, ShuntSteps, SwitchedShunts


def read_loads(source: IidmTables, nodes: Nodes) -> BusParts:
    """Those that are connected. What leaves by a boundary is a load there."""
    loads = source.attached("loads").query("on")
    bus = nodes.row(loads["node"])
    stored_vm = np.nan_to_num(nodes.vm[bus], nan=1.0)
    terms = _powers(loads, "load")[:, None] * _shares(source, loads, stored_vm)
    own = replace(_parts(loads, PartKind.LOAD, bus, terms.sum(axis=1) @ [1, 1j]), terms=terms)

    lines = unpaired_boundary_lines(source).query("on")
    bus = nodes.row(boundary_node(lines.index))
    boundaries = _parts(lines, PartKind.LOAD, bus, _powers(lines, "boundary line") @ [1, 1j])

    # A state estimator leaves what it cannot explain at the buses themselves.
    buses = source["buses"]
    power = buses[["fictitious_p0", "fictitious_q0"]].fillna(0).to_numpy(float) / BASE_MVA
    leftovers = _parts(buses, PartKind.LOAD, nodes.row_in_view(buses.index), power @ [1, 1j])
    return stacked(own, boundaries, leftovers.take(leftovers.value != 0))


def _parts(rows: Frame, kind: PartKind, bus: Ints, value: Any) -> BusParts:
    return BusParts(bus, np.full(len(bus), kind), value, text_id=rows.index, name=rows["name"])


def _powers(rows: Frame, what: str) -> Floats:
    return np.stack([needed(rows, name, what) for name in ("p0", "q0")], axis=1) / BASE_MVA


def _shares(source: IidmTables, loads: Frame, stored_vm: Floats) -> Floats:
    """(n_load, 3, 2): the multiples of p0 and q0 that vary with 1, Vm and Vm²."""
    shares, fitted = np.zeros((len(loads), 3, 2)), []
    shares[:, 0] = 1
    models = _voltage_models(source.network) if len(loads) else {}
    for row, load in enumerate(loads.index):
        model = models.get(load, {})
        if "np" in model:
            exponents = np.array([float(model["np"]), float(model["nq"])])
            shares[row] = _parabola(exponents, stored_vm[row])
            if not np.isin(exponents, (0, 1, 2)).all():
                fitted.append(load)
        elif model:
            shares[row] = [[float(model[f"c{power}{part}"]) for part in "pq"] for power in range(3)]
    leave_out_of(
        fitted,
        "load {} varies with a power of the voltage other than 0, 1 or 2; it becomes the ZIP load "
        "that fits at the stored voltage",
    )
    return shares


def _parabola(n: Floats, v: float) -> Floats:
    """The coefficients of 1, V and V² that match Vⁿ and its first two derivatives at `v`."""
    return np.array(
        [(n - 1) * (n - 2) / 2 * v**n, n * (2 - n) * v ** (n - 1), n * (n - 1) / 2 * v ** (n - 2)]
    )


def _voltage_models(network: Any) -> dict[str, dict[str, str]]:
    """Each load's ZIP or exponential model. No table has them, so they come from an export."""
    text = network.save_to_string("XIIDM", {"iidm.export.xml.indent": "false"})
    models: dict[str, dict[str, str]] = {}
    load = ""

    def enter(tag: str, attributes: dict[str, str]) -> None:
        nonlocal load
        name = tag.rpartition(":")[2]
        if name == "load":
            load = attributes["id"]
        elif name in ("zipModel", "exponentialModel"):
            models[load] = attributes

    if "zipModel" in text or "exponentialModel" in text:
        parser = expat.ParserCreate()
        parser.StartElementHandler = enter
        parser.Parse(text, True)
    return models


def read_shunts(source: IidmTables, nodes: Nodes) -> tuple[BusParts, SwitchedShunts, ShuntSteps]:
    """The fixed parts of SVCs, then the compensators that are connected, which all can switch."""
    shunts = source.attached("shunt_compensators").query("on")
    bus = nodes.row(shunts["node"])
    per_unit = nodes.kv[bus] ** 2 / BASE_MVA
    g, b = (needed(shunts, name, "shunt") * per_unit for name in "gb")
    own = _parts(shunts, PartKind.SWITCHED_SHUNT, bus, g + 1j * b)
    own = replace(own, switched_shunt=np.arange(len(bus)))
    parts = stacked(_fixed_parts_of_svcs(source, nodes), own)
    if shunts.empty:
        return parts, SwitchedShunts.none(), ShuntSteps.none()

    most = shunts["max_section_count"].to_numpy(float)
    listed = _listed_steps(source, shunts)
    linear = source["linear_shunt_compensator_sections"].reindex(shunts.index)
    top = listed.drop_duplicates("shunt", keep="last").set_index("shunt").reindex(range(len(bus)))
    steps, ranges = {}, {}
    for name in "gb":
        highest = np.where(top[name].isna(), linear[f"{name}_per_section"] * most, top[name])
        ranges[f"{name}s_range"] = np.outer(highest * per_unit, [0, 1])
        steps[f"{name}s"] = listed[name] * per_unit[listed["shunt"]]
    table = SwitchedShunts(
        bus=bus,
        gs=g,
        bs=b,
        position=shunts["section_count"],
        position_range=np.outer(most, [0, 1]),
        name=shunts.index,
        **ranges,
        **_control(shunts, nodes.leader[bus], nodes),
    )
    return parts, table, ShuntSteps(listed["shunt"].to_numpy(), listed["section"], **steps)


def _listed_steps(source: IidmTables, shunts: Frame) -> Frame:
    """The steps of those whose sections differ. IIDM lists totals, and leaves out step 0."""
    listed = source["non_linear_shunt_compensator_sections"].reset_index()
    listed = listed.assign(shunt=shunts.index.get_indexer(listed["id"])).query("shunt >= 0")
    listed = listed.assign(section=listed.groupby("shunt").cumcount() + 1)
    off = listed.drop_duplicates("shunt").assign(section=0, g=0.0, b=0.0)
    return pd.concat([off, listed]).sort_values(["shunt", "section"])


def _control(shunts: Frame, own_bus: Ints, nodes: Nodes) -> dict[str, Any]:
    regulated = nodes.leader_in_view(shunts["regulating_bus_id"])
    kv, target = nodes.kv[regulated], target_kv(shunts).to_numpy()
    usable = (regulated >= 0) & (target > 0)
    half_band = shunts["target_deadband"].fillna(0).to_numpy(float) / 2
    band = np.stack([target - half_band, target + half_band], axis=1) / kv[:, None]
    return {
        "regulates": np.where(usable, Regulates.VOLTAGE, Regulates.NOTHING),
        "enabled": usable & shunts["regulating"].to_numpy(bool),
        "band": np.where(usable[:, None], band, np.nan),
        "regulated_bus": np.where(regulated == own_bus, -1, regulated),
    }


def _fixed_parts_of_svcs(source: IidmTables, nodes: Nodes) -> BusParts:
    svcs = source.attached("static_var_compensators").query("on")
    bus = nodes.row(svcs["node"])
    b0 = source.extension("standbyAutomaton")["b0"].reindex(svcs.index).fillna(0).to_numpy(float)
    admittance = 1j * b0 * nodes.kv[bus] ** 2 / BASE_MVA
    return _parts(svcs, PartKind.FIXED_SHUNT, bus, admittance).take(b0 != 0)
