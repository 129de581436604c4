"""Sections as our branches, per unit, with their ratings."""

from typing import Any

import numpy as np
import pandas as pd

from sable.arrays import Complexes, Floats
from sable.formats.powsybl.nodes import Nodes
from sable.formats.powsybl.sections import NO_IMPEDANCE
from sable.formats.powsybl.source import BASE_MVA, Frame, Source, limit, warn_of
from sable.grid.tables import Branches, BranchKind

_LEAST_REACTANCE = 1e-7  # for a transformer or a star leg that has no impedance
_PERMANENT = -1  # as an acceptable duration
_KINDS_OF_LIMIT = ("ACTIVE_POWER", "APPARENT_POWER", "CURRENT")  # the last that a branch has rules


def make_branches(source: Source, rows: Frame, nodes: Nodes) -> Branches:
    """A line that joins its buses keeps its row, as an open switch."""
    ohms = rows["kv2"].to_numpy(float) ** 2 / BASE_MVA
    on, joins = rows["on"].to_numpy(bool), rows["joins"].to_numpy(bool)
    z = rows["z"].to_numpy(complex) / ohms
    z = np.where((abs(z) < NO_IMPEDANCE) & ~joins, 1j * _LEAST_REACTANCE, z)
    y1, y2 = (rows[end].to_numpy(complex) * ohms for end in ("y1", "y2"))
    is_line = (rows["kind"] == BranchKind.LINE).to_numpy()
    # A line's whole charging goes in `b`. A transformer's does only if both ends have half.
    even = np.where(is_line | (y1 == y2), (y1 + y2) / 2, 0)
    is_ucte = source.network.source_format == "UCTE"
    return Branches(
        from_bus=nodes.column(rows["node1"]),
        to_bus=nodes.column(rows["node2"]),
        on=on & ~joins,
        r=z.real,
        x=z.imag,
        g=2 * even.real,
        b=2 * even.imag,
        end_shunt=np.stack([y1 - even, y2 - even], axis=1),
        tap=(rows["kv2"] / rows["kv1"] / rows["rho"]).to_numpy(float),
        shift=0.0 - rows["alpha"].to_numpy(float),
        name=rows["name"],
        text_id=rows.index,
        # A UCTE id reads "NODE1 NODE2 1".
        circuit=np.array([each[18:19] if is_ucte else "" for each in rows.index], object),
        kind=np.where(joins, BranchKind.SWITCH, rows["kind"]),
        group=rows["group"],
        **_ratings(source, rows),
    )


def joined_shunts(rows: Frame, nodes: Nodes) -> Complexes:
    """(n_bus,): the charging of the lines that join their buses."""
    joins, shunt = rows[rows["joins"].astype(bool)], np.zeros(len(nodes), complex)
    admittance = (joins["y1"] + joins["y2"]) * joins["kv2"] ** 2 / BASE_MVA
    np.add.at(shunt, nodes.column(joins["node1"]), admittance.to_numpy(complex))
    return shunt


def _ratings(source: Source, rows: Frame) -> dict[str, Any]:
    """A is the permanent limit, B the temporary one that may last longest, and C the briefest."""
    limits = source["loading_limits"].reset_index()
    limits["value"] = limit(limits["value"], np.nan)
    limits = limits[limits["selected"].astype(bool) & (limits["value"] > 0)]
    found = np.full((len(rows), 2, 3), np.nan)
    kind_used = np.full(len(rows), "", object)
    for kind in _KINDS_OF_LIMIT:
        values = _at_ends(limits[limits["type"] == kind], rows)
        if kind == "CURRENT":
            values *= np.sqrt(3) * rows[["kv1", "kv2"]].to_numpy(float)[:, :, None] / 1000
        has_one = np.asarray(np.isfinite(values).any(axis=(1, 2)))
        found[has_one], kind_used[has_one] = values[has_one] / BASE_MVA, kind
    warn_of(
        rows.index[kind_used == "ACTIVE_POWER"],
        "branch {} has limits only in MW, which are taken as MVA",
    )
    return {
        "rating": np.nan_to_num(found[:, :, 0]),
        "ratings": np.nan_to_num(np.fmin(found[:, 0], found[:, 1])),
        "rated_by_current": kind_used == "CURRENT",
    }


def _at_ends(limits: Frame, rows: Frame) -> Floats:
    """(n_branch, 2, 3): A, B and C at each end, in the limits' own unit, or NaN."""
    place, duration = ["element_id", "side"], limits["acceptable_duration"]
    temporary = limits[duration != _PERMANENT]
    ordered = (
        limits[duration == _PERMANENT].sort_values("value"),
        temporary.sort_values(["acceptable_duration", "value"], ascending=[False, True]),
        temporary.sort_values(["acceptable_duration", "value"]),
    )
    letters = [each.drop_duplicates(place).set_index(place)["value"] for each in ordered]
    ends = [pd.MultiIndex.from_frame(rows[[f"element{end}", f"side{end}"]]) for end in "12"]
    values = [[letter.reindex(end).to_numpy(float) for letter in letters] for end in ends]
    return np.moveaxis(np.array(values), 2, 0)
