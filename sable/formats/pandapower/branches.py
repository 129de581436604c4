"""Lines, transformers and the other branches of a converted net."""

from typing import Any

import numpy as np
from pandapower.pypower import idx_brch
from pandapower.pypower.idx_brch import BR_R, BR_X, F_BUS, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BASE_KV
from pandapower.pypower.makeYbus import branch_vectors

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.formats.pandapower.conversion import Conversion
from sable.formats.pandapower.elements import BranchElements
from sable.formats.pandapower.tables import (
    BUS_COLUMNS,
    SWITCH_CODES,
    WINDINGS,
    indices,
    mention,
    numbers,
    reference_columns,
    refuse,
    texts,
)
from sable.grid.tables import Branches, BranchKind

_PARAMETER_COLUMNS = [
    *(BR_R, BR_X, idx_brch.BR_G, idx_brch.BR_B, TAP, SHIFT),
    *(idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM, idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM),
]
_KINDS = {
    "line": BranchKind.LINE,
    "trafo": BranchKind.TRANSFORMER,
    "trafo3w": BranchKind.TRANSFORMER,
    "impedance": BranchKind.LINE,
    "switch": BranchKind.SWITCH,
    "xward": BranchKind.EQUIVALENT,
}
_SWITCHABLE = ("line", "trafo", "trafo3w", "impedance")
_IMPEDANCE_COLUMNS = {
    "line": "length_km, r_ohm_per_km and x_ohm_per_km",
    "trafo": "vk_percent, vkr_percent and the leakage ratios",
    "trafo3w": "vk_hv_percent, vk_mv_percent and vk_lv_percent",
    "impedance": "rft_pu, xft_pu, rtf_pu and xtf_pu",
    "switch": "z_ohm",
    "xward": "r_ohm and x_ohm",
}


def read_branches(converted: Conversion) -> tuple[Branches, dict[str, BranchElements]]:
    net, branch, closed = converted.net, converted.branch.copy(), converted.closed
    tables = {name: net[name] for name in _KINDS} | {"switch": converted.branch_switches}
    index = {name: indices(table) for name, table in tables.items()}
    index["xward"] = indices(converted.source.xward)
    rows = {name: converted.branch_rows.get(name, np.arange(0)) for name in _KINDS}
    rows["trafo3w"] = rows["trafo3w"].reshape(3, -1).T
    _check_impedances(converted, index, rows)

    # An open branch whose parameters are unknown gets no impedance, so nobody closes it by mistake.
    unknown = ~closed & ~np.isfinite(branch[:, _PARAMETER_COLUMNS]).all(axis=1)
    branch[np.ix_(unknown, _PARAMETER_COLUMNS)] = 0
    branch[unknown, TAP] = 1
    y_tt, y_ff, y_ft, y_tf = branch_vectors(branch[closed], closed.sum())
    admittance = np.zeros((len(branch), 4), complex)
    admittance[closed] = np.stack([y_ff, y_ft, y_tf, y_tt], axis=1)

    ends = branch[:, [F_BUS, T_BUS]].astype(np.int64)
    by_current = np.ones(len(branch), bool)
    for name in WINDINGS:
        by_current[rows[name]] = converted.options["trafo_loading"] == "current"
    mva = _ratings(tables, rows, converted.bus[ends, BASE_KV], by_current)
    rating = _per_unit_rating(mva, net.sn_mva)
    nodes = _end_nodes(converted, tables, rows, ends)
    branches = Branches(
        from_bus=nodes[:, 0],
        to_bus=nodes[:, 1],
        on=closed,
        source_admittance=admittance,
        rating=rating,
        rated_by_current=by_current,
        max_loading=_max_loading(net, rows, rating),
        **_parameters(branch, rows["trafo"]),
        **_descriptions(tables, rows, len(branch)),
    )
    ties = _ties(converted)
    index["switch"] = np.append(index["switch"], indices(converted.tie_switches))
    rows["switch"] = np.append(rows["switch"], len(branch) + np.arange(ties.n_rows))
    elements = {}
    for name, own in rows.items():
        closable = _closable(converted, name) if name in _SWITCHABLE else None
        unrated = _unrated_loading(mva[own]) if name in ("line", "trafo") else None
        elements[name] = BranchElements(
            index[name], own, closable=closable, unrated_loading=unrated
        )
    return branches.with_ties(ties), elements


def _ties(converted: Conversion) -> Branches:
    switches = converted.tie_switches
    nodes = switches[["bus", "element"]].to_numpy(np.int64)
    mva = _carried_mva(numbers(switches, "in_ka"), numbers(converted.net.bus, "vn_kv")[nodes])
    return Branches(
        from_bus=nodes[:, 0],
        to_bus=nodes[:, 1],
        on=np.ones(len(nodes), bool),
        tie_x=np.zeros(len(nodes)),
        kind=np.full(len(nodes), BranchKind.SWITCH),
        rating=_per_unit_rating(mva, converted.net.sn_mva),
        rated_by_current=np.ones(len(nodes), bool),
        name=texts(switches, "name").astype(object),
    )


def _check_impedances(converted: Conversion, index: dict[str, Ints], rows: dict[str, Ints]) -> None:
    forward = _complex(converted.branch, BR_R, BR_X)
    backward = forward + _complex(converted.branch, idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM)
    both_ways = np.stack([forward, backward])
    broken = converted.closed & ((both_ways == 0) | ~np.isfinite(both_ways)).any(axis=0)
    for name, own in rows.items():
        wrong = broken[own].any(axis=1) if name == "trafo3w" else broken[own]
        reason = f"its impedance is zero or not a number; check {_IMPEDANCE_COLUMNS[name]}"
        refuse(name, index[name], wrong, reason)


def _end_nodes(
    converted: Conversion, tables: dict[str, Any], rows: dict[str, Ints], ends: Ints
) -> Ints:
    """(n_branch, 2): the bus that a branch's table names, unless an open switch lies between."""
    nodes = converted.first_node[ends]
    for name, table in tables.items():
        for side, column in enumerate(reference_columns(name)):
            own = rows[name][:, side] if name == "trafo3w" else rows[name]
            end = min(side, 1)  # The mv and lv windings both run from the star point to their bus.
            named = table[column].to_numpy(np.int64)
            attached = converted.column[named] == ends[own, end]
            nodes[own[attached], end] = named[attached]
    return nodes


def _complex(branch: Floats, real: int, imaginary: int) -> Complexes:
    return np.asarray(branch[:, real] + 1j * branch[:, imaginary])


def _parameters(branch: Floats, transformers: Ints) -> dict[str, Any]:
    shunt = _complex(branch, idx_brch.BR_G, idx_brch.BR_B)
    more_at_to = _complex(branch, idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM) / 2
    # Only `g` and `b` can follow a tap, so they hold all of a transformer's uneven shunts.
    uneven = transformers[more_at_to[transformers] != 0]
    shunt[uneven] += more_at_to[uneven]
    skew = np.zeros(len(branch), complex)
    skew[uneven], more_at_to[uneven] = -more_at_to[uneven] / (2 * shunt[uneven]), 0
    return {
        "r": branch[:, BR_R],
        "x": branch[:, BR_X],
        "b": shunt.imag,
        "g": shunt.real,
        "skew": skew,
        "tap": branch[:, TAP],
        "shift": np.deg2rad(branch[:, SHIFT]),
        "asymmetry": _complex(branch, idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM),
        "end_shunt": np.stack([np.zeros(len(branch)), more_at_to], axis=1),
    }


def _descriptions(tables: dict[str, Any], rows: dict[str, Ints], n_branch: int) -> dict[str, Any]:
    names = np.full(n_branch, "", object)
    kind = np.zeros(n_branch, np.int64)
    for name, own in rows.items():
        names[own.T] = texts(tables[name], "name")
        kind[own] = _KINDS[name]
    windings = rows["trafo3w"]
    group = np.full(n_branch, -1)
    group[windings.T] = np.arange(len(windings))
    return {"name": names, "kind": kind, "group": group}


def _max_loading(net: Any, rows: dict[str, Ints], rating: Floats) -> Floats | None:
    """As in pandapower's optimal power flow, 0 percent is a limit that was not set."""
    allowed = np.ones(len(rating))
    for name in ("line", "trafo", "trafo3w"):
        table = net[name]
        percent = numbers(table, "max_loading_percent", 0)
        refuse(name, table.index, percent < 0, "max_loading_percent cannot be negative")
        allowed[rows[name].T] = np.where(percent > 0, percent / 100, 1)
        if name == "line":
            rated = rating[rows[name]].any(axis=1)
            unrated = (percent > 0) & ~rated & table.in_service.to_numpy()
            mention(name, table.index, unrated, "max_loading_percent needs a max_i_ka above 0")
    return allowed if (allowed != 1).any() else None


def _closable(converted: Conversion, name: str) -> Bools:
    """A line stays connected at one end if the other is out of service; the others do not."""
    net, table = converted.net, converted.net[name]
    ends = table[list(BUS_COLUMNS[name])].to_numpy(np.int64)
    usable = net.bus.in_service.to_numpy(bool)[ends] | (name == "line")
    if converted.options["neglect_open_switch_branches"] and name in SWITCH_CODES:
        opened = net.switch[(net.switch.et == SWITCH_CODES[name]) & ~net.switch.closed]
        places = table.index.get_indexer(opened.element)
        np.logical_and.at(usable, places, ends[places] != opened.bus.to_numpy()[:, None])
    return np.asarray(usable if name == "trafo3w" else usable.all(axis=1))


def _ratings(
    tables: dict[str, Any], rows: dict[str, Ints], base_kv: Floats, by_current: Bools
) -> Floats:
    """(n_branch, 2) in MVA; a current is given as the power it carries at the base voltage."""
    mva = np.zeros(base_kv.shape)

    def derated(table: Any, column: str) -> Floats:
        return numbers(table, column) * numbers(table, "df", 1) * numbers(table, "parallel", 1)

    def rate_winding(own: Ints, end: int, sn_mva: Floats, vn_kv: Floats) -> None:
        mva[own, end] = sn_mva * np.where(by_current[own], base_kv[own, end] / vn_kv, 1)

    lines, switches = rows["line"], rows["switch"]
    mva[lines] = _carried_mva(derated(tables["line"], "max_i_ka"), base_kv[lines])
    mva[switches] = _carried_mva(numbers(tables["switch"], "in_ka"), base_kv[switches])
    trafo, trafo3w = tables["trafo"], tables["trafo3w"]
    for end, side in enumerate(WINDINGS["trafo"]):
        rate_winding(rows["trafo"], end, derated(trafo, "sn_mva"), numbers(trafo, f"vn_{side}_kv"))
    for winding, side in enumerate(WINDINGS["trafo3w"]):
        sn_mva, vn_kv = numbers(trafo3w, f"sn_{side}_mva"), numbers(trafo3w, f"vn_{side}_kv")
        rate_winding(rows["trafo3w"][:, winding], min(winding, 1), sn_mva, vn_kv)
    return mva


def _carried_mva(ka: Floats, end_kv: Floats) -> Floats:
    return np.asarray(np.sqrt(3) * ka[:, None] * end_kv)


def _per_unit_rating(mva: Floats, base_mva: float) -> Floats:
    return np.where(np.isfinite(mva) & (mva > 0), mva / base_mva, 0)


def _unrated_loading(mva: Floats) -> Floats:
    """pandapower divides by the rating, even if that is 0 or missing."""
    highest = mva.max(axis=1)
    return np.select([np.isnan(highest), highest == 0], [np.nan, np.inf], 0)
