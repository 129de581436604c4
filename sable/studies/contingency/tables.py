"""The tables of an N-1 study, for its report and for its JSON and CSV: in MW, with rows from 1."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from sable.arrays import Ints
from sable.errors import some_of
from sable.grid.tables import BusKind
from sable.reports import Column, Room, Table
from sable.reports.model import COUNT, HOURS, PERCENT, PU, lists_of
from sable.reports.words import counted
from sable.scenarios.contingencies import Contingency
from sable.solving.shares import IDLE_MW
from sable.solving.slack import sizes
from sable.solving.takeover import may_replace_slack
from sable.status import Status
from sable.store.parts import Records
from sable.studies.contingency.findings import MOST_MARGINS, N1Findings, first_of_each
from sable.studies.shared import wording
from sable.studies.shared.extremes import largest_first
from sable.studies.shared.timeline import Timeline
from sable.studies.shared.wording import PLURALS, QUANTITIES, VIOLATIONS, GridWording

TOP = 10
"""The rows of each table that the terminal shows."""

_PAIRS_ON_PAGE = 50
_BASE_NOTE = "Beyond the limit with no outage. The outage is the one that makes it worst."
_MARGIN_NOTE = "With a margin of -0.1, load and generation must fall by 10 % for a solution."
_VALUES = (
    *("branch", "loading", "bus", "vm_pu", "base", "limit"),
    *("lost_buses", "lost_load_mw", "lost_generation_mw", "status"),
)
_OF_SCENARIOS = ("scenario", "label", "scenarios")
_OF_CONTINGENCIES = (
    *("outage", "branches", "generators", "load_buses", "shunt_buses"),
    *("vm_min", "vm_max", "loading_max"),
)


class N1Tables:
    """Each table is built once, with the columns for people and those for programs."""

    def __init__(self, report: N1Findings) -> None:
        self._report = report
        self.grid, self._intact = (
            GridWording(report.net, report.names, rating, report.base.settings.scales_ratings)
            for rating in (report.rating, "A")
        )
        self._name, self._title = functools.cache(report.name), functools.cache(report.title)
        self.findings = {
            "overloads": self._new("loading"),
            "voltage_violations": self._new("vm"),
            "base_overloads": self._existing("loading"),
            "base_voltage_violations": self._existing("vm"),
            "lost_supply": self._lost_supply(),
            "unsolved": self._unsolved(),
            "unsolved_scenarios": self._unsolved_scenarios(),
            "base_lost_supply": self._cut_off_scenarios(),
        }
        """By the names that JSON and CSV give each kind."""
        if report.changes.is_checked:
            self.findings["voltage_changes"] = self._changes()
        if len(report.locked):
            self.findings["locked"] = self._locked()

    def for_people(self) -> list[Table]:
        """What the outages cause comes before what is wrong without them."""
        report, found = self._report, self.findings
        of_scenarios = [found["unsolved_scenarios"], found["base_lost_supply"]]
        return [
            self._critical("loading"),
            self._critical("vm"),
            found["overloads"],
            found["voltage_violations"],
            *([found["voltage_changes"]] if report.changes.is_checked else []),
            found["lost_supply"],
            found["unsolved"],
            *([found["locked"]] if len(report.locked) else []),
            *(of_scenarios if report.has_scenarios else []),
            *self._hours(),
            *wording.generator_tables(
                self.grid, report.generators, report.time, self._cause, TOP, report.base.generators
            ),
            found["base_overloads"],
            found["base_voltage_violations"],
            self._contingencies(),
        ]

    def json_entries(self) -> dict[str, Any]:
        """JSON has the same columns as CSV, but in another order."""
        names = [
            *("outage", "outage_branch", *self._fact_names("branch", "outage_")),
            *("outage_generator", *self._fact_names("generator", "outage_")),
            *(*_VALUES, "margin", "change", *_OF_SCENARIOS),
            *(*self._fact_names("branch"), *self._fact_names("bus")),
        ]
        time = self._report.time
        return {
            **{kind: list(table.records(names)) for kind, table in self.findings.items()},
            "contingencies": list(self._contingencies().records(_OF_CONTINGENCIES)),
            "time": time and self._time_entry(time),
        }

    def csv_columns(self) -> list[str]:
        """The fixed columns, then those of scenarios, and of the names that this grid has."""
        names = ["finding", "outage", "outage_branch", "outage_generator", *_VALUES]
        if len(self._report.unsolved):
            names.append("margin")
        if self._report.changes.is_checked:
            names.append("change")
        if self._report.has_scenarios:
            names += _OF_SCENARIOS
        names += self._fact_names("branch", "outage_") + self._fact_names("generator", "outage_")
        return names + self._fact_names("branch") + self._fact_names("bus")

    def csv_records(self) -> Iterator[dict[str, Any]]:
        for kind, table in self.findings.items():
            for record in table.records():
                record["finding"] = kind
                yield record

    def _time_entry(self, time: Timeline) -> dict[str, Any]:
        entry = time.to_dict()
        branches = np.arange(self._report.net.n_branch)
        buses = np.flatnonzero(self._report.criteria.monitoring.buses)
        for quantity, kind, rows in (("loading", "branch", branches), ("vm", "bus", buses)):
            columns = [self.grid.number(kind, rows), *wording.spell_columns(quantity, time, rows)]
            entry[PLURALS[kind]] = lists_of(columns)
        return entry

    def _fact_names(self, kind: str, prefix: str = "") -> list[str]:
        return [f"{prefix}{kind}_{fact}" for fact in self._report.names.columns[kind]]

    def _new(self, quantity: str) -> Table:
        """The terminal lists each element once, so one weak branch cannot crowd the others out."""
        found, what = self._report.violations[quantity].new, VIOLATIONS[quantity]
        outages = np.bincount(found["element"])[found["element"]]
        columns = self._violation_columns(quantity, found) + self.cause_columns(found)
        of_branches = quantity == "loading"
        return Table(
            f"New {what}",
            [*columns, Column("outages", outages, COUNT)],
            wording.FLOW_NOTE if of_branches else "",
            TOP,
            _PAIRS_ON_PAGE,
            self._if_empty(quantity),
            remarks=self._slack_remarks(found["outage"], "overload") if of_branches else (),
            long_title=f"New {what}, each {QUANTITIES[quantity].kind} with its worst outage",
            digest=first_of_each(found),
        )

    def _changes(self) -> Table:
        found = self._report.changes.new
        columns = [
            *self.grid.elements("bus", found["element"]),
            Column("change", found["value"], PU, "change", text="+.4f"),
            Column("voltage", found["base"] + found["value"], PU, "vm_pu"),
            Column("no outage", found["base"], PU, "base"),
            Column("limit", found["limit"], PU, "limit", text="g"),
            *self.cause_columns(found),
        ]
        return Table(
            "Voltage changes",
            columns,
            "The outage moves the voltage further than the limit, up or down.",
            TOP,
            _PAIRS_ON_PAGE,
            self._if_empty(),
            long_title="Voltage changes beyond the limit, each bus with its worst outage",
            digest=first_of_each(found),
        )

    def _locked(self) -> Table:
        report, found = self._report, self._report.locked
        columns = self.grid.elements("bus", report.net.bus_index(found["bus"]))
        columns += self.cause_columns(found)
        remark = (
            "such a plant kept leaving its reactive limit and returning, so it was locked there; "
            "that is typical of a grid at the edge of voltage collapse"
        )
        return Table("Locked plants", columns, "", TOP, _PAIRS_ON_PAGE, remarks=[remark])

    def _existing(self, quantity: str) -> Table:
        found, what = self._report.violations[quantity].existing, VIOLATIONS[quantity]
        if quantity == "loading" and self._report.rating != "A":
            what += " of rating A"
        what = what[0].upper() + what[1:]
        return Table(
            f"Base {VIOLATIONS[quantity]}",
            self._violation_columns(quantity, found) + self.cause_columns(found),
            _BASE_NOTE,
            TOP,
            _PAIRS_ON_PAGE,
            self._if_empty(quantity),
            long_title=f"{what} {already(self._report)}, each with its worst outage",
        )

    def _critical(self, quantity: str) -> Table:
        found = self._report.violations[quantity].critical()
        columns = self._violation_columns(quantity, found)
        columns += self._worst_columns(found["outage"], found["scenario"])
        columns += self._hour_columns(quantity, found["element"], Room.WORKBOOK)
        return Table(
            f"Critical {PLURALS[QUANTITIES[quantity].kind]}",
            columns,
            "Each once, at its worst.",
            in_terminal=0,
            if_empty=self._if_empty(quantity),
        )

    def _hours(self) -> Iterator[Table]:
        """A page has these figures in its tables of critical elements."""
        time = self._report.time
        if time is None:
            return
        for quantity in VIOLATIONS:
            kind, rows = QUANTITIES[quantity].kind, largest_first(time.spells[quantity].hours)
            yield Table(
                f"Hours of {PLURALS[kind]}",
                self.grid.elements(kind, rows) + self._hour_columns(quantity, rows),
                in_terminal=TOP,
                on_page=0,
                if_empty=self._if_empty(quantity),
                long_title=f"{PLURALS[kind].capitalize()} beyond a limit under some outage",
            )

    def _lost_supply(self) -> Table:
        report, positions = self._report, self._report.islanding()
        cut, power = report.outages[positions], functools.partial(self.grid.power, decimals=2)
        columns = [
            *self._outage_columns(positions),
            Column("lost buses", cut["lost_buses"], COUNT, "lost_buses"),
            power("lost load", cut["lost_load"], name="lost_load_mw"),
            power("lost generation", cut["lost_generation"], name="lost_generation_mw"),
        ]
        most = positions[2 * cut["lost_buses"] > report.criteria.watched.sum()].tolist()
        parting = [self._title(k) for k in most]
        remarks = []
        if parting:
            who = parting[0] if len(parting) == 1 else f"each of {some_of(parting, TOP)}"
            remarks.append(f"{who} leaves most of the grid without a slack that can supply it")
            has_units = (report.outages["lost_generation"][most] > 0).any()
            if has_units and report.base.options.p_limits and may_replace_slack(report.net):
                remarks.append(
                    "another unit takes over as the slack only if the remaining units can carry "
                    "the load within their Pmin and Pmax; --no-p-limits lets them go beyond"
                )
                remarks += self._reserve_remarks()
        return Table("Lost supply", columns, "", TOP, _PAIRS_ON_PAGE, self._if_empty(), remarks)

    def _unsolved(self) -> Table:
        """The farthest from a solution come first, and those whose margin was not tried last."""
        report = self._report
        order = np.argsort(np.nan_to_num(report.margins, nan=-np.inf), kind="stable")
        order = order[np.argsort(order >= MOST_MARGINS, kind="stable")]
        positions = report.unsolved[order]
        failed = report.outages[positions]
        columns = [
            *self._outage_columns(positions),
            _status_column(failed),
            Column("margin", report.margins[order], name="margin", text=_margin_text),
        ]
        if report.has_scenarios:
            columns += self._scenario_columns(
                failed["first_unsolved"], failed["unsolved_scenarios"]
            )
        remarks = self._slack_remarks(positions, "failure")
        if len(report.blackouts):
            remarks.append("ISLANDED is a blackout, which leaves nothing to solve")
        if (report.margins >= 0).any():
            remarks.append(
                "with a positive margin a solution exists, but the solve did not reach it from "
                "the intact grid, so the grid may not either"
            )
        if len(report.without_reserve):
            causes = some_of([self._title(k) for k in report.without_reserve.tolist()], TOP)
            remarks.append(
                f"the running units cannot make up for {causes} within their Pmin and Pmax; "
                "--no-p-limits lets them go beyond"
            )
            remarks += self._reserve_remarks()
        if len(positions) > MOST_MARGINS:
            remarks.insert(0, f"only the first {MOST_MARGINS:,} have a margin")
        table = Table(
            "Unsolved outages", columns, _MARGIN_NOTE, TOP, _PAIRS_ON_PAGE, remarks=remarks
        )
        if report.has_scenarios:
            return table._replace(long_title="Unsolved outages, each where it first failed")
        return table

    def _unsolved_scenarios(self) -> Table:
        failed = self._report.unsolved_scenarios
        return Table(
            "Unsolved scenarios",
            [*self._no_outage_columns(failed), _status_column(failed)],
            in_terminal=TOP,
            on_page=_PAIRS_ON_PAGE,
            long_title="Unsolved with no outage",
        )

    def _cut_off_scenarios(self) -> Table:
        cut = self._report.cut_off_scenarios
        lost = Column("lost buses", cut["lost_buses"], COUNT, "lost_buses")
        return Table(
            "Base lost supply",
            [*self._no_outage_columns(cut), lost],
            in_terminal=0,
            on_page=_PAIRS_ON_PAGE,
            if_empty=self._if_empty(),
        )

    def _contingencies(self) -> Table:
        report, names, outages = self._report, self._report.names, self._report.outages
        positions, listed = range(len(outages)), report.contingencies

        def members(contingency: Contingency) -> str:
            parts = [*map(names.branch, contingency.branches)]
            parts += map(names.generator, contingency.generators)
            parts += [f"load at {names.bus(bus)}" for bus, *_ in contingency.loads]
            parts += [f"shunt at {names.bus(bus)}" for bus, *_ in contingency.shunts]
            parts += [f"closes {names.branch(row)}" for row in contingency.closed]
            for change in contingency.power_changes:
                verb = "moves" if change.is_move else "changes"
                parts.append(f"{verb} the {change.of} at {names.bus(change.bus)}")
            return "; ".join(parts)

        def rows(name: str) -> Column:
            return Column(
                "", [[row + 1 for row in getattr(each, name)] for each in listed], name=name
            )

        def buses(name: str, of: str) -> Column:
            ids = report.net.bus_ids
            found = [[int(ids[bus]) for bus, *_ in getattr(each, of)] for each in listed]
            return Column("", found, name=name)

        columns = [
            Column("outage", positions, convert=self._title),
            Column("", positions, name="outage", convert=self._name),
            Column("takes out", listed, convert=members),
            rows("branches"),
            rows("generators"),
            buses("load_buses", of="loads"),
            buses("shunt_buses", of="shunts"),
            _status_column(outages),
            Column("highest loading", outages["loading_max"], PERCENT, "loading_max"),
            Column("lowest voltage", outages["vm_min"], PU, "vm_min"),
            Column("highest voltage", outages["vm_max"], PU, "vm_max"),
        ]
        return Table("Contingencies", columns, in_terminal=0, on_page=0)

    def _violation_columns(self, quantity: str, found: Records) -> list[Column]:
        if quantity == "vm":
            return [
                *self.grid.elements("bus", found["element"]),
                Column("voltage", found["value"], PU, "vm_pu"),
                Column("no outage", found["base"], PU, "base"),
                Column("limit", found["limit"], PU, "limit", text="g"),
            ]
        # What is overloaded with no outage is against rating A.
        is_existing = np.isin(found, self._report.violations["loading"].existing)
        rows = found["element"]
        *columns, rating = self.grid.elements("branch", rows)
        flow = self.grid.flow("flow", rows, found["value"])
        normal = self._intact.rating(rows), self._intact.flow("flow", rows, found["value"])
        return [
            *columns,
            *(
                after._replace(values=np.where(is_existing, before.values, after.values))
                for before, after in zip(normal, (rating, flow), strict=True)
            ),
            Column("loading", found["value"], PERCENT, "loading"),
            Column("no outage", found["base"], PERCENT, "base"),
            wording.loading_limit_column(self._report.criteria, found["limit"]),
        ]

    def cause_columns(self, found: Records) -> list[Column]:
        """The outage of each record, and any scenario and number of scenarios."""
        columns = self._outage_columns(found["outage"])
        if self._report.has_scenarios:
            counts = found["scenarios"] if "scenarios" in (found.dtype.names or ()) else None
            columns += self._scenario_columns(found["scenario"], counts)
        return columns

    def _outage_columns(self, positions: Ints, room: Room = Room.TERMINAL) -> list[Column]:
        """Position -1 is the base case. Those beyond `outages` exist only before a change."""
        outages = self._report.outages
        columns = [
            Column("outage", positions, room=room, convert=self._title),
            Column("", positions, name="outage", convert=self._name),
        ]
        for kind in ("branch", "generator"):
            rows = np.append(outages[kind], -1)[np.minimum(positions, len(outages))]
            heading, name = f"outage {kind}", f"outage_{kind}"
            columns.append(Column(heading, rows, name=name, room=Room.WORKBOOK, convert=from_one))
            columns += self.grid.facts(kind, rows, "outage_").values()
        return columns

    def _scenario_columns(self, numbers: Ints, counts: Ints | None = None) -> list[Column]:
        columns = [
            Column("scenario number", numbers, name="scenario", room=Room.WORKBOOK),
            Column("scenario", numbers, name="label", convert=self._report.label),
        ]
        if counts is not None:
            columns.append(Column("scenarios", counts, COUNT, "scenarios"))
        return columns

    def _no_outage_columns(self, scenarios: Records) -> list[Column]:
        none = self._outage_columns(np.full(len(scenarios), -1), Room.PAGE)
        return none + self._scenario_columns(scenarios["scenario"])

    def _worst_columns(self, outages: Ints, scenarios: Ints) -> list[Column]:
        columns = [Column("worst outage", outages, convert=self._title)]
        if self._report.has_scenarios:
            columns.append(Column("scenario", scenarios, convert=self._report.label))
        return columns

    def _cause(self, pairs: Ints) -> list[Column]:
        return self._worst_columns(*np.divmod(pairs, self._report.scenarios))

    def _hour_columns(
        self, quantity: str, rows: Ints, room_of_base: Room = Room.TERMINAL
    ) -> list[Column]:
        time, base_time = self._report.time, self._report.base.time
        if not (time and base_time):
            return []
        own = base_time.spells[quantity].hours[rows]
        of_base = Column("beyond with no outage", own, HOURS, room=room_of_base)
        return [*wording.spell_columns(quantity, time, rows), of_base]

    def _if_empty(self, quantity: str | None = None) -> str:
        report = self._report
        if quantity and not report.violations[quantity].is_checked:
            return wording.NOT_CHECKED
        is_partial = len(report.unsolved) or len(report.unsolved_scenarios)
        return "None in what was solved." if is_partial else "None."

    def _reserve_remarks(self) -> list[str]:
        """Whoever adds up every unit's Pmax expects more reserve than the grid has."""
        report, gens = self._report, self._report.net.gens
        output = report.base.generators.pg
        is_idle = np.maximum(output.max, -output.min) * report.net.base_mva <= IDLE_MW
        reserve = (sizes(gens, gens.pg_max) * gens.on)[is_idle]
        if not (report.base.options.unit_rules and reserve.any()):
            return []
        mw, units = self.grid.amount(reserve.sum(), 1), counted(int((reserve > 0).sum()), "unit")
        return [
            f"a unit scheduled at 0 MW takes no share, which leaves {mw} MW of Pmax in {units} "
            "unused; --distributed-slack with a weight for each generator lets them share"
        ]

    def _slack_remarks(self, causes: Ints, finding: str) -> list[str]:
        """One slack that makes up a whole power station strains a grid as no real response does."""
        report = self._report
        trips = np.array([bool(each.generators) for each in report.contingencies])
        count = np.count_nonzero((trips | (report.outages["lost_generation"] > 0))[causes])
        is_as_meant = report.shares_slack or report.net.rules.slack_takes_outages
        if not count or is_as_meant or not (report.net.buses.kind == BusKind.PV).any():
            return []
        return [
            f"in {count:,} of {counted(len(causes), finding)} the slack alone makes up lost "
            "generation; --distributed-slack shares it"
        ]


def already(report: N1Findings) -> str:
    return "already with no outage" if report.has_scenarios else "already in the base case"


def _status_column(records: Records) -> Column:
    return Column("status", records["status"], name="status", convert=lambda k: Status(k).name)


def _margin_text(margin: float) -> str:
    return "none" if np.isnan(margin) else f"{100 * margin:+.1f} %"


def from_one(row: int) -> int | None:
    return row + 1 if row >= 0 else None
