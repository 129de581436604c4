"""The columns, tables and sentences that the reports of several studies share."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import sable
from sable.arrays import Bools, Floats, Ints
from sable.errors import some_of
from sable.grid.criteria import Criteria
from sable.grid.names import Names
from sable.grid.network import Network
from sable.grid.tables import lower_end
from sable.reports import HOURS, MVA, MVAR, MW, PERCENT, Column, Room, Table, Unit
from sable.reports.words import counted, hours, printable, time_text
from sable.studies.generation import Outputs, generator_limits
from sable.studies.statistics import StudySettings
from sable.studies.timeline import Spells, Timeline

NOT_CHECKED = "Not checked."
NO_RATINGS, NO_LIMITS = "the case has no ratings", "the case has no limits"
FLOW_NOTE = "The flow is the loading times the rating: for a rating of current, at nominal voltage."

Topics = list[tuple[str, str]]
"""Rows of a report's overview."""

_OUTPUTS = {"pg": ("P", MW), "qg": ("Q", MVAR)}
_OPTION_IF_NONE = {"vm_limits": "the case's own", "threads": "automatic"}
_SMALL_GRID_MW = 10


class GridWording:
    """How reports speak of one grid's elements. Loadings are against its rating A."""

    def __init__(self, net: Network, names: Names) -> None:
        self.net, self.names = net, names
        self._kv = _empty_if_zero(net.buses.base_kv)
        self._rating = _empty_if_zero(lower_end(net.branches.rating) * net.base_mva)
        self._is_small = abs(net.pd).sum() * net.base_mva < _SMALL_GRID_MW

    def buses(self, columns: Ints) -> list[Column]:
        """The columns that say which bus each row is about. The next two are alike."""
        return [
            Column("bus", columns, convert=self.names.bus_in_area),
            Column("bus id", self.net.bus_ids[columns], name="bus", room=Room.WORKBOOK),
            *self.facts("bus", columns).values(),
            Column("kV", self._kv[columns], room=Room.PAGE),
        ]

    def branches(self, rows: Ints) -> list[Column]:
        start, end = self.net.branches.from_bus[rows], self.net.branches.to_bus[rows]
        # The ids by which the source knows the ends come first, where it has its own.
        ends = {
            "from_bus": Column("branch from bus", self.net.bus_ids[start], room=Room.WORKBOOK),
            "to_bus": Column("branch to bus", self.net.bus_ids[end], room=Room.WORKBOOK),
        }
        return [
            Column("branch", rows, convert=self.names.branch),
            Column("branch row", rows + 1, name="branch", room=Room.WORKBOOK),
            *(ends | self.facts("branch", rows)).values(),
            Column("from kV", self._kv[start], room=Room.PAGE),
            Column("to kV", self._kv[end], room=Room.PAGE),
            Column("rating", self._rating[rows], MVA, room=Room.PAGE),
        ]

    def generators(self, rows: Ints) -> list[Column]:
        return [
            Column("generator", rows, convert=self.names.generator),
            Column("generator row", rows + 1, name="generator", room=Room.WORKBOOK),
            *self.facts("generator", rows).values(),
            Column("kV", self._kv[self.net.gens.bus[rows]], room=Room.PAGE),
        ]

    def facts(self, kind: str, rows: Ints, prefix: str = "") -> dict[str, Column]:
        """The source's names and ids for these elements, to filter by. Row -1 has none."""
        columns = {}
        for fact, values in self.names.columns[kind].items():
            name = f"{prefix}{kind}_{fact}"
            columns[fact] = Column(
                name.replace("_", " "),
                rows,
                name=name,
                room=Room.WORKBOOK,
                convert=[*values, None].__getitem__,
                optional=True,
            )
        return columns

    def flow(self, heading: str, rows: Ints, loading: Floats) -> Column:
        return Column(heading, loading * self._rating[rows], MVA, room=Room.PAGE)

    def power(
        self, heading: str, pu: Floats, unit: Unit = MW, decimals: int = 1, name: str = ""
    ) -> Column:
        """`decimals` is for the terminal."""
        text = self._power_format(decimals)
        return Column(heading, pu * self.net.base_mva, unit, name, text=text)

    def amount(self, pu: float, decimals: int = 1) -> str:
        """A power in MW or MVAr, without the unit."""
        return format(pu * self.net.base_mva, self._power_format(decimals))

    def _power_format(self, decimals: int) -> str:
        return f"z,.{4 if self._is_small else decimals}f"


def _empty_if_zero(values: Floats) -> Floats:
    return np.where(values == 0, np.nan, values)


def in_terminal_if(condition: Any) -> Room:
    """The room of a column that the terminal shows only where it says something."""
    return Room.TERMINAL if condition else Room.PAGE


def loading_limit_column(criteria: Criteria, limits: Floats) -> Column:
    room = in_terminal_if(criteria.has_own_loading_limits)
    return Column("limit", limits, PERCENT, "limit", room)


def spell_columns(spells: Spells, rows: Ints, room: Room = Room.TERMINAL) -> list[Column]:
    return [
        Column("beyond the limit", spells.hours[rows], HOURS, room=room),
        Column("longest spell", spells.longest[rows], HOURS, room=room),
        Column("spell from", spells.longest_from[rows], room=room),
    ]


def frequency_columns(
    chance: Floats, spells: Spells | None, rows: Ints, in_terminal: bool = True
) -> list[Column]:
    """How often these elements are beyond a limit. The terminal prefers hours to shares."""
    room = in_terminal_if(in_terminal and (chance[rows] > 0).any())
    share = Column("how often", chance[rows], PERCENT, room=Room.PAGE if spells else room)
    return [share, *spell_columns(spells, rows, room)] if spells else [share]


def period_topics(time: Timeline) -> Topics:
    parts = [f"{hours(time.hours)} from {time_text(time.start)} to {time_text(time.end)}"]
    if time.series > 1:
        parts.append(f"summed over {time.series:,} series")
    if time.gaps:
        parts.append(f"without {counted(time.gaps, 'gap')} of over a day")
    if time.clock_changes:
        parts.append(f"with {counted(time.clock_changes, 'clock change')}")
    return [("period", ", ".join(parts)), *(("assumed", each) for each in time.assumptions)]


def energy(time: Timeline) -> str:
    decimals = 1 if abs(time.losses_mwh) >= 100 else 3
    amounts = {"load": time.load_mwh, "losses": time.losses_mwh, "slack": time.slack_mwh}
    if time.lost_load_mwh:
        amounts["not supplied"] = time.lost_load_mwh
    text = ", ".join(f"{what} {mwh:,.{decimals}f} MWh" for what, mwh in amounts.items())
    if time.unsolved_hours:
        text += f"; without {hours(time.unsolved_hours)} unsolved"
    return text


def generator_topics(grid: GridWording, outputs: Outputs, noun: str) -> Topics:
    """`noun` is what one solved power flow is called."""
    if not outputs.solved:
        return []
    parts = []
    for quantity, count in (("pg", outputs.with_p_violation), ("qg", outputs.with_q_violation)):
        letter, _ = _OUTPUTS[quantity]
        if outputs.has_limits(quantity):
            beyond = len(outputs.extremes[quantity].beyond()) or "none"
            when = f" in {counted(count, noun)}" if count and outputs.solved > 1 else ""
            parts.append(f"{beyond} beyond a {letter} limit{when}")
        else:
            parts.append(f"the case has no {letter} limits")
    return [("slack", _slack(grid, outputs)), ("generators", ", ".join(parts))]


def _slack(grid: GridWording, outputs: Outputs) -> str:
    """A slack that passes a limit says so here, since a table of the worst may not reach it."""
    parts, rows = [], outputs.slack.tolist()
    for quantity, total in (("pg", outputs.slack_pg), ("qg", outputs.slack_qg)):
        (_, unit), extremes = _OUTPUTS[quantity], outputs.extremes[quantity]
        low, high = grid.amount(total.min), grid.amount(total.max)
        text = f"{low} {unit.symbol}" if low == high else f"{low} to {high} {unit.symbol}"
        beyond = np.count_nonzero(extremes.excess[rows])
        if beyond and len(rows) > 1:
            text += f" ({beyond} beyond a limit)"
        elif beyond:
            peak = extremes.peak[rows[0]]
            limit = np.clip(peak, *(each[rows[0]] for each in outputs.limits[quantity]))
            text += f" ({'above' if peak > limit else 'below'} its limit of {grid.amount(limit)})"
        parts.append(text)
    who = grid.names.generator(rows[0]) if len(rows) == 1 else counted(len(rows), "generator")
    return f"{' and '.join(parts)} from {who}"


def generator_tables(
    grid: GridWording,
    outputs: Outputs,
    time: Timeline | None,
    cause: Callable[[Ints], list[Column]],
    in_terminal: int,
    base: Outputs | None = None,
) -> list[Table]:
    """The slacks, and the generators beyond their P and Q limits.

    `cause` gives the columns that name some power flows by their numbers. `base` is with no outage.
    """
    if_empty = "None." if outputs.solved else NOT_CHECKED
    of_slacks = _output_columns(grid, outputs, outputs.slack)
    tables = [Table("Slack", of_slacks, in_terminal=0, if_empty=if_empty)]
    several = outputs.solved > 1
    for quantity, (letter, unit) in _OUTPUTS.items():
        extremes, (low, high) = outputs.extremes[quantity], outputs.limits[quantity]
        rows = extremes.beyond()
        columns = [
            *grid.generators(rows),
            yes_column("slack", np.isin(rows, outputs.slack)),
            grid.power("worst", extremes.peak[rows], unit),
            grid.power("lower limit", low[rows], unit),
            grid.power("upper limit", high[rows], unit),
        ]
        if base:
            already = base.extremes[quantity].excess[rows] > 0
            columns.append(yes_column("with no outage too", already, Room.PAGE))
        columns += [c._replace(room=in_terminal_if(several)) for c in cause(extremes.peak_in[rows])]
        spells = time.spells(quantity) if time else None
        columns += frequency_columns(outputs.chance(quantity), spells, rows, several)
        tables.append(
            Table(
                f"Generators beyond {letter} limits",
                columns,
                in_terminal=in_terminal,
                if_empty=if_empty if outputs.has_limits(quantity) else NOT_CHECKED,
                long_title=f"Generators beyond their {letter} limits",
            )
        )
    of_all = _output_columns(grid, outputs, np.arange(grid.net.n_gen))
    return [*tables, Table("Generators", of_all, in_terminal=0, on_page=0)]


def yes_column(heading: str, applies: Bools, room: Room = Room.TERMINAL) -> Column:
    return Column(heading, np.where(applies, "yes", ""), room=room)


def _output_columns(grid: GridWording, outputs: Outputs, rows: Ints) -> list[Column]:
    columns = grid.generators(rows)
    words = "lowest", "mean", "highest", "lower limit", "upper limit"
    for quantity, output in (("pg", outputs.pg), ("qg", outputs.qg)):
        letter, unit = _OUTPUTS[quantity]
        for word, pu in zip(words, (*output, *outputs.limits[quantity]), strict=True):
            columns.append(grid.power(f"{letter} {word}", pu[rows], unit))
    return columns


def options_used(net: Network, settings: StudySettings) -> Topics:
    source = f", read as {net.source_format}" if net.source_format else ""
    return [
        ("Sable", sable.__version__),
        ("case", f"{net.name}{source}, with a base of {net.base_mva:g} MVA"),
        ("scenarios", settings.scenarios),
        *((name, _option_text(name, value)) for name, value in settings.options.items()),
    ]


def _option_text(name: str, value: Any) -> str:
    if value is None:
        return _OPTION_IF_NONE.get(name, "none")
    if name == "distributed_slack":
        weights = np.ravel(value)
        shares = [f"{k + 1}: {weights[k]:.4g}" for k in np.flatnonzero(weights)]
        return f"weights by generator, {some_of(shares, 10)}"
    return " to ".join(map(str, value)) if name.endswith("vm_limits") else str(value)


def unchecked_limits(
    grid: GridWording, criteria: Criteria, settings: StudySettings
) -> Iterator[str]:
    """What the grid and the options leave open, whatever the study."""
    net, options = grid.net, settings.options

    def lacking(kind: str, plural: str, among: Bools, has: Bools, what: str) -> Iterator[str]:
        rows = np.flatnonzero(among & ~has)
        if len(rows):
            which = ", ".join(map(getattr(grid.names, kind), rows[:3].tolist()))
            count = f"{len(rows):,} of {counted(int(among.sum()), kind, plural)}"
            yield f"{count} without {what}{', such as' if len(rows) > 3 else ':'} {which}."

    rating = net.branches.rating
    rated = ((rating > 0) & np.isfinite(rating)).any(axis=1) & np.isfinite(criteria.loading_limit)
    yield from lacking("branch", "branches", net.branches.on, rated, "a rating")
    for side, limit in (("a lower", criteria.vm_min), ("an upper", criteria.vm_max)):
        what = f"{side} voltage limit"
        yield from lacking("bus", "buses", criteria.watched, np.isfinite(limit), what)
    for quantity, (low, high) in generator_limits(net).items():
        limited, (letter, _) = np.isfinite(low) | np.isfinite(high), _OUTPUTS[quantity]
        yield from lacking("generator", "generators", net.gens.on, limited, f"{letter} limits")
    if not options["q_limits"]:
        yield (
            "Reactive limits were not enforced (q_limits), so a generator beyond them holds a "
            "voltage that it could not hold."
        )
    taps, shunts = net.tap_changers.n_rows, net.switched_shunts.n_rows
    if (taps or shunts) and not options.get("controls"):
        devices = f"{counted(taps, 'tap changer')} and {counted(shunts, 'switched shunt')}"
        yield f"Controls did not act: {devices} stayed where they were put."
    if settings.untimed:
        yield f"Hours and energy, since {settings.untimed}."
    yield "Angle differences, stability and short circuits: this is a steady-state power flow."


def some_scenarios(labels: list[str], count: int) -> str:
    """For a warning: these of `count` scenarios by name."""
    if not labels:
        return counted(count, "scenario")
    rest = f" and {count - len(labels):,} more" if count > len(labels) else ""
    return f"scenario {printable(', '.join(labels))}{rest}"
