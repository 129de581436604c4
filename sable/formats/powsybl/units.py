"""Everything that becomes a row of our generator table, in MW, Mvar and kV.

Beside `Generators`' own columns, a unit has its `node`, and the bus-view id `regulated` of the bus
that it would hold at `target_kv`.
"""

from typing import Any

import numpy as np
import pandas as pd

from sable.formats.powsybl.branches import boundary_node, unpaired_boundary_lines
from sable.formats.powsybl.dc_lines import converter_powers, reactive_ratios
from sable.formats.powsybl.nodes import node_kv
from sable.formats.powsybl.source import (
    VOLTAGE_MODES,
    Frame,
    IidmTables,
    leave_out_of,
    limit,
    needed,
    stacked_frames,
    target_kv,
)
from sable.grid.tables import GeneratorKind

OWN_BUS = "its own"


def read_units(source: IidmTables) -> Frame:
    """Generators, batteries, SVCs, VSC and LCC stations, then the generation at boundaries."""
    dc_power = converter_powers(source)
    parts = [
        _machines(source, source.attached("generators"), "generator"),
        _machines(source, _batteries(source), "battery"),
        _svcs(source),
        _vsc_stations(source, dc_power),
        _lcc_stations(source, dc_power),
        _boundary_generation(source),
    ]
    return stacked_frames(parts)


def _units(rows: Frame, kind: GeneratorKind, **columns: Any) -> Frame:
    usual = {
        **{name: rows[name] for name in ("node", "on", "name")},
        "kind": kind,
        "regulates": False,
        "regulated": OWN_BUS,
        "target_kv": np.nan,
        "pg": 0.0,
        "qg_min": -np.inf,
        "qg_max": np.inf,
    }
    columns = usual | columns
    for name in ("pg_min", "pg_max"):
        columns.setdefault(name, columns["pg"])
    columns.setdefault("q_range", np.asarray(columns["qg_max"]) - np.asarray(columns["qg_min"]))
    return pd.DataFrame({name: np.asarray(each)[()] for name, each in columns.items()}, rows.index)


def _control(rows: Frame, what: str, q_sign: int = 1) -> dict[str, Any]:
    """Voltage control, or else a fixed reactive power, as OpenLoadFlow has them.

    A regulation value counts as a load's does, and a local target has the sign `q_sign`.
    """
    active, mode = rows["regulating"].to_numpy(bool), rows["regulation_mode"]
    regulates = active & mode.isin(VOLTAGE_MODES).to_numpy()
    is_remote = (rows["regulated_element_id"] != "") & (rows["regulated_element_id"] != rows.index)
    holds_q = active & (mode == "REACTIVE_POWER")
    leave_out_of(
        rows.index[rows["on"] & holds_q & is_remote],
        f"{what} {{}} regulates the reactive power elsewhere, which is not modelled; it gives a "
        "fixed reactive power",
    )
    regulated, local = -rows["regulation_value"].where(holds_q), q_sign * rows["local_target_q"]
    own_q = local.fillna(regulated) if what == "generator" else regulated.fillna(local)
    rows = rows.assign(target_v=target_kv(rows), target_q=own_q)
    needed(rows, "target_v", what, regulates)
    return {
        "regulates": regulates,
        "regulated": rows["regulated_bus_id"].where(is_remote, OWN_BUS),
        "target_kv": rows["target_v"],
        "qg": needed(rows, "target_q", what, ~regulates) + 0.0,
    }


def _reactive_limits(source: IidmTables, rows: Frame) -> dict[str, Any]:
    """Those at the scheduled power, and the widest range, by which plants share."""
    least = limit(rows["min_q_at_target_p"], -np.inf)
    most = limit(rows["max_q_at_target_p"], np.inf)
    curve = source["reactive_capability_curve_points"]
    widest = (curve["max_q"] - curve["min_q"]).groupby(level="id").max().reindex(rows.index)
    return {
        "qg_min": least,
        "qg_max": most,
        "q_range": np.where(widest.isna(), most - least, widest),
    }


def _machines(source: IidmTables, rows: Frame, what: str) -> Frame:
    return _units(
        rows,
        GeneratorKind.GENERATOR,
        pg=needed(rows, "target_p", what),
        pg_min=limit(rows["min_p"], -np.inf),
        pg_max=limit(rows["max_p"], np.inf),
        **_control(rows, what),
        **_reactive_limits(source, rows),
    )


def _batteries(source: IidmTables) -> Frame:
    """With the column that a generator has and a battery lacks."""
    rows = source.attached("batteries")
    regulated = source.bus_of(rows["regulated_element_id"]) if len(rows) else ""
    return rows.assign(regulated_bus_id=regulated)


def _svcs(source: IidmTables) -> Frame:
    """IIDM counts an SVC's reactive power as a load's. `with_standby` wakes those that wait."""
    rows = source.attached("static_var_compensators")
    standby = rows.index.isin(source.extension("standbyAutomaton").query("standby").index)
    standby &= rows["on"] & rows["regulating"].astype(bool)
    active = rows["regulating"].astype(bool) & ~standby
    sloped = rows["on"] & active & (rows["slope"].fillna(0) != 0)
    leave_out_of(
        rows.index[sloped],
        "SVC {} has a slope, which is left out: it holds its set point",
    )
    rows = rows.assign(regulating=active, local_target_q=rows["local_target_q"].where(active, 0.0))
    squared_kv = node_kv(source)[rows["node"]].to_numpy() ** 2
    return _units(
        rows,
        GeneratorKind.SVC,
        qg_min=limit(rows["b_min"], -np.inf) * squared_kv,
        qg_max=limit(rows["b_max"], np.inf) * squared_kv,
        **_control(rows, "SVC", q_sign=-1),
    )


def _vsc_stations(source: IidmTables, dc_power: Any) -> Frame:
    rows = source.attached("vsc_converter_stations")
    return _units(
        rows,
        GeneratorKind.DC_TERMINAL,
        pg=dc_power.reindex(rows.index).fillna(0),
        **_control(rows, "converter"),
        **_reactive_limits(source, rows),
    )


def _lcc_stations(source: IidmTables, dc_power: Any) -> Frame:
    """Both ends draw reactive power, at their power factor."""
    rows = source.attached("lcc_converter_stations")
    pg = dc_power.reindex(rows.index).fillna(0).to_numpy(float)
    needed(rows, "power_factor", "converter", pg != 0)
    qg = 0.0 - abs(pg) * np.nan_to_num(reactive_ratios(rows))
    return _units(rows, GeneratorKind.DC_TERMINAL, pg=pg, qg=qg)


def _boundary_generation(source: IidmTables) -> Frame:
    lines = unpaired_boundary_lines(source)[["name", "on"]]
    rows = source["boundary_lines_generation"].join(lines, how="inner")
    rows = rows.assign(node=boundary_node(rows.index))
    regulates = rows["voltage_regulator_on"].to_numpy(bool)
    return _units(
        rows,
        GeneratorKind.EQUIVALENT,
        regulates=regulates,
        target_kv=rows["target_v"],
        pg=needed(rows, "target_p", "boundary line"),
        qg=needed(rows, "target_q", "boundary line", ~regulates),
        pg_min=limit(rows["min_p"], -np.inf),
        pg_max=limit(rows["max_p"], np.inf),
    )
