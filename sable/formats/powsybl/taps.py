"""Ratio and phase tap changers, with their branches' parameters at each position."""

from typing import Any

import numpy as np
import pandas as pd

from sable.arrays import Ints
from sable.formats.powsybl.nodes import Nodes
from sable.formats.powsybl.source import BASE_MVA, Frame, IidmTables, leave_out_of
from sable.grid.devices import Regulates, TapChangers, TapSteps
from sable.grid.tables import Branches

_CHANGER = ["id", "side"]

# A step changes a heavily loaded bus's voltage by somewhat more than it changes the ratio.
_BAND_IN_STEPS = 1.25


def read_taps(source: IidmTables, rows: Frame, branches: Branches, nodes: Nodes) -> dict[str, Any]:
    """`Equipment`'s `tap_changers` and `tap_steps`. `rows` are the sections."""
    transformers = pd.Series(
        np.arange(len(rows)), pd.MultiIndex.from_frame(rows[["element", "side"]])
    )
    all_changers: list[Frame] = []
    all_steps = []
    for kind in ("ratio", "phase"):
        changers = source[f"{kind}_tap_changers"].reset_index().set_index(_CHANGER)
        if changers.empty:
            continue
        changers["branch"] = transformers[changers.index].to_numpy()
        changers["changer"] = np.arange(len(changers)) + sum(map(len, all_changers))
        if kind == "ratio":
            all_changers.append(_voltage_control(changers, branches, nodes))
        else:
            all_changers.append(_flow_control(changers))
        all_steps.append(_steps(source[f"{kind}_tap_changer_steps"], changers, branches))
    if not all_changers:
        return {}
    changers, steps = pd.concat(all_changers), pd.concat(all_steps)
    lowest, highest = (steps.drop_duplicates("changer", keep=end) for end in ("first", "last"))
    ranges = {
        f"{name}_range": np.stack([lowest[name], highest[name]], axis=1)
        for name in ("position", "tap", "shift")
    }
    half_band = _deadband(changers, steps) / 2
    return {
        "tap_changers": TapChangers(
            branch=changers["branch"].to_numpy(np.int64),
            position=changers["tap"],
            band=np.stack([changers["target"] - half_band, changers["target"] + half_band], axis=1),
            name=branches.text_id[changers["branch"]],
            **{name: changers[name] for name in ("regulates", "enabled", "regulated_bus", "end")},
            **ranges,
        ),
        "tap_steps": TapSteps(**{name: steps[name].to_numpy() for name in steps}),
    }


def _deadband(changers: Frame, steps: Frame) -> Any:
    """No position meets a voltage exactly, so a band without width becomes one step wide."""
    step = np.log(steps["tap"]).groupby(steps["changer"].to_numpy()).diff().abs()
    widest = step.groupby(steps["changer"].to_numpy()).max().fillna(0).to_numpy()
    stated = changers["deadband"].fillna(0)
    is_lacking = (stated == 0) & (changers["regulates"] == Regulates.VOLTAGE)
    return stated.mask(is_lacking, _BAND_IN_STEPS * widest * changers["target"])


def _steps(steps: Frame, changers: Frame, branches: Branches) -> Frame:
    """A step's `rho` multiplies the ratio, and its r, x, g and b are changes in per cent."""
    kept = changers[["changer", "branch", "tap"]]
    steps = steps.reset_index().join(kept, on=_CHANGER).sort_values(["changer", "position"])
    stored = steps[steps["position"] == steps["tap"]].set_index("changer").loc[steps["changer"]]
    branch = steps["branch"].to_numpy()

    def unless_constant(name: str, values: Any) -> Any:
        moves = steps[name].groupby(steps["changer"].to_numpy()).transform("nunique") > 1
        return np.where(moves, values, np.nan)

    ratio = steps["rho"].to_numpy() / stored["rho"].to_numpy()
    columns = {"tap": unless_constant("rho", branches.tap[branch] / ratio), "shift": np.nan}
    if "alpha" in steps:
        columns["shift"] = 0.0 - np.radians(steps["alpha"].to_numpy())
    for name in "rxgb":
        with np.errstate(divide="ignore", invalid="ignore"):  # a step of -100 % leaves no trace
            factor = (100 + steps[name].to_numpy()) / (100 + stored[name].to_numpy())
            columns[name] = unless_constant(name, getattr(branches, name)[branch] * factor)
    return steps[["changer", "position"]].assign(**columns)


def _voltage_control(changers: Frame, branches: Branches, nodes: Nodes) -> Frame:
    bus = nodes.leader_in_view(changers["regulating_bus_id"])
    kv = np.where(bus >= 0, nodes.kv[bus], np.nan)
    target = changers["regulation_value"] / kv
    usable = (changers["regulation_mode"] == "VOLTAGE") & (target > 0)
    return _with_control(changers, usable, Regulates.VOLTAGE).assign(
        target=target,
        deadband=changers["target_deadband"] / kv,
        regulated_bus=np.where(usable, bus, -1),
        end=_nearer_end(bus, changers["branch"].to_numpy(), branches, nodes),
    )


def _nearer_end(bus: Ints, branch: Ints, branches: Branches, nodes: Nodes) -> Ints:
    """The end that is this bus, or else whose nominal voltage is closer to the bus's."""
    ends = nodes.leader[np.stack([branches.from_bus[branch], branches.to_bus[branch]])]
    distance = abs(np.log(nodes.kv[ends] / nodes.kv[bus]))
    # Seen from a leg, the buses of the other windings all lie beyond the star.
    beyond_star = (branches.group[branch] >= 0) & (distance[0] > 0)
    distance = np.where(ends == bus, -1, distance)
    return np.where(beyond_star | (distance[1] <= distance[0]) & (ends[0] != bus), 1, 0)


def _flow_control(changers: Frame) -> Frame:
    leg, measured = changers.index.get_level_values("side"), changers["regulated_side"]
    usable = (changers["regulation_mode"] == "ACTIVE_POWER_CONTROL") & (measured != "")
    usable &= ((leg == "") | (leg == measured)) & np.isfinite(changers["regulation_value"])
    return _with_control(changers, usable, Regulates.ACTIVE_POWER).assign(
        target=changers["regulation_value"].where(usable) / BASE_MVA,
        deadband=changers["target_deadband"] / BASE_MVA,
        regulated_bus=-1,
        end=((leg == "") & (measured == "TWO")).astype(int),
    )


def _with_control(changers: Frame, usable: Any, regulates: Regulates) -> Frame:
    moves = changers["regulating"].astype(bool) & changers["oltc"].astype(bool)
    leave_out_of(
        changers.index.get_level_values("id")[moves & ~usable],
        "a tap changer of {} regulates neither a live bus's voltage nor its own active power, so "
        "it stays where it is even with controls=True",
    )
    return changers[["branch", "tap"]].assign(
        regulates=np.where(usable, regulates, Regulates.NOTHING), enabled=moves & usable
    )
