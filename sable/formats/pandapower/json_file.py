"""Rebuild a net from pandapower's JSON without importing or calling anything that it names.

pandapower's own decoder imports modules and opens paths that a file gives. Here only tables,
plain values and interpolation curves are built, by our own code.
"""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.control.util.characteristic import Characteristic, SplineCharacteristic
from pandapower.convert_format import convert_format

from sable.arrays import Bools, Floats
from sable.errors import CaseError
from sable.formats.limits import MAX_ARRAY_CELLS, MAX_FILE_BYTES, MAX_NESTING, MAX_ROWS, Budget
from sable.formats.pandapower.checks import check_cells, empty_net
from sable.formats.pandapower.controllers import Controller
from sable.formats.pandapower.tables import (
    WINDINGS,
    blaming_the_net,
    flags,
    mention,
    numbers,
    texts,
)
from sable.formats.pandapower.transformers import changer_types

_PLAIN = re.compile(
    r"numpy\.(u?int|float|bool|str)(\d+|_)?|numpy\.(array|ndarray)"
    r"|builtins\.(tuple|set|frozenset|complex)"
)
_IGNORED = re.compile(
    r"pandapower\.(control|timeseries|protection)\.[\w.]+|geojson\.[\w.]+|shapely\.\w+"
    r"|geopandas(\.geodataframe)?\.GeoDataFrame|networkx\.MultiGraph"
    r"|pandas(\.core\.[\w.]+)?\.(Series|\w*Index)"
)
_CURVES = "pandapower.control.util.characteristic."
_DTYPES = re.compile(r"u?int(8|16|32|64)|U?Int(8|16|32|64)|float(32|64)|bool|boolean")
_MAX_TABLES, _MAX_COLUMNS = 2_000, 30_000
_WITH_GEODATA = ("bus", "line", "bus_dc", "line_dc")
_TAPS = (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap"))


def net_from_json(text: str) -> Any:
    """The net that `pandapower.from_json` would give, without geodata and controller objects."""
    with blaming_the_net("read the pandapower net"):
        content = _Decoder().parse(text)
        if fault := _first_fault(content):
            raise CaseError(f"net{fault.place}: {fault.reason}")
        if not isinstance(content, dict) or not isinstance(content.get("bus"), pd.DataFrame):
            raise CaseError("not a net written by to_json of pandapower 1.6 or later")
        return _upgraded({key: value for key, value in content.items() if not _is_unused(key)})


def _is_unused(key: str) -> bool:
    return key.startswith(("_", "res_")) or key.endswith("_geodata")


class _Fault(NamedTuple):
    """Stands for what could not be built. JSON is decoded inside out, so its place comes later."""

    reason: str
    place: str = ""


def _first_fault(value: Any) -> _Fault | None:
    if isinstance(value, _Fault):
        return value
    if isinstance(value, dict | list):
        entries = value.items() if isinstance(value, dict) else enumerate(value)
        for key, each in entries:
            if isinstance(each, dict | list | _Fault) and (fault := _first_fault(each)):
                return fault._replace(place=f".{key}"[:60] + fault.place)
    return None


class _Decoder:
    def __init__(self) -> None:
        self._depth, self._faulty = 0, False
        self._characters = Budget(3 * MAX_FILE_BYTES, "characters, counting nested JSON")
        self._values = Budget(2 * MAX_ARRAY_CELLS, "values, counting nested JSON twice")
        self._rows = Budget(2 * MAX_ROWS, "lists and objects, counting nested JSON twice")
        self._tables = Budget(_MAX_TABLES, "tables and curves")
        self._columns = Budget(_MAX_COLUMNS, "columns")
        self._builders: dict[str, Callable[[Any, dict[str, Any]], Any]] = {
            "pandapower.auxiliary.pandapowerNet": lambda content, _: content,
            "pandas.core.frame.DataFrame": self._table,
            "pandas.DataFrame": self._table,
            _CURVES + "Characteristic": _straight_curve,
            _CURVES + "SplineCharacteristic": _spline,
        }

    def parse(self, text: str) -> Any:
        self._characters.spend(len(text))
        self._values.spend(text.count(","))
        self._rows.spend(text.count("[") + text.count("{"))
        self._depth += 1
        try:
            if self._depth > MAX_NESTING:
                raise RecursionError
            return json.loads(text, object_hook=self._object)
        except json.JSONDecodeError as error:
            if self._depth > 1:
                return self._fault(f"it is not valid JSON: {error.msg}")
            raise CaseError(f"line {error.lineno} is not valid JSON: {error.msg}") from None
        except RecursionError:
            raise CaseError("the JSON is nested too deeply") from None
        finally:
            self._depth -= 1

    def _object(self, fields: dict[str, Any]) -> Any:
        if "_module" not in fields or "_class" not in fields:
            return fields
        kind, content = f"{fields['_module']}.{fields['_class']}"[:200], fields.get("_object")
        if _PLAIN.fullmatch(kind):
            if kind.startswith("numpy.bool"):
                return content in (True, "true")
            return np.nan if kind.startswith("numpy.float") and content == "nan" else content
        if kind not in self._builders and not _IGNORED.fullmatch(kind):
            return self._fault(
                f"it holds an object of type {kind}, which Sable does not allow; "
                "save the net without it, or load the net itself"
            )
        if isinstance(content, str) and (kind in self._builders or content.startswith(("{", "["))):
            content = self.parse(content)
        if self._faulty and (fault := _first_fault(content)):
            return _in_table(fault, content)
        if kind.startswith("pandapower.control.") and kind not in self._builders:
            attributes = content if isinstance(content, dict) else fields
            module, _, name = kind.rpartition(".")
            return Controller(module, name, attributes)
        if kind.startswith("pandas.") and kind not in self._builders:  # a Series or an Index
            return content.get("data") if isinstance(content, dict) else content
        if kind not in self._builders:
            return None
        self._tables.spend()
        try:
            return self._builders[kind](content, fields)
        except CaseError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            return self._fault(f"this {kind} is damaged: {type(error).__name__}: {error!s:.200}")

    def _fault(self, reason: str, place: str = "") -> _Fault:
        self._faulty = True
        return _Fault(reason, place)

    def _table(self, content: Any, fields: dict[str, Any]) -> Any:
        if fields.get("orient") != "split":
            return None  # Only results and user data have several index levels.
        names = content["columns"]
        self._columns.spend(len(names))
        for index, row in zip(content["index"], content["data"], strict=True):
            if len(row) != len(names):
                reason = f"it has {len(row)} cells for {len(names)} columns"
                return self._fault(reason, f", row {index!r:.40}")
        table = pd.DataFrame(content["data"], content["index"], names, dtype=object)
        if not len(table):
            table.index = table.index.astype(np.int64)
        dtypes = fields.get("dtype")
        dtypes = dtypes if isinstance(dtypes, dict) else {}
        columns = {name: _typed(cells, dtypes.get(name)).array for name, cells in table.items()}
        return pd.DataFrame(columns, table.index)


def _in_table(fault: _Fault, content: Any) -> _Fault:
    """Name a cell by its index and column, if the fault lies in one."""
    if cell := re.match(r"\.data\.(\d+)\.(\d+)", fault.place):
        with suppress(LookupError, TypeError):
            index, column = content["index"][int(cell[1])], content["columns"][int(cell[2])]
            return fault._replace(place=f", row {index!s:.40}, column {column!s:.40}")
    return fault


def _typed(column: Any, dtype: Any) -> Any:
    """A column that its type would change stays as it is, for the checks to find the cell."""
    if dtype is None:
        return column.infer_objects()
    if _DTYPES.fullmatch(dtype):
        with suppress(TypeError, ValueError, OverflowError):
            typed = column.astype(dtype)
            if dtype.startswith("float") or typed.dropna().tolist() == column.dropna().tolist():
                return typed
    return column


def _points(content: dict[str, Any]) -> tuple[Floats, Floats]:
    return np.array(content["x_vals"], float), np.array(content["y_vals"], float)


def _straight_curve(content: dict[str, Any], _: Any) -> Any:
    return Characteristic(None, *_points(content))


def _spline(content: dict[str, Any], _: Any) -> Any:
    given = content.get("kwargs", content)
    options = {name: given[name] for name in ("kind", "fill_value") if name in given}
    if isinstance(options.get("fill_value"), list):
        options["fill_value"] = tuple(options["fill_value"])
    kind = content.get("interpolator_kind", "interp1d")
    return SplineCharacteristic(None, *_points(content), interpolator_kind=kind, **options)


def _upgraded(content: dict[str, Any]) -> Any:
    """A net in the installed pandapower's format, with warnings where its meaning has changed."""
    net = empty_net()
    for key, value in content.items():
        if isinstance(net.get(key), pd.DataFrame) and not isinstance(value, pd.DataFrame):
            raise CaseError(f"net.{key} is not a table")
    empty_controllers = net.controller
    net.update(content)
    net.format_version = content.get("format_version", net.version)
    written_by = _release(net.version)
    check_cells(net)  # before the upgrade casts a wrong cell to something plausible
    for name in _WITH_GEODATA:
        net[name]["geo"] = None
    for name, tap in _TAPS:
        if f"{tap}_pos" in net[name]:  # The upgrade reads both steps if there is one.
            for column in (f"{tap}_step_percent", f"{tap}_step_degree"):
                net[name][column] = numbers(net[name], column)
    were_ideal = {(name, tap): changer_types(net[name], tap) == "Ideal" for name, tap in _TAPS}
    # The controllers' objects were not built, so they cannot be upgraded.
    controllers, net.controller = net.controller, empty_controllers
    convert_format(net)
    net.controller = controllers
    if written_by < (3, 0):
        _warn_of_changes_in_3_0(net, were_ideal)
    if written_by < (3, 2):
        lossy = (numbers(net.dcline, "loss_mw") != 0) | (numbers(net.dcline, "loss_percent") != 0)
        reverse = (numbers(net.dcline, "p_mw") <= 0) & lossy
        _changed(net, "dcline", reverse, "a p_mw of 0 or less is now the power at the to_bus")
    return net


def _release(version: Any) -> tuple[int, int]:
    found = re.match(r"(\d{1,4})\.(\d{1,4})", str(version))
    if not found:
        raise CaseError(f"net.version must be a pandapower version, not {version!r:.40}")
    return int(found[1]), int(found[2])


def _changed(net: Any, name: str, concerned: Bools, change: str) -> None:
    remark = f"results differ from those of the pandapower that wrote the file, since {change}"
    mention(name, net[name].index, concerned & flags(net[name], "in_service"), remark)


def _warn_of_changes_in_3_0(net: Any, were_ideal: dict[tuple[str, str], Bools]) -> None:
    for name in WINDINGS:
        negative = numbers(net[name], "i0_percent") < 0
        _changed(net, name, negative, "a negative i0_percent now counts as positive")
    for name, tap in _TAPS:
        table, kind = net[name], texts(net[name], f"{tap}_changer_type")
        moved = abs(numbers(table, f"{tap}_pos") - numbers(table, f"{tap}_neutral")) > 0
        differs = moved & (kind != "") & ((kind == "Ideal") != were_ideal[name, tap])
        change = f"{tap}_step_percent and {tap}_step_degree now decide if it is an ideal shifter"
        _changed(net, name, differs, f"{change}, not {tap}_phase_shifter; set {tap}_changer_type")
        if name == "trafo3w":
            at_star_point = moved & flags(table, "tap_at_star_point") & (kind != "")
            _changed(net, name, at_star_point, "tap_at_star_point now gives another ratio")
