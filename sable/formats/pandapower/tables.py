"""The tables of a net: which there are, their columns as arrays, and messages that name rows."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.errors import CaseError, CaseWarning, SableError, SableWarning, some_of, warn
from sable.grid.columns import Texts
from sable.grid.unmodelled import leave_out

Strings = NDArray[np.str_]

LOAD_TABLES = ("load", "motor", "asymmetric_load")
"""These add up to a bus's `pd` and `qd`."""
DISPATCHED_TABLES = ("ext_grid", "gen", "sgen", "storage")
"""The generator rows that may have costs, and that have tables of results."""
GENERATOR_TABLES = (*DISPATCHED_TABLES, "asymmetric_sgen", "ward", "xward")
"""Each of their elements becomes a generator row, in this order."""
CONTROLLABLE_LOADS = "controllable_load"
"""Among a grid's `elements`, the generator rows by which an optimum moves those loads."""
AT_ONE_BUS = (
    *(*LOAD_TABLES, "sgen", "asymmetric_sgen", "storage"),
    *("gen", "ext_grid", "shunt", "ward", "xward", "svc"),
)
BUS_COLUMNS = {
    **dict.fromkeys((*AT_ONE_BUS, "switch"), ("bus",)),
    **dict.fromkeys(("line", "impedance", "dcline"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}
WINDINGS = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
SHORT_CIRCUIT_INFIXES = {"trafo": ("",), "trafo3w": ("hv_", "mv_", "lv_")}
"""What stands between "vk_" or "vkr_" and "percent" in the names of a transformer's columns."""
SWITCH_CODES = {"bus": "b", "line": "l", "trafo": "t", "trafo3w": "t3"}
"""The `et` of a switch, by the table of its element."""


def numbers(table: Any, column: str, default: Any = np.nan) -> Floats:
    """A column as floats, with the default where it or a value is missing."""
    if column not in table:
        return np.full(len(table), default, float)
    values: Floats = table[column].to_numpy(float, na_value=np.nan)
    return np.asarray(np.where(np.isnan(values), default, values))


def flags(table: Any, column: str, default: bool = False) -> Bools:
    return np.asarray(numbers(table, column, default) != 0)


def texts(table: Any, column: str) -> Strings:
    """A column as strings, empty where it or a value is missing."""
    if column not in table:
        return np.full(len(table), "")
    return np.array([str(cell) for cell in table[column].to_numpy(object, na_value="")], str)


def indices(table: Any) -> Ints:
    return np.asarray(table.index, np.int64)


def element_names(table: str, index: Ints) -> Texts:
    """As users know the elements: "load 3"."""
    return np.array([f"{table} {each}" for each in index.tolist()], object)


def bus_kv(net: Any, buses: Any) -> Floats:
    """The rated voltage of the buses with these indices."""
    return np.asarray(net.bus.vn_kv.loc[buses], float)


def running(net: Any, name: str) -> Bools:
    """In service, and so is its bus if it has only one."""
    on = net[name][status_column(name)].to_numpy(bool)
    if name not in AT_ONE_BUS:
        return np.asarray(on)
    return np.asarray(on & net.bus.in_service.loc[net[name].bus].to_numpy(bool))


def reference_columns(name: str) -> tuple[str, ...]:
    """The columns of a table that hold indices of buses, or of a switch's element."""
    return ("bus", "element") if name == "switch" else BUS_COLUMNS.get(name, ())


def status_column(name: str) -> str:
    return "closed" if name == "switch" else "in_service"


@contextmanager
def blaming_the_net(action: str) -> Iterator[None]:
    """pandapower and pandas raise every kind of exception for a bad table."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            for noise in (DeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", noise)
            yield
    except (SableError, SableWarning):
        raise
    except Exception as error:
        raise CaseError(f"cannot {action}: {type(error).__name__}: {str(error)[:300]}") from error


def refuse(table: str, index: Any, wrong: Any, reason: str) -> None:
    """Name the elements for which `wrong` holds, if there are any."""
    if np.any(wrong):
        raise CaseError(f"{_listed(table, index, wrong)}: {reason}")


def mention(
    table: str, index: Any, concerned: Any, remark: str, category: type[SableWarning] = CaseWarning
) -> None:
    """Warn of the elements for which `concerned` holds, if there are any."""
    if np.any(concerned):
        warn(f"{_listed(table, index, concerned)}: {remark}", category)


def leave_out_of(table: str, index: Any, concerned: Any, remark: str) -> None:
    """As `mention`, for what stays unmodelled, so that reports repeat it."""
    if np.any(concerned):
        leave_out(f"{_listed(table, index, concerned)}: {remark}")


def _listed(table: str, index: Any, chosen: Any) -> str:
    return f"{table} {some_of(np.asarray(index)[np.asarray(chosen)])}"


class Characteristics(NamedTuple):
    """A characteristic table: each element's own parameters at each tap position or step."""

    listed: Bools
    """(n,): the elements that have rows."""
    key: Complexes
    """(m,), sorted: the element's position + 1j * the step."""
    values: Floats
    """(m, k)"""

    def at(self, elements: Ints, steps: Floats) -> Floats:
        """(..., k) values; NaN where there is no row."""
        wanted = elements + 1j * steps
        row = np.searchsorted(self.key, wanted)
        found = np.append(self.key, -1)[row] == wanted
        padded = np.vstack([self.values, np.full(self.values.shape[1], np.nan)])
        return np.asarray(padded[np.where(found, row, -1)])


def characteristics_of(n: int, elements: Ints, steps: Floats, values: Floats) -> Characteristics:
    key = elements + 1j * steps
    order = np.argsort(key, kind="stable")
    return Characteristics(np.isin(np.arange(n), elements), key[order], values[order])


def read_characteristics(
    net: Any, name: str, flag: str, position: str, columns: list[str]
) -> Characteristics:
    """The rows of the elements that set `flag`. One in service needs a row for its `position`."""
    table = net[name]
    listed = np.flatnonzero(flags(table, flag))
    if not len(listed):
        return characteristics_of(len(table), listed, np.empty(0), np.empty((0, len(columns))))
    source = f"{name.removesuffix('3w')}_characteristic_table"
    rows = net.get(source)
    refuse(name, table.index[listed], [rows is None] * len(listed), f"{flag} needs net.{source}")
    for column in ("id_characteristic", "step", *columns):
        if column not in rows:
            raise CaseError(f"net.{source} has no column {column}")

    ids = numbers(rows, "id_characteristic")
    wanted_ids = numbers(table, "id_characteristic_table")[listed]
    own_rows = [np.flatnonzero(ids == each) for each in wanted_ids]
    row = np.concatenate(own_rows)
    elements = np.repeat(listed, [len(each) for each in own_rows])
    values = np.stack([numbers(rows, column) for column in columns], axis=1)
    found = characteristics_of(len(table), elements, numbers(rows, "step")[row], values[row])

    missing = np.isnan(found.at(listed, numbers(table, position)[listed])).any(axis=1)
    missing &= table.in_service.to_numpy(bool)[listed]
    reason = f"net.{source} gives no {', '.join(columns)} for its id_characteristic_table and"
    refuse(name, table.index[listed], missing, f"{reason} {position}")
    return found
