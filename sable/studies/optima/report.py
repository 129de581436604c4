"""What `studies.opf` returns: its sentences, tables, JSON and figure."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.grid.connectivity import leading_buses
from sable.grid.criteria import has_voltage_limits, watched_buses
from sable.grid.names import Names
from sable.grid.network import Network
from sable.grid.ratings import as_runopf_rates, is_rated
from sable.reports import Column, Report, Reportable, Room, Table, plots
from sable.reports.model import COUNT, MVAR, MW, PERCENT, PU, Unit
from sable.reports.words import counted, percent, sentence
from sable.status import Status
from sable.store.parts import unpacked_texts
from sable.studies.optima.totals import (
    LEAST_MOVE,
    LEAST_SET_POINT_MOVE,
    ByLimit,
    OptimaTotals,
    Spread,
)
from sable.studies.progress import Elapsed
from sable.studies.shared import wording
from sable.studies.shared.wording import GridWording, StudySettings, Topics

JSON_VERSION = 1

_PRICE = Unit("$/MWh", 2)
_SHOWN, _BARS, _FINDINGS = 5, 10, 3
_LISTED_IN_FULL = 30


class _Limit(NamedTuple):
    """How the report speaks of one kind of limit."""

    element: str
    upper: str
    lower: str
    unit: str
    factor: float | None = None
    """From per unit or radians; None is the base power."""


_LIMITS = {
    "rating": _Limit("branch", "rating", "", "MVA"),
    "angle": _Limit("branch", "highest angle", "lowest angle", "degree", 180 / np.pi),
    "vm": _Limit("bus", "highest voltage", "lowest voltage", "% of voltage", 100),
    "pg": _Limit("generator", "highest P", "lowest P", "MW"),
    "qg": _Limit("generator", "highest Q", "lowest Q", "MVAr"),
    "pd": _Limit("bus", "load not served", "power left over", "MW"),
    "qd": _Limit("bus", "reactive power lacking", "reactive power left over", "MVAr"),
}


class OpfReport(Reportable):
    """Statistics over the scenarios that have an optimum. Print it for a report.

    Each `Spread` has a `min`, `mean` and `max`, in the case's row order.
    """

    cost: Spread
    """In $/h, or for a redispatch the MW moved."""
    price: Spread
    """At each bus, in $/MWh. For a redispatch, the MW moved for each MW of load."""
    pg: Spread
    moved: Spread
    """Per unit, like `pg`: each generator's distance from its schedule."""

    def __init__(
        self,
        net: Network,
        totals: OptimaTotals,
        settings: StudySettings,
        band: Floats,
        elapsed: Elapsed,
    ) -> None:
        """`band` holds the voltage limits that applied."""
        self.net, self._totals, self._band, self._elapsed = net, totals, band, elapsed
        self._settings, self.redispatch = settings, bool(settings.options["redispatch"])
        self.statuses = {Status(code): int(n) for code, n in enumerate(totals.statuses) if n}
        self.scenarios, self.converged = int(totals.statuses.sum()), int(totals.statuses[0])
        self.fallbacks = int(totals.fallbacks[0])
        self.cost, self._raised, self._lowered, self._load, self._lost = map(
            Spread._make, zip(*totals.whole, strict=True)
        )
        self.price, self.pg, self.moved = totals.price, totals.pg, totals.moved
        self._grid = GridWording(net, Names(net), scales_ratings=settings.scales_ratings)

    def __repr__(self) -> str:
        return f"<OpfReport {self.net.name}: {self.converged} of {self.scenarios} with an optimum>"

    @property
    def failures(self) -> str:
        """Their counts by status, in words."""
        return ", ".join(f"{n:,} {status.name}" for status, n in self.statuses.items() if status)

    @property
    def binding(self) -> list[dict[str, Any]]:
        """A record for each limit that binds, with what easing it by one `unit` would save."""
        return [record for table in self._binding_tables() for record in table.records()]

    @property
    def unmet(self) -> list[dict[str, Any]]:
        """A record for each limit that some scenario cannot meet, with the amount in its `unit`."""
        return list(self._unmet_table().records())

    def to_report(self) -> Report:
        goal = "least redispatch" if self.redispatch else "optimal power flow"
        changes = [self._price_table()]
        if self.redispatch:
            changes = [self._moved_table(), *self._set_point_tables()]
        tables = [self._unmet_table(), self._failed_table(), *changes, *self._binding_tables()]
        return Report(
            f"{self.net.name}: {goal}",
            list(self._topics()),
            [*tables, self._dispatch_table()],
            notes=list(self._notes()),
            verdict=list(self._verdict()),
            findings=list(self._findings()),
            unchecked=list(self._unchecked()),
            options=wording.options_used(self.net, self._settings),
            figure=self.plot,
        )

    def to_dict(self) -> dict[str, Any]:
        """What `sable opf --json` prints: in MW, with generator and branch rows from 1."""
        net, grid = self.net, self._grid
        gens, buses = np.arange(net.n_gen), np.flatnonzero(watched_buses(net))
        outputs = self._columns("pg_mw", self.pg, gens, MW, net.base_mva)
        outputs += self._columns("vg_pu", self._totals.vg, gens, PU)
        outputs += self._columns("qg_mvar", self._totals.qg, gens, MVAR, net.base_mva)
        found = {
            "format_version": JSON_VERSION,
            "case": net.name,
            "options": self._settings.options,
            "scenarios": self.scenarios,
            "converged": self.converged,
            "statuses": {status.name: count for status, count in self.statuses.items()},
            "fallbacks": self.fallbacks,
            "seconds": self._elapsed.seconds,
            "moved_mw" if self.redispatch else "cost": _entry(self.cost),
            "load_mw": _entry(self._load, net.base_mva),
            "with_lost_supply": int(self._lost.scenarios),
            "lost_load_mw": _entry(self._lost, net.base_mva),
        }
        if self.redispatch:
            outputs += self._columns("moved_mw", self.moved, gens, MW, net.base_mva)
        else:
            prices = self._columns("price_mwh", self.price, buses, _PRICE)
            found["buses"] = grid.entry("bus", buses, prices)
        return found | {
            "generators": grid.entry("generator", gens, outputs),
            "binding": self.binding,
            "unmet": self.unmet,
            "failed": list(self._failed_table().records()),
        }

    def plot(self) -> Any:
        """A Matplotlib figure of the prices or the moves, and of how often limits bind."""
        limits = [each for each in self.binding if each["kind"] != "generator"][:_BARS]
        heading, among = "Limits of branches and buses that bind", self.converged
        if not self.converged:
            limits, heading, among = self.unmet[:_BARS], "Limits that are not met", self.scenarios
        title = f"{self.net.name}: {self.converged:,} of {self.scenarios:,} with an optimum"
        figure, (upper, lower), _ = plots.canvas(title, [_BARS, len(limits)])
        (self._draw_moves if self.redispatch else self._draw_prices)(upper)
        if limits:
            shares = [100 * each["scenarios"] / among for each in limits]
            lower.barh(-np.arange(len(limits)), shares, color=plots.BAND)
            plots.name_bars(lower, [plots.fitted(each["element"]) for each in limits])
            plots.note_bars(lower, [each["limit"] for each in limits])
            lower.set_xlabel("share of scenarios (%)")
        else:
            plots.say(lower, "none")
        plots.head(lower, heading)
        return figure

    def _draw_prices(self, axes: Any) -> None:
        buses, price = self._by_price(), self.price
        places = np.arange(1, len(buses) + 1)
        if self.converged > 1:
            axes.vlines(places, price.min[buses], price.max[buses], color=plots.BAND, label="range")
        axes.plot(places, price.mean[buses], ".", color=plots.LINE, label="mean")
        axes.set(xlabel="buses, the dearest first", ylabel="price ($/MWh)")
        plots.head(axes, "Prices")

    def _draw_moves(self, axes: Any) -> None:
        gens, moved, base = _by_move(self.moved)[:_BARS], self.moved, self.net.base_mva
        if len(gens):
            y, low, high = -np.arange(len(gens)), moved.min[gens] * base, moved.max[gens] * base
            axes.hlines(y, low.clip(max=0), high.clip(min=0), color=plots.BAND, linewidth=8)
            axes.plot(moved.mean[gens] * base, y, ".", color=plots.LINE, label="mean")
            plots.name_bars(axes, [plots.fitted(self._grid.names.generator(k)) for k in gens])
            axes.set_xlabel("moved from the schedule (MW)")
        else:
            plots.say(axes, "none")
        plots.head(axes, "Generators that move")

    def _verdict(self) -> Iterator[str]:
        several, failed = self.scenarios > 1, self.scenarios - self.converged
        if failed:
            where = f" in {failed:,} of {self.scenarios:,} scenarios" if several else ""
            yield f"No dispatch that meets every limit was found{where}."
        if not self.converged:
            return
        where = " in the others" if failed else f" in all {self.scenarios:,} scenarios"
        yield f"Every limit can be met{where if several else ''}."
        if self.redispatch:
            moved = _span(self.cost, lambda mw: self._grid.amount(mw / self.net.base_mva), "MW")
            yield f"The generators have to move by {moved}."
        else:
            yield f"The least cost is {_span(self.cost, '{:z,.2f}'.format, '$/h')}."
        if self._lost.scenarios and self._lost.max > 0:
            yield f"Load is cut off, up to {self._grid.amount(float(self._lost.max))} MW."

    def _findings(self) -> Iterator[str]:
        """The limits that cannot be met, and those of the grid that cost the most."""

        def where(limit: dict[str, Any]) -> str:
            return f" in {counted(limit['scenarios'], 'scenario')}" if self.scenarios > 1 else ""

        for limit in self.unmet[:_FINDINGS]:
            amount = f"{limit['max']:.4g} {limit['unit']}"
            yield sentence(f"{limit['element']} fails{where(limit)}: {limit['limit']}, by {amount}")
        for limit in [each for each in self.binding if each["kind"] != "generator"][:_FINDINGS]:
            yield sentence(f"{limit['element']} is held at its {limit['limit']}{where(limit)}")

    def _topics(self) -> Iterator[tuple[str, str]]:
        scenarios = counted(self.scenarios, "scenario")
        yield "optimum", f"in {self.converged:,} of {scenarios}, in {self._elapsed}"
        if self.failures:
            yield "without one", self.failures
        if self.fallbacks:
            yield "fallbacks", f"Ipopt answered {counted(self.fallbacks, 'scenario')}"
        options, changed = self._settings.options, []
        if options["rating"] != "A" or options["max_loading"] != 1:
            changed.append(f"{percent(options['max_loading'])} of rating {options['rating']}")
        if options["vm_limits"] is not None:
            changed.append("{:g} to {:g} pu".format(*options["vm_limits"]))
        if changed:
            yield "kept to", ", ".join(changed)
        if self.converged:
            yield from self._result_topics()

    def _result_topics(self) -> Topics:
        base, amount = self.net.base_mva, self._grid.amount
        dearest = f"; most in scenario {unpacked_texts(self._totals.dearest)[0]}"
        dearest = dearest if self.converged > 1 else ""
        topics = [("load", _span(self._load, amount, "MW"))]
        if self._lost.scenarios:
            count, most = (
                counted(int(self._lost.scenarios), "scenario"),
                amount(float(self._lost.max)),
            )
            topics.append(("lost supply", f"in {count}, up to {most} MW of load"))
        if self.redispatch:
            topics += [
                ("moved", _span(self.cost, lambda mw: amount(mw / base), "MW") + dearest),
                ("raised", _span(self._raised, amount, "MW")),
                ("lowered", _span(self._lowered, amount, "MW")),
                ("set points", self._moved_set_points()),
            ]
        else:
            price, name = self.price, self._grid.names.bus
            low, high = int(np.nanargmin(price.min)), int(np.nanargmax(price.max))
            prices = f"{price.min[low]:z,.2f} $/MWh at {name(low)}"
            topics += [
                ("cost", _span(self.cost, "{:z,.2f}".format, "$/h") + dearest),
                ("prices", f"from {prices} to {price.max[high]:z,.2f} at {name(high)}"),
            ]
        binding = self._totals.binding
        counts = {
            "branch limit": (binding.rating, binding.angle),
            "voltage limit": (binding.vm,),
            "generator limit": (binding.pg, binding.qg),
        }
        found = [
            counted(n, noun)
            for noun, kinds in counts.items()
            if (n := sum(int((each.scenarios > 0).sum()) for each in kinds))
        ]
        return [*topics, ("binding", ", ".join(found) or "no limit")]

    def _moved_set_points(self) -> str:
        spreads = {"voltage": self._totals.vg_moved, "reactive power": self._totals.qg_moved}
        counts = {noun: len(_by_move(each, LEAST_SET_POINT_MOVE)) for noun, each in spreads.items()}
        moved = [counted(count, noun) for noun, count in counts.items() if count]
        return f"{' and '.join(moved) or 'none'} moved"

    def _notes(self) -> Iterator[str]:
        if Status.ISLANDED in self.statuses:
            yield "ISLANDED: an outage cuts buses off. --solve-islanded solves the rest."
        if self.redispatch and self.converged:
            yield (
                "Moves count from each scenario's power flow before its outages. They include "
                "the power that replaces a lost unit or covers other losses. Apply the new "
                "voltage set points too, as they are part of the remedy."
            )

    def _unchecked(self) -> Iterator[str]:
        net, watched = self.net, watched_buses(self.net)
        if self.converged < self.scenarios:
            failed = counted(self.scenarios - self.converged, "scenario")
            yield f"{failed} without an optimum. No cost, price or dispatch here includes them."
        yield "Outages, beyond any that the scenarios set: the dispatch may not withstand one."
        yield from wording.unmodelled(net)
        yield from wording.idle_curves(net, controls=False)
        kept = (net if self.redispatch else as_runopf_rates(net)).allowed_limits
        if unrated := int((net.branches.on & ~is_rated(kept)).sum()):
            yield f"{counted(unrated, 'branch', 'branches')} without a rating."
        is_open = watched & ~has_voltage_limits(net)[1]
        if open_buses := int(is_open.sum()):
            is_assumed = (self._band[1] < np.inf) & (self._band[1] != net.buses.vm_max)
            assumed = np.count_nonzero(is_open & is_assumed)
            yield (
                f"{counted(open_buses, 'bus', 'buses')} without an upper voltage limit. At "
                f"{assumed:,} of them a generator sets the voltage, within about 0.9 to 1.1 pu."
            )
        if shared := _shared_remote_buses(self.net):
            yield (
                f"How plants share the reactive power for {counted(shared, 'bus', 'buses')} that "
                "several of them regulate. Here each gives what suits the optimum."
            )
        yield (
            "Taps, phase shifters and switched shunts stay where they are, and no unit is "
            "started or stopped."
        )
        yield "Ramps and stored energy: each scenario is solved by itself."
        yield "Whether a very different dispatch would be cheaper or feasible: the search is local."

    def _columns(
        self, name: str, spread: Spread, rows: Ints, unit: Unit, factor: float = 1, one: str = ""
    ) -> list[Column]:
        """The range and mean. People get only the mean of a single scenario, headed by `one`."""
        headings = ("lowest", "mean", "highest") if self.converged > 1 else ("", one, "")
        return [
            Column(heading, getattr(spread, key)[rows] * factor, unit, f"{name}_{key}")
            for heading, key in zip(headings, ("min", "mean", "max"), strict=True)
        ]

    def _by_price(self) -> Ints:
        return np.argsort(-self.price.mean, kind="stable")[: np.count_nonzero(self.price.scenarios)]

    def _price_table(self) -> Table:
        buses = self._by_price()
        figures = self._columns("price_mwh", self.price, buses, _PRICE, one="price")
        columns = self._grid.elements("bus", buses) + figures
        note = "What one more MW of load would cost. The dearest bus comes first."
        table = Table("Prices", columns, note, in_terminal=_LISTED_IN_FULL, on_page=1000)
        if len(buses) <= _LISTED_IN_FULL:
            return table
        ends = np.r_[:_SHOWN, len(buses) - _SHOWN : len(buses)]
        return table._replace(digest=ends, long_title="Prices at the dearest and cheapest buses")

    def _moved_table(self) -> Table:
        gens, base = _by_move(self.moved), self.net.base_mva
        columns = self._grid.elements("generator", gens)
        columns += self._columns("moved_mw", self.moved, gens, MW, base, one="moved")
        if self.converged == 1:
            columns.append(Column("new output", self.pg.mean[gens] * base, MW))
        note = "From the schedule. A positive value raises the output."
        return Table("Generators that move", columns, note)

    def _set_point_tables(self) -> Iterator[Table]:
        totals, base = self._totals, self.net.base_mva
        for title, name, new, moved, unit, factor in (
            ("Voltage set points that move", "vg_moved_pu", totals.vg, totals.vg_moved, PU, 1),
            ("Reactive power that moves", "qg_moved_mvar", totals.qg, totals.qg_moved, MVAR, base),
        ):
            gens = _by_move(moved, LEAST_SET_POINT_MOVE)
            columns = self._grid.elements("generator", gens)
            columns += self._columns(name, moved, gens, unit, factor, one="moved")
            if self.converged == 1:
                columns.append(Column("new set point", new.mean[gens] * factor, unit))
            yield Table(title, columns)

    def _dispatch_table(self) -> Table:
        gens = np.flatnonzero(self.pg.scenarios * self.net.gens.on)
        columns = self._grid.elements("generator", gens)
        columns += self._columns("pg_mw", self.pg, gens, MW, self.net.base_mva, one="output")
        is_short = len(gens) <= 2 * _SHOWN and not self.redispatch
        return Table("Dispatch", columns, in_terminal=2 * _SHOWN if is_short else 0)

    def _binding_tables(self) -> list[Table]:
        saved = "MW moved" if self.redispatch else "$/h"
        note = f"What easing the limit by one unit would save, in {saved}, while it binds."
        tables = []
        for what, kinds, shown in (
            ("branch", ("rating", "angle"), 2 * _SHOWN),
            ("voltage", ("vm",), _SHOWN),
            ("generator", ("pg", "qg"), 0 if self.redispatch else _SHOWN),
        ):
            rows = self._limit_rows(self._totals.binding, kinds, is_worth=True)
            rows.sort(key=lambda row: -row["scenarios"] * row["mean"])
            worth = Unit(saved, 2)
            figures = [
                _column(rows, "saves", "mean", worth),
                _column(rows, "at most" if self.converged > 1 else "", "max", worth),
                _column(rows, "for each", "unit"),
            ]
            columns = self._limit_columns(rows, self.converged) + figures
            tables.append(Table(f"Binding {what} limits", columns, note, in_terminal=shown))
        return tables

    def _unmet_table(self) -> Table:
        rows = self._limit_rows(self._totals.unmet, tuple(_LIMITS), is_worth=False)
        rows.sort(key=lambda row: (-row["scenarios"], -row["max"]))
        figures = [
            _column(rows, "by up to" if self.scenarios > 1 else "by", "max")._replace(text=".4g"),
            _column(rows, "", "mean"),
            _column(rows, "unit", "unit"),
        ]
        return Table(
            "Limits that cannot be met",
            self._limit_columns(rows, self.scenarios) + figures,
            "The amounts are those of the dispatch that breaks the limits least.",
        )

    def _limit_rows(
        self, by_limit: ByLimit, kinds: tuple[str, ...], is_worth: bool
    ) -> list[dict[str, Any]]:
        rows, net = [], self.net
        for kind in kinds:
            words, spread = _LIMITS[kind], getattr(by_limit, kind)
            factor, mean = words.factor or net.base_mva, spread.mean
            factor = 1 / factor if is_worth else factor
            for column in np.flatnonzero(spread.scenarios).tolist():
                is_lower, item = divmod(column, len(mean) // 2)
                rows.append(
                    {
                        "element": getattr(self._grid.names, words.element)(item),
                        "kind": words.element,
                        "number": int(net.bus_ids[item]) if words.element == "bus" else item + 1,
                        "limit": words.lower if is_lower else words.upper,
                        "scenarios": int(spread.scenarios[column]),
                        "mean": float(mean[column] * factor),
                        "max": float(spread.max[column] * factor),
                        "unit": words.unit,
                    }
                )
        return rows

    def _limit_columns(self, rows: list[dict[str, Any]], among: int) -> list[Column]:
        shares = [row["scenarios"] / among for row in rows]
        return [
            _column(rows, "element", "element"),
            _column(rows, "", "kind"),
            _column(rows, "row or bus id", "number")._replace(room=Room.WORKBOOK),
            _column(rows, "limit", "limit"),
            _column(rows, "scenarios", "scenarios", COUNT)._replace(room=Room.PAGE),
            Column("how often" if among > 1 else "", shares, PERCENT),
        ]

    def _failed_table(self) -> Table:
        failed, texts = self._totals.failed, unpacked_texts(self._totals.failed_texts)
        is_whole = len(failed) == self.scenarios - self.converged
        columns = [
            Column("", failed[:, 0], name="scenario"),
            Column("scenario", texts[::2], name="label"),
            Column("status", failed[:, 1], name="status", convert=lambda code: Status(code).name),
            Column("cannot be met", texts[1::2], name="unmet", text=_first_of),
        ]
        note = "" if is_whole else "Only the first are kept. Stored results have them all."
        shown = _SHOWN if self.scenarios > 1 else 0
        return Table("Scenarios without an optimum", columns, note, in_terminal=shown)


def _shared_remote_buses(net: Network) -> int:
    """How many are regulated from more than one bus."""
    gens = net.gens
    pairs = np.c_[gens.held_bus, gens.bus][gens.on & gens.regulates]
    held = np.unique(leading_buses(net)[pairs], axis=0)[:, 0]
    return int((np.bincount(held) > 1).sum())


def _by_move(moved: Spread, least: float = LEAST_MOVE) -> Ints:
    """The generators that move, the furthest first."""
    furthest = np.fmax(moved.max, -moved.min)
    return np.argsort(-furthest, kind="stable")[: np.count_nonzero(furthest > least)]


def _column(rows: list[dict[str, Any]], heading: str, key: str, unit: Unit | None = None) -> Column:
    return Column(heading, [row[key] for row in rows], unit, key)


def _first_of(unmet: str) -> str:
    first, _, rest = unmet.partition("; ")
    return f"{first}, and more" if rest else first


def _entry(spread: Spread, factor: float = 1) -> dict[str, float]:
    return {key: float(getattr(spread, key) * factor) for key in ("min", "mean", "max")}


def _span(spread: Spread, text: Any, unit: str) -> str:
    low, mean, high = (text(float(each)) for each in (spread.min, spread.mean, spread.max))
    return f"{mean} {unit}" if low == high else f"{low} to {high} {unit}, mean {mean}"
