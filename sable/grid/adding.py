"""A copy of a grid with further buses, branches, generators, loads and shunts.

New rows go after the old ones, so whatever points at a row stays true.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from difflib import get_close_matches
from itertools import count
from typing import Any

import numpy as np

from sable.arguments import is_pandas
from sable.arrays import Bools, Floats, Ints
from sable.errors import CaseWarning, InputError, some_of, warn
from sable.grid.columns import ColumnTable, Texts, stacked
from sable.grid.devices import BusParts, PartKind
from sable.grid.equipment import AnyGrid, Equipment
from sable.grid.tables import MACHINE_ID_LENGTH, Branches, BranchKind, Buses, BusKind, Generators

NewRows = Mapping[str, Any] | Sequence[Mapping[str, Any]]
"""A dict of columns, a DataFrame, or a list with a dict for each row."""

_LABELS = {"id", "bus", "from_bus", "to_bus", "regulated_bus"}
_NOT_GIVEN = {  # These follow from other columns or tables, or only a reader knows them.
    Buses: {"kind", "pd", "qd", "shunt", "zip_share", "busbar_of"},
    Branches: {"bus_ids", "tie_x", "source_admittance", "group", "max_loading"},
    Generators: {"bus_id", "group", "balances", "is_slack", "q_limits", "q_sharing", "regulates"},
}
_UNLIMITED = 1e7  # per unit; reactive power cannot be shared by an infinite range

_NO_SHUNT = 1e-12  # Less than this is left by rounding when the switched shunts are subtracted.
_RANGES = {
    "tap": (1e-3, 1e3, "it is a ratio, and 1 for a line"),
    "shift": (-2 * np.pi, 2 * np.pi, "angles are in radians"),
    "rating": (0, np.inf, "it cannot be negative"),
    "emergency_ratings": (0, np.inf, "it cannot be negative"),
    "base_kv": (0, np.inf, "it cannot be negative"),
    **dict.fromkeys(("vg", "vm", "vm_min"), (0, 2, "voltages are in per unit")),
}


def added(
    net: AnyGrid,
    /,
    *,
    buses: NewRows | None = None,
    branches: NewRows | None = None,
    gens: NewRows | None = None,
    loads: NewRows | None = None,
    shunts: NewRows | None = None,
) -> AnyGrid:
    """A new grid with this equipment after its own, per unit and radians.

    Each argument is a dict of columns, a DataFrame, or a list with a dict for each row. One value
    serves a whole column, and None or NaN leaves a cell at its default. Buses go by label.

    Args:
        buses: `id` and `base_kv`. Area, zone and voltage limits default to a neighbour's.
        branches: `from_bus`, `to_bus` and `x`, perhaps with `r`, `b`, `tap`, `shift` and `rating`.
        gens: `bus` and `pg`. One with a `vg` holds its voltage, and any other injects its `qg`.
        loads: `bus`, `pd` and `qd`.
        shunts: `bus`, `bs` and `gs`.
    """
    grid = Equipment(**{each.name: getattr(net, each.name) for each in fields(Equipment)})
    new_buses = _Given("buses", buses, _template(net.buses))
    grid = _with_buses(grid, new_buses)
    of_branches = _template(net.branches) | {"tie": np.zeros(0, bool), "max_loading": np.zeros(0)}
    grid = _with_branches(grid, _Given("branches", branches, of_branches), new_buses)
    grid = _with_gens(grid, _Given("gens", gens, _template(net.gens) | {"cost": np.zeros((0, 0))}))
    of_parts = dict.fromkeys(("bus", "name", "text_id"), np.zeros(0, object))
    for table, rows, powers in (("loads", loads, ("pd", "qd")), ("shunts", shunts, ("gs", "bs"))):
        given = _Given(table, rows, of_parts | dict.fromkeys(powers, np.zeros(0)))
        grid = _with_parts(grid, given, *powers)
    changed = ("buses", "branches", "gens", "bus_parts")
    return replace(net, **{name: getattr(grid, name) for name in changed})


def _template(table: ColumnTable) -> dict[str, Any]:
    """The columns that a user may give, whose types and row shapes the new cells must have."""
    names = {each.name for each in fields(table) if each.init} - _NOT_GIVEN[type(table)]
    return {name: values for name in names if (values := getattr(table, name)) is not None}


class _Given:
    """The cells that the user gave for one table, checked for their names, types and ranges."""

    def __init__(self, table: str, rows: Any, template: Mapping[str, Any]) -> None:
        self.table, self._template = table, template
        self._rows = [
            {name: self._cell(k, name, value) for name, value in row.items() if not _blank(value)}
            for k, row in enumerate(self._records(rows))
        ]

    def __len__(self) -> int:
        return len(self._rows)

    def has(self, name: str) -> Bools:
        return np.array([name in row for row in self._rows], bool)

    def cells(self, name: str) -> list[Any]:
        """With None for those that are left out."""
        return [row.get(name) for row in self._rows]

    def column(self, name: str, default: Any) -> Any:
        like = self._template[name]
        values = np.empty((len(self), *like.shape[1:]), like.dtype)
        values[...] = default
        for k in np.flatnonzero(self.has(name)):
            values[k] = self._rows[k][name]
        return values

    def buses(self, grid: Equipment, name: str, needed: bool = True) -> Ints:
        """The columns of the buses whose labels these are, or -1."""
        self.refuse(~self.has(name) & needed, f"it needs a {name}")
        try:
            found = [-1 if label is None else grid.bus_index(label) for label in self.cells(name)]
        except InputError as error:
            raise InputError(f"{self.table}: {name}: {error}") from None
        columns = np.array(found, np.int64)
        is_second = np.append(grid.buses.busbar_of, -1)[columns] >= 0
        self.refuse(is_second, f"its {name} is a second busbar; name the first, and use busbar=")
        return columns

    def into(self, table: Any) -> Any:
        """The table of new rows, with the given cells in place of its defaults."""
        names = {name for row in self._rows for name in row} & _template(table).keys()
        given = {name: self.column(name, getattr(table, name)) for name in names - _LABELS}
        return replace(table, **given)

    def refuse(self, wrong: Any, reason: str) -> None:
        for k in np.flatnonzero(wrong)[:1]:
            raise InputError(f"{self.table}[{k}]: {reason}")

    def _records(self, rows: Any) -> list[Mapping[str, Any]]:
        if is_pandas(rows):
            plain = rows.astype(object).where(rows.notna(), None)
            rows = plain.to_dict("records") if rows.ndim == 2 else plain.to_dict()
        records = [] if rows is None else [rows] if isinstance(rows, Mapping) else rows
        if not isinstance(records, Sequence) or not all(isinstance(r, Mapping) for r in records):
            raise InputError(f"{self.table} must be a dict of columns, not {type(rows).__name__}")
        for name in (name for each in records for name in each if name not in self._template):
            close = get_close_matches(str(name), list(self._template), 1)
            hint = f"did you mean {close[0]}?" if close else f"use {sorted(self._template)}"
            raise InputError(f"{name!r} is not a column of new {self.table}; {hint}")
        return (
            self._split(rows) if rows and isinstance(rows, Mapping) else [r for r in records if r]
        )

    def _split(self, columns: Mapping[str, Any]) -> list[Mapping[str, Any]]:
        """A list of ratings has one for each branch, and not one for each end."""
        lists = {}
        for name, values in columns.items():
            is_wide = self._template[name].ndim > 1 and name != "rating"
            is_list = np.iterable(values) and not isinstance(values, str)
            if is_list and (not is_wide or any(map(np.iterable, values))):
                lists[name] = list(values)
        lengths = {name: len(values) for name, values in lists.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"the columns of {self.table} differ in length: {lengths}")
        size = max(lengths.values(), default=1)
        return [{**columns, **{name: lists[name][k] for name in lists}} for k in range(size)]

    def _cell(self, row: int, name: str, value: Any) -> Any:
        place, like = f"{self.table}[{row}]: {name}", self._template[name]
        if name in _LABELS:
            if not isinstance(value, str | int | float | np.number):
                raise InputError(f"{place} must be one bus's label, not {value!r}")
            return value
        if like.dtype == object:
            return str(value)
        try:
            with np.errstate(invalid="ignore"):
                given = np.asarray(value)
                cell = (given if like.dtype == complex else given.real).astype(like.dtype)
            fits = given.dtype.kind in "biufc" and (cell == given).all()
        except (TypeError, ValueError):
            fits = False
        if not fits or (name != "cost" and cell.shape not in ((), like.shape[1:])):
            kind = {"b": "True or False", "i": "a whole number"}.get(like.dtype.kind, "a number")
            raise InputError(f"{place} must be {kind}, not {value!r}")
        low, high, reason = _RANGES.get(name, (0, 0, ""))
        if reason and not ((low <= cell) & (cell <= high)).all():
            raise InputError(f"{place} is {value}, but {reason}")
        return cell


def _blank(value: Any) -> bool:
    return value is None or (isinstance(value, float | np.floating) and bool(np.isnan(value)))


def _with_buses(grid: Equipment, given: _Given) -> Equipment:
    """A bus without an id, or with a text for one, gets the next number."""
    if not given:
        return grid
    labels = given.cells("id")
    numbers = {k: label for k, label in enumerate(labels) if not isinstance(label, str | None)}
    for k, label in numbers.items():
        if not (0 <= label < 2**53 and label % 1 == 0):
            raise InputError(f"buses[{k}]: id must be a text or a whole number from 0, not {label}")
    joined = [label for label in grid.aliases if not isinstance(label, str)]
    free = count(int(max(0, grid.bus_ids.max(), *joined, *numbers.values())) + 1)
    ids = [int(numbers[k]) if k in numbers else next(free) for k in range(len(given))]
    texts = [label if isinstance(label, str) else "" for label in labels]
    new = given.into(Buses(np.array(ids), np.full(len(ids), BusKind.PQ), text_id=np.array(texts)))

    taken = {*grid.bus_ids.tolist(), *grid.buses.text_id, *grid.aliases}
    for label in [*ids, *filter(None, new.text_id)]:
        if label in taken:
            raise InputError(f"buses: bus {label!r} would appear more than once in {grid.name}")
        taken.add(label)
    if grid.buses.zip_share is not None:
        new = replace(new, zip_share=np.zeros((len(given), 2, 2)))
    return replace(grid, buses=stacked(grid.buses, new))


def _with_branches(grid: Equipment, given: _Given, new_buses: _Given) -> Equipment:
    if not given:
        return grid
    old, is_tie = grid.branches, given.column("tie", False)
    ends = np.c_[given.buses(grid, "from_bus"), given.buses(grid, "to_bus")]
    given.refuse(ends[:, 0] == ends[:, 1], "both its ends are at one bus")
    given.refuse(
        is_tie & (given.has("r") | given.has("x") | given.has("b")), "a tie has no r, x or b"
    )
    given.refuse(~is_tie & ~given.has("x"), "it needs an x, or tie=True if it has no impedance")
    allowed = given.column("max_loading", 1.0)
    new = Branches(ends[:, 0], ends[:, 1], np.ones(len(given), bool), max_loading=allowed)
    new = given.into(replace(new, tie_x=np.where(is_tie, 0, np.nan)))
    grid = _with_buses_reached(grid, new, new_buses)

    base_kv = grid.buses.base_kv[ends]
    transforms = (new.tap != 1) | (new.shift != 0) | (base_kv[:, 0] != base_kv[:, 1])
    kind = np.where(transforms, BranchKind.TRANSFORMER, BranchKind.LINE)
    kind = given.column("kind", np.where(is_tie, BranchKind.SWITCH, kind))
    # A source rates all its lines either by current or by power, and likewise its transformers.
    by_current = [old.rated_by_current[old.kind == each] for each in kind]
    usual = [2 * each.sum() > len(each) for each in by_current]
    old_ends = np.sort(np.c_[old.from_bus, old.to_bus])
    circuit = _ids(grid, given, "circuit", old.circuit, old_ends, np.sort(ends))
    _refuse_repeated_texts(given, old.text_id, new.text_id)
    new = replace(
        new, kind=kind, circuit=circuit, rated_by_current=given.column("rated_by_current", usual)
    )
    if given.has("max_loading").any() and old.max_loading is None:
        old = replace(old, max_loading=np.ones(old.n_rows))
    return replace(grid, branches=stacked(old, new))


def _with_buses_reached(grid: Equipment, new: Branches, new_buses: _Given) -> Equipment:
    """Walk out along the new branches. A bus takes what it lacks from the one that feeds it."""
    buses, first_new = grid.buses, grid.n_bus - len(new_buses)
    inherited = ("base_kv", "area", "zone", "vm_min", "vm_max", "vm", "va")
    columns = {name: getattr(buses, name).copy() for name in (*inherited, "kind")}
    reached = buses.in_service & (np.arange(grid.n_bus) < first_new)
    while len(leading := np.flatnonzero(reached[new.from_bus] != reached[new.to_bus])):
        row = leading[new.on[leading].argmax()]
        sign = 1 if reached[new.from_bus[row]] else -1
        near, far = (new.from_bus[row], new.to_bus[row])[::sign]
        values = {name: columns[name][near] for name in inherited}
        values["vm"] /= new.tap[row] ** sign
        values["va"] -= sign * new.shift[row]
        if far >= first_new:
            names = [name for name in inherited if not new_buses.has(name)[far - first_new]]
        else:
            names = ["vm", "va"] if new.on[row] else []
        for name in names:
            columns[name][far] = values[name]
        if new.on[row]:
            columns["kind"][far] = BusKind.PQ
        reached[far] = True
    revived = buses.id[columns["kind"] != buses.kind]
    if len(revived):
        warn(
            f"bus {some_of(revived)} was isolated, and a new branch now supplies its load; "
            "its own branches and generators stay out of service",
            CaseWarning,
        )
    return replace(grid, buses=replace(buses, **columns))


def _with_gens(grid: Equipment, given: _Given) -> Equipment:
    if not given:
        return grid
    old, bus, regulates = grid.gens, _supplied_buses(grid, given), given.has("vg")
    held = given.buses(grid, "regulated_bus", needed=False)
    given.refuse((held >= 0) & ~regulates, "it needs a vg to hold at its regulated_bus")
    pg, qg = given.column("pg", 0.0), given.column("qg", 0.0)
    pg_range = given.column("pg_min", pg.clip(max=0)), given.column("pg_max", pg.clip(min=0))
    q_limits = np.c_[given.column("qg_min", -np.inf), given.column("qg_max", np.inf)]
    given.refuse(pg_range[0] > pg_range[1], "its pg_min is above its pg_max")
    given.refuse(q_limits[:, 0] > q_limits[:, 1], "its qg_min is above its qg_max")
    # In pandapower's optimal power flow, only its limits keep a unit at its reactive schedule.
    keeps_q = ~regulates & np.isinf(q_limits).all(axis=1) & (old.keeps_set_points is not None)
    qg_range = np.where(keeps_q, qg, q_limits.T)
    ids = _ids(grid, given, "text_id", old.text_id, old.bus[:, None], bus[:, None])
    _refuse_repeated_texts(given, old.text_id, [i for i in ids if len(i) > MACHINE_ID_LENGTH])
    nothing = np.zeros(len(given), bool)
    new = Generators(
        bus=bus,
        on=~nothing,
        regulates=regulates,
        pg=pg,
        qg=qg,
        vg=np.ones(len(given)),
        pg_min=pg_range[0],
        pg_max=pg_range[1],
        qg_min=qg_range[0],
        qg_max=qg_range[1],
        text_id=ids,
        regulated_bus=np.where(held == bus, -1, held),
        participates=given.has("pg_max"),
        fixed=np.c_[nothing, keeps_q],
        q_limits=q_limits,
        q_sharing=q_limits.clip(-_UNLIMITED, _UNLIMITED) * regulates[:, None],
        slack_weight=np.zeros(len(given)),
        is_slack=nothing,
        keeps_set_points=nothing,
    )
    new = given.into(new)
    kind = grid.buses.kind.copy()
    holding = bus[new.on & regulates]
    kind[holding] = np.maximum(kind[holding], BusKind.PV)
    gens = grid.with_gens(new).gens
    gens = replace(gens, cost=_with_costs(gens, given))
    return replace(grid, buses=replace(grid.buses, kind=kind), gens=gens)


def _with_costs(gens: Generators, given: _Given) -> Floats | None:
    """The `gencost` table, with the given rows in place of those that cost nothing."""
    cost = gens.cost
    if cost is None or len(cost) not in (gens.n_rows, 2 * gens.n_rows):
        given.refuse(given.has("cost"), "it has a cost, but the grid's own generators have none")
        return cost
    for k in np.flatnonzero(given.has("cost")):
        row = np.ravel(given.cells("cost")[k])
        if len(row) < 5 or row[0] not in (1, 2) or len(row) < 4 + row[3] * (3 - row[0]):
            raise InputError(f"gens[{k}]: cost is a row of gencost, such as [2, 0, 0, 2, 30, 0]")
        cost = np.pad(cost, [(0, 0), (0, max(0, len(row) - cost.shape[1]))])
        cost[gens.n_rows - len(given) + k, : len(row)] = row
    return cost


def _with_parts(grid: Equipment, given: _Given, real: str, imaginary: str) -> Equipment:
    """Add loads or shunts to their buses' sums, and list them so that they can trip singly."""
    if not given:
        return grid
    bus, buses, is_load = _supplied_buses(grid, given), grid.buses, real == "pd"
    given.refuse(~given.has(real) & ~given.has(imaginary), f"it needs {real} or {imaginary}")
    value = given.column(real, 0.0) + 1j * given.column(imaginary, 0.0)
    parts = (_listed_loads if is_load else _listed_shunts)(grid, np.unique(bus))
    kind = PartKind.LOAD if is_load else PartKind.FIXED_SHUNT
    alike = parts.take(parts.kind == kind)
    ids = _ids(grid, given, "text_id", alike.text_id, alike.bus[:, None], bus[:, None])
    _refuse_repeated_texts(given, alike.text_id, [i for i in ids if len(i) > MACHINE_ID_LENGTH])
    new = BusParts(bus, np.full(len(bus), kind), value, text_id=ids, name=given.column("name", ""))

    more = np.zeros(grid.n_bus, complex)
    np.add.at(more, bus, value)
    if is_load:
        before = np.c_[buses.pd, buses.qd]
        after, share = before + np.c_[more.real, more.imag], buses.zip_share
        if share is not None:  # The new loads have a constant power, so the others' share falls.
            cancel = ((after == 0) & (before != 0) & share.any(axis=1)).any(axis=1)
            given.refuse(cancel[bus], "it cancels the voltage-dependent load at its bus")
            changes = (after != before) & (after != 0)
            share = (
                share * np.divide(before, after, out=np.ones(after.shape), where=changes)[:, None]
            )
        buses = replace(buses, pd=after[:, 0], qd=after[:, 1], zip_share=share)
    else:
        buses = replace(buses, shunt=buses.shunt + more)
    return replace(grid, buses=buses, bus_parts=stacked(parts, new))


def _listed_loads(grid: Equipment, columns: Ints) -> BusParts:
    """`bus_parts`, in which the loads at these buses add up to what the buses draw now.

    They may not have, as a source need not list them and an edit changes only the sum.
    """
    parts, total = grid.bus_parts, np.c_[grid.buses.pd, grid.buses.qd]
    listed, factor = np.zeros(total.shape), np.ones(total.shape)
    np.add.at(listed, parts.bus, parts.terms.sum(axis=1))
    differs = ~np.isclose(listed, total, rtol=1e-9) & np.isin(range(grid.n_bus), columns)[:, None]
    np.divide(total, listed, out=factor, where=differs & (listed != 0))
    unlisted = total * (differs & (listed == 0))
    bus = np.flatnonzero(unlisted.any(axis=1))
    share = (
        np.zeros((len(bus), 2, 2)) if grid.buses.zip_share is None else grid.buses.zip_share[bus]
    )
    terms = np.concatenate([1 - share.sum(axis=1, keepdims=True), share], 1) * unlisted[bus, None]
    p, q = np.where((parts.kind == PartKind.LOAD)[:, None], factor[parts.bus], 1).T
    value = p * parts.value.real + 1j * q * parts.value.imag
    scaled = replace(parts, value=value, terms=parts.terms * factor[parts.bus, None])
    return stacked(scaled, BusParts(bus, value=unlisted[bus] @ [1, 1j], terms=terms))


def _listed_shunts(grid: Equipment, columns: Ints) -> BusParts:
    """`bus_parts`, with the shunts of those of these buses that it did not list."""
    parts = grid.bus_parts
    unlisted = np.setdiff1d(columns, parts.bus[parts.kind != PartKind.LOAD])
    return stacked(parts, shunts_at(grid, unlisted))


def shunts_at(grid: Equipment, columns: Ints) -> BusParts:
    """These buses' shunts as parts: what is fixed at each bus, and then those that are switched."""
    table, fixed = grid.switched_shunts, grid.buses.shunt.copy()
    rows = np.flatnonzero(np.isin(table.bus, columns))
    value = (table.gs + 1j * table.bs)[rows]
    np.subtract.at(fixed, table.bus[rows], value)
    bus = columns[abs(fixed[columns]) > _NO_SHUNT]
    return stacked(
        BusParts(bus, np.full(len(bus), PartKind.FIXED_SHUNT), fixed[bus]),
        BusParts(
            table.bus[rows], np.full(len(rows), PartKind.SWITCHED_SHUNT), value, switched_shunt=rows
        ),
    )


def _supplied_buses(grid: Equipment, given: _Given) -> Ints:
    bus = given.buses(grid, "bus")
    for k in np.flatnonzero(~grid.buses.in_service[bus])[:1]:
        raise InputError(
            f"{given.table}[{k}]: bus {grid.bus_ids[bus[k]]} is isolated; add a branch to it too"
        )
    return bus


def _ids(grid: Equipment, given: _Given, name: str, old: Texts, old_at: Ints, at: Ints) -> Texts:
    """What tells the new elements from others at the same buses, which are the rows of `at`.

    An element without an id goes by its number among those. Where the source has short ids, as
    PSS/E does, a new element gets the first number that is free.
    """
    taken: dict[tuple[int, ...], list[str]] = defaultdict(list)
    for buses, text in zip(map(tuple, old_at.tolist()), old, strict=True):
        taken[buses].append(text.strip().upper() or str(len(taken[buses]) + 1))
    is_numbered = grid.source_format == "psse" or any(
        0 < len(t) <= MACHINE_ID_LENGTH for t in old[:1]
    )
    ids: Texts = given.column(name, "")
    for k in np.argsort(ids == "", kind="stable"):
        others, text = taken[tuple(at[k].tolist())], ids[k].strip().upper()
        if text in others:
            place = " and ".join(map(str, grid.bus_ids[at[k]]))
            raise InputError(f"{given.table}[{k}]: {name} {ids[k]!r} is in use at bus {place}")
        others.append(text or next(str(n) for n in count(1) if str(n) not in others))
        if not text and is_numbered:
            ids[k] = others[-1]
    return ids


def _refuse_repeated_texts(given: _Given, old: Texts, new: Any) -> None:
    taken = set(old)
    for text in filter(None, new):
        if text in taken:
            raise InputError(f"{given.table}: the text_id {text!r} is in use")
        taken.add(text)
