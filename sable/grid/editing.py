"""`Network.edited`, and the warning for an edit that the grid's own rules undo."""

from collections.abc import Mapping
from dataclasses import fields, replace
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any

import numpy as np

from sable.errors import CaseWarning, InputError, some_of, warn
from sable.grid.labels import check_plain

if TYPE_CHECKING:
    from sable.grid.network import Network

_TABLES = ("buses", "gens", "branches")
_INPUTS = {"gs": "buses", "bs": "buses", "closed": "branches"}  # not columns, but they edit some
_DERIVED = (  # the columns that `validation.settle` may overrule, and why it would
    ("buses", "kind", "a PV or slack bus needs a running generator that `regulates`"),
    ("gens", "on", "its bus is isolated"),
    ("gens", "regulates", "its bus's `kind` must be PV or slack too"),
    ("branches", "on", "one of its buses is isolated"),
)


def edited(net: "Network", columns: Mapping[str, Any]) -> "Network":
    """As `Network.edited`."""
    edits: dict[str, dict[str, Any]] = {table: {} for table in _TABLES}
    for name, value in columns.items():
        if name in _TABLES and not isinstance(value, Mapping):
            raise InputError(f"{name} must be a dict of columns, not {type(value).__name__}")
        for column, values in value.items() if name in _TABLES else [(name, value)]:
            table = _table_of(net, column, (name,) if name in _TABLES else _TABLES)
            if column in edits[table]:
                raise InputError(f"{column} is given twice")
            edits[table][column] = _checked(net, table, column, values)
    _merge_shunt(net, edits["buses"])
    closed = edits["branches"].pop("closed", None)
    if closed is not None and "on" in edits["branches"]:
        raise InputError("give either closed or the branches' on")
    tables = {name: replace(getattr(net, name), **edit) for name, edit in edits.items() if edit}
    if closed is not None:
        tables["branches"] = _scaled(tables.get("branches", net.branches), closed)
    return replace(net, **tables)


def _table_of(net: "Network", column: str, tables: tuple[str, ...]) -> str:
    known = [(each.name, table) for table in tables for each in fields(getattr(net, table))]
    known += [(name, table) for name, table in _INPUTS.items() if table in tables]
    owners = [table for name, table in known if name == column]
    if len(owners) > 1:
        raise InputError(f"several tables have {column}; write {owners[-1]}={{{column!r}: ...}}")
    if not owners:
        close = get_close_matches(str(column), [name for name, _ in known], 1)
        hint = f"; did you mean {close[0]}?" if close else ""
        raise InputError(f"{column!r} is not a column of {' or '.join(tables)}{hint}")
    return owners[0]


def _checked(net: "Network", table: str, name: str, value: Any) -> Any:
    check_plain(net, name, value)
    rows = getattr(net, table)
    old = np.zeros(rows.n_rows) if name in _INPUTS else getattr(rows, name)
    if old is None or name == "cost":  # its shape is the table's to check
        return value
    try:
        given = np.asarray(value, object if old.dtype == object else None)
        with np.errstate(invalid="ignore"):
            values = (given.real if old.dtype.kind != "c" else given).astype(old.dtype)
        fits = old.dtype == object or ((values == given) | np.isnan(values)).all()
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if not fits:
        raise InputError(f"{name} must hold values of the type {old.dtype}")
    if values.shape not in ((), old.shape):
        raise InputError(f"{name} must have the shape {old.shape}, not {values.shape}")
    values = np.broadcast_to(values, old.shape)
    _check_range(name, values, old)
    return values


def _check_range(name: str, values: Any, old: Any) -> None:
    if name == "tap":
        wrong, rule = ~(values > 0), "it must be positive, and is 1 for a line"
    elif name == "shift":
        wrong, rule = abs(values) > 2 * np.pi, "that looks like degrees, but angles are in radians"
    elif name == "closed":
        wrong, rule = ~((values >= 0) & (values <= 1)), "it must be from 0 to 1"
    else:
        return
    for row in np.flatnonzero(wrong & (values != old))[:1]:
        raise InputError(f"{name}[{row}] is {values[row]:g}: {rule}")


def _merge_shunt(net: "Network", edit: dict[str, Any]) -> None:
    if "gs" in edit or "bs" in edit:
        if "shunt" in edit:
            raise InputError("give either shunt, or gs and bs")
        edit["shunt"] = edit.pop("gs", net.gs) + 1j * edit.pop("bs", net.bs)


def _scaled(branches: Any, closed: Any) -> Any:
    """The branches with all their admittances multiplied by `closed`."""
    scale = np.where(closed > 0, closed, 1)
    series = {name: getattr(branches, name) / scale for name in ("r", "x", "asymmetry")}
    shunts = {name: getattr(branches, name) * scale for name in ("b", "g", "magnetising")}
    shunts["end_shunt"] = branches.end_shunt * scale[:, None]
    return replace(branches, on=closed > 0, **series, **shunts)


def warn_of_idle_edits(before: "Network", asked: Mapping[str, Any], after: "Network") -> None:
    """Name the rows in which an edited value gave way to the one that was there."""
    for table, column, reason in _DERIVED:
        old, new = (getattr(getattr(net, table), column) for net in (before, after))
        if len(old) == len(new):
            idle = np.flatnonzero((getattr(asked[table], column) != old) & (new == old))
            if len(idle):
                edit = f"{table}.{column}[{some_of(idle)}]"
                warn(f"the edit of {edit} has no effect: {reason}", CaseWarning)
