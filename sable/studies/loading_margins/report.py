"""What the studies of margins keep of each continuation, and what they return."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sable.arrays import Floats, Ints, to_host
from sable.errors import ConvergenceWarning, InputError, warn
from sable.grid.criteria import USUAL_BAND, BusBands, watched_buses
from sable.grid.names import Names
from sable.margin import Margin, traced_of
from sable.reports import Column, Report, Reportable, Table
from sable.reports.csv_files import write_csv
from sable.reports.json_text import JSON_VERSION
from sable.reports.model import MW
from sable.reports.plots import fitted, keep_as_text, new_figure
from sable.reports.words import counted, percent, printable, sentence
from sable.result import Result
from sable.solver import Solver, model_of
from sable.solving.continuation.ending import describe_end, weak_buses
from sable.solving.continuation.tracing import Traced
from sable.solving.options import Options
from sable.solving.reporting import SOLVE_THE_REST, base_case_hint, describe_options, option_entries
from sable.status import Status
from sable.store.parts import Part, packed_texts, unpacked_texts
from sable.studies.shared.wording import idle_curves, unmodelled

_CSV_VERSION = 2
_WEAK_BUSES, _CURVES, _MOST_BARS = 3, 5, 15
_WIDTH, _LONGEST_NAME, _LONGEST_TITLE = 9, 34, 90
_COLOURS = {
    "nose": "#08519c",
    "reactive limit": "#6a51a3",
    "active limit": "#a50f15",
    "voltage": "#d94801",
    "loading": "#238b45",
    "input": "#636363",
}


def margin_part(traced: Traced, labels: Sequence[str], unit: float | None = None) -> Part:
    """A row for each scenario, bus or transfer.

    `unit` is the power that a λ of 1 stands for, if that is not the load which it adds.
    """
    rows, bus_ids = range(len(labels)), traced.point.model.net.bus_ids
    weak = np.full((len(labels), _WEAK_BUSES), -1)
    for row in rows:
        found = bus_ids[weak_buses(traced, row)[:_WEAK_BUSES]]
        weak[row, : len(found)] = found
    return {
        "label": packed_texts(labels),
        "value": traced.value,
        "power": traced.value * unit if unit else _added_load(traced),
        "status": traced.point.solution.status,
        "limit": traced.limit,
        "element": traced.element,
        "ended_by": packed_texts([describe_end(traced, row) for row in rows]),
        "weak_buses": weak,
    }


@np.errstate(invalid="ignore")
def _added_load(traced: Traced) -> Floats:
    """(B,): per unit, at the buses with supply."""
    growth = (traced.line.along.get("pd", 0) * traced.point.setup.topology.energised).sum(axis=1)
    # An endless margin along a direction without load adds none, but a NaN stays a NaN.
    return np.where(growth == 0, 0 * np.sign(traced.value), traced.value * growth)


class MarginReport(Reportable):
    """An entry for each scenario, bus or transfer. Print it for a report."""

    label: NDArray[np.object_]
    value: Floats
    """λ. For a hosting capacity or a transfer that is the power itself, per unit."""
    mw: Floats
    """The load that λ adds, or the power that is connected or transferred."""
    limit: NDArray[np.str_]
    element: Ints
    """These two are `Margin`'s."""
    ended_by: NDArray[np.object_]
    """The limit in words."""
    buses: Ints | None
    """The labels of a hosting capacity's buses."""
    options: Options
    """Those of the solver, with "auto" resolved."""

    def __init__(
        self,
        solver: Solver,
        question: str,
        parts: Sequence[Part],
        buses: Ints | None = None,
        generation_room: float = np.inf,
        band: BusBands | None = None,
        has_own_direction: bool = False,
    ) -> None:
        """`parts` come from `margin_part`. `band` is as in `MarginStudy`."""

        def joined(name: str) -> NDArray[Any]:
            return np.concatenate([part[name] for part in parts])

        def texts(name: str) -> NDArray[np.object_]:
            return np.array([text for part in parts for text in unpacked_texts(part[name])], object)

        self.net = net = solver.net
        self.options, self.buses, self._room = solver.options, buses, generation_room
        self._band, self._has_own_direction = band, has_own_direction
        self._question, self._is_margin = question, question == "margin"
        self.label, self.ended_by = texts("label"), texts("ended_by")
        self.value, self.mw = joined("value"), joined("power") * net.base_mva
        self.limit, self.element = joined("limit"), joined("element")
        self._status, self._weak_buses = joined("status"), joined("weak_buses")
        self._hint = "" if (self.value > 0).all() else base_case_hint(model_of(solver)).strip()

    def __len__(self) -> int:
        return len(self.value)

    def __repr__(self) -> str:
        return f"<MarginReport {self.net.name}: {self._question}, {counted(len(self), 'row')}>"

    def warn_of_missing(self, solves_islands: bool) -> None:
        """One warning for the entries without an answer. The study may take `solve_islanded`."""
        if np.isnan(self.value).any():
            option = SOLVE_THE_REST if solves_islands and Status.ISLANDED in self._status else ""
            lines = printable(": ".join(self._missing())), option, self._hint
            warn("\n  ".join(filter(None, lines)), ConvergenceWarning)

    def to_report(self) -> Report:
        lowest_first = np.argsort(np.nan_to_num(self.value, nan=-np.inf), kind="stable")
        return Report(
            f"{self.net.name}: {self._question}",
            [("solved with", describe_options(self.options))],
            tables=[self._table(lowest_first)],
            notes=self._notes(),
            verdict=self._verdict(),
            unchecked=[
                *self._unchecked_machines(),
                *unmodelled(self.net),
                *idle_curves(self.net, self.options.controls),
            ],
            figure=self.plot,
        )

    def to_dict(self) -> dict[str, Any]:
        """What `sable margin --json` prints. JSON has no infinity, so `limit` is "none" there."""
        return {
            "format_version": JSON_VERSION,
            "case": self.net.name,
            "question": self._question,
            "options": option_entries(self.options),
            "notes": self._notes(),
            "entries": list(self._table(np.arange(len(self))).records()),
        }

    def to_csv(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write every entry, as `sable margin --out` does."""
        path, table = Path(path).expanduser(), self._table(np.arange(len(self)))
        if path.suffix.lower() != ".csv":
            raise InputError(f"{path}: margins go to a .csv file")
        names = [column.name for column in table.columns]
        write_csv(path, names, table.records(), overwrite, _CSV_VERSION)

    def plot(self) -> Any:
        """A Matplotlib figure: the lowest entries by name, and how all are distributed."""
        amount = self.value if self._is_margin else self.mw
        unit = "margin λ" if self._is_margin else f"{self._question} (MW)"
        order = np.flatnonzero(np.isfinite(amount))
        order = order[np.argsort(amount[order], kind="stable")]
        title = f"{self.net.name}: {self._question}"
        if len(order) < len(self):
            title += f" ({len(self) - len(order):,} without an end or a solution are left out)"
        shown, has_more = order[:_MOST_BARS], len(order) > _MOST_BARS
        heights = [1 + 0.3 * len(shown), *([2.5] if has_more else [])]
        figure = new_figure(fitted(title, _LONGEST_TITLE), _WIDTH, sum(heights) + 0.8)
        panels = np.ravel(figure.subplots(len(heights), height_ratios=heights))
        _draw_bars(panels[0], self.label[shown], amount[shown], self.limit[shown])
        panels[0].set(xlabel=unit, title="The lowest" if has_more else "")
        if has_more:
            panels[1].plot(np.linspace(0, 100, len(order)), amount[order], color=_COLOURS["nose"])
            panels[1].set(xlabel="share of all that have less (%)", ylabel=unit, xlim=(0, 100))
        return figure

    def _table(self, rows: Ints) -> Table:
        """Columns without a heading are for programs alone."""
        columns = [Column("entry", self.label[rows], name="label")]
        if self.buses is not None:
            columns.append(Column("", self.buses[rows], name="bus"))
        of_value, of_power = ("λ", "added load") if self._is_margin else ("", "power")
        columns += [
            Column(of_value, self.value[rows], name="value", text=lambda x: _number(x, ".4f")),
            Column(of_power, self.mw[rows], MW, "mw", text=megawatts),
            Column("", self._status[rows], name="status", convert=lambda code: Status(code).name),
            Column("", self.limit[rows], name="limit"),
            Column("ended by", self.ended_by[rows], name="ended_by"),
            Column("", self._weak_buses[rows], name="weak_buses", convert=_listed_buses),
        ]
        return Table("Lowest first" if len(self) > 1 else "Result", columns)

    def _verdict(self) -> list[str]:
        """The lowest entry is the answer, unless some entry has none."""
        sentences = self._missing()
        if not np.isnan(self.value).all():
            sentences += self._lowest(int(np.nanargmin(self.value)))
        return list(map(sentence, sentences))

    def _missing(self) -> list[str]:
        """How many entries have no answer, and why the first has none."""
        rows = np.flatnonzero(np.isnan(self.value))
        if not len(rows):
            return []
        where = f" for {len(rows):,} of {self._entries()}" if len(self) > 1 else ""
        which = f"for {self.label[rows[0]]}, " if len(self) > 1 else ""
        return [f"there is no answer{where}", which + self.ended_by[rows[0]]]

    def _lowest(self, row: int) -> Iterator[str]:
        amounts = (self.value if self._is_margin else self.mw)[~np.isnan(self.value)]
        if self.value[row] == np.inf:
            yield f"no limit ends the {self._question}"
            return
        yield self._answer(row)
        yield f"that is set by {self.ended_by[row]}"
        if len(amounts) > 1:
            middle, high = self._amount(np.median(amounts)), self._amount(amounts.max())
            entries = self._entries(len(amounts))
            yield f"over {entries}, the median is {middle} and the highest is {high}"

    def _answer(self, row: int) -> str:
        label, value = self.label[row], self.value[row]
        power = f"{megawatts(abs(self.mw[row]))} MW"
        if self.buses is not None:
            least = ", which is the least of these buses" if len(self) > 1 else ""
            return f"{label} can take {power}{least}"
        if not self._is_margin:
            change = "must fall" if value < 0 else "can rise"
            return f"the transfer from {label} {change} by {power}"
        worst = "at worst among the others" if np.isnan(self.value).any() else "at worst"
        where = f"{worst}, in {label}, " if len(self) > 1 else ""
        if self._has_own_direction:
            return f"{where}the margin is {self._amount(value)}"
        change = "must fall" if value < 0 else "can grow"
        return f"{where}load and generation {change} by {percent(abs(value))}"

    def _entries(self, count: int | None = None) -> str:
        nouns = ("scenario",) if self.buses is None else ("bus", "buses")
        return counted(len(self) if count is None else count, *nouns)

    def _amount(self, amount: float) -> str:
        if amount == np.inf:
            return "unlimited"
        return f"λ = {amount:.4f}" if self._is_margin else f"{megawatts(amount)} MW"

    def _unchecked_machines(self) -> Iterator[str]:
        options = self.options
        if options.distributed_slack is None:
            yield "The slack's Pmin and Pmax. Units that share an outage's loss keep to theirs."
        elif not options.p_limits:
            yield "Pmin and Pmax."
        if not options.q_limits:
            yield "Reactive limits."

    def _notes(self) -> list[str]:
        notes = [sentence(self._hint)] if self._hint else []
        if self._band:
            own = self.net.buses
            filled = (self._band.low != own.vm_min) | (self._band.high != own.vm_max)
            count = counted(int(filled[watched_buses(self.net)].sum()), "bus", "buses")
            notes.append(
                f"The case lacks a voltage limit at {count}, where {USUAL_BAND[0]} to "
                f"{USUAL_BAND[1]} pu applies. For another band, pass vm_limits or --vm-limits."
            )
        if ((self.value <= 0) & np.isin(self.limit, ("voltage", "loading"))).any():
            notes.append(
                "A limit is broken before anything is added. To look past such limits, pass "
                "ignore_existing=True or --ignore-existing."
            )
        if (self.value > self._room).any():
            notes.append(
                "The grid could carry more than the generators can give: their P limits allow "
                f"{megawatts(self._room * self.net.base_mva)} MW."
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
        load = _added_load(self._points) * net.base_mva
        x, x_label = (load, "added load (MW)") if load[-1] > load[0] else (self.value, "λ")
        title = f"{net.name}: λ = {self.value[-1]:.4f}, at {self.margin.describe(0)}"
        figure = new_figure(fitted(title, _LONGEST_TITLE), _WIDTH, 5)
        axes, names, vm = figure.subplots(), Names(net), to_host(self.result.vm)
        for column in dict.fromkeys(columns.tolist()):
            label = fitted(names.bus(column), _LONGEST_NAME)
            axes.plot(x, vm[:, column], marker="o", markevery=[-1], label=label)
        axes.set(xlabel=x_label, ylabel="voltage (pu)")
        axes.grid(alpha=0.3)
        if len(columns):
            keep_as_text(axes.legend())
        return figure


def _draw_bars(axes: Any, labels: NDArray[Any], amounts: Floats, limits: NDArray[Any]) -> None:
    """Each in the colour of what ended it."""
    for limit, colour in _COLOURS.items():
        places = np.flatnonzero(limits == limit)
        if len(places):
            bars = axes.barh(places, amounts[places], color=colour, label=limit)
            axes.bar_label(bars, fmt="%.4g", padding=3)
    names = [fitted(label, _LONGEST_NAME) for label in labels]
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.margins(x=0.12)
    axes.invert_yaxis()
    if names:
        axes.legend(title="ended by", loc="upper left", bbox_to_anchor=(1, 1))


def _listed_buses(ids: list[int]) -> str:
    return " ".join(str(each) for each in ids if each >= 0)


def _number(value: float, layout: str) -> str:
    if np.isfinite(value):
        return format(value, layout)
    return "no end" if value > 0 else "none"


def megawatts(value: float) -> str:
    return _number(value, ",.1f" if abs(value) >= 10 else ".3g")
