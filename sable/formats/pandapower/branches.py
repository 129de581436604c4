"""Lines, transformers and the other branches of a converted net."""

from dataclasses import replace
from typing import Any

import numpy as np
from pandapower.pypower import idx_brch
from pandapower.pypower.idx_brch import BR_R, BR_X, F_BUS, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BASE_KV
from pandapower.pypower.makeYbus import branch_vectors

from sable.arrays import Bools, Floats
from sable.formats.pandapower.conversion import Conversion
from sable.formats.pandapower.errors import mention, refuse
from sable.formats.pandapower.tables import BUS_COLUMNS, numbers, texts
from sable.grid.elements import Elements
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
_SWITCH_CODES = {"line": "l", "trafo": "t", "trafo3w": "t3", "impedance": ""}
_IMPEDANCE_COLUMNS = {
    "line": "length_km, r_ohm_per_km and x_ohm_per_km",
    "trafo": "vk_percent, vkr_percent and the leakage ratios",
    "trafo3w": "vk_hv_percent, vk_mv_percent and vk_lv_percent",
    "impedance": "rft_pu, xft_pu, rtf_pu and xtf_pu",
    "switch": "z_ohm",
    "xward": "r_ohm and x_ohm",
}


def read_branches(converted: Conversion) -> tuple[Branches, dict[str, Elements]]:
    branch, closed = converted.branch, converted.closed
    elements = {name: _elements(converted, name) for name in _KINDS}
    parameters = _parameters(branch)
    forward = branch[:, BR_R] + 1j * branch[:, BR_X]
    both_ways = np.stack([forward, forward + parameters["asymmetry"]])
    broken = closed & ((both_ways == 0) | ~np.isfinite(both_ways)).any(axis=0)
    for name, table in elements.items():
        wrong = broken[table.row].any(axis=1) if name == "trafo3w" else broken[table.row]
        reason = f"its impedance is zero or not a number; check {_IMPEDANCE_COLUMNS[name]}"
        refuse(name, table.index, wrong, reason)
    unknown = ~closed & ~np.isfinite(branch[:, _PARAMETER_COLUMNS]).all(axis=1)
    if unknown.any():  # Without an impedance, such a branch cannot be closed by mistake.
        branch[np.ix_(unknown, _PARAMETER_COLUMNS)], branch[unknown, TAP] = 0, 1
        parameters = _parameters(branch)
    y_tt, y_ff, y_ft, y_tf = branch_vectors(branch[closed], closed.sum())
    admittance = np.zeros((len(branch), 4), complex)
    admittance[closed] = np.stack([y_ff, y_ft, y_tf, y_tt], axis=1)
    ends = branch[:, [F_BUS, T_BUS]].astype(np.int64)
    by_current = np.ones(len(branch), bool)
    for name in ("trafo", "trafo3w"):
        by_current[elements[name].row] = converted.options["trafo_loading"] == "current"
    rating = _ratings(converted.net, elements, converted.bus[ends, BASE_KV], by_current)
    rated = np.isfinite(rating) & (rating > 0)
    for name in ("line", "trafo"):
        highest = rating[elements[name].row].max(axis=1)
        unrated = np.where(np.isnan(highest), np.nan, np.where(highest == 0, np.inf, 0))
        elements[name] = replace(elements[name], unrated_loading=unrated)
    branches = Branches(
        from_bus=ends[:, 0],
        to_bus=ends[:, 1],
        on=closed,
        admittance=admittance,
        rating=np.where(rated, rating / converted.net.sn_mva, 0),
        rated_by_current=by_current,
        max_loading=_max_loading(converted.net, elements, rated.any(axis=1)),
        **parameters,
        **_descriptions(converted.net, elements, len(branch)),
    )
    return branches, elements


def _parameters(branch: Floats) -> dict[str, Any]:
    def joined(real: int, imaginary: int) -> Any:
        return branch[:, real] + 1j * branch[:, imaginary]

    more_at_to = joined(idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM) / 2
    return {
        "r": branch[:, BR_R],
        "x": branch[:, BR_X],
        "b": branch[:, idx_brch.BR_B],
        "g": branch[:, idx_brch.BR_G],
        "tap": branch[:, TAP],
        "shift": np.deg2rad(branch[:, SHIFT]),
        "asymmetry": joined(idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM),
        "end_shunt": np.stack([np.zeros(len(branch)), more_at_to], axis=1),
    }


def _descriptions(net: Any, elements: dict[str, Elements], n_branch: int) -> dict[str, Any]:
    names, kind = np.full(n_branch, "", object), np.zeros(n_branch, np.int64)
    for name, each in elements.items():
        table = net[name].loc[each.index] if name == "switch" else net[name]
        names[each.row.T], kind[each.row] = texts(table, "name"), _KINDS[name]
    group, windings = np.full(n_branch, -1), elements["trafo3w"].row
    group[windings.T] = np.arange(len(windings))
    return {"name": names, "kind": kind, "group": group}


def _max_loading(net: Any, elements: dict[str, Elements], rated: Any) -> Floats | None:
    """As in pandapower's optimal power flow, 0 percent is a limit that was not set."""
    allowed = np.ones(len(rated))
    for name in ("line", "trafo", "trafo3w"):
        table, rows = net[name], elements[name].row
        percent = numbers(table, "max_loading_percent", 0)
        refuse(name, table.index, percent < 0, "max_loading_percent cannot be negative")
        allowed[rows.T] = np.where(percent > 0, percent / 100, 1)
        if name == "line":
            unrated = (percent > 0) & ~rated[rows] & table.in_service.to_numpy()
            mention(name, table.index, unrated, "max_loading_percent needs a max_i_ka above 0")
    return allowed if (allowed != 1).any() else None


def _elements(converted: Conversion, name: str) -> Elements:
    index = converted.net[name].index if name != "xward" else converted.source.xward.index
    rows = converted.branch_rows.get(name, np.arange(0))
    if name == "switch":  # Only a closed bus-bus switch with z_ohm > 0 is a branch.
        index = index[converted.net._impedance_bb_switches.astype(bool)]
    rows = rows.reshape(3, -1).T if name == "trafo3w" else rows
    closable = _closable(converted, name) if name in _SWITCH_CODES else None
    model = converted.transformers.get(name)
    return Elements(index.to_numpy(np.int64), rows, closable=closable, model=model)


def _closable(converted: Conversion, name: str) -> Bools:
    """A line stays connected at one end if the other is out of service; the others do not."""
    net, table = converted.net, converted.net[name]
    ends = table[list(BUS_COLUMNS[name])].to_numpy(np.int64)
    usable = net.bus.in_service.to_numpy(bool)[ends] | (name == "line")
    if converted.options["neglect_open_switch_branches"]:
        opened = net.switch[(net.switch.et == _SWITCH_CODES[name]) & ~net.switch.closed]
        places = table.index.get_indexer(opened.element)
        np.logical_and.at(usable, places, ends[places] != opened.bus.to_numpy()[:, None])
    return np.asarray(usable if name == "trafo3w" else usable.all(axis=1))


def _ratings(net: Any, elements: dict[str, Elements], base_kv: Floats, by_current: Any) -> Floats:
    """(n_branch, 2) in MVA; a current is given as the power it carries at the base voltage."""
    mva = np.zeros(base_kv.shape)

    def derated(table: Any, column: str) -> Floats:
        return numbers(table, column) * numbers(table, "df", 1) * numbers(table, "parallel", 1)

    def rate_winding(rows: Any, end: int, sn_mva: Floats, vn_kv: Floats) -> None:
        mva[rows, end] = sn_mva * np.where(by_current[rows], base_kv[rows, end] / vn_kv, 1)

    switch = net.switch.loc[elements["switch"].index]
    for name, ka in (("line", derated(net.line, "max_i_ka")), ("switch", numbers(switch, "in_ka"))):
        mva[elements[name].row] = np.sqrt(3) * ka[:, None] * base_kv[elements[name].row]
    for end, side in enumerate(("hv", "lv")):
        vn_kv = numbers(net.trafo, f"vn_{side}_kv")
        rate_winding(elements["trafo"].row, end, derated(net.trafo, "sn_mva"), vn_kv)
    for rows, end, side in zip(
        elements["trafo3w"].row.T, (0, 1, 1), ("hv", "mv", "lv"), strict=True
    ):
        sn_mva, vn_kv = (numbers(net.trafo3w, name) for name in (f"sn_{side}_mva", f"vn_{side}_kv"))
        rate_winding(rows, end, sn_mva, vn_kv)
    return mva
