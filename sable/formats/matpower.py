"""Give MATPOWER's tables their meaning."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sable.arrays import Floats, Ints
from sable.errors import CaseError, CaseWarning, warn
from sable.formats.dc_lines import COLUMNS, carried_mw, with_dc_lines
from sable.formats.variables import REQUIRED_TABLES, UNMODELLED_TABLES
from sable.grid.devices import DcLines
from sable.grid.network import Network
from sable.grid.tables import Branches, BranchKind, Buses, Generators


def from_tables(case: Mapping[str, Any], name: str, dc_lines: bool = False) -> Network:
    """The grid of a case in MATPOWER's units and columns. The case is left as it is."""
    missing = [table for table in REQUIRED_TABLES if case.get(table) is None]
    if missing:
        raise CaseError(f"not a MATPOWER case: it has no {', '.join(missing)}")
    base = _numbers(case, "baseMVA")
    if base.size != 1:
        raise CaseError("baseMVA must be one number")
    base_mva = float(base.item())
    with np.errstate(all="ignore"):  # Network names the values that are not finite.
        bus = _table(case, "bus", 13)
        buses = _buses(bus, _names(case, "bus_name", len(bus)), base_mva)
        gens = _generators(_table(case, "gen", 10), _costs(case), buses.id, base_mva)
        branch = _table(case, "branch", 11)
        if _is_version_1(case, branch):  # Its further columns hold flows, not angle limits.
            branch = branch[:, :11]
        branches = _branches(branch, buses.id, base_mva)
        gens = replace(gens, name=_names(case, "gen_name", len(gens.bus)))
        branches = replace(branches, name=_names(case, "branch_name", len(branch)))
        lines = DcLines.none()
        if dc_lines and _has_rows(case, "dcline"):
            rows = _table(case, "dcline", COLUMNS)
            ends = np.array([_columns_of(labels, buses.id, "dcline") for labels in rows.T[:2]])
            buses, gens, lines = with_dc_lines(buses, gens, rows, ends, base_mva)
        network = Network(
            name, base_mva, buses, gens, branches, source_format="matpower", dc_lines=lines
        )
    if not dc_lines and _has_rows(case, "dcline"):
        _warn_of_dc_lines(case, name)
    for table in UNMODELLED_TABLES:
        if _has_rows(case, table):
            warn(f"{name}: ignoring the table '{table}', as MATPOWER's runpf does", CaseWarning)
    return network


def _has_rows(case: Mapping[str, Any], name: str) -> bool:
    table = case.get(name)
    return bool(table.size if isinstance(table, np.ndarray) else isinstance(table, list) and table)


def _warn_of_dc_lines(case: Mapping[str, Any], name: str) -> None:
    try:
        amount = f", which leaves out {carried_mw(_table(case, 'dcline', 4)):,.6g} MW"
    except CaseError:  # a table that is not used need not be sound
        amount = ""
    warn(
        f"{name}: ignoring the table 'dcline', as MATPOWER's runpf does{amount}; "
        "include it with dc_lines=True or --dc-lines",
        CaseWarning,
    )


def _is_version_1(case: Mapping[str, Any], branch: Floats) -> bool:
    """Without a version, MATPOWER goes by the generators' columns. 13 branch columns mean 2."""
    version = case.get("version")
    if isinstance(version, str | int | float | np.ndarray) and np.size(version) == 1:
        return np.ravel(version).tolist()[0] in ("1", 1)
    return bool(_table(case, "gen", 10).shape[1] < 21 and branch.shape[1] != 13)


def _numbers(case: Mapping[str, Any], name: str) -> Floats:
    try:
        values = np.asarray(case[name])
        if values.dtype.kind == "c" and not values.imag.any():
            values = values.real
        if values.dtype.kind in "biufO":
            return values.astype(float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise CaseError(f"{name} must hold real numbers, in rows of equal length")


def _table(case: Mapping[str, Any], name: str, columns: int) -> Floats:
    table = np.atleast_2d(_numbers(case, name))
    if table.size == 0:
        return np.empty((0, columns))
    if table.ndim != 2 or table.shape[1] < columns:
        raise CaseError(
            f"the {name} table needs at least {columns} columns, but its shape is {table.shape}"
        )
    return table


def _costs(case: Mapping[str, Any]) -> Floats | None:
    costs = None if case.get("gencost") is None else _table(case, "gencost", 4)
    return costs if costs is not None and len(costs) else None


def _names(case: Mapping[str, Any], field: str, count: int) -> Any:
    """One name for each row, or None. Names change no answer, so a wrong list only warns."""
    given = case.get(field)
    if not isinstance(given, list | tuple | np.ndarray) or not len(given):
        return None
    names = [each if isinstance(each, str) else _inner_text(each) for each in given]
    if len(names) != count:
        warn(f"ignoring {field}: it has {len(names)} names for {count} rows", CaseWarning)
        return None
    return [name.strip() for name in names]


def _inner_text(cell: Any) -> str:
    """SciPy's `loadmat` wraps each name of a cell array in arrays."""
    while isinstance(cell, list | tuple | np.ndarray) and np.ndim(cell) and len(cell):
        cell = cell[0]
    return str(cell) if np.isscalar(cell) else ""


def _group_numbers(values: Floats) -> Ints:
    """Areas or zones. They change no answer, so what is not a whole number counts as none."""
    return np.where((abs(values) <= 2**53) & (values % 1 == 0), values, 0).astype(np.int64)


def _whole(values: Floats, table: str, what: str) -> Ints:
    for row in np.flatnonzero(~((values >= 0) & (values <= 2**53) & (values % 1 == 0)))[:1]:
        raise CaseError(f"{table} row {row + 1}: {what} cannot be {values[row]:g}")
    return values.astype(np.int64)


def _known(values: Floats, table: str, what: str) -> Floats:
    for row in np.flatnonzero(np.isnan(values))[:1]:
        raise CaseError(f"{table} row {row + 1}: {what} cannot be NaN")
    return values


def _columns_of(labels: Floats, bus_ids: Ints, table: str) -> Ints:
    wanted = _whole(labels, table, "a bus number")
    for row in np.flatnonzero(~np.isin(wanted, bus_ids))[:1]:
        raise CaseError(
            f"{table} row {row + 1} names bus {wanted[row]}, which is not in the bus table"
        )
    order = np.argsort(bus_ids)
    return order[np.searchsorted(bus_ids, wanted, sorter=order)]


def _buses(table: Floats, names: Any, base_mva: float) -> Buses:
    label, kind, pd, qd, gs, bs, area, vm, va, base_kv, zone, vm_max, vm_min = table.T[:13]
    return Buses(
        id=_whole(label, "bus", "the bus number"),
        kind=_whole(kind, "bus", "the type"),
        pd=pd / base_mva,
        qd=qd / base_mva,
        shunt=(gs + 1j * bs) / base_mva,
        vm=vm,
        va=np.deg2rad(va),
        vm_min=vm_min,
        vm_max=vm_max,
        base_kv=base_kv,
        name=names,
        area=_group_numbers(area),
        zone=_group_numbers(zone),
    )


def _generators(table: Floats, cost: Floats | None, bus_ids: Ints, base_mva: float) -> Generators:
    bus, pg, qg, qg_max, qg_min, vg, _, status, pg_max, pg_min = table.T[:10]
    return Generators(
        bus=_columns_of(bus, bus_ids, "gen"),
        on=_known(status, "gen", "the status") > 0,
        regulates=np.ones(len(table), bool),
        pg=pg / base_mva,
        qg=qg / base_mva,
        vg=vg,
        pg_min=pg_min / base_mva,
        pg_max=pg_max / base_mva,
        qg_min=qg_min / base_mva,
        qg_max=qg_max / base_mva,
        cost=cost,
    )


def _branches(table: Floats, bus_ids: Ints, base_mva: float) -> Branches:
    from_bus, to_bus, r, x, charging, rate_a, _, _, ratio, shift, status = table.T[:11]
    for row in np.flatnonzero(~np.isin(status, (0, 1)))[:1]:
        raise CaseError(f"branch row {row + 1}: the status must be 0 or 1, not {status[row]:g}")
    low, high = table.T[11:13] if table.shape[1] >= 13 else np.zeros((2, len(table)))
    unbounded = (low == 0) & (high == 0)
    _known(rate_a, "branch", "rateA")
    rates = table[:, 5:8]
    return Branches(
        from_bus=_columns_of(from_bus, bus_ids, "branch"),
        to_bus=_columns_of(to_bus, bus_ids, "branch"),
        on=status == 1,
        r=r,
        x=x,
        b=charging,
        tap=np.where(ratio == 0, 1, ratio),
        shift=np.deg2rad(shift),
        kind=np.where((ratio != 0) | (shift != 0), BranchKind.TRANSFORMER, BranchKind.LINE),
        ratings=np.where((rates > 0) & (rates < np.inf), rates, 0) / base_mva,
        angle_min=np.where(unbounded | ~(low > -360), -np.inf, np.deg2rad(low)),
        angle_max=np.where(unbounded | ~(high < 360), np.inf, np.deg2rad(high)),
    )
