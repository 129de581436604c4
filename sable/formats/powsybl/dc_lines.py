"""DC lines between two converter stations, as OpenLoadFlow understands them."""

from typing import Any

import numpy as np
import pandas as pd

from sable.arrays import Floats, Ints
from sable.formats.powsybl.source import BASE_MVA, Frame, IidmTables, limit, needed, stacked_frames
from sable.grid.dc_lines import delivered
from sable.grid.devices import DcLines
from sable.grid.tables import GeneratorKind

_STATIONS = ["converter_station1_id", "converter_station2_id"]


def converter_powers(source: IidmTables) -> Any:
    """The MW that each station injects. A line with an end out of service carries nothing.

    The set point is what the rectifier draws. A line in AC emulation has its `p0` for now.
    """
    lines, buses = _lines(source), source["buses"]
    forward = lines["converters_mode"] == "SIDE_1_RECTIFIER_SIDE_2_INVERTER"
    flow = needed(lines, "target_p", "DC line") * np.where(forward, 1, -1)
    first, second = (buses.reindex(lines[f"bus{end}"]).set_axis(lines.index) for end in "12")
    emulated = lines["p0"].clip(lines["p_min"], lines["p_max"])
    is_meshed = first["synchronous_component"] == second["synchronous_component"]
    flow = np.where(lines["emulates"] & is_meshed, emulated, flow) * lines["on"].to_numpy(bool)

    ends, is_forward = lines[_STATIONS].to_numpy(), (flow >= 0)[:, None]
    rectifier, inverter = np.where(is_forward, ends, ends[:, ::-1]).T
    loss = np.where(is_forward, *_losses(lines))
    arriving = delivered(loss.T, abs(flow) / BASE_MVA)[0] * BASE_MVA
    return pd.Series(np.append(0.0 - abs(flow), arriving), np.append(rectifier, inverter))


def reactive_ratios(stations: Frame) -> Floats:
    """What LCC stations draw for each MW, in either direction. NaN without a power factor."""
    return np.asarray(abs(np.tan(np.arccos(stations["power_factor"].to_numpy(float)))))


def dc_line_table(source: IidmTables, units: Frame) -> DcLines:
    lines, lcc = _lines(source), source["lcc_converter_stations"]
    ends = lines[_STATIONS].to_numpy().ravel()
    rows = units.index.get_indexer(ends).reshape(-1, 2)
    ratio = reactive_ratios(lcc.reindex(ends)).reshape(-1, 2, 1)
    loss, reverse_loss = _losses(lines)
    powers = {name: lines[name].to_numpy(float) / BASE_MVA for name in ("p_min", "p_max", "p0")}
    return DcLines(
        from_gen=rows[:, 0],
        to_gen=rows[:, 1],
        name=lines.index,
        loss=loss,
        reverse_loss=reverse_loss,
        standby=np.where(np.isin(ends, lcc.index), np.nan, 0).reshape(-1, 2),
        q_per_p=ratio * [1, -1],
        droop=np.rad2deg(lines["droop"].to_numpy(float)) / BASE_MVA,  # from MW per degree
        **powers,
    )


def without_stranded_converters(units: Frame, island: Ints, load_buses: Ints) -> Frame:
    """Switch off the converters of islands that can neither supply nor take their power.

    Otherwise such a converter would be the slack there, and make that power from nothing.
    """
    own, on = island[units["bus"].to_numpy(np.int64)], units["on"].to_numpy(bool)
    kind, pg = units["kind"].to_numpy(), units["pg"].to_numpy(float)
    is_converter = on & (kind == GeneratorKind.DC_TERMINAL)
    is_source = on & np.isin(kind, (GeneratorKind.GENERATOR, GeneratorKind.EQUIVALENT))
    taking = np.append(island[load_buses], own[is_converter & (pg < 0)])
    is_fed = np.isin(own, own[is_converter & (pg > 0)]) & np.isin(own, taking)
    stranded = is_converter & ~is_fed & ~np.isin(own, own[is_source])
    return units.assign(on=on & ~stranded)


def _lines(source: IidmTables) -> Frame:
    """With each end's bus and loss factor, the bounds on the flow, and any AC emulation."""
    lines = source["hvdc_lines"]
    kinds = [source[f"{kind}_converter_stations"] for kind in ("vsc", "lcc")]
    stations = stacked_frames([each[["bus_id", "loss_factor"]] for each in kinds])
    for end, column in enumerate(_STATIONS, 1):
        bus, factor = stations.loc[lines[column]].to_numpy().T
        lines = lines.assign(**{f"bus{end}": bus, f"loss_factor{end}": factor})

    most = pd.Series(limit(lines["max_p"], np.inf), lines.index)
    ranges = source.extension("hvdcOperatorActivePowerRange").reindex(lines.index).astype(float)
    control = source.extension("hvdcAngleDroopActivePowerControl")
    control = control[control["enabled"].astype(bool)].reindex(lines.index)
    emulates = control["p0"].notna() & lines[_STATIONS].isin(list(kinds[0].index)).all(axis=1)
    return lines.assign(
        on=(lines["bus1"] != "") & (lines["bus2"] != ""),
        p_min=-ranges["opr_from_cs2_to_cs1"].fillna(most),
        p_max=ranges["opr_from_cs1_to_cs2"].fillna(most),
        emulates=emulates,
        **{name: control[name].astype(float).where(emulates, 0.0) for name in ("droop", "p0")},
    )


def _losses(lines: Frame) -> tuple[Floats, Floats]:
    """`DcLines.loss` and `reverse_loss`.

    Each station loses its `loss_factor` in per cent, and the line R·(P/V)² at its nominal voltage.
    """
    first, second = 1 - lines[["loss_factor1", "loss_factor2"]].to_numpy(float).T / 100
    resistance = (lines["r"] / lines["nominal_v"] ** 2).to_numpy(float) * BASE_MVA
    both = first * second
    forward, reverse = (np.c_[0 * both, 1 - both, resistance * both * k] for k in (first, second))
    return forward, reverse
