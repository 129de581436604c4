"""A TOML file of equipment to add to a grid, which the commands take with --add.

It has the tables and columns of `Network.added`, but in a planner's units, as in `pg_mw = 200`.
Two more tables give generators, old or new, the curves of `with_volt_var` and `with_volt_watt`.
"""

import tomllib
from math import isnan
from pathlib import Path
from typing import Any

import numpy as np

from sable.errors import CaseError, InputError
from sable.formats.limits import read_bytes
from sable.formats.text import decode
from sable.grid.network import Network

_TABLES = ("buses", "branches", "gens", "loads", "shunts")
_CURVES = {
    "volt_var": (Network.with_volt_var, ("gens", "vm", "q"), ("s_max", "priority")),
    "volt_watt": (Network.with_volt_watt, ("gens", "vm", "share"), ("rated", "s_max", "priority")),
}
"""For each table of curves, its method and the keys that it needs and may have."""
_UNITS = {
    "rated": "mw",
    "q": "mvar",
    "s_max": "mva",
    **dict.fromkeys(("pg", "pg_min", "pg_max", "target_range", "pd", "gs"), "mw"),
    **dict.fromkeys(("qg", "qg_min", "qg_max", "qd", "bs"), "mvar"),
    **dict.fromkeys(("rating", "emergency_ratings"), "mva"),
    **dict.fromkeys(("shift", "va", "angle_min", "angle_max"), "deg"),
}


def with_additions(net: Network, path: Path) -> Network:
    try:
        with path.open("rb") as file:
            tables = tomllib.loads(decode(read_bytes(file)))
        if not tables:
            raise InputError("it adds nothing")
        for name in tables.keys() - {*_TABLES, *_CURVES}:
            raise InputError(f"there is no table {name!r}; use {', '.join([*_TABLES, *_CURVES])}")
        rows = {name: _rows(net, name, rows) for name, rows in tables.items()}
        curves = [(name, row) for name in _CURVES for row in rows.pop(name, ())]
        net = net.added(**rows) if rows else net
        for name, row in curves:
            net = _with_curve(net, name, row)
        return net
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (InputError, CaseError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path}: {error}") from None


def _with_curve(net: Network, table: str, row: dict[str, Any]) -> Network:
    """A file counts generators from 1, as the reports do."""
    method, needed, optional = _CURVES[table]
    if not set(needed) <= row.keys() <= {*needed, *optional}:
        needs, takes = (
            ", ".join(f"{key}_{_UNITS[key]}" if key in _UNITS else key for key in keys)
            for keys in (needed, optional)
        )
        raise InputError(f"each [[{table}]] needs {needs}, and may have {takes}")
    gens = row["gens"] if isinstance(row["gens"], list) else [row["gens"]]
    if not all(type(gen) is int and 1 <= gen <= net.n_gen for gen in gens):
        raise InputError(f"the gens of a [[{table}]] must be rows from 1 to {net.n_gen}")
    with_curve: Any = method
    found: Network = with_curve(net, **row | {"gens": np.array(gens) - 1})
    return found


def _rows(net: Network, table: str, rows: Any) -> list[dict[str, Any]]:
    rows = rows if isinstance(rows, list) else [rows]
    if not all(isinstance(row, dict) for row in rows):
        raise InputError(f"begin each of the {table} with the line [[{table}]]")
    if not (rows and all(rows)):
        raise InputError(f"a [[{table}]] is empty")
    return [dict(_per_unit(net, *cell) for cell in row.items()) for row in rows]


def _per_unit(net: Network, key: str, value: Any) -> tuple[str, Any]:
    name, _, unit = key.rpartition("_")
    has_wrong_unit = name in _UNITS and unit in ("mw", "mvar", "mva", "pu") and unit != _UNITS[name]
    if key in _UNITS or has_wrong_unit:
        column = key if key in _UNITS else name
        raise InputError(f"{key} must name its unit: write {column}_{_UNITS[column]}")
    if key == "p_mw":
        raise InputError("write pg_mw for a generator's power, and pd_mw for a load's")
    if unit != _UNITS.get(name):
        return key.removesuffix("_pu"), value
    cells = np.array(value, object).flat
    # `added` would take true for 1, and nan for a cell that is left out.
    if all(type(each) in (int, float) and not isnan(each) for each in cells):
        return name, np.divide(value, 180 / np.pi if unit == "deg" else net.base_mva)
    raise InputError(f"{key} must be a number, not {value!r}")
