"""Remedies as a report's attributes, sentences and tables."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from sable.arguments import whole_number
from sable.arrays import Array, Bools
from sable.errors import InputError
from sable.forking import cached_property
from sable.reports import Column, Report, Room, Table
from sable.reports.model import PERCENT, PU
from sable.reports.words import counted, listed, percent, sentence
from sable.result import Result
from sable.store.parts import Records
from sable.studies.contingency.findings import N1Findings
from sable.studies.contingency.remedies.redispatch import MOST_MW
from sable.studies.contingency.remedies.search import MOST_UNSOLVED, Breach, Remedies, Remedy
from sable.studies.contingency.remedies.splitting import FARTHEST
from sable.studies.contingency.remedies.trouble import Action, Move
from sable.studies.contingency.tables import TOP, N1Tables, from_one
from sable.studies.shared import verdicts
from sable.studies.shared.wording import GridWording, in_terminal_if

_CSV_COLUMNS = (
    *("remedy", "kind", "action", "moved_mw", "loading_max", "vm_min", "vm_max"),
    *("generator", "pg_before_mw", "pg_mw", "vg_before_pu", "vg_pu", "before"),
)
"""What remedies add to the file of findings."""

_NAMED_MOVES, _ON_PAGE = 6, 60
_NOTE = (
    "Each line is an alternative, to be done after the outage. A power flow has confirmed that it "
    "clears the violations, causes no new one and drops no load or unit."
)


class WithRemedies(N1Findings):
    """The part of an `N1Report` that needs `remedies=True`."""

    sought: Remedies | None = None

    @cached_property
    def remedies(self) -> Records:
        """One record for each action that clears an outage, or of the kind "none" if none does:
        outage (-1 for the intact grid), kind, branch, bus, moved, loading_max, vm_min, vm_max,
        with scenarios the scenario, and the action in words."""
        grid = GridWording(self.net, self.names)
        return self._sought.records(self, [_text(grid, each) for each in self._sought.found])

    @cached_property
    def moves(self) -> Records:
        """One for each generator of each redispatch: remedy (a position in `remedies`), generator,
        pg_before, pg, vg_before, vg. "Before" is after the outage, with no remedy."""
        return self._sought.moves()

    @cached_property
    def splits(self) -> Records:
        """One for each terminal that a remedy puts on the second busbar: remedy, kind, row."""
        return self._sought.splits()

    @cached_property
    def remaining(self) -> Records:
        """The violations that nothing clears: remedy, outage, branch or bus (else -1), value with
        the most useful redispatch, limit, and the value before that."""
        return self._sought.remaining(self)

    def solve_remedy(self, remedy: int) -> Result:
        """Solve the outage with this position in `remedies` applied, under the study's options."""
        found = self._sought.found
        if not found:
            raise InputError("there is no remedy to solve, as nothing breaks a limit")
        position = whole_number("remedy", remedy, least=-len(found), most=len(found) - 1)
        return found[position].action.trial.solved()

    @property
    def _sought(self) -> Remedies:
        if self.sought is None:
            raise _NotSoughtError("this study sought no remedies; pass remedies=True")
        return self.sought


class _NotSoughtError(InputError, AttributeError):
    """As an `AttributeError`, it lets `hasattr` and debuggers pass over such an attribute."""


def remedy_verdict(report: WithRemedies) -> Iterator[str]:
    if report.sought is None:
        return
    kinds: dict[int, list[set[str]]] = {}  # Each of an outage's scenarios must be cleared.
    for (outage, _), remedies in _by_trouble(report.sought).items():
        kinds.setdefault(outage, []).append({each.action.kind for each in remedies})
    intact = kinds.pop(-1, None)
    if intact:
        can = "No remedy was found for" if {"none"} in intact else "A remedy was found for"
        yield f"{can} the violations with no outage."
    if not kinds:
        return
    cleared = [each for each in kinds.values() if {"none"} not in each]
    which, of_all = "the outage that needs a remedy", ""
    if len(kinds) > 1:
        which = f"the {len(kinds):,} outages that need a remedy"
        of_all = {0: "any of ", len(kinds): "each of "}.get(len(cleared), f"{len(cleared):,} of ")
    if not cleared:
        yield f"No single action was found that clears {of_all}{which}."
        return
    redispatched = sum(all("redispatch" in own for own in each) for each in cleared)
    switched = sum(all(own - {"redispatch"} for own in each) for each in cleared)
    counts = {"by a redispatch": redispatched, "by one switching action": switched}
    ways = listed([f"{count:,} {way}" for way, count in counts.items() if count])
    if set(counts.values()) <= {0, len(cleared)}:
        ways = listed([way for way, count in counts.items() if count], "or")
    when = " in the worst scenario" if report.has_scenarios else ""
    yield sentence(f"{of_all}{which} can be cleared{when}" + (f", {ways}" if ways else ""))


def remedy_sentence(report: WithRemedies, quantity: str, found: np.void) -> str:
    """To follow a finding, with a blank before it. It is empty if no remedy was sought for that."""
    if report.sought is None:
        return ""
    outage, scenario, lead = int(found["outage"]), int(found["scenario"]), "To clear it"
    new = report.violations.get(quantity, report.changes).new
    own = [each for each in report.sought.found if each[:2] == (outage, scenario)]
    is_new = quantity == "unsolved" or found["element"] in new["element"][new["outage"] == outage]
    if outage >= 0 and not is_new:
        # The intact grid has this violation too, and the outage's own remedy leaves that.
        own = [each for each in report.sought.found if each[:2] == (-1, scenario)]
        lead = "To clear it with no outage"
    if not own or quantity == "lost_load":
        return ""
    if own[0].action.kind == "none":
        state = "intact grid" if own[0].outage < 0 else "outage"
        return f" No single action was found that clears the {state}."
    grid = GridWording(report.net, report.names)
    ways = [_text(grid, own[k]) for k in _foremost(own)]
    return f" {lead}, {'; or '.join(ways)}."


def _how_far(report: WithRemedies, counts: Counter[str]) -> list[str]:
    """Sentences on what was searched, and so on what was not."""
    tried, possible = counts["switchings"], counts["possible_switchings"]
    if not counts["troubles"]:
        return []
    switchings = (
        f"all {tried:,}" if tried == possible else f"the likeliest {tried:,} of {possible:,}"
    )
    cases = counted(counts["troubles"], "state")
    remarks = [
        f"in {cases}, the search tried a redispatch of up to {MOST_MW:,} MW, "
        f"{switchings} ways to open or close one "
        f"branch, and {counted(counts['splits'], 'busbar split')} within {FARTHEST} branches of "
        "a violation"
    ]
    if any(len(each.existing) for each in report.violations.values()):
        remarks.append(
            "the violations of the intact grid have their own remedies, under the outage 'none'; "
            "the other remedies only keep them from getting worse"
        )
    if report.has_scenarios:
        remarks.append("each remedy is confirmed only in its outage's worst scenario")
    if len(report.failures()) > MOST_UNSOLVED:
        remarks.append(f"of the outages without a solution, only {MOST_UNSOLVED} were searched")
    return remarks


def _unchecked(report: WithRemedies) -> Iterator[str]:
    yield (
        "Remedies of several actions at once, starting an idle unit, moving taps or shunts by "
        "hand, and restoring lost supply."
    )
    yield "How fast a remedy can be done, and whether the grid withstands a further outage then."
    yield "Whether a remedy keeps the slack within its own limits."
    if "busbar" in report.remedies["kind"]:
        yield "Whether the substation that a remedy splits really has a second busbar."


class RemedyTables:
    """By the names that JSON and CSV give them. People count the remedies from 1."""

    def __init__(self, report: WithRemedies, tables: N1Tables) -> None:
        self._report, self._tables, self._grid = report, tables, tables.grid
        self.by_name: dict[str, Table] = {}
        if report.sought is not None:
            self.by_name = {
                "remedies": self._remedies(report.sought),
                "moves": self._moves(),
                "remaining": self._remaining(report.sought),
            }

    def json_entries(self) -> dict[str, Any]:
        sought = self._report.sought
        entries = {name: list(table.records()) for name, table in self.by_name.items()}
        names = ("troubles", "switchings", "possible_switchings", "splits")
        return entries | ({"search": {n: sought.counts[n] for n in names}} if sought else {})

    def added_to(self, report: Report) -> Report:
        """They follow the tables of violations, which say what they are for."""
        if not self.by_name:
            return report
        tables = list(report.tables)
        place = [table.title for table in tables].index("Lost supply")
        tables[place:place] = self.by_name.values()
        unchecked = [*report.unchecked, *_unchecked(self._report)]
        return report._replace(tables=tables, unchecked=unchecked)

    def added_to_csv(self, columns: list[str], records: Iterator[Any]) -> tuple[list[str], Any]:
        if not self.by_name:
            return columns, records
        own = (
            record | {"finding": name}
            for name, table in self.by_name.items()
            for record in table.records()
        )
        return list(dict.fromkeys([*columns, *_CSV_COLUMNS])), itertools.chain(records, own)

    def _cause(self, remedies: Any, room: Room = Room.TERMINAL) -> list[Column]:
        number = Column("remedy", remedies + 1, name="remedy", room=room)
        return [number, *self._tables.cause_columns(self._report.remedies[remedies])]

    def _remedies(self, sought: Remedies) -> Table:
        """The terminal has room for only the foremost of each outage."""
        records = self._report.remedies
        groups = list(_by_trouble(sought).values())
        firsts = itertools.accumulate(map(len, groups), initial=0)
        digest = [
            k + first for own, first in zip(groups, firsts, strict=False) for k in _foremost(own)
        ]
        violations, changes = self._report.violations, self._report.changes
        of_voltage = (
            len(violations["vm"].critical()) or len(changes.new) or len(self._report.failures())
        )
        of_loading = in_terminal_if(violations["loading"].is_checked)
        ids, moved = records["bus"], self._grid.power("moved", records["moved"], name="moved_mw")
        columns = [
            *self._cause(np.arange(len(records)), Room.PAGE),
            Column("kind", records["kind"], name="kind", room=Room.WORKBOOK),
            Column("branch row", records["branch"], None, "branch", Room.WORKBOOK, from_one),
            Column("bus id", _only(ids >= 0, ids), None, "bus", Room.WORKBOOK),
            moved._replace(room=Room.WORKBOOK),
            Column("highest loading", records["loading_max"], PERCENT, "loading_max", of_loading),
            Column("lowest voltage", records["vm_min"], PU, "vm_min", in_terminal_if(of_voltage)),
            Column("highest voltage", records["vm_max"], PU, "vm_max", Room.WORKBOOK),
            Column("action", records["action"], name="action"),
        ]
        table = Table("Remedies", columns, _NOTE, TOP, _ON_PAGE, "None is needed.")
        return table._replace(
            remarks=_how_far(self._report, sought.counts),
            long_title="Remedies, each enough by itself, with the state after it",
            digest=np.array(digest, np.int64),
        )

    def _moves(self) -> Table:
        moves, grid = self._report.moves, self._grid
        columns = [
            *self._cause(moves["remedy"]),
            Column("generator", moves["generator"], convert=grid.names.generator),
            grid.number("generator", moves["generator"]),
            grid.power("from", moves["pg_before"], name="pg_before_mw"),
            grid.power("to", moves["pg"], name="pg_mw"),
            Column("set point from", moves["vg_before"], PU, "vg_before_pu"),
            Column("set point to", moves["vg"], PU, "vg_pu"),
        ]
        note = "Each redispatch in full. The units start from what they give after the outage."
        return Table("Redispatch", columns, note, 0, _ON_PAGE)

    def _remaining(self, sought: Remedies) -> Table:
        left, names = self._report.remaining, self._grid.names
        breaches = [breach for each in sought.found for breach in each.breaches]
        rows, is_bus = left["branch"], left["branch"] < 0

        def element(breach: Breach) -> str:
            return (names.bus if breach.quantity == "vm" else names.branch)(breach.element)

        def shown(heading: str, field: str) -> Column:
            return Column(heading, breaches, convert=lambda each: _value_text(each, field))

        columns = [
            *self._cause(left["remedy"], Room.PAGE),
            Column("element", breaches, convert=element),
            shown("no remedy", "before"),
            shown("redispatched", "value"),
            shown("limit", "limit"),
            Column("", _only(~is_bus, rows + 1), name="branch"),
            Column("", _only(~is_bus, left["value"]), name="loading"),
            Column("", _only(is_bus, left["bus"]), name="bus"),
            Column("", _only(is_bus, left["value"]), name="vm_pu"),
            *(Column("", left[name], name=name) for name in ("limit", "before")),
        ]
        note = "Each violation is shown without a remedy, and after the most useful redispatch."
        title = "What remains where no single action clears an outage"
        return Table("What remains", columns, note, TOP, _ON_PAGE, long_title=title)


def _by_trouble(sought: Remedies) -> dict[tuple[int, int], list[Remedy]]:
    groups = itertools.groupby(sought.found, lambda each: (each.outage, each.scenario))
    return {pair: list(own) for pair, own in groups}


def _only(chosen: Bools, values: Array) -> list[Any]:
    """With empty cells elsewhere."""
    return [
        each if is_chosen else None for is_chosen, each in zip(chosen, values.tolist(), strict=True)
    ]


def _foremost(own: list[Remedy]) -> list[int]:
    """In one trouble's remedies, the places of the first redispatch and the first of the rest."""
    is_redispatch = [each.action.kind == "redispatch" for each in own]
    return [is_redispatch.index(each) for each in dict.fromkeys(is_redispatch)]


def _value_text(breach: Breach, field: str) -> str:
    value = getattr(breach, field)
    if np.isnan(value):
        return ""
    return f"{value:.4f} pu" if breach.quantity == "vm" else percent(value)


def _text(grid: GridWording, remedy: Remedy) -> str:
    action, names = remedy.action, grid.names
    if action.kind in ("open", "close"):
        return f"{action.kind} {names.branch(action.branch, whole=True)}"
    if action.kind == "busbar":
        moved = listed([_terminal_text(grid, action, *each) for each in action.terminals])
        return f"split {names.bus(action.bus)}, with {moved} on a busbar of their own"
    if action.kind == "redispatch":
        return _moves_text(grid, action)
    if not remedy.breaches:
        return "none found: there is still no solution"
    text = verdicts.beyond_limit(grid, *remedy.breaches[0][:4])
    if more := len(remedy.breaches) - 1:
        text += f", and {counted(more, 'further limit is', 'further limits are')} broken"
    even = f"even with a redispatch of {grid.amount(action.moved)} MW, " if action.moves else ""
    return f"none found: {even}{text}"


def _moves_text(grid: GridWording, action: Action) -> str:
    parts = [part for move in action.moves for part in _move_texts(grid, move)]
    if len(parts) > _NAMED_MOVES:
        parts[_NAMED_MOVES - 1 :] = [f"make {len(parts) - _NAMED_MOVES + 1} further moves"]
    return listed(parts) or "move the units by a tiny amount"


def _move_texts(grid: GridWording, move: Move) -> Iterator[str]:
    name, rise = grid.names.generator_label(move.generator), move.pg - move.pg_before
    amount = grid.amount(abs(rise))
    if amount.strip("0."):
        yield f"{'raise' if rise > 0 else 'lower'} {name} by {amount} MW"
    if move.vg != move.vg_before:
        yield f"set {name} from {move.vg_before:.4f} to {move.vg:.4f} pu"


def _terminal_text(grid: GridWording, action: Action, kind: str, row: int) -> str:
    if kind in ("from", "to"):
        return grid.names.branch_label(row)
    if kind == "gen":
        return grid.names.generator_label(row)
    net = action.trial.solver.net
    alike = (net.terminals.bus == action.bus) & (net.terminals.kind == kind)
    if alike.sum() == 1:
        return f"the {kind}"
    return f"{kind} {net.bus_parts.name[row] or net.bus_parts.text_id[row] or row + 1}"
