"""Give generators volt/var and volt/watt curves. The public functions are methods of `Network`."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from sable.arguments import one_of
from sable.arrays import Bools, Floats, Ints
from sable.errors import CaseError, InputError
from sable.grid.columns import AnyTable, stacked
from sable.grid.devices import InverterCurveKind, Inverters, VoltVar, VoltWatt
from sable.grid.equipment import AnyGrid, Equipment
from sable.grid.tables import BusKind, GeneratorKind

_HIGHEST_VM = 10.0  # A curve beyond this was given in per cent or in kV.

# A curve with fewer points than others goes on level, with points this far apart.
_PADDING = 0.1


def with_volt_var(
    net: AnyGrid,
    /,
    gens: ArrayLike,
    vm: ArrayLike,
    q: ArrayLike,
    *,
    s_max: ArrayLike | None = None,
    priority: Literal["q", "p"] | None = None,
) -> AnyGrid:
    """A new grid in which these generators' reactive power follows their voltage.

    The curves act under `Solver(controls=True)`. Each generator gets a row in `net.volt_var`.

    Args:
        gens: Generator rows, but no slack's. While its curves act, a generator holds no voltage.
        vm: The rising voltages of the curve's points, as (points,) or (len(gens), points).
        q: The reactive power at each point, per unit. It stays level beyond the ends.
        s_max: The most apparent power, per unit, for all or for each.
        priority: The power that is kept at `s_max`: "q", which is the default, or "p".
    """
    rows = _rows(net, gens)
    curves = VoltVar(rows, *_points(rows, vm, "q", q))
    inverters = with_fault(_with_limit(net.inverters, rows, s_max, priority), rows, "")
    kinds = InverterCurveKind.FACTOR_BY_POWER, InverterCurveKind.FACTOR_BY_VOLTAGE
    points = net.inverter_points
    is_replaced = np.isin(points.gen, rows) & np.isin(points.kind, kinds)
    return replace(
        net,
        inverters=inverters,
        volt_var=with_curves(net.volt_var, curves),
        inverter_points=points.take(~is_replaced),
    )


def with_volt_watt(
    net: AnyGrid,
    /,
    gens: ArrayLike,
    vm: ArrayLike,
    share: ArrayLike,
    *,
    rated: ArrayLike | None = None,
    s_max: ArrayLike | None = None,
    priority: Literal["q", "p"] | None = None,
) -> AnyGrid:
    """As `with_volt_var`, for the active power. Each generator gets a row in `net.volt_watt`.

    Args:
        share: At each point, the share of its scheduled `pg` that a generator gives, from 0 to 1.
        rated: With this power, per unit, it gives its `pg` but at most share·rated.
    """
    rows = _rows(net, gens)
    voltages, shares = _points(rows, vm, "share", share)
    for row, point in np.argwhere((shares < 0) | (shares > 1))[:1]:
        raise InputError(
            f"share must be from 0 to 1, but is {shares[row, point]:g} "
            f"for generator row {rows[row]}"
        )
    base = np.full(len(rows), np.nan) if rated is None else _positive(rows, "rated", rated)
    curves = with_curves(net.volt_watt, VoltWatt(rows, voltages, shares, base))
    inverters = _with_limit(net.inverters, rows, s_max, priority)
    return replace(net, inverters=inverters, volt_watt=curves)


def is_inverter(grid: Equipment) -> Bools:
    """(n_gen,)"""
    return np.asarray(np.bincount(grid.inverters.gen, minlength=grid.n_gen) > 0)


def under_curves(net: AnyGrid) -> AnyGrid:
    """The grid as it is solved while the curves act, which take the place of voltage set points."""
    gens, inverters = net.gens, net.inverters
    for fault in inverters.fault[inverters.fault != ""][:1]:
        raise CaseError(
            f"{fault}. To use controls=True without that controller, take it out of service, "
            "or give its generators a curve with with_volt_var"
        )
    if fault := _unfit(net, inverters.gen):
        raise CaseError(fault)
    if not gens.regulates[inverters.gen].any():
        return net
    return replace(net, gens=replace(gens, regulates=gens.regulates & ~is_inverter(net)))


def with_fault(table: Inverters, rows: Ints, fault: str) -> Inverters:
    """These generators have a row in it, with this `fault`."""
    table = _including(table, rows)
    return replace(table, fault=np.where(np.isin(table.gen, rows), fault, table.fault))


def not_rising(vm: Floats) -> str:
    """Words for the first pair of a curve's voltages that is in the wrong order."""
    point = int(np.argmax(np.diff(vm) <= 0))
    return f"must rise from point to point, but {vm[point]:g} is followed by {vm[point + 1]:g}"


def with_curves(old: AnyTable, new: AnyTable) -> AnyTable:
    """Both tables of curves as one, with as many points as the longer has."""
    if not old.n_rows:
        return new
    width = max(table.columns()["vm"].shape[1] for table in (old, new))
    return _merged(_padded(old, width), _padded(new, width))


def _padded(curves: AnyTable, width: int) -> AnyTable:
    columns = curves.columns()
    count = columns["vm"].shape[1]
    beyond = np.arange(1 - count, width + 1 - count).clip(min=0)
    for name, values in columns.items():
        if values.ndim == 2:
            columns[name] = np.pad(values, [(0, 0), (0, width - count)], "edge")
    return curves.from_columns(columns | {"vm": columns["vm"] + _PADDING * beyond})


def _merged(old: AnyTable, new: AnyTable) -> AnyTable:
    """A generator's new row takes the place of its old one, and the others go last."""
    both = stacked(old, new)
    last_row = {gen: row for row, gen in enumerate(both.columns()["gen"].tolist())}
    return both.take(np.array(list(last_row.values())))


def _including(table: Inverters, rows: Ints) -> Inverters:
    return stacked(table, Inverters(rows[~np.isin(rows, table.gen)]))


def _with_limit(table: Inverters, rows: Ints, s_max: Any, priority: Any) -> Inverters:
    """With a row for each of these generators. What is not given stays as it was."""
    table = _including(table, rows)
    place = {gen: row for row, gen in enumerate(table.gen.tolist())}
    own = table.take(np.array([place[gen] for gen in rows.tolist()]))
    if s_max is not None:
        own = replace(own, s_max=_positive(rows, "s_max", s_max))
    if priority is not None:
        keeps_p = one_of("priority", priority, ("q", "p")) == "p"
        own = replace(own, keeps_p=np.full(len(rows), keeps_p))
    return _merged(table, own)


def _rows(net: Equipment, gens: Any) -> Ints:
    rows = np.array(gens, ndmin=1)
    if rows.dtype == bool and rows.shape == (net.n_gen,):
        rows = np.flatnonzero(rows)
    if rows.ndim > 1 or not rows.size or rows.dtype.kind not in "iu":
        raise InputError(f"gens must be one or more generator rows, not {gens!r:.80}")
    for row in rows[(rows < 0) | (rows >= net.n_gen)][:1]:
        raise InputError(f"gens names generator row {row}, but rows run from 0 to {net.n_gen - 1}")
    for row in np.flatnonzero(np.bincount(rows) > 1)[:1]:
        raise InputError(f"gens names generator row {row} more than once")
    if fault := _unfit(net, rows):
        raise InputError(fault)
    return rows.astype(np.int64)


def _unfit(net: Equipment, rows: Ints) -> str:
    """Why one of these generators cannot follow curves, or "" if all can."""
    gens = net.gens
    is_slack = gens.is_slack
    if is_slack is None:
        is_slack = gens.can_be_slack & (net.buses.kind[gens.bus] == BusKind.SLACK)
    for is_unfit, what in (
        (gens.kind == GeneratorKind.DC_TERMINAL, "the end of a DC line"),
        (is_slack | gens.balances, "a slack"),
    ):
        for row in rows[is_unfit[rows]][:1]:
            which = f"generator row {row} (at bus {net.bus_ids[gens.bus[row]]})"
            return f"{which} is {what}, so it cannot follow an inverter's curves"
    return ""


def _numbers(name: str, given: Any) -> Floats:
    try:
        if np.iscomplexobj(given):
            raise TypeError("they are complex")
        return np.asarray(given, float)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None


def _positive(rows: Ints, name: str, given: Any) -> Floats:
    values = _numbers(name, given)
    if values.shape not in ((), rows.shape) or not (values > 0).all():
        raise InputError(
            f"{name} must be a positive number, or one for each of the {len(rows)} generators, "
            f"not {given!r:.80}"
        )
    return np.broadcast_to(values, rows.shape)


def _points(rows: Ints, vm: Any, name: str, values: Any) -> tuple[Floats, Floats]:
    """Both as (len(rows), points)."""
    found = []
    for label, given in (("vm", vm), (name, values)):
        array = _numbers(label, given)
        if array.ndim == 0 or array.shape[:-1] not in ((), (1,), rows.shape):
            raise InputError(
                f"{label} must have shape (points,) or ({len(rows)}, points), with a curve for "
                f"each generator, but has shape {array.shape}"
            )
        if not np.isfinite(array).all():
            raise InputError(f"{label} must be finite, but holds {array[~np.isfinite(array)][0]}")
        found.append(np.broadcast_to(array, (len(rows), array.shape[-1])))
    x, y = found
    if x.shape != y.shape or x.shape[1] < 2:
        raise InputError(
            f"vm and {name} must have the same number of points, and at least 2, "
            f"but have {x.shape[1]} and {y.shape[1]}"
        )
    for k in np.flatnonzero((np.diff(x) <= 0).any(axis=1))[:1]:
        raise InputError(f"vm {not_rising(x[k])} for generator row {rows[k]}")
    if x.min() < 0 or x.max() > _HIGHEST_VM:
        raise InputError(f"vm must be in per unit, but runs from {x.min():g} to {x.max():g}")
    return x, y
