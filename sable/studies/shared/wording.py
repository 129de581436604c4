"""The columns, tables and sentences that the reports of several studies share."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import sable
from sable.arrays import Bools, Floats, Ints
from sable.errors import some_of
from sable.grid.criteria import Criteria
from sable.grid.names import Names
from sable.grid.network import Network
from sable.grid.ratings import end_limits, is_rated, lacking
from sable.reports import Column, Room, Table
from sable.reports.model import HOURS, MVA, MVAR, MW, PERCENT, PU, Unit, lists_of
from sable.reports.words import counted, hours, printable, sentence, time_text
from sable.solving.options import Options
from sable.studies.shared.extremes import Observed
from sable.studies.shared.generation import Outputs
from sable.studies.shared.timeline import Timeline

NOT_CHECKED = "Not checked."
FLOW_NOTE = (
    "The flow is the loading times the lowest rating. A rating on current is converted at "
    "nominal voltage."
)

Topics = list[tuple[str, str]]
"""Rows of a report's overview."""

_OUTPUT_KEYS = {
    "lowest": "min",
    "mean": "mean",
    "highest": "max",
    "lower limit": "lower_limit",
    "upper limit": "upper_limit",
}
_OPTION_IF_NONE = {
    "vm_limits": "the case's own",
    "threads": "automatic",
    "monitor_areas": "all",
    "monitor_kv": "all",
}
_SMALL_GRID_MW = 10


class StudySettings(NamedTuple):
    """What a study was asked to do, for reports to repeat."""

    options: dict[str, Any]
    """The study's keywords and the solver's, defaults included."""
    scenarios: str
    """In words."""
    untimed: str
    """Why there are no hours or energy; empty if there are."""
    scales_ratings: bool = False
    """Whether the scenarios have ratings of their own."""
    leaves_load_to_slack: bool = False
    """Whether the scenarios change the load, while units that could follow it stand still."""

    @property
    def solver_options(self) -> Options:
        return Options(*(self.options[name] for name in Options._fields))


class Quantity(NamedTuple):
    """How reports speak of something that has limits."""

    word: str
    unit: Unit
    kind: str
    """That of the elements which have it."""
    limits: str
    range_key: str
    """How the names of its lowest, mean and highest values begin in JSON."""
    violation_key: str

    @property
    def if_unchecked(self) -> str:
        return f"the case has no {self.limits}"


QUANTITIES = {
    "loading": Quantity("loading", PERCENT, "branch", "ratings", "loading", "overload"),
    "vm": Quantity("voltage", PU, "bus", "limits", "vm", "violation"),
    "pg": Quantity("P", MW, "generator", "P limits", "pg_mw", "p_violation"),
    "qg": Quantity("Q", MVAR, "generator", "Q limits", "qg_mvar", "q_violation"),
}
VIOLATIONS = {"loading": "overloads", "vm": "voltage violations"}
PLURALS = {"branch": "branches", "bus": "buses", "generator": "generators"}


class GridWording:
    """How reports speak of one grid's elements."""

    def __init__(
        self, net: Network, names: Names, rating: str = "A", scales_ratings: bool = False
    ) -> None:
        """Loadings are against this rating. Where scenarios scale it, they do not tell a flow."""
        self.net, self.names, self._scales_ratings = net, names, scales_ratings
        self._kv = _empty_if_zero(net.buses.base_kv)
        lowest = end_limits(net, rating).min(axis=(1, 2)) * net.base_mva
        self._rating = np.nan_to_num(lowest, posinf=np.nan)
        self._is_small = abs(net.pd).sum() * net.base_mva < _SMALL_GRID_MW

    def elements(self, kind: str, rows: Ints) -> list[Column]:
        """The columns that say which bus, branch or generator each row is about."""
        net, facts = self.net, self.facts(kind, rows)
        title = self.names.bus_in_area if kind == "bus" else getattr(self.names, kind)
        columns = [Column(kind, rows, convert=title), self.number(kind, rows)]
        if kind != "branch":
            buses = rows if kind == "bus" else net.gens.bus[rows]
            return [*columns, *facts.values(), Column("kV", self._kv[buses], room=Room.PAGE)]
        start, end = net.branches.from_bus[rows], net.branches.to_bus[rows]
        # Where the source has its own ids for the ends, the facts replace these.
        ends = {
            "from_bus": Column("branch from bus", net.bus_ids[start], room=Room.WORKBOOK),
            "to_bus": Column("branch to bus", net.bus_ids[end], room=Room.WORKBOOK),
        }
        return [
            *columns,
            *(ends | facts).values(),
            Column("from kV", self._kv[start], room=Room.PAGE),
            Column("to kV", self._kv[end], room=Room.PAGE),
            self.rating(rows),
        ]

    def rating(self, rows: Ints) -> Column:
        return Column("rating", self._rating[rows], MVA, room=Room.PAGE)

    def number(self, kind: str, rows: Ints) -> Column:
        """A bus's id, or another element's row from 1."""
        if kind == "bus":
            return Column("bus id", self.net.bus_ids[rows], name=kind, room=Room.WORKBOOK)
        return Column(f"{kind} row", rows + 1, name=kind, room=Room.WORKBOOK)

    def entry(self, kind: str, rows: Ints, columns: list[Column]) -> dict[str, list[Any]]:
        """These elements in JSON: a list of their numbers, of each fact, and of each column."""
        facts = [each._replace(name=fact) for fact, each in self.facts(kind, rows).items()]
        return lists_of([self.number(kind, rows), *facts, *columns])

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
        rating = np.nan if self._scales_ratings else self._rating[rows]
        return Column(heading, loading * rating, MVA, room=Room.PAGE)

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


def spell_columns(
    quantity: str, time: Timeline, rows: Ints, room: Room = Room.TERMINAL
) -> list[Column]:
    spells, key = time.spells[quantity], QUANTITIES[quantity].violation_key
    return [
        Column("beyond the limit", spells.hours[rows], HOURS, f"{key}_hours", room),
        Column("longest spell", spells.longest[rows], HOURS, f"{key}_longest_hours", room),
        Column("spell from", spells.longest_from[rows], None, f"{key}_longest_from", room),
    ]


def frequency_columns(
    quantity: str, observed: Observed, time: Timeline | None, rows: Ints, in_terminal: bool = True
) -> list[Column]:
    """How often these elements are beyond a limit. The terminal prefers hours to shares."""
    chance, key = observed.chance[rows], QUANTITIES[quantity].violation_key
    room = in_terminal_if(in_terminal and (chance > 0).any())
    share = Column("how often", chance, PERCENT, f"{key}_chance", Room.PAGE if time else room)
    return [share, *spell_columns(quantity, time, rows, room)] if time else [share]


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
    if time.curtailed_mwh:
        amounts["curtailed"] = time.curtailed_mwh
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
        observed, words = outputs.observed[quantity], QUANTITIES[quantity]
        beyond = len(observed.extremes.beyond()) or "none"
        when = f" in {counted(count, noun)}" if count and outputs.solved > 1 else ""
        found = f"{beyond} beyond a {words.word} limit{when}"
        parts.append(found if observed.is_checked else words.if_unchecked)
    return [("slack", _slack(grid, outputs)), ("generators", ", ".join(parts))]


def _slack(grid: GridWording, outputs: Outputs) -> str:
    """A slack that passes a limit says so here, since a table of the worst may not reach it."""
    parts, rows = [], outputs.slack.tolist()
    for quantity, total in (("pg", outputs.slack_pg), ("qg", outputs.slack_qg)):
        observed, unit = outputs.observed[quantity], QUANTITIES[quantity].unit
        low, high = grid.amount(total.min), grid.amount(total.max)
        text = f"{low} {unit.symbol}" if low == high else f"{low} to {high} {unit.symbol}"
        beyond = np.count_nonzero(observed.extremes.excess[rows])
        if beyond and len(rows) > 1:
            text += f" ({beyond} beyond a limit)"
        elif beyond:
            peak = observed.extremes.peak[rows[0]]
            limit = np.clip(peak, *(each[rows[0]] for each in observed.limits))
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

    def whole(rows: Ints) -> list[Column]:
        active, reactive = (_output_columns(grid, outputs, each, rows) for each in ("pg", "qg"))
        return [*grid.elements("generator", rows), *active, *reactive]

    if_empty = "None." if outputs.solved else NOT_CHECKED
    tables = [Table("Slack", whole(outputs.slack), in_terminal=0, if_empty=if_empty)]
    several = outputs.solved > 1
    for quantity, observed in outputs.observed.items():
        words, extremes, (low, high) = QUANTITIES[quantity], observed.extremes, observed.limits
        rows = extremes.beyond()
        columns = [
            *grid.elements("generator", rows),
            yes_column("slack", np.isin(rows, outputs.slack)),
            grid.power("worst", extremes.peak[rows], words.unit),
            grid.power("lower limit", low[rows], words.unit),
            grid.power("upper limit", high[rows], words.unit),
        ]
        if base:
            already = base.observed[quantity].extremes.excess[rows] > 0
            columns.append(yes_column("with no outage too", already, Room.PAGE))
        columns += [c._replace(room=in_terminal_if(several)) for c in cause(extremes.peak_in[rows])]
        columns += frequency_columns(quantity, observed, time, rows, several)
        tables.append(
            Table(
                f"Generators beyond {words.limits}",
                columns,
                in_terminal=in_terminal,
                if_empty="None." if observed.is_checked else NOT_CHECKED,
                long_title=f"Generators beyond their {words.limits}",
            )
        )
    of_all = whole(np.arange(grid.net.n_gen))
    return [*tables, Table("Generators", of_all, in_terminal=0, on_page=0)]


def generator_entries(grid: GridWording, outputs: Outputs, time: Timeline | None) -> dict[str, Any]:
    """Those of a study's JSON."""
    base_mva, rows = grid.net.base_mva, np.arange(grid.net.n_gen)
    columns = []
    for quantity, observed in outputs.observed.items():
        columns += _output_columns(grid, outputs, quantity, rows)
        columns += frequency_columns(quantity, observed, time, rows)
    return {
        "slack": {
            "generators": (outputs.slack + 1).tolist(),
            "pg_mw": outputs.slack_pg.times(base_mva),
            "qg_mvar": outputs.slack_qg.times(base_mva),
        },
        "with_p_violation": outputs.with_p_violation,
        "with_q_violation": outputs.with_q_violation,
        "generators_unknown": outputs.unknown,
        "generators": grid.entry("generator", rows, columns),
    }


def yes_column(heading: str, applies: Bools, room: Room = Room.TERMINAL) -> Column:
    return Column(heading, np.where(applies, "yes", ""), room=room)


def _output_columns(grid: GridWording, outputs: Outputs, quantity: str, rows: Ints) -> list[Column]:
    observed, words = outputs.observed[quantity], QUANTITIES[quantity]
    figures = zip(_OUTPUT_KEYS.items(), (*observed.range, *observed.limits), strict=True)
    return [
        grid.power(f"{words.word} {heading}", pu[rows], words.unit, name=f"{words.range_key}_{key}")
        for (heading, key), pu in figures
    ]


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
    if name == "monitor_areas":
        return ", ".join(value)
    is_range = "vm_limits" in name or name == "monitor_kv"
    return " to ".join(map(str, value)) if is_range else str(value)


def criteria_topics(criteria: Criteria) -> Topics:
    buses, branches, _, _, text = criteria.monitoring
    counts = counted(int(buses.sum()), "bus", "buses")
    counts += f" and {counted(int(branches.sum()), 'branch', 'branches')}"
    return [("monitored", f"{printable(text)}: {counts}")] if text else []


def criteria_entries(criteria: Criteria) -> dict[str, Any]:
    """For JSON, by their keywords. Those that were not given are left out."""
    asked = {"monitor_areas": criteria.monitoring.areas, "monitor_kv": criteria.monitoring.kv}
    return {name: list(value) for name, value in asked.items() if value}


def unchecked_limits(
    grid: GridWording, criteria: Criteria, settings: StudySettings, outputs: Outputs
) -> Iterator[str]:
    """What the grid and the options leave open, whatever the study."""
    net, options = grid.net, settings.options

    def without(kind: str, among: Bools, has: Bools, what: str) -> Iterator[str]:
        rows = np.flatnonzero(among & ~has)
        if len(rows):
            which = ", ".join(map(getattr(grid.names, kind), rows[:3].tolist()))
            count = f"{len(rows):,} of {counted(int(among.sum()), kind, PLURALS[kind])}"
            yield f"{count} without {what}{', such as' if len(rows) > 3 else ':'} {which}."

    yield from unmodelled(net)
    buses, branches, _, _, monitored = criteria.monitoring
    if monitored:
        others = counted(int((criteria.watched & ~buses).sum()), "bus", "buses")
        others += f" and {counted(int((net.branches.on & ~branches).sum()), 'branch', 'branches')}"
        yield f"The limits of {others} outside what is monitored: {printable(monitored)}."
    rated = is_rated(net.end_limits) & np.isfinite(criteria.loading_limit)
    yield from without("branch", net.branches.on & branches, rated, "a rating")
    yield from substitute_ratings(net, "A")
    for side, limit in (("a lower", criteria.vm_min), ("an upper", criteria.vm_max)):
        what = f"{side} voltage limit"
        yield from without("bus", buses, np.isfinite(limit), what)
    for quantity, observed in outputs.observed.items():
        limited = np.isfinite(observed.limits[0]) | np.isfinite(observed.limits[1])
        yield from without("generator", net.gens.on, limited, QUANTITIES[quantity].limits)
    if not options["q_limits"]:
        yield (
            "Reactive limits were not enforced (q_limits), so a generator beyond them holds a "
            "voltage that it could not hold."
        )
    taps, shunts = net.tap_changers.n_rows, net.switched_shunts.n_rows
    if (taps or shunts) and not options.get("controls"):
        devices = f"{counted(taps, 'tap changer')} and {counted(shunts, 'switched shunt')}"
        yield f"Controls did not act: {devices} kept their given positions."
    yield from idle_curves(net, bool(options.get("controls")))
    if settings.untimed:
        yield f"Hours and energy, since {settings.untimed}."
    yield "Angle differences, stability and short circuits: this is a steady-state power flow."


def slack_notes(settings: StudySettings, outputs: Outputs, has_failures: bool) -> list[str]:
    """Where a slack is overtaxed, the scenarios may be to blame and not the grid."""
    is_beyond = outputs.observed["pg"].extremes.excess[outputs.slack].any()
    if not (settings.leaves_load_to_slack and (is_beyond or has_failures)):
        return []
    return [
        "The scenarios change the load but not the generation, so the slack takes the whole "
        "change. To let the other generators follow, pass follow_load=True or --follow-load."
    ]


def idle_curves(net: Network, controls: bool) -> Iterator[str]:
    if net.inverters.n_rows and not controls:
        inverters = counted(net.inverters.n_rows, "inverter")
        yield f"The curves of {inverters}, which act only in a power flow with controls."


def unmodelled(net: Network) -> list[str]:
    """What the grid's reader left out, in sentences."""
    return [printable(sentence(remark)) for remark in net.unmodelled]


def substitute_ratings(net: Network, rating: str) -> Iterator[str]:
    count = int(lacking(net, rating).sum())
    if count:
        branches = counted(count, "branch", "branches")
        other = "B or C" if rating == "A" else "A"
        yield f"Rating {rating} of {branches} without one. Rating {other} was used instead."


def some_scenarios(labels: list[str], count: int) -> str:
    """For a warning: these of `count` scenarios by name."""
    if not labels:
        return counted(count, "scenario")
    rest = f" and {count - len(labels):,} more" if count > len(labels) else ""
    return f"scenario {printable(', '.join(labels))}{rest}"
