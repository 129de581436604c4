"""The columns of pandapower's result tables, each computed only when it is asked for."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sable.arrays import Floats, Ints, to_host
from sable.pandapower.demand import Demand
from sable.result import Result, element_values, point_of

Formulas = dict[str, Callable[[], Floats]]
_FROM, _TO = 0, 1
_SIDES = {
    "line": {"from": _FROM, "to": _TO},
    "impedance": {"from": _FROM, "to": _TO},
    "trafo": {"hv": _FROM, "lv": _TO},
    "trafo3w": {"hv": _FROM, "mv": _TO, "lv": _TO},
}
_GENERATORS = ("ext_grid", "gen", "sgen", "storage")
TABLES = ("bus", *_SIDES, *_GENERATORS, "load", "shunt", "svc")
POSITIONS = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}
"""Columns that pandapower's controllers write to the element's own table."""


def ran_controls(result: Result) -> bool:
    return bool(point_of(result).engine.options.controls)


class Columns:
    """Formulas for the chosen scenarios of a result. Each gives (batch, n_elements)."""

    def __init__(self, result: Result, chosen: slice) -> None:
        self._grid, self._result, self._chosen = result.net, result, chosen

    def of(self, table: str) -> Formulas:
        if table == "bus":
            return self._bus()
        if table in ("load", "shunt"):
            return self._consumer(table)
        if table == "svc":
            return self._svc()
        return self._generator(table) if table in _GENERATORS else self._branch(table)

    def _bus(self) -> Formulas:
        columns = self._grid.elements["bus"].row
        return {
            "vm_pu": partial(self._field, "vm", columns),
            "va_degree": partial(self._degrees, columns),
            "p_mw": partial(self._demand, "p", "bus"),
            "q_mvar": partial(self._demand, "q", "bus"),
        }

    def _consumer(self, table: str) -> Formulas:
        formulas: Formulas = {
            "p_mw": partial(self._demand, "p", table),
            "q_mvar": partial(self._demand, "q", table),
        }
        if table == "shunt":  # pandapower reports 0 for one without supply.
            columns = self._grid.elements[table].row
            formulas["vm_pu"] = lambda: np.nan_to_num(self._field("vm", columns)) + self._zero()
            formulas["step"] = partial(self._position, table)
        return formulas

    def _position(self, table: str) -> Floats:
        """Where a control left it, or else as given."""
        elements, is_shunt = self._grid.elements[table], table == "shunt"
        stored = elements.model.step if is_shunt else elements.model.changers[0].position
        given = element_values(self._result).get(f"{table}_{POSITIONS[table]}", stored[None])
        positions = self._zero() + (given if len(given) == 1 else given[self._chosen])
        if ran_controls(self._result):
            devices = self._grid.switched_shunts if is_shunt else self._grid.tap_changers
            device: Any = elements.device
            moving = np.append(devices.enabled, False)[device]
            name = "shunt_position" if is_shunt else "tap_position"
            positions[:, moving] = self._field(name, device[moving]) + self._zero()
        return np.asarray(positions)

    def _svc(self) -> Formulas:
        grid, svcs = self._grid, self._grid.elements["svc"]
        model, columns = svcs.model, grid.elements["bus"].row[svcs.bus]
        if_on = np.where(model.on, 1, np.nan)
        base_ohm = grid.buses.base_kv[columns] ** 2 / grid.base_mva

        def susceptance() -> Floats:
            held = self._field("qg", svcs.row) / self._field("vm", columns) ** 2
            return np.where(svcs.row >= 0, held, self._zero() - np.imag(np.asarray(svcs.shunt)))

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

    def _generator(self, table: str) -> Formulas:
        rows = self._grid.elements[table].row
        to_mw = self._grid.base_mva * (-1 if table == "storage" else 1)
        formulas: Formulas = {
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

    def _branch(self, table: str) -> Formulas:
        rows = self._grid.elements[table].row
        windings = rows.T if table == "trafo3w" else (rows, rows)
        ends = dict(
            zip(_SIDES[table], zip(windings, _SIDES[table].values(), strict=True), strict=True)
        )
        formulas: Formulas = {}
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

    def _field(self, name: str, columns: Any) -> Floats:
        values: Floats = to_host(getattr(self._result, name)[self._chosen]).take(columns, axis=1)
        return values

    def _zero(self) -> Floats:
        """(batch, 1): 0, or NaN for a scenario that failed."""
        return np.where(to_host(self._result.converged[self._chosen]), 0, np.nan)[:, None]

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
        rows, unrated = self._grid.elements[table].row, self._grid.elements[table].unrated_loading
        loading = self._field("loading", rows)
        dead = np.isnan(to_host(self._result.vm[self._chosen]))
        for end in (_FROM, _TO):
            loading[dead.take(self._end_bus(rows, end), axis=1)] = np.nan
        if unrated is not None:
            unrated = np.where(self._grid.branches.rating[rows].any(axis=1), 0, unrated)
            loading = np.where(unrated == 0, loading, unrated + self._zero())
        return np.asarray(100 * (loading.max(axis=2) if rows.ndim == 2 else loading))

    def _demand(self, kind: str, table: str) -> Floats:
        demand = Demand(self._result, self._chosen, kind, self._position("shunt"))
        power = demand.of_buses() if table == "bus" else demand.of_elements(table)
        return np.asarray(self._zero() + power * self._grid.base_mva)
