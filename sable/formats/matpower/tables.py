"""Give MATPOWER's tables their meaning."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.errors import CaseError, CaseWarning, warn
from sable.formats.matpower.curves import read_curves
from sable.formats.matpower.sources import with_source_fields
from sable.formats.matpower.variables import (
    REQUIRED_TABLES,
    SOURCE_NUMBERS,
    SOURCE_TEXTS,
    UNMODELLED_TABLES,
)
from sable.grid.assemble import assemble
from sable.grid.dc_lines import loss_for_either_sign
from sable.grid.equipment import Equipment, SourceRules
from sable.grid.network import Network
from sable.grid.tables import PIECEWISE, Branches, BranchKind, Buses, Generators
from sable.grid.unmodelled import leave_out, note

# The columns of `dcline`. A pair is for the from and to ends.
_STATUS, _PF, _PMIN, _PMAX, _LOSS0, _LOSS1 = 2, 3, 9, 10, 15, 16
_QG, _VG, _QMIN, _QMAX = [5, 6], [7, 8], [11, 13], [12, 14]


def from_tables(case: Mapping[str, Any], name: str, dc_lines: bool) -> Network:
    """The grid of a case in MATPOWER's units and columns. The case is left as it is."""
    missing = [table for table in REQUIRED_TABLES if case.get(table) is None]
    if missing:
        raise CaseError(f"not a MATPOWER case: it has no {', '.join(missing)}")
    base = _numbers(case, "baseMVA")
    if base.size != 1:
        raise CaseError("baseMVA must be one number")
    base_mva = float(base.item())
    with np.errstate(all="ignore"):  # Network names the values that are not finite.
        buses = _buses(case, base_mva)
        gens = _generators(case, buses.id, base_mva)
        branches = _branches(case, buses.id, base_mva)
        equipment = Equipment(name, base_mva, buses, gens, branches, source_format="matpower")
        curves = read_curves(_table(case, "gen", 10), base_mva)
        rules = _rules_of_optima(case)._replace(ignores_curves=bool(curves.n_rows))
        equipment = replace(equipment, capability=curves, rules=rules)
        equipment = _with_source_fields(equipment, case)
        if dc_lines and _has_rows(case, "dcline"):
            equipment = _with_dc_lines(equipment, _table(case, "dcline", 17))
            if _has_rows(case, "dclinecost"):
                equipment = _with_dc_costs(equipment, _table(case, "dclinecost", 4))
        network = assemble(equipment)
    for table in UNMODELLED_TABLES:
        if _has_rows(case, table):
            leave_out(f"ignoring the table '{table}' of {name}, as MATPOWER's runpf does")
    return network


def _with_source_fields(equipment: Equipment, case: Mapping[str, Any]) -> Equipment:
    """With what `sable.save` kept of a grid beside MATPOWER's own tables."""
    counts = {"bus": equipment.n_bus, "gen": equipment.n_gen, "branch": equipment.n_branch}
    found = {name: _names(case, name, counts[name.split("_")[0]]) for name in SOURCE_TEXTS}
    for name in case.keys() & {*SOURCE_NUMBERS, "bus_labels", "bus_at_limit"}:
        values = _numbers(case, name)
        _refuse_rows(name, "an entry", values.ravel(), ~(abs(values.ravel()) <= 2**53))
        found[name] = values.astype(np.int64)
    given = {name: values for name, values in found.items() if values is not None}
    if isinstance(remarks := case.get("unmodelled"), list):
        for remark in remarks:
            note(str(remark))
    if isinstance(source := case.get("saved_from"), str):
        equipment = replace(equipment, rules=equipment.rules._replace(saved_from=source))
    return with_source_fields(equipment, given) if given else equipment


def _rules_of_optima(case: Mapping[str, Any]) -> SourceRules:
    """The extensions of MATPOWER's optimal power flow that the case has."""

    def has(*names: str) -> bool:
        """Whether any is there and is not empty. It may be sparse, a struct, or unknown."""
        values = [case[name] for name in names if case.get(name) is not None]
        shapes = [getattr(each, "shape", ()) for each in values]
        lengths = [len(each) if isinstance(each, list | dict) else 1 for each in values]
        return any(n and 0 not in shape for n, shape in zip(lengths, shapes, strict=True))

    # One letter alone may be any variable of a script. `toggle_dcline` sets userfcn too.
    limits = {
        "the linear constraints A, l and u": has("A") and has("l", "u"),
        "the reserves": has("reserves"),
        "the interface limits (if)": has("if"),
        "the soft limits (softlims)": has("softlims"),
    }
    limits["the callbacks (userfcn)"] = has("userfcn") and not has("dcline", "reserves", "if")
    has_costs = has("N") and has("fparm", "H", "Cw")
    return SourceRules(
        poses_as_runopf=True,
        unposed=tuple(name for name, is_there in limits.items() if is_there),
        unposed_costs=("the user costs N, fparm, H and Cw",) if has_costs else (),
    )


def _buses(case: Mapping[str, Any], base_mva: float) -> Buses:
    table = _table(case, "bus", 13)
    names = _names(case, "bus_name", len(table))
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


def _generators(case: Mapping[str, Any], bus_ids: Ints, base_mva: float) -> Generators:
    table = _table(case, "gen", 10)
    cost = None if case.get("gencost") is None else _table(case, "gencost", 4)
    bus, pg, qg, qg_max, qg_min, vg, _, status, pg_max, pg_min = table.T[:10]
    _refuse_rows("gen", "the status", status, np.isnan(status))
    return Generators(
        bus=_columns_of(bus, bus_ids, "gen"),
        on=status > 0,
        regulates=np.ones(len(table), bool),
        pg=pg / base_mva,
        qg=qg / base_mva,
        vg=vg,
        pg_min=pg_min / base_mva,
        pg_max=pg_max / base_mva,
        qg_min=qg_min / base_mva,
        qg_max=qg_max / base_mva,
        cost=cost if cost is not None and len(cost) else None,
        name=_names(case, "gen_name", len(table)),
    )


def _branches(case: Mapping[str, Any], bus_ids: Ints, base_mva: float) -> Branches:
    table = _table(case, "branch", 11)
    from_bus, to_bus, r, x, charging, rate_a, _, _, ratio, shift, status = table.T[:11]
    unclear = np.flatnonzero(~np.isin(status, (0, 1)))
    if len(unclear):
        row = unclear[0]
        raise CaseError(f"branch row {row + 1}: the status must be 0 or 1, not {status[row]:g}")
    _refuse_rows("branch", "rateA", rate_a, np.isnan(rate_a))
    rates = table[:, 5:8]
    ratings = np.where((rates > 0) & (rates < np.inf), rates, 0) / base_mva
    has_angle_limits = table.shape[1] >= 13 and not _is_version_1(case, table)
    low, high = table.T[11:13] if has_angle_limits else np.zeros((2, len(table)))
    unbounded = (low == 0) & (high == 0)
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
        rating=ratings[:, [0, 0]],
        emergency_ratings=ratings[:, 1:],
        angle_min=np.where(unbounded | ~(low > -360), -np.inf, np.deg2rad(low)),
        angle_max=np.where(unbounded | ~(high < 360), np.inf, np.deg2rad(high)),
        name=_names(case, "branch_name", len(table)),
    )


def _is_version_1(case: Mapping[str, Any], branch: Floats) -> bool:
    """Version 1 has flows in the branch columns where version 2 has angle limits.

    Without a version, MATPOWER goes by the generators' columns. 13 branch columns mean version 2.
    """
    version = case.get("version")
    if isinstance(version, str | int | float | np.ndarray) and np.size(version) == 1:
        return np.ravel(version).tolist()[0] in ("1", 1)
    return bool(_table(case, "gen", 10).shape[1] < 21 and branch.shape[1] != 13)


def _with_dc_lines(equipment: Equipment, table: Floats) -> Equipment:
    """As in MATPOWER's `toggle_dcline`, a line draws PF and delivers PF - LOSS0 - LOSS1·PF.

    Both ends hold their bus's voltage.
    """
    buses, base_mva = equipment.buses, equipment.base_mva
    ends = np.stack([_columns_of(labels, buses.id, "dcline") for labels in table.T[:2]], axis=1)
    needed = {_STATUS: "the status", _PF: "PF", _LOSS0: "LOSS0", _LOSS1: "LOSS1"}
    for column, what in needed.items():
        _refuse_rows("dcline", what, table[:, column], ~np.isfinite(table[:, column]))
    drawn = table[:, _PF]
    delivered = drawn - table[:, _LOSS0] - table[:, _LOSS1] * drawn
    on = (table[:, _STATUS] > 0) & buses.in_service[ends].all(axis=1)
    names = [f"DC line {row + 1}" for row in range(len(table))]
    bounds = {"p_min": table[:, _PMIN] / base_mva, "p_max": table[:, _PMAX] / base_mva}
    return equipment.with_dc_lines(
        names,
        ends,
        np.stack([-drawn, delivered], axis=1) / base_mva,
        from_ends_first=True,
        terminal_names=[[f"{name} from", f"{name} to"] for name in names],
        of_lines=bounds | loss_for_either_sign(table[:, [_LOSS0, _LOSS1]] / [base_mva, 1]),
        on=on[:, None],
        regulates=True,
        vg=table[:, _VG],
        qg=table[:, _QG] / base_mva,
        qg_min=table[:, _QMIN] / base_mva,
        qg_max=table[:, _QMAX] / base_mva,
    )


def _with_dc_costs(equipment: Equipment, table: Floats) -> Equipment:
    """Each from end gets its line's cost, mirrored, because that end's power is -PF."""
    gens, rows = equipment.gens, equipment.dc_lines.from_gen
    if gens.cost is None or len(gens.cost) < gens.n_rows:
        return equipment
    if len(table) != len(rows):
        raise CaseError(f"dclinecost has {len(table)} rows for {len(rows)} DC lines")
    count = _whole(table[:, 3], "dclinecost", "NCOST")
    is_piecewise = table[:, 0] == PIECEWISE
    width = count * (1 + is_piecewise)
    _refuse_rows("dclinecost", "NCOST", table[:, 3], 4 + width > table.shape[1])
    cost = np.pad(gens.cost, [(0, 0), (0, max(0, table.shape[1] - gens.cost.shape[1]))])
    for k, row in enumerate(rows):
        numbers = table[k, 4 : 4 + width[k]]
        if is_piecewise[k]:
            mirrored = (numbers.reshape(-1, 2)[::-1] * [-1, 1]).ravel()
        else:
            mirrored = numbers * (-1.0) ** np.arange(count[k])[::-1]
        cost[row, : 4 + width[k]] = np.append(table[k, :4], mirrored)
    return replace(equipment, gens=replace(gens, cost=cost))


def _has_rows(case: Mapping[str, Any], name: str) -> bool:
    table = case.get(name)
    if isinstance(table, np.ndarray):
        return table.size > 0
    return isinstance(table, list) and len(table) > 0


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
    _refuse_rows(table, what, values, ~((values >= 0) & (values <= 2**53) & (values % 1 == 0)))
    return values.astype(np.int64)


def _refuse_rows(table: str, what: str, values: Floats, wrong: Bools) -> None:
    if wrong.any():
        row = wrong.argmax()
        value = "NaN" if np.isnan(values[row]) else f"{values[row]:g}"
        raise CaseError(f"{table} row {row + 1}: {what} cannot be {value}")


def _columns_of(labels: Floats, bus_ids: Ints, table: str) -> Ints:
    wanted = _whole(labels, table, "a bus number")
    unknown = ~np.isin(wanted, bus_ids)
    if unknown.any():
        row = unknown.argmax()
        raise CaseError(
            f"{table} row {row + 1} names bus {wanted[row]}, which is not in the bus table"
        )
    order = np.argsort(bus_ids)
    return order[np.searchsorted(bus_ids, wanted, sorter=order)]
