"""IIDM's branches, first as one kind of row, the section, and then as ours with their limits.

In a section, node 1's voltage is multiplied by `rho`·exp(j·`alpha`). Then come the shunt `y1`, the
impedance `z` and the shunt `y2`, in siemens and ohms, and node 2.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sable.formats.powsybl.nodes import Nodes, node_kv
from sable.formats.powsybl.source import (
    BASE_MVA,
    Frame,
    IidmTables,
    limit,
    names,
    stacked_frames,
    warn_of,
)
from sable.grid.devices import LimitKind, Limits
from sable.grid.ratings import listed_limits
from sable.grid.tables import Branches, BranchKind

_NO_IMPEDANCE = 1e-8  # Per unit. As in OpenLoadFlow, less than this counts as none.
_LEAST_REACTANCE = 1e-7  # for a transformer or a star leg that has no impedance
_PERMANENT = -1  # as an acceptable duration
_SIDES = ("ONE", "TWO", "THREE")


class Sections(NamedTuple):
    rows: Frame
    """Beside the above: `element` and `side` for tap changers, and the same, numbered by end, for
    limits. `on` is whether current flows, and `joins` whether it has no impedance."""
    added_nodes: Frame


def read_sections(source: IidmTables) -> Sections:
    """Lines, tie lines, unpaired boundary lines, two-winding transformers, then others' legs."""
    boundary, boundary_nodes = _boundary_lines(source)
    legs, stars = _three_winding_legs(source)
    parts = [_lines(source), _tie_lines(source), boundary, _transformers(source), legs]
    rows = stacked_frames(parts)
    added = stacked_frames([boundary_nodes, stars])
    kv = pd.concat([node_kv(source), added["kv"]])
    rows["kv1"], rows["kv2"] = (kv[rows[end]].to_numpy(float) for end in ("node1", "node2"))
    if source.network.source_format == "CGMES":
        _split_transformer_shunts(rows)
    rows["joins"] = (
        (rows["on1"] & rows["on2"] & (rows["kind"] == BranchKind.LINE))
        & (rows["kv1"] == rows["kv2"])
        & (abs(rows["z"]) * BASE_MVA / rows["kv2"] ** 2 < _NO_IMPEDANCE)
    )
    open_ends = _add_open_ends(rows)
    rows["on"] = rows["on1"] & rows["on2"] & ~_short_circuited(source, rows)
    return Sections(rows, stacked_frames([added, open_ends]))


def boundary_node(ids: Any) -> list[str]:
    return [f"{each} boundary" for each in ids]


def _section(first: Frame, second: Frame, **columns: Any) -> Frame:
    """From each end's `node` and `on`, row by row. What is left out is as for a plain line."""
    plain = {
        "name": names(first, "elementName"),
        "kind": BranchKind.LINE,
        "group": -1,
        "rho": 1.0,
        "alpha": 0.0,
        "y2": 0j,
        "element": first.index,
        "side": "",
        "element1": first.index,
        "side1": "ONE",
        "element2": first.index,
        "side2": "TWO",
        "node1": first["node"],
        "on1": first["on"],
        "node2": second["node"],
        "on2": second["on"],
    }
    values = {name: np.asarray(each) for name, each in (plain | columns).items()}
    return pd.DataFrame({name: each[()] for name, each in values.items()}, first.index)


def _complex(rows: Frame, real: str, imaginary: str) -> Any:
    return rows[real].to_numpy(float) + 1j * rows[imaginary].to_numpy(float)


def _added_nodes(ids: list[str], name: Any, kv: Any, beside: Any) -> Frame:
    columns = {"name": np.asarray(name), "kv": np.asarray(kv, float), "beside": np.asarray(beside)}
    return pd.DataFrame(columns, pd.Index(ids, dtype=object))


def _lines(source: IidmTables) -> Frame:
    lines = source.attached("lines", "1")
    shunts = {"y1": _complex(lines, "g1", "b1"), "y2": _complex(lines, "g2", "b2")}
    return _section(lines, source.attached("lines", "2"), z=_complex(lines, "r", "x"), **shunts)


def _tie_lines(source: IidmTables) -> Frame:
    """Two boundary lines in series. Each has its shunt on its own grid's side."""
    ties, halves = source["tie_lines"], source.attached("boundary_lines")
    first, second = (halves.loc[ties[f"boundary_line{n}_id"]] for n in (1, 2))
    return _section(
        first.set_axis(ties.index),
        second,
        name=names(ties, "elementName"),
        z=_complex(first, "r", "x") + _complex(second, "r", "x"),
        y1=_complex(first, "g", "b"),
        y2=_complex(second, "g", "b"),
        element1=first.index,
        side1="NONE",
        element2=second.index,
        side2="NONE",
    )


def unpaired_boundary_lines(source: IidmTables) -> Frame:
    lines = source.attached("boundary_lines")
    return lines[~lines["paired"].astype(bool)]


def _boundary_lines(source: IidmTables) -> tuple[Frame, Frame]:
    lines = unpaired_boundary_lines(source)
    far = boundary_node(lines.index)
    rows = _section(
        lines,
        lines.assign(node=far),
        z=_complex(lines, "r", "x"),
        y1=_complex(lines, "g", "b"),
        side1="NONE",
    )
    kv = node_kv(source)[lines["node"]].to_numpy()
    return rows, _added_nodes(far, lines["pairing_key"], kv, lines["node"]).assign(
        vm=lines["boundary_v_mag"].to_numpy(float) / kv,
        va=np.radians(lines["boundary_v_angle"].to_numpy(float)),
    )


def _winding(rows: Frame, leg: str = "") -> dict[str, Any]:
    r, x, g, b = (f"{name}{leg}_at_current_tap" for name in "rxgb")
    return {
        "kind": BranchKind.TRANSFORMER,
        "rho": rows[f"rho{leg}"],
        "alpha": np.radians(rows[f"alpha{leg}"]),
        "z": _complex(rows, r, x),
        "y1": _complex(rows, g, b),
    }


def _transformers(source: IidmTables) -> Frame:
    first, second = (source.attached("2_windings_transformers", side) for side in "12")
    return _section(first, second, **_winding(first))


def _three_winding_legs(source: IidmTables) -> tuple[Frame, Frame]:
    sides = [source.attached("3_windings_transformers", leg) for leg in "123"]
    first = sides[0]
    stars = [f"{each} star" for each in first.index]
    star = first.assign(node=stars, on=sides[0]["on"] | sides[1]["on"] | sides[2]["on"])
    legs = [
        _section(
            rows,
            star,
            **_winding(rows, str(leg)),
            group=np.arange(len(rows)),
            side=side,
            side1=side,
            side2="star",
        ).set_axis([f"{each} winding {leg}" for each in rows.index])
        for leg, (rows, side) in enumerate(zip(sides, _SIDES, strict=True), 1)
    ]
    rows = pd.concat(legs).sort_values("group", kind="stable")
    # On this base the stiffest leg has a ratio of 1, so a flat start drives no current through it.
    stiffest = rows.iloc[np.argsort(abs(rows["z"]).to_numpy())].drop_duplicates("group")
    stiffest = stiffest.sort_values("group")
    kv = node_kv(source)[stiffest["node1"]].to_numpy() * stiffest["rho"]
    return rows, _added_nodes(stars, [""] * len(stars), kv, first["node"])


def _split_transformer_shunts(rows: Frame) -> None:
    """CGMES has half on each side of the impedance, which IIDM cannot hold."""
    half = rows["y1"].where(rows["kind"] == BranchKind.TRANSFORMER, 0) / 2
    rows["y1"], rows["y2"] = rows["y1"] - half, rows["y2"] + half


def _add_open_ends(rows: Frame) -> Frame:
    """A section that is open at one end still draws a charging current, so that end gets a node."""
    half_open = (rows["on1"] != rows["on2"]) & ((rows["y1"] != 0) | (rows["y2"] != 0))
    added = []
    for end in "12":
        chosen = (half_open & ~rows[f"on{end}"]).to_numpy(bool)
        ids, open_rows = [f"{each} open end" for each in rows.index[chosen]], rows[chosen]
        added.append(
            _added_nodes(ids, [""] * len(ids), open_rows[f"kv{end}"], open_rows[f"node{end}"])
        )
        rows.loc[chosen, f"node{end}"], rows.loc[chosen, f"on{end}"] = ids, True
    return stacked_frames(added)


def _short_circuited(source: IidmTables, rows: Frame) -> Any:
    """Which have both ends on one bus. OpenLoadFlow leaves those out too."""
    view = source["bus_breaker_view_buses"]["bus_id"]
    first, second = (rows[end].map(view) for end in ("node1", "node2"))
    looped = (first == second) & rows["on1"] & rows["on2"] & ~rows["joins"]
    # A bypassed line without charging changes nothing, and must be there when its bypass opens.
    is_plain = (rows["kind"] == BranchKind.LINE) & (rows["y1"] == 0) & (rows["y2"] == 0)
    looped &= ~(is_plain & (rows["node1"] != rows["node2"]))
    warn_of(rows.index[looped], "branch {} has both ends on one bus, so it is left open")
    return looped


def _selected_limits(source: IidmTables, rows: Frame) -> Limits:
    """The selected limits at both ends of these sections."""
    limits = source["loading_limits"].reset_index()
    limits["value"] = limit(limits["value"], np.nan)
    limits = limits[limits["selected"].astype(bool) & (limits["value"] > 0)]
    ends = pd.concat(
        pd.DataFrame(
            {
                "element_id": rows[f"element{end + 1}"].to_numpy(object),
                "side": rows[f"side{end + 1}"].to_numpy(object),
                "kv": rows[f"kv{end + 1}"].to_numpy(float),
                "branch": np.arange(len(rows)),
                "end": end,
            }
        )
        for end in (0, 1)
    )
    if limits.empty or ends.empty:
        return Limits.none()
    limits = limits.merge(ends, on=["element_id", "side"])
    kind = np.array([LimitKind[each] for each in limits["type"]], np.int64)
    mva_per_ampere = np.sqrt(3) * limits["kv"].to_numpy(float) / 1000
    mva = limits["value"].to_numpy(float) * np.where(kind == LimitKind.CURRENT, mva_per_ampere, 1)
    duration = limits["acceptable_duration"].to_numpy(float)
    return Limits(
        branch=limits["branch"].to_numpy(np.int64),
        value=mva / BASE_MVA,
        kind=kind,
        end=limits["end"],
        duration=np.where(duration == _PERMANENT, np.inf, duration),
    )


def make_branches(
    source: IidmTables, rows: Frame, nodes: Nodes, ratings: dict[str, Any]
) -> Branches:
    """A line that `joins` its buses is a tie."""
    ohms = rows["kv2"].to_numpy(float) ** 2 / BASE_MVA
    on, joins = rows["on"].to_numpy(bool), rows["joins"].to_numpy(bool)
    z = rows["z"].to_numpy(complex) / ohms
    z = np.select([joins, abs(z) < _NO_IMPEDANCE], [0, 1j * _LEAST_REACTANCE], z)
    y1, y2 = (rows[end].to_numpy(complex) * ohms for end in ("y1", "y2"))
    is_line = (rows["kind"] == BranchKind.LINE).to_numpy()
    # A line's whole charging goes in `b`. A transformer's does only if both ends have half.
    even = np.where((is_line | (y1 == y2)) & ~joins, (y1 + y2) / 2, 0)
    # Only `g` and `b` can follow a tap, so a shunt that does is all in them, skewed to its end.
    skewed = _has_stepped_shunt(source, rows) & (y1 != y2)
    is_ucte = source.network.source_format == "UCTE"
    return Branches(
        from_bus=nodes.row(rows["node1"]),
        to_bus=nodes.row(rows["node2"]),
        on=on,
        r=z.real,
        x=z.imag,
        tie_x=np.where(joins, 0, np.nan),
        g=np.where(skewed, y1, 2 * even).real,
        b=np.where(skewed, y1, 2 * even).imag,
        skew=0.5 * skewed,
        end_shunt=np.stack([y1 * ~skewed - even, y2 - even], axis=1),
        tap=(rows["kv2"] / rows["kv1"] / rows["rho"]).to_numpy(float),
        shift=0.0 - rows["alpha"].to_numpy(float),
        name=rows["name"],
        text_id=rows.index,
        # A UCTE id reads "NODE1 NODE2 1".
        circuit=np.array([each[18:19] if is_ucte else "" for each in rows.index], object),
        kind=rows["kind"],
        group=rows["group"],
        **ratings,
    )


def _has_stepped_shunt(source: IidmTables, rows: Frame) -> Any:
    """Which sections have a tap changer whose steps change g or b."""
    sections, found = pd.MultiIndex.from_frame(rows[["element", "side"]]), np.zeros(len(rows), bool)
    for kind in ("ratio", "phase"):
        if not source[f"{kind}_tap_changers"].empty:
            steps = source[f"{kind}_tap_changer_steps"].reset_index()
            varies = (steps.groupby(["id", "side"])[["g", "b"]].nunique() > 1).any(axis=1)
            found |= sections.isin(varies.index[varies])
    return found


def read_limits(source: IidmTables, rows: Frame) -> tuple[dict[str, Any], Limits]:
    """The ratings as columns of `Branches`, and the limits that those do not fully state.

    The columns hold a branch's limits on current, or else those on apparent power.
    """
    limits, branch = _selected_limits(source, rows), np.arange(len(rows))
    by_current = np.isin(branch, limits.branch[limits.kind == LimitKind.CURRENT])
    kind = np.where(by_current, LimitKind.CURRENT, LimitKind.APPARENT_POWER)
    a, b, c = (listed_limits(limits, len(rows), number)[branch, :, kind] for number in (1, 2, 3))
    ratings = {
        "rating": np.nan_to_num(a, posinf=0),
        "emergency_ratings": np.nan_to_num(np.c_[b.min(axis=1), c.min(axis=1)], posinf=0),
        "rated_by_current": by_current,
    }
    is_rating_a = (limits.kind == kind[limits.branch]) & (limits.duration == np.inf)
    return ratings, limits.take(~is_rating_a)
