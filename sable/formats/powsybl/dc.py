"""Two-terminal DC lines, as a fixed power at each end."""

from typing import Any

import numpy as np
import pandas as pd

from sable.formats.powsybl.source import Frame, Source, needed
from sable.grid.devices import DcLines


def converter_powers(source: Source) -> Any:
    """The MW that each station injects. A line with an end out of service carries nothing.

    The set point is what the rectifier draws. Each station loses its `loss_factor` in per cent, and
    the line R·(P/V)² at its nominal voltage.
    """
    lines, stations = _lines(source), _stations(source)
    forward = lines["converters_mode"] == "SIDE_1_RECTIFIER_SIDE_2_INVERTER"
    sent = needed(lines, "target_p", "DC line") * np.where(forward, 1, -1)
    emulating = emulated_ac_lines(source)
    sent = np.where(lines.index.isin(emulating.index), emulating["p"].reindex(lines.index), sent)
    sent = np.where(lines["on"], np.nan_to_num(sent), 0)

    ends = lines[["converter_station1_id", "converter_station2_id"]].to_numpy()
    rectifier, inverter = np.where((sent >= 0)[:, None], ends, ends[:, ::-1]).T
    kept = 1 - stations["loss_factor"] / 100
    on_line = abs(sent) * kept[rectifier].to_numpy(float)
    lost = lines["r"].to_numpy(float) * (on_line / lines["nominal_v"].to_numpy(float)) ** 2
    delivered = (on_line - lost) * kept[inverter].to_numpy(float)
    return pd.Series(np.append(0.0 - abs(sent), delivered), np.append(rectifier, inverter))


def emulated_ac_lines(source: Source) -> Frame:
    """The lines whose power follows the angle across them, and that power `p` as stored."""
    lines, buses = _lines(source).query("on"), source["buses"]
    droop = source.extension("hvdcAngleDroopActivePowerControl").query("enabled")
    rows = lines.join(droop[["droop", "p0"]], how="inner")
    first, second = (buses.loc[rows[f"bus{end}"]].set_axis(rows.index) for end in "12")
    power = rows["p0"] + rows["droop"] * (first["v_angle"] - second["v_angle"])
    rows = rows.assign(p=power.clip(-rows["max_p"], rows["max_p"]))
    return rows[first["synchronous_component"] == second["synchronous_component"]]


def dc_line_table(source: Source, units: Frame) -> DcLines:
    lines = source["hvdc_lines"]
    ends = (units.index.get_indexer(lines[f"converter_station{end}_id"]) for end in "12")
    return DcLines(from_gen=next(ends), to_gen=next(ends), name=lines.index)


def _stations(source: Source) -> Frame:
    tables = [
        source[f"{kind}_converter_stations"][["bus_id", "loss_factor"]] for kind in ("vsc", "lcc")
    ]
    return pd.concat([table for table in tables if len(table)] or tables[:1])


def _lines(source: Source) -> Frame:
    lines, bus = source["hvdc_lines"], _stations(source)["bus_id"]
    ends = {f"bus{end}": bus[lines[f"converter_station{end}_id"]].to_numpy() for end in "12"}
    return lines.assign(**ends, on=(ends["bus1"] != "") & (ends["bus2"] != ""))
