"""One slack bus for each island that can be solved."""

import numpy as np
import pandas as pd

from sable.arrays import Floats, Ints
from sable.errors import CaseError
from sable.formats.powsybl.nodes import Nodes
from sable.formats.powsybl.source import Frame, Source, warn_of
from sable.grid.tables import BusKind, GeneratorKind


def choose_slacks(source: Source, units: Frame, nodes: Nodes, island: Ints) -> tuple[Frame, Ints]:
    """The units, with one that can be the slack at each, and the slacks' columns.

    The slack terminal comes first, then the reference priorities, then the largest plant.
    """
    running = units[units["on"].astype(bool)]
    terminals = nodes.column_in_view(source.extension("slackTerminal")["bus_id"])
    priority = source.extension("referencePriorities")["priority"].reindex(running.index)
    references = running.loc[priority[priority > 0].sort_values(kind="stable").index]
    named = np.concatenate([terminals[terminals >= 0], references["bus"].to_numpy(np.int64)])

    able = running[running["regulates"] & (running["kind"] != GeneratorKind.SVC)]
    able = able.assign(
        remote=able["held"] != able["bus"], is_dc=able["kind"] == GeneratorKind.DC_TERMINAL
    )
    ranked = able.sort_values(
        ["is_dc", "remote", "pg_max", "pg"], ascending=[True, True, False, False]
    )
    candidates = np.append(named, ranked["bus"].to_numpy(np.int64))
    if len(candidates) == 0:
        raise CaseError("the network names no slack, and no running generator regulates a voltage")
    first = np.unique(island[candidates], return_index=True)[1]
    slacks = candidates[first]
    warn_of(
        nodes.names(slacks[first >= len(named)]),
        "the network names no slack for the island of bus {}, so its largest plant there is one",
    )
    units = units.assign(balances=False)
    regulating = running["bus"][running["regulates"]].to_numpy(np.int64)
    for bus in np.setdiff1d(slacks, regulating):
        units, unit = _slack_unit(units, references[references["bus"] == bus].index, bus, nodes)
        has_set_point = units.at[unit, "held"] == bus and units.at[unit, "vg"] > 0
        # CGMES files leave their reference machine's control off, and mean it to be on.
        if (unit in references.index and has_set_point) or island[bus] not in island[regulating]:
            choices = units.at[unit, "vg"] if has_set_point else 0, nodes.buses["vm"].iloc[bus], 1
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
    row = {"name": "", "kind": GeneratorKind.EQUIVALENT, "bus": bus, "held": bus, "vg": np.nan}
    row |= {"on": True, "regulates": False, "balances": False, "qg_min": -np.inf, "qg_max": np.inf}
    added = pd.DataFrame(row | dict.fromkeys(("pg", "qg", "pg_min", "pg_max"), 0.0), [name])
    return pd.concat([units, added]) if len(units) else added.assign(q_range=np.nan), name


def bus_kinds(units: Frame, slacks: Ints, island: Ints, load: Floats, nodes: Nodes) -> Ints:
    """The buses of an island with no slack are isolated."""
    running = units[units["on"].astype(bool)]
    kind = np.full(len(nodes), BusKind.PQ)
    kind[running["bus"][running["regulates"]]] = BusKind.PV
    kind[slacks] = BusKind.SLACK
    dead = ~np.isin(island, island[slacks])
    kind[dead] = BusKind.ISOLATED
    in_use = load != 0
    in_use[running["bus"][running["pg"] != 0]] = True
    warn_of(
        nodes.names(np.flatnonzero(dead & in_use)),
        "no generator regulates a voltage in the island of bus {}, so it has no supply",
    )
    return kind
