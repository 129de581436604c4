"""Shunt compensators, with their sections."""

from typing import Any

import numpy as np
import pandas as pd

from sable.arrays import Complexes
from sable.formats.powsybl.nodes import Nodes
from sable.formats.powsybl.source import BASE_MVA, Frame, Source, needed, target_kv
from sable.grid.devices import Regulates, ShuntSteps, SwitchedShunts


def read_shunts(source: Source, nodes: Nodes) -> tuple[Complexes, dict[str, Any]]:
    """Each bus's admittance to ground, and `Network`'s `switched_shunts` and `shunt_steps`."""
    shunts = source.attached("shunt_compensators").query("on")
    bus = nodes.column(shunts["node"])
    per_unit = nodes.kv[bus] ** 2 / BASE_MVA
    g, b = (needed(shunts, name, "shunt") * per_unit for name in "gb")
    total = _fixed_parts_of_svcs(source, nodes)
    np.add.at(total, bus, g + 1j * b)
    if shunts.empty:
        return total, {}

    most = shunts["max_section_count"].to_numpy(float)
    listed = _listed_steps(source, shunts)
    linear = source["linear_shunt_compensator_sections"].reindex(shunts.index)
    top = listed.drop_duplicates("shunt", keep="last").set_index("shunt").reindex(range(len(bus)))
    steps, ranges = {}, {}
    for name in "gb":
        highest = np.where(top[name].isna(), linear[f"{name}_per_section"] * most, top[name])
        ranges[f"{name}s_range"] = np.outer(highest * per_unit, [0, 1])
        steps[f"{name}s"] = listed[name] * per_unit[listed["shunt"]]
    return total, {
        "switched_shunts": SwitchedShunts(
            bus=bus,
            gs=g,
            bs=b,
            position=shunts["section_count"],
            position_range=np.outer(most, [0, 1]),
            name=shunts.index,
            **ranges,
            **_control(shunts, nodes),
        ),
        "shunt_steps": ShuntSteps(listed["shunt"].to_numpy(), listed["section"], **steps),
    }


def _listed_steps(source: Source, shunts: Frame) -> Frame:
    """The steps of those whose sections differ. IIDM lists totals, and leaves out step 0."""
    listed = source["non_linear_shunt_compensator_sections"].reset_index()
    listed = listed.assign(shunt=shunts.index.get_indexer(listed["id"])).query("shunt >= 0")
    listed = listed.assign(section=listed.groupby("shunt").cumcount() + 1)
    off = listed.drop_duplicates("shunt").assign(section=0, g=0.0, b=0.0)
    return pd.concat([off, listed]).sort_values(["shunt", "section"])


def _control(shunts: Frame, nodes: Nodes) -> dict[str, Any]:
    regulated = nodes.column_in_view(shunts["regulating_bus_id"])
    kv, target = nodes.kv[regulated], target_kv(shunts).to_numpy()
    usable = (regulated >= 0) & (target > 0)
    half_band = shunts["target_deadband"].fillna(0).to_numpy(float) / 2
    band = np.stack([target - half_band, target + half_band], axis=1) / kv[:, None]
    return {
        "regulates": np.where(usable, Regulates.VOLTAGE, Regulates.NOTHING),
        "enabled": usable & shunts["regulating"].to_numpy(bool),
        "band": np.where(usable[:, None], band, np.nan),
        "regulated_bus": np.where(regulated == nodes.column(shunts["node"]), -1, regulated),
    }


def _fixed_parts_of_svcs(source: Source, nodes: Nodes) -> Complexes:
    svcs = source.attached("static_var_compensators").query("on")
    bus, total = nodes.column(svcs["node"]), np.zeros(len(nodes), complex)
    b0 = source.extension("standbyAutomaton")["b0"].reindex(svcs.index).fillna(0).to_numpy(float)
    np.add.at(total, bus, 1j * b0 * nodes.kv[bus] ** 2 / BASE_MVA)
    return total
