"""Check a net's tables. pandapower's own errors name neither the row nor the column."""

import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sable.errors import CaseError
from sable.formats.pandapower.errors import refuse
from sable.formats.pandapower.tables import (
    BUS_COLUMNS,
    WINDINGS,
    numbers,
    running,
    status_column,
    texts,
)

SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}

_THREE_PHASES = "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling"
_WARD = "ps_mw qs_mvar pz_mw qz_mvar"
_FINITE = {
    **dict.fromkeys(("load", "sgen", "storage"), "p_mw q_mvar scaling"),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), _THREE_PHASES),
    "motor": "pn_mech_mw loading_percent scaling cos_phi",
    "gen": "p_mw scaling",
    "ext_grid": "va_degree",
    "shunt": "step",
    "svc": "x_cvar_ohm thyristor_firing_angle_degree",
    "ward": _WARD,
    "xward": f"{_WARD} r_ohm x_ohm",
    "line": "length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km",
    "impedance": "rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu",
    "dcline": "p_mw loss_percent loss_mw",
    "trafo": "vk_percent vkr_percent pfe_kw i0_percent shift_degree",
    "trafo3w": "vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent "
    "vkr_lv_percent pfe_kw i0_percent shift_mv_degree shift_lv_degree",
}
_POSITIVE = {
    **dict.fromkeys(("gen", "ext_grid", "xward"), "vm_pu"),
    "svc": "x_l_ohm",
    "motor": "efficiency_percent",
    "line": "parallel",
    "impedance": "sn_mva",
    "dcline": "vm_from_pu vm_to_pu",
    "trafo": "sn_mva vn_hv_kv vn_lv_kv parallel",
    "trafo3w": "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv",
}
_ALSO_READ = {
    "switch": "et z_ohm",
    "gen": "slack slack_weight sn_mva",
    "trafo": "df",
    "trafo3w": "tap_side tap_at_star_point",
    **dict.fromkeys(("ext_grid", "xward"), "slack_weight"),
}
"""Columns that pandapower's conversion needs, though their values may be missing."""
_OPTIONAL_NUMBERS = re.compile(
    r"(min|max)_(p_mw|q_(from_|to_)?mvar|vm_pu|i_ka|step|angle_degree|loading_percent)|const_\w+_percent"
    r"|tap2?_(pos|neutral|min|max|step_percent|step_degree)|leakage_\w+_ratio_hv|p_mw|q_mvar"
    r"|set_vm_pu"
    r"|vn_kv|df|slack_weight|z_ohm|in_ka|alpha|temperature_degree_celsius|id_characteristic_table"
)
_OPTIONAL_FLAGS = re.compile(
    r"slack|controllable|tap_at_star_point|(tap|step)_dependency_table|tap2?_phase_shifter"
    r"|tap_dependent_impedance|reactive_capability_curve"
)


def check_cells(net: Any) -> None:
    """Refuse a cell of the wrong type, and give each column that we read a plain one, in place."""
    for name in ("bus", *BUS_COLUMNS):
        table = net[name]
        if len(table) and not pd.api.types.is_integer_dtype(table.index):
            raise CaseError(f"net.{name} must have an integer index")
        refuse(name, table.index, table.index.duplicated(), "the index appears more than once")
        for column in table.columns[table.columns.duplicated()][:1]:
            raise CaseError(f"net.{name} has the column {column} more than once")
        needed = f"{_FINITE.get(name, '')} {_POSITIVE.get(name, '')}".split()
        for column in map(str, table.columns):
            if column in _references(name):
                _as_numbers(name, table, column)
                whole = numbers(table, column) % 1 == 0
                refuse(name, table.index, ~whole, f"its {column} must be an index")
            elif column in needed or _OPTIONAL_NUMBERS.fullmatch(column):
                _as_numbers(name, table, column)
                if table[column].dtype.kind != "f":  # or pandapower rounds what it writes there
                    table[column] = table[column].astype(float)
            elif column == status_column(name) or _OPTIONAL_FLAGS.fullmatch(column):
                _check_flags(name, table, column)


def check_values(net: Any) -> None:
    """Refuse what cannot be modelled. Call `check_cells` first."""
    for name in ("sn_mva", "f_hz"):
        if not (isinstance(net[name], Real) and 0 < net[name] < np.inf):
            raise CaseError(f"net.{name} must be a positive number, not {net[name]!r:.40}")
    if not len(net.bus):
        raise CaseError("the grid has no buses")
    _require(net, "bus", ("vn_kv", "in_service"))
    refuse("bus", net.bus.index, net.bus.index < 0, "an index cannot be negative")
    refuse("bus", net.bus.index, ~(numbers(net.bus, "vn_kv") > 0), "vn_kv must be positive")
    for name, columns in BUS_COLUMNS.items():
        _require(net, name, (*_references(name), status_column(name)))
        _require(net, name, _ALSO_READ.get(name, "").split() if len(net[name]) else ())
        for column in columns:
            known = net[name][column].isin(net.bus.index)
            refuse(name, net[name].index, ~known, f"its {column} is not in net.bus")
    for name in _FINITE:
        _check_parameters(net, name)
    _check_switches(net)
    _check_transformers(net)
    cos_phi = abs(numbers(net.motor, "cos_phi"))
    wrong = running(net, "motor") & ((cos_phi == 0) | (cos_phi > 1))
    refuse("motor", net.motor.index, wrong, "cos_phi must be above 0 and at most 1")


def _references(name: str) -> tuple[str, ...]:
    return ("bus", "element") if name == "switch" else BUS_COLUMNS.get(name, ())


def _require(net: Any, name: str, columns: Any) -> None:
    for column in columns:
        if column not in net[name]:
            raise CaseError(f"net.{name} has no column {column}")


def _as_numbers(name: str, table: Any, column: str) -> None:
    cells = table[column]
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "fiu":
        return
    values = pd.to_numeric(cells.astype(object), errors="coerce")
    wrong = values.isna().to_numpy() & cells.notna().to_numpy()
    for cell in cells[wrong].iloc[:1]:
        refuse(name, table.index, wrong, f"{column} must be a number, not {cell!r:.40}")
    table[column] = values.to_numpy(float, na_value=np.nan)


def _check_flags(name: str, table: Any, column: str) -> None:
    cells = table[column]
    if cells.dtype == bool:
        return
    fine = cells.isin([True, False]) | (cells.isna() & (column != status_column(name)))
    refuse(name, table.index, ~fine.to_numpy(bool), f"{column} must be True or False")
    if column != "controllable":  # where a missing value means something else in each table
        table[column] = numbers(table, column, 0) != 0


def _check_parameters(net: Any, name: str) -> None:
    table, on = net[name], running(net, name)
    for wanted, columns, least in (("finite", _FINITE, -np.inf), ("positive", _POSITIVE, 0)):
        for column in columns.get(name, "").split() if len(table) else ():
            _require(net, name, [column])
            values = numbers(table, column)
            what = f"its power, {column}," if column.endswith(("_mw", "_mvar")) else column
            wrong = on & ~((values > least) & (values < np.inf))
            refuse(name, table.index, wrong, f"{what} must be a {wanted} number")


def _check_switches(net: Any) -> None:
    switch, kind = net.switch, texts(net.switch, "et")
    refuse("switch", switch.index, ~np.isin(kind, list(SWITCHED)), "et must be b, l, t or t3")
    for code, name in SWITCHED.items():
        chosen = switch[kind == code]
        known = chosen.element.isin(net[name].index)
        refuse("switch", chosen.index, ~known, f"its element is not in net.{name}")
        if name != "bus":
            ends = net[name].loc[chosen.element, list(BUS_COLUMNS[name])].to_numpy()
            astray = ~chosen.closed & (ends != chosen.bus.to_numpy()[:, None]).all(axis=1)
            refuse("switch", chosen.index, astray, f"its bus is not an end of its {name}")


def _check_transformers(net: Any) -> None:
    refuse("trafo", net.trafo.index, numbers(net.trafo, "df") <= 0, "df must be positive")
    for name, sides in WINDINGS.items():
        table, on = net[name], running(net, name)
        for side in [f"{side}_" for side in sides] if name == "trafo3w" else [""]:
            vk, vkr = (abs(numbers(table, f"{part}_{side}percent")) for part in ("vk", "vkr"))
            refuse(name, table.index, on & (vk == 0), f"vk_{side}percent cannot be 0")
            reason = f"vkr_{side}percent cannot exceed vk_{side}percent"
            refuse(name, table.index, on & (vkr > vk), reason)
