"""The tables of a net that a power flow reads, and their columns as plain arrays."""

from typing import Any

import numpy as np

from sable.arrays import Bools, Floats

AT_ONE_BUS = (
    *("load", "motor", "asymmetric_load", "sgen", "asymmetric_sgen", "storage"),
    *("gen", "ext_grid", "shunt", "ward", "xward", "svc"),
)
BUS_COLUMNS = {
    **dict.fromkeys((*AT_ONE_BUS, "switch"), ("bus",)),
    **dict.fromkeys(("line", "impedance", "dcline"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}
WINDINGS = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
UNSUPPORTED = (
    *("ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"),
    *("line_dc", "source_dc", "load_dc"),
)


def numbers(table: Any, column: str, default: Any = np.nan) -> Floats:
    """A column as floats, with the default where it or a value is missing."""
    if column not in table:
        return np.full(len(table), default, float)
    values: Floats = table[column].to_numpy(float, na_value=np.nan)
    return np.asarray(np.where(np.isnan(values), default, values))


def flags(table: Any, column: str, default: bool = False) -> Bools:
    return np.asarray(numbers(table, column, default) != 0)


def texts(table: Any, column: str) -> Any:
    """A column as strings, empty where it or a value is missing."""
    if column not in table:
        return np.full(len(table), "")
    return np.array([str(cell) for cell in table[column].to_numpy(object, na_value="")], str)


def running(net: Any, name: str) -> Bools:
    """In service, and so is its bus if it has only one."""
    on = net[name][status_column(name)].to_numpy(bool)
    if name not in AT_ONE_BUS:
        return np.asarray(on)
    return np.asarray(on & net.bus.in_service.loc[net[name].bus].to_numpy(bool))


def status_column(name: str) -> str:
    return "closed" if name == "switch" else "in_service"
