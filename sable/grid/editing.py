"""A copy of a grid with other values in its columns. `edited` is a method of `Network`."""

from collections.abc import Mapping
from dataclasses import fields, replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from sable.arrays import Floats
from sable.errors import CaseError, CaseWarning, InputError, some_of, warn
from sable.grid.dc_lines import ends_of
from sable.grid.equipment import AnyGrid, Equipment
from sable.grid.labels import check_plain
from sable.grid.tables import Branches, lower_end

_TABLES = ("buses", "gens", "branches")
_INPUTS = {"gs": "buses", "bs": "buses", "closed": "branches"}  # not columns, but they edit some
_DERIVED = (  # the columns that `validation.settle` may overrule, and why it would
    ("buses", "kind", "a PV or slack bus needs a running generator that `regulates`"),
    ("gens", "on", "its bus is isolated"),
    ("gens", "regulates", "its bus's `kind` must be PV or slack too"),
    ("branches", "on", "one of its buses is isolated"),
)


def edited(net: AnyGrid, /, **columns: Any) -> AnyGrid:
    """A new grid with these values, each an array for the whole column or one number.

    The names are `r`, `x`, `b`, `tap`, `shift`, `gs`, `bs`, `closed`, `pd`, `qd`, `pg`, `qg`,
    `vg` and any other column that only one table has. A name that several have goes in a dict
    for its table, as in `gens={"on": mask}`.
    """
    edits: dict[str, dict[str, Any]] = {table: {} for table in _TABLES}
    for name, value in columns.items():
        is_table = name in _TABLES
        if is_table and not isinstance(value, Mapping):
            raise InputError(f"{name} must be a dict of columns, not {type(value).__name__}")
        for column, values in value.items() if is_table else [(name, value)]:
            table = _table_of(net, column, (name,) if is_table else _TABLES)
            if column in edits[table]:
                raise InputError(f"{column} is given twice")
            edits[table][column] = _checked(net, table, column, values)
    _merge_shunt(net, edits["buses"])
    if "pg" in edits["gens"] and net.dc_lines.n_rows:
        edits["gens"]["pg"] = ends_of(net).agreeing(edits["gens"]["pg"])
    _split_ratings(net.branches, edits["branches"])
    closed = edits["branches"].pop("closed", None)
    if closed is not None and "on" in edits["branches"]:
        raise InputError("give either closed or the branches' on")
    tables = {name: replace(getattr(net, name), **edit) for name, edit in edits.items() if edit}
    if closed is not None:
        tables["branches"] = _scaled(tables.get("branches", net.branches), closed)
    result = replace(net, **tables)
    if "gens" in tables and net.capability.n_rows:
        result = _without_replaced_curves(net, result)
    _warn_of_idle_edits(net, tables, result)
    return result


def _without_replaced_curves(before: Equipment, after: AnyGrid) -> AnyGrid:
    """A generator whose reactive limits were edited keeps to those, and not to its curve."""
    old, new = (np.c_[g.qg_min, g.qg_max, *g.enforced_q] for g in (before.gens, after.gens))
    kept = (old == new).all(axis=1)[after.capability.gen]
    return after if kept.all() else replace(after, capability=after.capability.take(kept))


def _table_of(net: Equipment, column: str, tables: tuple[str, ...]) -> str:
    if column in ("admittance", "source_admittance"):
        raise InputError(
            "a branch's admittance follows from its r, x, b, tap and shift; edit those"
        )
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


def _checked(net: Equipment, table: str, name: str, value: Any) -> Any:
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


def _merge_shunt(net: Equipment, edit: dict[str, Any]) -> None:
    """Turn an edit of `gs` or `bs` into one of `shunt`."""
    if "gs" in edit or "bs" in edit:
        if "shunt" in edit:
            raise InputError("give either shunt, or gs and bs")
        old = net.buses.shunt
        edit["shunt"] = edit.pop("gs", old.real) + 1j * edit.pop("bs", old.imag)


def _split_ratings(branches: Branches, edit: dict[str, Any]) -> None:
    """Turn an edit of `ratings` into one of the columns that it follows from.

    Where rating A changes, the ratings at the two ends keep their proportion.
    """
    if "ratings" not in edit:
        return
    if "emergency_ratings" in edit:
        raise InputError("give either ratings or emergency_ratings")
    ratings = edit.pop("ratings")
    rating = edit.get("rating", branches.rating)
    lower, wanted = lower_end(rating), ratings[:, 0]
    same = np.isclose(wanted, branches.ratings[:, 0], rtol=0, atol=0, equal_nan=True)
    same_ends = np.isclose(rating, branches.rating, rtol=0, atol=0, equal_nan=True).all(axis=1)
    agree = np.isclose(lower, wanted, rtol=1e-9, atol=0, equal_nan=True)
    for row in np.flatnonzero(~same & ~same_ends & ~agree)[:1]:
        raise CaseError(f"branch {row + 1}: its `rating` contradicts rating A in its `ratings`")
    is_rated = (lower > 0) & (lower < np.inf)
    proportion = np.ones(rating.shape)
    proportion[is_rated] = rating[is_rated] / lower[is_rated, None]
    edit["rating"] = np.where((~same & same_ends)[:, None], wanted[:, None] * proportion, rating)
    edit["emergency_ratings"] = ratings[:, 1:]


def _scaled(branches: Branches, closed: Floats) -> Branches:
    """The branches with all their admittances multiplied by `closed`."""
    scale = np.where(closed > 0, closed, 1)
    series = {name: getattr(branches, name) / scale for name in ("r", "x", "asymmetry")}
    shunts = {name: getattr(branches, name) * scale for name in ("b", "g", "magnetising")}
    shunts["end_shunt"] = branches.end_shunt * scale[:, None]
    return replace(branches, on=closed > 0, **series, **shunts)


def _warn_of_idle_edits(before: Equipment, asked: Mapping[str, Any], after: Equipment) -> None:
    """Name the rows in which an edited value gave way to the one that was there."""
    for table, column, reason in _DERIVED:
        if table not in asked:
            continue
        old = getattr(getattr(before, table), column)
        new = getattr(getattr(after, table), column)
        idle = np.flatnonzero((getattr(asked[table], column) != old) & (new == old))
        if len(idle):
            edit = f"{table}.{column}[{some_of(idle)}]"
            warn(f"the edit of {edit} has no effect: {reason}", CaseWarning)
