"""Units as our generators: which bus each holds, at what voltage, and with what share."""

import numpy as np

from sable.arrays import Ints
from sable.formats.powsybl.nodes import Nodes
from sable.formats.powsybl.source import BASE_MVA, Frame, Source, warn_of
from sable.formats.powsybl.units import OWN_BUS
from sable.grid.tables import Generators

_PLAUSIBLE_Q_RANGE = (1, 10_000)  # Mvar, as in OpenLoadFlow
_POWERS = ("pg", "qg", "pg_min", "pg_max", "qg_min", "qg_max")


def place(units: Frame, nodes: Nodes, island: Ints) -> Frame:
    """Add the columns `bus` and `held`, and the set point `vg` of the held bus."""
    bus = nodes.column(units["node"])
    held = np.where(units["regulated"] == OWN_BUS, bus, nodes.column_in_view(units["regulated"]))
    out_of_reach = (held < 0) | (island[held] != island[bus])
    warn_of(
        units.index[out_of_reach & units["on"] & units["regulates"]],
        "the bus that {} regulates is not connected to it, so it injects a fixed reactive power",
    )
    vg = np.where(out_of_reach, np.nan, units["target_kv"] / nodes.kv[held])
    return units.assign(
        bus=bus,
        held=np.where(out_of_reach, bus, held),
        vg=np.where(vg > 0, vg, np.nan),
        regulates=units["regulates"].astype(bool) & (vg > 0),
    )


def make_generators(source: Source, units: Frame) -> Generators:
    units = _without_contradictions(units)
    return Generators(
        bus=units["bus"].to_numpy(np.int64),
        on=units["on"].to_numpy(bool),
        regulates=units["regulates"].to_numpy(bool),
        vg=units["vg"].fillna(1).to_numpy(float),
        name=np.array([name.strip() for name in units["name"]], object),
        text_id=units.index,
        kind=units["kind"],
        balances=units["balances"],
        regulated_bus=np.where(units["held"] == units["bus"], -1, units["held"]),
        q_share=_shares(source, units),
        **{name: units[name].to_numpy(float) / BASE_MVA for name in _POWERS},
    )


def _without_contradictions(units: Frame) -> Frame:
    """As in OpenLoadFlow, the first unit of a plant, and the first plant of a held bus, decide."""
    holding = units[units["on"] & units["regulates"]].sort_values("bus", kind="stable")
    agreed = holding.groupby("bus")[["held", "vg"]].transform("first")
    agreed["vg"] = agreed.groupby("held")["vg"].transform("first")
    differs = (agreed["held"] != holding["held"]) | (abs(agreed["vg"] - holding["vg"]) > 1e-9)
    warn_of(
        holding.index[differs],
        "the voltage control of {} contradicts that of an earlier unit, and follows that one",
    )
    units = units.copy()
    for name in agreed:
        units.loc[agreed.index, name] = agreed[name]
    return units


def _shares(source: Source, units: Frame) -> Frame:
    """Plants that hold one bus share by their keys, or else by their ranges, or else equally."""
    keys = source.extension("coordinatedReactiveControl")["q_percent"].reindex(units.index)
    keys = keys.astype(float).where(keys > 0)
    holding = units[units["on"] & units["regulates"]]
    group = holding[holding.groupby("held")["bus"].transform("nunique") > 1]

    def all_have(values: Frame) -> Frame:
        return values.notna().groupby(group["held"]).transform("all").astype(bool)

    ranges = group["q_range"].where(group["q_range"].between(*_PLAUSIBLE_Q_RANGE))
    own = keys[group.index]
    keys[group.index] = own.where(all_have(own), ranges.where(all_have(ranges), 1.0))
    return keys
