"""What the studies of margins return."""

import os
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from sable.arrays import Floats, Ints, to_host
from sable.atomic import check_destination
from sable.errors import InputError
from sable.grid.names import Names
from sable.grid.network import Network
from sable.margin import Margin, traced_of
from sable.result import Result
from sable.solving.continuation.ending import weak_buses
from sable.status import Status
from sable.store.spreadsheet import csv_table
from sable.studies.reports.data.margins import MarginRows, added_load
from sable.studies.reports.plots.margins import plot_margins, plot_pv_curve
from sable.studies.reports.text.tables import counted, printable, section

JSON_VERSION = 1
_SHOWN, _CURVES = 10, 5


class MarginReport:
    """An entry for each scenario, bus or transfer. Print it for a report."""

    label: np.ndarray
    value: Floats
    """λ. For a hosting capacity or a transfer that is the power itself, per unit."""
    limit: np.ndarray
    element: Ints
    """These two are `Margin`'s."""
    ended_by: np.ndarray
    """The limit in words."""
    buses: Ints | None
    """The labels of a hosting capacity's buses."""

    def __init__(
        self,
        net: Network,
        question: str,
        rows: MarginRows,
        buses: Ints | None = None,
        generation_room: float = np.inf,
    ) -> None:
        self.net, self._question, self._rows, self._room = net, question, rows, generation_room
        self.label, self.value, self.buses = rows.label, rows.value, buses
        self.limit, self.element, self.ended_by = rows.limit, rows.element, rows.ended_by

    @property
    def mw(self) -> Floats:
        """The load that λ adds, or the power that is connected or transferred."""
        return np.asarray(self._rows.power * self.net.base_mva)

    def __len__(self) -> int:
        return len(self.value)

    def __repr__(self) -> str:
        return f"<MarginReport {self.net.name}: {self._question}, {counted(len(self), 'row')}>"

    def __str__(self) -> str:
        rows, by_value = self._rows, self._question == "margin"
        lines = [f"{self.net.name}: {self._question}"]
        if len(self) > 1:
            found = (self.value if by_value else self.mw)[np.isfinite(self.value)]
            if len(found):
                low, middle, high = map(self._amount, np.quantile(found, [0, 0.5, 1]))
                lines.append(f"  from {low} to {high}, median {middle}")
            ends = Counter(np.where(np.isnan(self.value), "no solution", self.limit).tolist())
            lines.append("  ended by " + ", ".join(f"{k} in {n:,}" for k, n in ends.most_common()))
        order = np.argsort(np.nan_to_num(self.value, nan=-np.inf), kind="stable")[:_SHOWN]
        cells = [
            (
                rows.label[k],
                *[_number(self.value[k], ".4f")] * by_value,
                _megawatts(self.mw[k]),
                rows.ended_by[k],
            )
            for k in order
        ]
        header = ("", *["λ"] * by_value, "MW of load" if by_value else "MW", "ended by")
        title = "Lowest first" if len(self) > 1 else "Result"
        lines += section(title, header, cells, "<" + ">" * (1 + by_value) + "<", len(self))
        return "\n".join([*lines, *(f"\n{printable(note)}" for note in self._notes())])

    def plot(self) -> Any:
        """A Matplotlib figure: the lowest entries by name, and how all are distributed."""
        by_value = self._question == "margin"
        amount, unit = (self.value, "margin λ") if by_value else (self.mw, f"{self._question} (MW)")
        return plot_margins(
            f"{self.net.name}: {self._question}", self.label, amount, self.limit, unit
        )

    def to_dict(self) -> dict[str, Any]:
        """What `sable margin --json` prints. JSON has no infinity, so `limit` is "none" there."""
        header, rows = self._table()
        entries = [dict(zip(header, row, strict=True)) for row in rows]
        facts = {"case": self.net.name, "question": self._question, "notes": self._notes()}
        return {"format_version": JSON_VERSION, **facts, "entries": entries}

    def to_csv(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write every entry, as `sable margin --out` does."""
        check_csv(path := Path(path).expanduser(), overwrite)
        with csv_table(path) as write:
            write(*self._table())

    def _table(self) -> tuple[list[str], list[tuple[Any, ...]]]:
        rows = self._rows
        columns = {
            "label": rows.label.tolist(),
            **({} if self.buses is None else {"bus": self.buses.tolist()}),
            "value": self.value.tolist(),
            "mw": self.mw.tolist(),
            "status": [Status(code).name for code in rows.status],
            "limit": rows.limit.tolist(),
            "ended_by": rows.ended_by.tolist(),
            "weak_buses": [" ".join(map(str, ids[ids >= 0])) for ids in rows.weak_buses],
        }
        return list(columns), list(zip(*columns.values(), strict=True))

    def _amount(self, amount: float) -> str:
        return f"λ = {amount:.4f}" if self._question == "margin" else f"{_megawatts(amount)} MW"

    def _notes(self) -> list[str]:
        notes = []
        if ((self.value <= 0) & np.isin(self.limit, ("voltage", "loading"))).any():
            notes.append(
                "A limit is broken before anything is added. To look past such limits, pass "
                "ignore_existing=True or --ignore-existing."
            )
        if (self.value > self._room).any():
            notes.append(
                "The grid could carry more than the generators can give: their P limits allow "
                f"{_megawatts(self._room * self.net.base_mva)} MW."
            )
        return notes


class PvCurve:
    """One scenario's states along a direction, up to its margin."""

    value: Floats
    """(points,): λ, ascending."""
    result: Result
    """The state at each."""
    margin: Margin
    """The end of the curve."""

    def __init__(self, end: Margin, points: Margin) -> None:
        self.margin, self.result, self.value = end, points.result, to_host(points.value)
        self._points = traced_of(points)

    def __repr__(self) -> str:
        return f"<PvCurve {self.result.net.name}: {len(self.value)} points to {self.value[-1]:.4g}>"

    def plot(self, buses: Any = None) -> Any:
        """A Matplotlib figure of these buses' voltages; by default the weakest five."""
        net, end = self.result.net, traced_of(self.margin)
        columns = weak_buses(end, 0)[:_CURVES] if buses is None else np.ravel(net.bus_index(buses))
        if buses is None and end.limit[0] == "voltage" and end.element[0] not in columns:
            columns = np.append(end.element[0], columns)
        curves = {Names(net).bus(int(i)): to_host(self.result.vm)[:, i] for i in columns}
        load = added_load(self._points) * net.base_mva
        x = (load, "added load (MW)") if load[-1] > load[0] else (self.value, "λ")
        title = f"{net.name}: λ = {self.value[-1]:.4f}, at {self.margin.describe(0)}"
        return plot_pv_curve(title, *x, curves)


def check_csv(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path}: margins go to a .csv file")
    check_destination(path, overwrite)


def _number(value: float, layout: str) -> str:
    return format(value, layout) if np.isfinite(value) else "no end" if value > 0 else "none"


def _megawatts(value: float) -> str:
    return _number(value, ",.1f" if abs(value) >= 10 else ".3g")
