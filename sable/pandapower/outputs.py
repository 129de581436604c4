"""A result as pandapower's result tables, each column computed only when it is asked for."""

from collections.abc import Callable, Iterator
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from sable.arrays import Bools, Floats, Ints, to_host
from sable.errors import InputError
from sable.forking import cached_property
from sable.formats.pandapower.elements import (
    BranchElements,
    BusElements,
    Injections,
    OneBusElements,
    ShuntElements,
    SvcElements,
    TransformerElements,
    elements_of,
)
from sable.formats.pandapower.tables import (
    CONTROLLABLE_LOADS,
    DISPATCHED_TABLES,
    LOAD_TABLES,
)
from sable.grid.attachment import sum_at
from sable.grid.devices import BusParts, PartKind
from sable.physics import zip_excess
from sable.result import Result, element_values, point_of, refuse_split

_Formulas = dict[str, Callable[[], Floats]]
"""By column. Each gives (batch, n_elements)."""
_FROM, _TO = 0, 1
_SIDES = {
    "line": {"from": _FROM, "to": _TO},
    "impedance": {"from": _FROM, "to": _TO},
    "trafo": {"hv": _FROM, "lv": _TO},
    "trafo3w": {"hv": _FROM, "mv": _TO, "lv": _TO},
}
TABLES = ("bus", *_SIDES, *DISPATCHED_TABLES, "load", "shunt", "svc")
_POSITIONS = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}
"""Columns that pandapower's controllers write to the element's own table."""
_CONSUMERS = (*LOAD_TABLES, "shunt")
_ROUNDING = 1e-14


def results(result: Result, table: str, column: str) -> Any:
    """One column of a `res_*` table for every scenario: a DataFrame of scenarios by indices.

    For example, `results(result, "line", "loading_percent")`. The rows have the labels of the
    tables that `scenarios` was given.
    """
    import pandas as pd

    table, formulas = _formulas(result, table, slice(None))
    if column not in formulas:
        raise InputError(f"res_{table} has no {column!r}; choose from {', '.join(formulas)}")
    indices = result.net.elements[table].index.copy()
    return pd.DataFrame(formulas[column](), result.labels, indices, copy=False)


def result_table(result: Result, table: str, scenario: Any = 0) -> Any:
    """A whole `res_*` table for one scenario, as `runpp` would leave it in the net.

    An integer is the scenario's position, and anything else its label.
    """
    import pandas as pd

    if isinstance(result, Result) and not isinstance(scenario, Integral):
        scenario = _position(result.labels, scenario)
    table, formulas = _formulas(result, table, slice(scenario, scenario + 1 or None))
    if not -len(result) <= scenario < len(result):
        raise InputError(f"there is no scenario {scenario} in a batch of {len(result)}")
    if not _ran_controls(result):
        formulas.pop(_POSITIONS.get(table, ""), None)
    columns = {name: formula()[0] for name, formula in formulas.items()}
    return pd.DataFrame(columns, result.net.elements[table].index.copy())


def _position(labels: Any, label: Any) -> int:
    if hasattr(label, "__index__"):
        return int(label)
    try:
        found = np.atleast_1d(np.arange(len(labels))[labels.get_loc(label)])
    except (KeyError, TypeError):
        raise InputError(f"no scenario has the label {label!r}") from None
    if len(found) != 1:
        raise InputError(f"{len(found)} scenarios have the label {label!r}; give a position")
    return int(found[0])


def _formulas(result: Result, table: str, chosen: slice) -> tuple[str, _Formulas]:
    if not isinstance(result, Result):
        raise InputError(f"expected a Result, not {type(result).__name__}")
    elements_of(result.net, "bus", BusElements)
    refuse_split(result, "pandapower")
    name = table.removeprefix("res_")
    if name not in TABLES:
        raise InputError(f"there are no results for {table!r}; choose from {', '.join(TABLES)}")
    return name, _ResultColumns(result, chosen).of(name)


def _ran_controls(result: Result) -> bool:
    return bool(point_of(result).model.options.controls)


class _ChosenScenarios:
    """Some of a result's scenarios, on the host."""

    def __init__(self, result: Result, chosen: slice) -> None:
        self._grid, self._result, self._chosen = result.net, result, chosen

    def _field(self, name: str, columns: Ints | None = None) -> Floats:
        values: Floats = to_host(getattr(self._result, name)[self._chosen])
        return values if columns is None else values.take(columns, axis=1)

    def _zero(self) -> Floats:
        """(batch, 1): 0, or NaN for a scenario that failed."""
        return np.where(self._field("converged"), 0, np.nan)[:, None]

    def _given(self, name: str, stored: Floats) -> Floats:
        """(batch or 1, n): what `scenarios` was given under this name, or else the net's values."""
        values: Floats = element_values(self._result).get(name, stored[None])
        return values if len(values) == 1 else values[self._chosen]

    def _position(self, table: str) -> Floats:
        """The taps or steps where a control left them, or else as given."""
        if table == "shunt":
            shunts = elements_of(self._grid, table, ShuntElements)
            stored, device = shunts.model.step, shunts.device
            enabled, field = self._grid.switched_shunts.enabled, "shunt_position"
        else:
            transformers = elements_of(self._grid, table, TransformerElements)
            stored, device = transformers.model.changers[0].position, transformers.device
            enabled, field = self._grid.tap_changers.enabled, "tap_position"
        positions: Floats = self._zero() + self._given(f"{table}_{_POSITIONS[table]}", stored)
        if _ran_controls(self._result):
            moving = np.append(enabled, False)[device]
            positions[:, moving] = self._field(field, device[moving]) + self._zero()
        return positions


class _ResultColumns(_ChosenScenarios):
    """The formulas for the columns of each `res_*` table."""

    def of(self, table: str) -> _Formulas:
        if table == "bus":
            return self._bus()
        if table in ("load", "shunt"):
            return self._consumer(table)
        if table == "svc":
            return self._svc()
        return self._generator(table) if table in DISPATCHED_TABLES else self._branch(table)

    def _bus(self) -> _Formulas:
        columns = self._grid.elements["bus"].row
        return {
            "vm_pu": partial(self._field, "vm", columns),
            "va_degree": partial(self._degrees, columns),
            "p_mw": partial(self._demand, "p", "bus"),
            "q_mvar": partial(self._demand, "q", "bus"),
        }

    def _consumer(self, table: str) -> _Formulas:
        formulas: _Formulas = {
            "p_mw": partial(self._demand, "p", table),
            "q_mvar": partial(self._demand, "q", table),
        }
        if table == "shunt":  # pandapower reports 0 for one without supply.
            columns = self._grid.elements[table].row
            formulas["vm_pu"] = lambda: np.nan_to_num(self._field("vm", columns)) + self._zero()
            formulas["step"] = partial(self._position, table)
        return formulas

    def _svc(self) -> _Formulas:
        grid, svcs = self._grid, elements_of(self._grid, "svc", SvcElements)
        model, columns = svcs.model, grid.elements["bus"].row[svcs.bus]
        if_on = np.where(model.on, 1, np.nan)
        base_ohm = grid.buses.base_kv[columns] ** 2 / grid.base_mva

        def susceptance() -> Floats:
            held = self._field("qg", svcs.row) / self._field("vm", columns) ** 2
            return np.where(svcs.row >= 0, held, self._zero() - model.fixed_power.imag)

        def drawn() -> Floats:
            power = -susceptance() * self._field("vm", columns) ** 2 * grid.base_mva
            return np.asarray(np.nan_to_num(power) + self._zero())

        def angle() -> Floats:
            b = susceptance()
            return np.where(np.isnan(b), np.nan, np.rad2deg(model.angle_for(b)) * if_on)

        return {
            "thyristor_firing_angle_degree": angle,
            "x_ohm": lambda: -base_ohm / (susceptance() * if_on),
            "q_mvar": drawn,
            "vm_pu": lambda: self._field("vm", columns) * if_on,
            "va_degree": lambda: self._degrees(columns) * if_on,
        }

    def _generator(self, table: str) -> _Formulas:
        rows = self._grid.elements[table].row
        to_mw = self._grid.base_mva * (-1 if table == "storage" else 1)
        formulas: _Formulas = {
            "p_mw": lambda: self._field("pg", rows) * to_mw,
            "q_mvar": lambda: self._field("qg", rows) * to_mw,
        }
        if table == "gen":  # pandapower reports zeros for one that is not running.
            running = point_of(self._result).setup.topology.running[:, rows]
            on = np.broadcast_to(running, (len(self._result), len(rows)))[self._chosen]
            bus = self._grid.gens.bus[rows]
            formulas["va_degree"] = lambda: np.where(on, self._degrees(bus), self._zero())
            formulas["vm_pu"] = lambda: np.where(on, self._field("vm", bus), self._zero())
        return formulas

    def _branch(self, table: str) -> _Formulas:
        rows = self._grid.elements[table].row
        ends = {
            side: (rows[:, winding] if table == "trafo3w" else rows, end)
            for winding, (side, end) in enumerate(_SIDES[table].items())
        }
        formulas: _Formulas = {}
        for side, end in ends.items():
            formulas[f"p_{side}_mw"] = partial(self._flow, "p", *end)
            formulas[f"q_{side}_mvar"] = partial(self._flow, "q", *end)
        formulas["pl_mw"] = lambda: np.sum([self._flow("p", *end) for end in ends.values()], 0)
        formulas["ql_mvar"] = lambda: np.sum([self._flow("q", *end) for end in ends.values()], 0)
        formulas |= {f"i_{side}_ka": partial(self._current, *end) for side, end in ends.items()}
        if table == "impedance":
            return formulas
        if table == "line":
            formulas["i_ka"] = lambda: np.max([self._current(*end) for end in ends.values()], 0)
        star = {"internal": (rows[:, 0], _TO)} if table == "trafo3w" else {}
        for side, end in (ends | star).items():
            formulas[f"vm_{side}_pu"] = partial(self._field, "vm", self._end_bus(*end))
            formulas[f"va_{side}_degree"] = partial(self._degrees, self._end_bus(*end))
        formulas["loading_percent"] = partial(self._loading, table)
        if table != "line":
            formulas["tap_pos"] = partial(self._position, table)
        return formulas

    def _degrees(self, columns: Ints) -> Floats:
        return np.asarray(np.angle(np.exp(1j * self._field("va", columns)), deg=True))

    def _end_bus(self, rows: Ints, end: int) -> Ints:
        return (self._grid.branches.from_bus, self._grid.branches.to_bus)[end][rows]

    def _flow(self, kind: str, rows: Ints, end: int) -> Floats:
        return self._field(kind + "ft"[end], rows) * self._grid.base_mva

    def _current(self, rows: Ints, end: int) -> Floats:
        bus = self._end_bus(rows, end)
        kv = self._field("vm", bus) * self._grid.buses.base_kv[bus]
        mva = np.hypot(self._flow("p", rows, end), self._flow("q", rows, end))
        return np.asarray(mva / (np.sqrt(3) * kv))

    def _loading(self, table: str) -> Floats:
        """NaN for an element with an end that has no voltage, as in pandapower."""
        elements = elements_of(self._grid, table, BranchElements)
        rows, unrated = elements.row, elements.unrated_loading
        loading = self._field("loading", rows)
        dead = np.isnan(self._field("vm"))
        for end in (_FROM, _TO):
            loading[dead.take(self._end_bus(rows, end), axis=1)] = np.nan
        if unrated is not None:
            unrated = np.where(self._grid.branches.rating[rows].any(axis=1), 0, unrated)
            loading = np.where(unrated == 0, loading, unrated + self._zero())
        return np.asarray(100 * (loading.max(axis=2) if rows.ndim == 2 else loading))

    def _demand(self, kind: str, table: str) -> Floats:
        demand = _Demand(self._result, self._chosen, kind)
        power = demand.of_buses() if table == "bus" else demand.of_elements(table)
        return np.asarray(self._zero() + power * self._grid.base_mva)


class _Demand(_ChosenScenarios):
    """What single loads, shunts and buses draw: (batch, n), per unit.

    The solver knows only the sum for each column. So each element is taken to draw what the net,
    or the scenario's origin, says. The flows show whether that is true: a difference goes to the
    only element that could have caused it, and where there are several, they are NaN.
    """

    def __init__(self, result: Result, chosen: slice, kind: str) -> None:
        """`kind` is "p" or "q"."""
        super().__init__(result, chosen)
        self._kind, self._tables = kind, result.net.elements

    def of_buses(self) -> Floats:
        """A bus at which the net has nothing gives an exact 0, unless it does draw power."""
        buses = elements_of(self._grid, "bus", BusElements)
        power = self._of_columns[:, buses.row]
        is_empty = (buses.share == 0) & (abs(power) <= self._noise[:, buses.row])
        return np.where(np.isnan(buses.share), np.nan, np.where(is_empty, 0, power))

    def of_elements(self, table: str) -> Floats:
        columns = self._tables[table].row
        candidates = np.bincount(self._movable, minlength=self._grid.n_bus)[columns]
        rest = self._unexplained[:, columns]
        rest = np.where((candidates == 1) | (rest == 0), rest, np.nan)
        return np.asarray(self._drawn(table) + np.where(self._in_service(table), rest, 0))

    def _part(self, power: Any) -> Floats:
        return np.asarray(power.real if self._kind == "p" else power.imag)

    @cached_property
    def _vm(self) -> Floats:
        return np.nan_to_num(self._field("vm"))

    @cached_property
    def _of_columns(self) -> Floats:
        """What the branches and DC lines deliver. An xward's inner branch counts as demand."""
        grid, kind = self._grid, self._kind
        rows = np.setdiff1d(np.arange(grid.n_branch), self._tables["xward"].row)
        ends = (grid.branches.from_bus, "f"), (grid.branches.to_bus, "t")
        outflow = [sum_at(at[rows], self._field(kind + end, rows), grid.n_bus) for at, end in ends]
        terminals = self._tables["dcline"].row.ravel()
        delivered = self._field(kind + "g", terminals)
        return np.asarray(
            sum_at(grid.gens.bus[terminals], delivered, grid.n_bus) - np.add(*outflow)
        )

    def _in_service(self, table: str) -> Bools:
        if table == "shunt":
            scale = elements_of(self._grid, table, ShuntElements).model.scale
        else:
            scale = elements_of(self._grid, table, Injections).scale
        supplied = self._grid.buses.in_service[self._tables[table].row]
        return np.asarray((scale != 0) & supplied)

    @cached_property
    def _added_parts(self) -> BusParts:
        """The loads and shunts of `Network.added`, which follow the net's own."""
        parts, n_own = self._grid.bus_parts, sum(self._tables[name].n_rows for name in _CONSUMERS)
        return parts.take(np.arange(n_own, parts.n_rows))

    @cached_property
    def _movable(self) -> Ints:
        """The columns of the elements whose power a bus's `pd`, `qd`, `gs` or `bs` may change."""
        own = [self._tables[name].row[self._in_service(name)] for name in _CONSUMERS]
        return np.concatenate([*own, self._added_parts.bus])

    def _drawn(self, table: str) -> Floats:
        """What a table of loads or shunts draws, if the net and the scenarios tell all."""
        vm = self._vm[:, self._tables[table].row]
        if table == "shunt":
            shunts = elements_of(self._grid, table, ShuntElements)
            return self._part(shunts.model.all_power(self._position(table))) * vm**2
        loads = elements_of(self._grid, table, Injections)
        column = f"{table}_{'p_mw' if self._kind == 'p' else 'q_mvar'}"
        power = loads.per_unit(self._given(column, self._part(loads.power))) * (vm > 0)
        if loads.zip_share is None:
            return np.asarray(power)
        current, impedance = loads.zip_share[:, :, "pq".index(self._kind)].T
        return np.asarray(power * (1 + zip_excess(current, impedance, vm)))

    def _assumed(self) -> Iterator[tuple[Ints, Floats]]:
        """For each kind of element, the columns of their buses and what they draw."""
        grid, tables, columns = self._grid, self._tables, self._tables["bus"].row
        for name in _CONSUMERS:
            yield tables[name].row, self._drawn(name)
        # `_of_columns` has the DC lines, and a controllable load's row is a part of that load.
        apart = [tables[name].row.ravel() for name in {"dcline", CONTROLLABLE_LOADS} & set(tables)]
        rows = np.setdiff1d(np.arange(grid.n_gen), np.concatenate(apart))
        yield grid.gens.bus[rows], -self._field(self._kind + "g", rows)
        for name in ("ward", "xward", "svc"):
            elements = elements_of(grid, name, OneBusElements)
            at = columns[elements.bus]
            yield at, self._part(elements.shunt) * self._vm[:, at] ** 2
            if name == "xward":
                yield at, self._field(self._kind + "f", elements.row)
        added, vm = self._added_parts, self._vm[:, self._added_parts.bus]
        power = np.where(added.kind == PartKind.LOAD, added.value, added.value.conj() * vm**2)
        yield added.bus, self._part(power) * (vm > 0)

    @cached_property
    def _noise(self) -> Floats:
        """(batch, n_bus): the solver's accuracy."""
        return np.asarray(
            2 * self._field("mismatch")[:, None] + _ROUNDING * abs(self._grid.ybus).sum(axis=1)
        )

    @cached_property
    def _unexplained(self) -> Floats:
        """(batch, n_bus); 0 where it is within the solver's accuracy."""
        assumed = sum(sum_at(at, drawn, self._grid.n_bus) for at, drawn in self._assumed())
        rest = self._of_columns - assumed
        return np.where(abs(rest) <= self._noise, 0, rest)
