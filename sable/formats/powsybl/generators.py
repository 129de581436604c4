"""Units as our generators: which bus each holds, at what voltage and share, and the slacks."""

from typing import Any

import numpy as np
import pandas as pd

from sable.arrays import Floats, Ints
from sable.errors import CaseError
from sable.formats.powsybl.nodes import Nodes
from sable.formats.powsybl.source import BASE_MVA, Frame, IidmTables, warn_of
from sable.formats.powsybl.units import OWN_BUS
from sable.grid.connectivity import best_in_each
from sable.grid.tables import USUAL_DROOP, GeneratorKind, Generators

_PLAUSIBLE_Q_RANGE = (1, 10_000)  # Mvar, as in OpenLoadFlow
_PLAUSIBLE_VG, _UNCHECKED_KV = (0.8, 1.2), 20  # OpenLoadFlow checks set points above this level.
_POWERS = ("pg", "qg", "pg_min", "pg_max", "qg_min", "qg_max")


def place(units: Frame, nodes: Nodes, island: Ints) -> Frame:
    """Add each unit's own `row`, its leader `bus`, and the bus `held` at the set point `vg`."""
    row = nodes.row(units["node"])
    bus = nodes.leader[row]
    held = np.where(units["regulated"] == OWN_BUS, bus, nodes.leader_in_view(units["regulated"]))
    out_of_reach = (held < 0) | (island[held] != island[bus])
    warn_of(
        units.index[out_of_reach & units["on"] & units["regulates"]],
        "the bus that {} regulates is not connected to it, so it injects a fixed reactive power",
    )
    vg = np.where(out_of_reach, np.nan, units["target_kv"] / nodes.kv[held])
    implausible = (vg < _PLAUSIBLE_VG[0]) | (vg > _PLAUSIBLE_VG[1])
    implausible &= nodes.kv[held] > _UNCHECKED_KV
    warn_of(
        units.index[implausible & units["on"] & units["regulates"]],
        "the voltage set point of {} is implausible, so it injects a fixed reactive power",
    )
    vg = np.where(implausible, np.nan, vg)
    return units.assign(
        row=row,
        bus=bus,
        held=np.where(out_of_reach, bus, held),
        vg=np.where(vg > 0, vg, np.nan),
        regulates=units["regulates"].astype(bool) & (vg > 0),
    )


def choose_slacks(
    source: IidmTables, units: Frame, nodes: Nodes, island: Ints
) -> tuple[Frame, Ints]:
    """The units, with one that can be the slack at each, and the slacks' buses.

    The slack terminal comes first, then the reference priorities, then the largest plant.
    """
    running = units[units["on"].astype(bool)]
    terminals = nodes.leader_in_view(source.extension("slackTerminal")["bus_id"])
    priority = source.extension("referencePriorities")["priority"].reindex(running.index)
    references = running.loc[priority[priority > 0].sort_values(kind="stable").index]
    named = np.concatenate([terminals[terminals >= 0], references["bus"].to_numpy(np.int64)])

    able = running[running["regulates"] & (running["kind"] != GeneratorKind.SVC)]
    buses = able["bus"].to_numpy(np.int64)
    is_ac, holds_own = able["kind"] != GeneratorKind.DC_TERMINAL, able["held"] == buses
    merits = is_ac, holds_own, able["pg_max"], able["pg"]
    largest = buses[best_in_each(island[buses], np.arange(len(able)), *merits)]
    slacks = best_in_each(island, np.append(named, largest))
    if len(slacks) == 0:
        raise CaseError("the network names no slack, and no running generator regulates a voltage")
    warn_of(
        nodes.names(slacks[~np.isin(slacks, named)]),
        "the network names no slack for the island of bus {}, so the largest plant becomes one",
    )
    units = units.assign(balances=False)
    regulating = running["bus"][running["regulates"]].to_numpy(np.int64)
    for bus in np.setdiff1d(slacks, regulating):
        units, unit = _slack_unit(units, references[references["bus"] == bus].index, bus, nodes)
        has_set_point = units.at[unit, "held"] == bus and units.at[unit, "vg"] > 0
        # CGMES files leave their reference machine's control off, and mean it to be on.
        if (unit in references.index and has_set_point) or island[bus] not in island[regulating]:
            choices = units.at[unit, "vg"] if has_set_point else 0, nodes.vm[bus], 1
            vg = next(each for each in choices if each > 0)
            units.loc[unit, ["vg", "held", "regulates"]] = vg, bus, True
            warn_of([unit], f"the slack {{}} has no voltage control on; it now holds {vg:.4g} pu")
        else:
            units.at[unit, "balances"] = True
    return units, slacks


def _slack_unit(units: Frame, references: Frame, bus: int, nodes: Nodes) -> tuple[Frame, str]:
    """The units, and the one that is to be this bus's slack. A bus without a generator gets one."""
    here = units[units["on"] & (units["bus"] == bus) & (units["kind"] == GeneratorKind.GENERATOR)]
    if len(here):
        return units, (references if len(references) else here.index)[0]
    name = f"{nodes.names([bus])[0]} slack"
    row = {"name": "", "kind": GeneratorKind.EQUIVALENT, "vg": np.nan}
    row |= dict.fromkeys(("row", "bus", "held"), bus)
    row |= {"on": True, "regulates": False, "balances": False, "qg_min": -np.inf, "qg_max": np.inf}
    added = pd.DataFrame(row | dict.fromkeys(("pg", "qg", "pg_min", "pg_max"), 0.0), [name])
    return pd.concat([units, added]) if len(units) else added.assign(q_range=np.nan), name


def make_generators(source: IidmTables, units: Frame) -> Generators:
    is_narrow = _is_narrow(units)
    able = units["bus"][units["on"] & units["regulates"] & ~is_narrow]
    units = units.assign(regulates=units["regulates"] & ~(is_narrow & units["bus"].isin(able)))
    units = _without_contradictions(units)
    return Generators(
        bus=units["row"].to_numpy(np.int64),
        on=units["on"].to_numpy(bool),
        regulates=units["regulates"].to_numpy(bool),
        vg=units["vg"].fillna(1).to_numpy(float),
        name=np.array([name.strip() for name in units["name"]], object),
        text_id=units.index,
        kind=units["kind"],
        balances=units["balances"],
        regulated_bus=np.where(units["held"] == units["bus"], -1, units["held"]),
        q_share=_shares(source, units),
        q_limits=_enforced_limits(units),
        fixed=np.outer(units["kind"] != GeneratorKind.GENERATOR, [True, True]),
        **_active_power_control(source, units),
        **{name: units[name].to_numpy(float) / BASE_MVA for name in _POWERS},
    )


def _active_power_control(source: IidmTables, units: Frame) -> dict[str, Any]:
    """As in OpenLoadFlow, generators and batteries take part unless their extension says no."""
    control = source.extension("activePowerControl").reindex(units.index)
    droop = control["droop"].astype(float).fillna(USUAL_DROOP)
    is_willing = control["participate"].ne(False) & (droop > 0)
    return {
        "participates": is_willing & (units["kind"] == GeneratorKind.GENERATOR),
        "droop": droop.where(droop > 0, USUAL_DROOP),
        "target_range": control[["min_target_p", "max_target_p"]].to_numpy(float) / BASE_MVA,
    }


def _enforced_limits(units: Frame) -> Floats | None:
    """OpenLoadFlow limits only what holds a voltage, and keeps a narrow unit at its target."""
    own = units[["qg_min", "qg_max"]].to_numpy(float)
    regulates = units["regulates"].to_numpy(bool)[:, None]
    limits = np.where(_is_narrow(units).to_numpy(bool)[:, None], units[["qg"]].to_numpy(float), own)
    limits = np.where(regulates, limits, [-np.inf, np.inf])
    return None if np.array_equal(limits, own) else limits / BASE_MVA


def _is_narrow(units: Frame) -> Frame:
    """Whether its reactive range is too small to hold a voltage with."""
    return (units["q_range"] < _PLAUSIBLE_Q_RANGE[0]) & (units["kind"] != GeneratorKind.SVC)


def _without_contradictions(units: Frame) -> Frame:
    """As in OpenLoadFlow, the first unit of a plant, and the first plant of a held bus, decide."""
    holding = units[units["on"] & units["regulates"]].sort_values("bus", kind="stable")
    agreed = holding.groupby("bus")[["held", "vg"]].transform("first")
    agreed["vg"] = agreed.groupby("held")["vg"].transform("first")
    differs = (agreed["held"] != holding["held"]) | (abs(agreed["vg"] - holding["vg"]) > 1e-9)
    warn_of(
        holding.index[differs],
        "the voltage control of {} contradicts that of an earlier unit, so the earlier one counts",
    )
    units = units.copy()
    for name in agreed:
        units.loc[agreed.index, name] = agreed[name]
    return units


def _shares(source: IidmTables, units: Frame) -> Frame:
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
