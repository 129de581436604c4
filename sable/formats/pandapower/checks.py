"""Check a copy of a net: refuse what cannot be modelled, and warn of what has no effect.

pandapower's own errors name neither the row nor the column.
"""

import copy
import re
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from sable.arrays import Bools
from sable.errors import CaseError
from sable.formats.pandapower.tables import (
    BUS_COLUMNS,
    LOAD_TABLES,
    SHORT_CIRCUIT_INFIXES,
    SWITCH_CODES,
    WINDINGS,
    flags,
    leave_out_of,
    mention,
    numbers,
    reference_columns,
    refuse,
    running,
    status_column,
    texts,
)

_UNSUPPORTED = (
    *("ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"),
    *("line_dc", "source_dc", "load_dc"),
)
_NEVER_SLACK = (*LOAD_TABLES, "sgen", "asymmetric_sgen", "storage", "ward")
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
    r"(min|max)_(p_mw|q_(from_|to_)?mvar|vm_pu|i_ka|step|angle_degree|loading_percent)"
    r"|tap2?_(pos|neutral|min|max|step_percent|step_degree)|leakage_\w+_ratio_hv|p_mw|q_mvar"
    r"|const_\w+_percent|set_vm_pu"
    r"|vn_kv|df|slack_weight|z_ohm|in_ka|alpha|temperature_degree_celsius|id_characteristic_table"
)
_OPTIONAL_FLAGS = re.compile(
    r"slack|controllable|tap_at_star_point|(tap|step)_dependency_table|tap2?_phase_shifter"
    r"|tap_dependent_impedance|reactive_capability_curve"
)


def checked_copy(net: Any) -> Any:
    """The tables that a power flow reads, under the user's indices and free to be changed."""
    for name in _UNSUPPORTED:
        if name in net and len(net[name]):
            on = flags(net[name], "in_service", True)
            refuse(name, net[name].index, on, "Sable cannot model this kind of element")
    checked = empty_net()
    for key, value in net.items():
        if not key.startswith(("_", "res_")) and key not in (*_UNSUPPORTED, "bus_dc"):
            checked[key] = value.copy() if isinstance(value, pd.DataFrame) else value
    check_cells(checked)
    _check_values(checked)
    return checked


def empty_net() -> Any:
    """Copying one is far quicker than creating one."""
    return copy.deepcopy(_empty_net())


@cache
def _empty_net() -> Any:
    return pp.create_empty_network(add_stdtypes=False)


def check_cells(net: Any) -> None:
    """Refuse a cell of the wrong type, and give each column that we read a plain one, in place."""
    for name in ("bus", *BUS_COLUMNS):
        table = net[name]
        if len(table) and not pd.api.types.is_integer_dtype(table.index):
            raise CaseError(f"net.{name} must have an integer index")
        refuse(name, table.index, table.index.duplicated(), "the index appears more than once")
        repeated = table.columns[table.columns.duplicated()]
        if len(repeated):
            raise CaseError(f"net.{name} has the column {repeated[0]} more than once")
        needed = f"{_FINITE.get(name, '')} {_POSITIVE.get(name, '')}".split()
        for column in map(str, table.columns):
            if column in reference_columns(name):
                _as_numbers(name, table, column)
                whole = numbers(table, column) % 1 == 0
                refuse(name, table.index, ~whole, f"its {column} must be an index")
            elif column in needed or _OPTIONAL_NUMBERS.fullmatch(column):
                _as_numbers(name, table, column)
                if table[column].dtype.kind != "f":  # or pandapower rounds what it writes there
                    table[column] = table[column].astype(float)
            elif column == status_column(name) or _OPTIONAL_FLAGS.fullmatch(column):
                _check_flags(name, table, column)


def _check_values(net: Any) -> None:
    for name in ("sn_mva", "f_hz"):
        if not (isinstance(net[name], Real) and 0 < net[name] < np.inf):
            raise CaseError(f"net.{name} must be a positive number, not {net[name]!r:.40}")
    if not len(net.bus):
        raise CaseError("the grid has no buses")
    _require(net, "bus", ("vn_kv", "in_service"))
    refuse("bus", net.bus.index, net.bus.index < 0, "an index cannot be negative")
    refuse("bus", net.bus.index, ~(numbers(net.bus, "vn_kv") > 0), "vn_kv must be positive")
    for name, columns in BUS_COLUMNS.items():
        _require(net, name, (*reference_columns(name), status_column(name)))
        if len(net[name]):
            _require(net, name, _ALSO_READ.get(name, "").split())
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
    if wrong.any():
        cell = cells[wrong].iloc[0]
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
    if not len(table):
        return
    for wanted, columns, least in (("finite", _FINITE, -np.inf), ("positive", _POSITIVE, 0)):
        for column in columns.get(name, "").split():
            _require(net, name, [column])
            values = numbers(table, column)
            what = f"its power, {column}," if column.endswith(("_mw", "_mvar")) else column
            wrong = on & ~((values > least) & (values < np.inf))
            refuse(name, table.index, wrong, f"{what} must be a {wanted} number")


def _check_switches(net: Any) -> None:
    switch, kind = net.switch, texts(net.switch, "et")
    unknown = ~np.isin(kind, list(SWITCH_CODES.values()))
    refuse("switch", switch.index, unknown, "et must be b, l, t or t3")
    for name, code in SWITCH_CODES.items():
        chosen = switch[kind == code]
        known = chosen.element.isin(net[name].index)
        refuse("switch", chosen.index, ~known, f"its element is not in net.{name}")
        if name != "bus":
            ends = net[name].loc[chosen.element, list(BUS_COLUMNS[name])].to_numpy()
            astray = ~chosen.closed & (ends != chosen.bus.to_numpy()[:, None]).all(axis=1)
            refuse("switch", chosen.index, astray, f"its bus is not an end of its {name}")


def _check_transformers(net: Any) -> None:
    refuse("trafo", net.trafo.index, numbers(net.trafo, "df") <= 0, "df must be positive")
    for name, infixes in SHORT_CIRCUIT_INFIXES.items():
        table, on = net[name], running(net, name)
        for side in infixes:
            vk, vkr = (abs(numbers(table, f"{part}_{side}percent")) for part in ("vk", "vkr"))
            refuse(name, table.index, on & (vk == 0), f"vk_{side}percent cannot be 0")
            reason = f"vkr_{side}percent cannot exceed vk_{side}percent"
            refuse(name, table.index, on & (vkr > vk), reason)


def warn_of_ignored(net: Any, options: dict[str, Any]) -> None:
    """Name what the user set that plays no part in Sable's answers. `net` is a checked copy."""

    def remark(name: str, concerned: Bools, text: str) -> None:
        mention(name, net[name].index, concerned & running(net, name), text)

    _warn_of_unknown_tables(net)
    _warn_of_switches(net)
    for law in "zi":
        new = f"const_{law}_p_percent and const_{law}_q_percent"
        old = f"const_{law}_percent"
        differs = numbers(net.load, old, 0) != numbers(net.load, f"const_{law}_p_percent", 0)
        remark("load", flags(net.load, old) & differs, f"{old} has no effect; set {new}")
    for name in _NEVER_SLACK:
        text = "slack_weight has no effect, since only ext_grid, gen and xward share the slack"
        remark(name, flags(net[name], "slack_weight"), text)
    if "q_capability_characteristic" not in net:
        text = "reactive_capability_curve has no effect without net.q_capability_characteristic"
        for name in ("gen", "sgen"):
            remark(name, flags(net[name], "reactive_capability_curve"), text)
    for name in WINDINGS:
        if "tap_dependency_table" in net[name]:
            text = "tap_dependent_impedance has no effect beside a column tap_dependency_table"
            has_table = flags(net[name], "tap_dependency_table")
            remark(name, flags(net[name], "tap_dependent_impedance") & ~has_table, text)
    if options["trafo3w_losses"] != "star" and "loss_side" in net.trafo3w:
        lossy = flags(net.trafo3w, "pfe_kw") | flags(net.trafo3w, "i0_percent")
        nowhere = ~np.isin(texts(net.trafo3w, "loss_side"), WINDINGS["trafo3w"])
        text = "pfe_kw and i0_percent have no effect, since loss_side is not hv, mv or lv"
        remark("trafo3w", lossy & nowhere, text)
    text = "max_loading_percent has no effect, since an impedance has no rating"
    remark("impedance", flags(net.impedance, "max_loading_percent"), text)
    q = numbers(net.storage, "q_mvar")
    beyond = (q < numbers(net.storage, "min_q_mvar")) | (q > numbers(net.storage, "max_q_mvar"))
    remark("storage", beyond, "q_mvar is beyond its limits, which a power flow does not enforce")
    if len(net.poly_cost) or len(net.pwl_cost):
        text = "it is a slack, so in an optimal power flow controllable=False holds only its vm_pu"
        remark("gen", ~flags(net.gen, "controllable", True) & flags(net.gen, "slack"), text)


def _warn_of_unknown_tables(net: Any) -> None:
    for name, table in net.items():
        if name in BUS_COLUMNS or not isinstance(table, pd.DataFrame) or "in_service" not in table:
            continue
        if {"bus", "from_bus", "hv_bus"} & set(table.columns):
            on = table.in_service.isin([True])
            leave_out_of(name, table.index, on, "Sable does not know this table, and leaves it out")


def _warn_of_switches(net: Any) -> None:
    switch, closed = net.switch, running(net, "switch")
    between_buses, ohm = texts(switch, "et") == "b", numbers(switch, "z_ohm")
    for concerned, remark in (
        (between_buses & np.isnan(ohm), "it counts as open, since z_ohm is missing; set that to 0"),
        (~between_buses & (ohm > 0), "z_ohm has an effect only between two buses"),
    ):
        mention("switch", switch.index, closed & concerned, remark)
    unwatched = closed & ~between_buses & (numbers(switch, "in_ka") > 0)
    remark = "in_ka is not checked, since Sable rates only switches between two buses"
    leave_out_of("switch", switch.index, unwatched, remark)
