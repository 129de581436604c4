"""What single loads, shunts and buses draw. The solver knows only the sum for each column.

So each element is taken to draw what the net, or the scenario's origin, says. The flows show
whether that is true: a difference goes to the only element that could have caused it, and where
there are several, they are NaN.
"""

from typing import Any

import numpy as np

from sable.arrays import Bools, Floats, Ints, to_host
from sable.forking import cached_property
from sable.grid.elements import LOAD_TABLES, per_unit, sum_at
from sable.grid.tables import BusKind
from sable.result import Result, element_values

_CONSUMERS = (*LOAD_TABLES, "shunt")
_GENERATOR_ROWS = ("ext_grid", "gen", "sgen", "storage", "asymmetric_sgen", "ward", "xward", "svc")
_ROUNDING = 1e-14


class Demand:
    """Active ("p") or reactive ("q") power of some scenarios: (batch, n), per unit."""

    def __init__(self, result: Result, chosen: slice, kind: str, shunt_steps: Floats) -> None:
        self._shunt_steps = shunt_steps
        self._grid, self._result, self._chosen, self._kind = result.net, result, chosen, kind
        self._tables: Any = result.net.elements

    def of_buses(self) -> Floats:
        buses = self._tables["bus"]
        demand = self._of_columns[:, buses.row] * buses.share
        shared = np.isnan(buses.share) & (np.bincount(buses.row)[buses.row] > 1)
        if shared.any():
            count = len(buses.row)
            assumed: Any = sum(sum_at(bus, power, count) for bus, power in self._assumed)
            movable = np.isin(np.arange(count), np.concatenate(list(self._movable.values())))
            demand[:, shared] = self._corrected(assumed, buses.row, movable)[:, shared]
        return np.asarray(demand)

    def of_elements(self, table: str) -> Floats:
        columns = self._tables["bus"].row[np.concatenate(list(self._movable.values()))]
        elements = self._tables[table]
        return self._corrected(self._drawn(table), elements.row, self._in_service(table), columns)

    def _field(self, name: str) -> Floats:
        return np.asarray(to_host(getattr(self._result, name)[self._chosen]))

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
        outflow = [
            sum_at(at[rows], self._field(kind + end)[:, rows], grid.n_bus) for at, end in ends
        ]
        terminals = self._tables["dcline"].row.ravel()
        delivered = self._field(kind + "g")[:, terminals]
        return np.asarray(
            sum_at(grid.gens.bus[terminals], delivered, grid.n_bus) - np.add(*outflow)
        )

    def _in_service(self, table: str) -> Bools:
        elements = self._tables[table]
        scale = elements.model.scale if table == "shunt" else elements.scale
        return np.asarray((scale != 0) & (self._grid.buses.kind[elements.row] != BusKind.ISOLATED))

    @cached_property
    def _movable(self) -> dict[str, Ints]:
        """The buses of the elements whose power a column's `pd`, `qd`, `gs` or `bs` may change."""
        return {name: self._tables[name].bus[self._in_service(name)] for name in _CONSUMERS}

    def _given(self, name: str, stored: Any) -> Any:
        values = element_values(self._result).get(name, stored[None])
        return values if len(values) == 1 else values[self._chosen]

    def _drawn(self, table: str) -> Floats:
        elements = self._tables[table]
        vm = self._vm[:, elements.row]
        if table == "shunt":
            return (
                self._part(elements.model.power(np.arange(vm.shape[1]), self._shunt_steps)) * vm**2
            )
        column = f"{table}_{'p_mw' if self._kind == 'p' else 'q_mvar'}"
        power = per_unit(elements, self._given(column, self._part(elements.power))) * (vm > 0)
        if elements.zip_share is None:
            return np.asarray(power)
        current, impedance = elements.zip_share[:, :, "pq".index(self._kind)].T
        return np.asarray(power * (1 + current * (vm - 1) + impedance * (vm**2 - 1)))

    @cached_property
    def _assumed(self) -> list[tuple[Ints, Floats]]:
        """For each table, its buses and what its elements draw."""
        parts = [(self._tables[name].bus, self._drawn(name)) for name in _CONSUMERS]
        generated, columns = self._field(self._kind + "g"), self._tables["bus"].row
        for elements in map(self._tables.get, _GENERATOR_ROWS):
            if elements.gen_row is None:
                drawn = -generated[:, elements.row] * (elements.row >= 0)
            else:
                drawn = (
                    self._field(self._kind + "f")[:, elements.row] - generated[:, elements.gen_row]
                )
            if elements.shunt is not None:
                drawn += self._part(elements.shunt) * self._vm[:, columns[elements.bus]] ** 2
            parts.append((elements.bus, drawn))
        return parts

    @cached_property
    def _unexplained(self) -> Floats:
        """(batch, n_bus); 0 where it is within the solver's accuracy."""
        columns, n_bus = self._tables["bus"].row, self._grid.n_bus
        rest = self._of_columns - sum(
            sum_at(columns[at], each, n_bus) for at, each in self._assumed
        )
        noise = 2 * self._field("mismatch")[:, None] + _ROUNDING * abs(self._grid.ybus).sum(axis=1)
        return np.where(abs(rest) <= noise, 0, rest)

    def _corrected(
        self, assumed: Floats, columns: Ints, movable: Bools, rivals: Ints | None = None
    ) -> Floats:
        """`rivals` are the columns of all that could have caused a difference: by default these."""
        rivals = columns[movable] if rivals is None else rivals
        count = np.bincount(rivals, minlength=self._grid.n_bus)[columns]
        rest = self._unexplained[:, columns]
        rest = np.where((count == 1) | (rest == 0), rest, np.nan)
        return np.asarray(assumed + np.where(movable, rest, 0))
