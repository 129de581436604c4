"""Every kind of IIDM branch as one kind of row: a section.

Node 1's voltage is multiplied by `rho`·exp(j·`alpha`). Then come the shunt `y1`, the impedance `z`
and the shunt `y2`, in siemens and ohms, and node 2.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sable.formats.powsybl.nodes import node_kv
from sable.formats.powsybl.source import BASE_MVA, Frame, Source, names, stacked, warn_of
from sable.grid.tables import BranchKind

NO_IMPEDANCE = 1e-8
"""Per unit. As in OpenLoadFlow, less than this counts as none."""

SIDES = ("ONE", "TWO", "THREE")


class Sections(NamedTuple):
    rows: Frame
    """Beside the above: `element` and `side` for tap changers, and the same, numbered by end, for
    limits. `on` is whether current flows, and `joins` whether its two nodes are one bus."""
    added_nodes: Frame


def read_sections(source: Source) -> Sections:
    """Lines, tie lines, unpaired boundary lines, two-winding transformers, then others' legs."""
    boundary, boundary_nodes = _boundary_lines(source)
    legs, stars = _three_winding_legs(source)
    parts = [_lines(source), _tie_lines(source), boundary, _transformers(source), legs]
    rows = stacked(parts)
    added = stacked([boundary_nodes, stars])
    kv = pd.concat([node_kv(source), added["kv"]])
    rows["kv1"], rows["kv2"] = (kv[rows[end]].to_numpy(float) for end in ("node1", "node2"))
    if source.network.source_format == "CGMES":
        _split_transformer_shunts(rows)
    rows["joins"] = (
        (rows["on1"] & rows["on2"] & (rows["kind"] == BranchKind.LINE))
        & (rows["kv1"] == rows["kv2"])
        & (abs(rows["z"]) * BASE_MVA / rows["kv2"] ** 2 < NO_IMPEDANCE)
    )
    open_ends = _add_open_ends(rows)
    rows["on"] = rows["on1"] & rows["on2"] & ~_short_circuited(source, rows)
    return Sections(rows, stacked([added, open_ends]))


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


def _lines(source: Source) -> Frame:
    lines = source.attached("lines", "1")
    shunts = {"y1": _complex(lines, "g1", "b1"), "y2": _complex(lines, "g2", "b2")}
    return _section(lines, source.attached("lines", "2"), z=_complex(lines, "r", "x"), **shunts)


def _tie_lines(source: Source) -> Frame:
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


def unpaired_boundary_lines(source: Source) -> Frame:
    lines = source.attached("boundary_lines")
    return lines[~lines["paired"].astype(bool)]


def _boundary_lines(source: Source) -> tuple[Frame, Frame]:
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


def _transformers(source: Source) -> Frame:
    first, second = (source.attached("2_windings_transformers", side) for side in "12")
    return _section(first, second, **_winding(first))


def _three_winding_legs(source: Source) -> tuple[Frame, Frame]:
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
        for leg, (rows, side) in enumerate(zip(sides, SIDES, strict=True), 1)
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
    return stacked(added)


def _short_circuited(source: Source, rows: Frame) -> Any:
    """Which have both ends on one bus. OpenLoadFlow leaves those out too."""
    view = source["bus_breaker_view_buses"]["bus_id"]
    first, second = (rows[end].map(view) for end in ("node1", "node2"))
    looped = (first == second) & rows["on1"] & rows["on2"] & ~rows["joins"]
    warn_of(rows.index[looped], "branch {} has both ends on one bus, so it is left open")
    return looped
