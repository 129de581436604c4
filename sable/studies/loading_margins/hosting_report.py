"""What a study of hosting capacity over scenarios and contingencies keeps, and what it returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sable.arrays import Floats, Ints
from sable.errors import ConvergenceWarning, warn
from sable.grid.connectivity import best_in_each
from sable.grid.names import Names
from sable.grid.network import Network
from sable.grid.ratings import is_rated
from sable.reports import Column, Report, Table
from sable.reports.model import MW
from sable.reports.words import counted, printable, sentence
from sable.scenarios.contingencies import Contingency
from sable.solver import Solver
from sable.solving.continuation.bounds import ACTIVE, LOADING, NO_LIMIT, NOSE, VOLTAGE
from sable.store.parts import Part, packed_texts
from sable.studies.contingency.findings import after_outage, contingency_title
from sable.studies.loading_margins.hosting_search import (
    BINDING,
    NO_OUTAGE,
    NO_RESERVE,
    NO_SOLUTION,
    HostingQuestion,
    endless_steps,
    step_of,
)
from sable.studies.loading_margins.report import MarginReport, megawatts
from sable.studies.shared.wording import criteria_entries, criteria_topics

_BROKEN = np.dtype([*BINDING.descr, ("excess", float)])
_MOST_FINDINGS = 5


@dataclass
class Capacities:
    """What some tasks have found. Of equal capacities the earlier stays."""

    intact: NDArray[Any]
    """`BINDING` for each bus, with no outage."""
    secure: NDArray[Any]
    """The same over all states."""
    broken: NDArray[Any]
    """One state for each bound that is broken before anything is added, worst first."""
    unsolved: Ints
    """For each contingency and then for none, how many scenarios have no solution even then."""
    first_unsolved: Ints

    @classmethod
    def nothing(cls, net: Network, question: HostingQuestion) -> "Capacities":
        endless = np.full(len(question.columns), endless_steps(net), BINDING)
        none = np.zeros(len(question.sweep.contingencies) + 1, np.int64)
        return cls(endless, endless.copy(), np.zeros(0, _BROKEN), none, none - 1)

    def part(self, outage: Ints, scenario: Ints) -> Part:
        """With these states, which have no solution."""
        tables = {"intact": self.intact, "secure": self.secure, "broken": self.broken}
        return tables | {"unsolved": np.c_[outage, scenario]}

    def add(self, part: Part) -> None:
        for own, new in (
            (self.intact, part["intact"]),
            (self.secure, part["intact"]),
            (self.secure, part["secure"]),
        ):
            is_lower = new["steps"] < own["steps"]
            own[is_lower] = new[is_lower]
        self.add_broken(part["broken"])
        outage, first, count = np.unique(part["unsolved"][:, 0], True, return_counts=True)
        is_first = self.unsolved[outage] == 0
        self.first_unsolved[outage[is_first]] = part["unsolved"][first[is_first], 1]
        self.unsolved[outage] += count

    def add_broken(self, records: NDArray[Any]) -> None:
        """A bound that is broken with no outage goes by such a state."""
        both = np.append(self.broken, records)
        rank = both["outage"] == NO_OUTAGE, both["excess"]
        kept = best_in_each(both["bound"], np.arange(len(both)), *rank)
        self.broken = both[kept[np.argsort(-both["excess"][kept], kind="stable")]]

    def mentioned_scenarios(self) -> set[int]:
        numbers = self.secure["scenario"], self.broken["scenario"], self.first_unsolved
        return set(np.concatenate(numbers).tolist())


class HostingReport(MarginReport):
    """A `MarginReport` that also says in which scenario and after which outage each limit binds."""

    scenario: Ints
    """Its number from 0, or -1 where nothing ends the capacity."""
    scenario_label: NDArray[np.object_]
    """Its time or name, or else its number."""
    outage: Ints
    """The position in `contingencies`, or -1 for none."""
    outage_name: NDArray[np.object_]
    contingencies: list[Contingency]
    intact_mw: Floats
    """The capacity over all scenarios with no outage."""
    past_existing_mw: Floats
    """What `mw` is with `ignore_existing=True`."""

    def __init__(
        self,
        solver: Solver,
        question: HostingQuestion,
        found: Capacities,
        labels: Mapping[int, str],
        source: str,
    ) -> None:
        self.net = net = solver.net
        self._asked, self._found, self._labels, self._source = question, found, labels, source
        self._names, self.contingencies = Names(net), list(question.sweep.contingencies)
        self._is_blocked = len(found.broken) > 0 and not question.own.ignore_existing
        binding = found.secure
        if self._is_blocked:
            binding = np.resize(found.broken[:1], len(binding))
        value = self._power(binding)
        ends = [self._end(each) for each in binding]
        limit, element, ended_by = zip(*ends, strict=True)
        already = ", which is broken already" if self._is_blocked else ""
        part: Part = {
            "label": packed_texts(list(map(self._names.bus, question.columns))),
            "value": value,
            "power": value,
            "status": np.zeros(len(value), np.int8),
            "limit": np.array(limit),
            "element": np.array(element),
            "ended_by": packed_texts([each + already for each in ended_by]),
            "weak_buses": np.zeros((len(value), 0), np.int64),
        }
        super().__init__(
            solver, question.title, [part], net.bus_ids[question.columns], band=question.band
        )
        self.scenario = np.where(np.isfinite(value), binding["scenario"], -1)
        self.outage = np.where(np.isfinite(value), binding["outage"], NO_OUTAGE)
        self.scenario_label = np.array(list(map(self._label, self.scenario.tolist())), object)
        self.outage_name = np.array(list(map(self._name, self.outage.tolist())), object)
        self.past_existing_mw = self._power(found.secure) * net.base_mva
        self.intact_mw = self._power(found.intact) * net.base_mva
        if self._is_blocked and (found.broken["outage"] == NO_OUTAGE).any():
            self.intact_mw[:] = 0
        for text in self._unsolved():
            warn(text, ConvergenceWarning)

    def to_report(self) -> Report:
        plain, after = super().to_report(), self._asked.criteria.after
        order = np.argsort(self.past_existing_mw, kind="stable")
        outages = counted(len(self.contingencies), "contingency", "contingencies")
        scenarios = counted(self._asked.sweep.n_scenarios, "scenario")
        overview = [
            ("studied", f"{scenarios} ({self._source}) and {outages}"),
            *criteria_topics(after),
        ]
        return plain._replace(
            overview=[*overview, *plain.overview],
            tables=[self._table(order), self._broken_table(), self._unsolved_table()],
            verdict=[printable(each) for each in self._verdict()],
            findings=[printable(self._finding(k)) for k in order[:_MOST_FINDINGS] if len(self) > 1],
            unchecked=[*self._unchecked(), *plain.unchecked],
        )

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            **criteria_entries(self._asked.criteria.after),
            "scenarios": self._asked.sweep.n_scenarios,
            "contingencies": len(self.contingencies),
            "broken_already": list(self._broken_table().records()),
            "unsolved": list(self._unsolved_table().records()),
        }

    def _power(self, binding: NDArray[Any]) -> Floats:
        steps = binding["steps"]
        return np.where(steps < endless_steps(self.net), steps * step_of(self.net), np.inf)

    def _end(self, binding: Any) -> tuple[str, int, str]:
        """`limit`, `element` and `ended_by`."""
        bound, n_bus = int(binding["bound"]), self.net.n_bus
        if binding["steps"] == endless_steps(self.net):
            return NO_LIMIT, -1, "no limit"
        if bound == NO_SOLUTION:
            return NOSE, -1, "the end of the power flow's solutions"
        if bound == NO_RESERVE:
            return ACTIVE, -1, "the active limits of the generators"
        side, bus = divmod(bound, n_bus)
        if side >= 3:
            branch = bound - 3 * n_bus
            return LOADING, branch, f"the rating of {self._names.branch(branch)}"
        limit = ("lower voltage limit", "upper voltage limit", "limit on the voltage change")[side]
        return VOLTAGE, bus, f"the {limit} of {self._names.bus(bus)}"

    def _label(self, scenario: int) -> str:
        return self._labels.get(scenario, str(scenario)) if scenario >= 0 else ""

    def _name(self, outage: int) -> str:
        if outage == NO_OUTAGE:
            return "none"
        return contingency_title(self.net, self._names, self.contingencies[outage], False)

    def _state(self, binding: Any) -> str:
        """Such as " in scenario 3 after the loss of branch 7 (3-6)"."""
        scenario, outage = int(binding["scenario"]), int(binding["outage"])
        when = f" in scenario {self._label(scenario)}" if self._asked.has_scenarios else ""
        if not self.contingencies:
            return when
        return f"{when} {after_outage(self.contingencies, outage, self._name)}"

    def _state_columns(self, scenario: Ints, outage: Ints, when: str = "scenario") -> list[Column]:
        """People get only those that the study has several of."""
        when = when if self._asked.has_scenarios else ""
        return [
            Column("", scenario, name="scenario", convert=lambda k: k if k >= 0 else None),
            Column(when, scenario, name="scenario_label", convert=self._label),
            Column(
                "outage" if self.contingencies else "", outage, name="outage", convert=self._name
            ),
        ]

    def _table(self, rows: Ints) -> Table:
        plain = super()._table(rows)
        intact = "no outage" if self.contingencies else ""
        past = "past broken limits" if self._is_blocked else ""
        columns = [
            *plain.columns,
            *self._state_columns(self.scenario[rows], self.outage[rows]),
            Column(intact, self.intact_mw[rows], MW, "intact_mw", text=megawatts),
            Column(past, self.past_existing_mw[rows], MW, "past_existing_mw", text=megawatts),
        ]
        return plain._replace(columns=columns)

    def _broken_table(self) -> Table:
        broken = self._found.broken
        is_branch = broken["bound"] >= 3 * self.net.n_bus
        by = [
            f"{100 * excess:.3g} % of the rating" if of_branch else f"{excess:.2g} pu"
            for excess, of_branch in zip(broken["excess"], is_branch, strict=True)
        ]
        columns = [
            Column("limit", [self._end(each)[2] for each in broken], name="limit"),
            Column("passed by", by),
            Column("", broken["excess"], name="excess"),
            *self._state_columns(broken["scenario"], broken["outage"]),
        ]
        return Table("Broken before anything is added", columns)

    def _unsolved_table(self) -> Table:
        count, first = self._found.unsolved, self._found.first_unsolved
        rows = np.flatnonzero(count)
        outage = np.where(rows < len(self.contingencies), rows, NO_OUTAGE)
        columns = self._state_columns(first[rows], outage, "first scenario")
        return Table(
            "Unsolved, so left out", [*columns, Column("scenarios", count[rows], name="count")]
        )

    def _finding(self, row: int) -> str:
        binding, bus = self._found.secure[row], self.label[row]
        past = "past the limits that are broken already, " if len(self._found.broken) else ""
        if not np.isfinite(self.past_existing_mw[row]):
            return sentence(f"{past}nothing limits what {bus} can take")
        power, end = megawatts(self.past_existing_mw[row]), self._end(binding)[2]
        return sentence(f"{past}{bus} can take {power} MW, up to {end}{self._state(binding)}")

    def _verdict(self) -> list[str]:
        power, broken, sentences = self.past_existing_mw, self._found.broken, []
        if self._is_blocked:
            worst = f"{self._end(broken[0])[2]} is broken already{self._state(broken[0])}"
            sentences.append(f"Nothing can connect within all limits, since {worst}.")
        sentences.append(self._finding(int(power.argmin())))
        if len(self) > 1:
            most = f"{megawatts(power.max())} MW" if power.max() < np.inf else "any power"
            best = self.label[power.argmax()]
            sentences.append(
                f"That is the least of {len(self):,} buses. The best is {best}, with {most}."
            )
        elif not len(broken) and self.outage[0] != NO_OUTAGE and self.intact_mw[0] < np.inf:
            sentences.append(f"With no outage it could take {megawatts(self.intact_mw[0])} MW.")
        return [*sentences, *map(sentence, self._unsolved())]

    def _unsolved(self) -> Iterator[str]:
        count, first = self._found.unsolved, self._found.first_unsolved
        if count.any():
            outage = NO_OUTAGE if count[NO_OUTAGE] else int(np.flatnonzero(count)[0])
            state = self._state({"scenario": first[outage], "outage": outage})
            more = int(count.sum()) - 1
            others = f" and in {counted(more, 'other case')}" if more else ""
            yield (
                f"even without new power there is no solution{state}{others}, "
                "which the capacity therefore does not cover"
            )

    def _unchecked(self) -> Iterator[str]:
        net, monitoring = self.net, self._asked.criteria.after.monitoring
        if len(self._found.broken):
            yield "Whether the new power worsens a violation that is already there."
        if monitoring.text:
            yield f"The limits outside what is monitored: {printable(monitoring.text)}."
        unrated = int((net.branches.on & monitoring.branches & ~is_rated(net.end_limits)).sum())
        if unrated:
            yield f"{counted(unrated, 'branch', 'branches')} without a rating."
        if not self.contingencies:
            yield "Contingencies."
