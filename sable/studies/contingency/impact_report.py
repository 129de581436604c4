"""The impact of a change: its records, its verdict and its figure."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Ints
from sable.grid.matching import Matching
from sable.grid.names import Names
from sable.grid.ratings import is_rated
from sable.reports import plots
from sable.reports.model import MW, PERCENT, PU, Unit
from sable.reports.plots import fitted
from sable.reports.words import counted, listed, percent, sentence
from sable.store.parts import Records, records_of
from sable.studies.contingency.comparison import Comparison, doubts
from sable.studies.contingency.findings import after_outage, contingency_title, firsts_of
from sable.studies.contingency.impact import (
    CAUSED,
    EFFECTS,
    LEAST_IMPACT,
    LOADING,
    LOST_LOAD,
    QUANTITIES,
    RELIEVED,
    UNKNOWN,
    UNSOLVED,
    VM,
    VM_CHANGE,
    WORSENED,
)
from sable.studies.contingency.remedies.wording import WithRemedies, remedy_sentence
from sable.studies.shared import verdicts
from sable.studies.shared.wording import PLURALS, GridWording, Topics


class Words(NamedTuple):
    """How reports speak of one of the `QUANTITIES`."""

    kind: str
    """That of the elements which have it. It is empty for a quantity of the whole grid."""
    subject: str
    harm: str
    unit: Unit | None
    most_named: int = 1


WORDS = (
    Words("branch", "loadings", "an overload on", PERCENT, most_named=3),
    Words("bus", "voltages", "a voltage violation at", PU),
    Words("bus", "voltage changes", "too large a voltage change at", PU),
    Words("", "lost load", "a loss of load", MW),
    Words("", "convergence", "a failed power flow", None),
)
_VERBS = {CAUSED: "causes", WORSENED: "worsens", RELIEVED: "removes or lessens"}
_BARS = 10


class Impact:
    """What a change causes, worsens and relieves. `report` is the N-1 of the grid after it."""

    def __init__(self, report: WithRemedies, comparison: Comparison, found: Records) -> None:
        self._report, self.matching = report, comparison.matching
        self.options, self._remarks = comparison.options, comparison.remarks
        self.before, self.names_before = self.matching.before, Names(self.matching.before)
        self._grid = GridWording(report.net, report.names)
        self.contingencies = comparison.sweep.contingencies
        self._is_new, self._is_gone = comparison.is_new, comparison.is_gone
        ranked = np.lexsort((-found["excess"], found["quantity"], found["effect"]))
        self.found = found = found[ranked]
        of_branch = found["quantity"] == LOADING
        of_bus = np.isin(found["quantity"], (VM, VM_CHANGE))
        branch, branch_before = self.rows("branch", np.where(of_branch, found["element"], -1))
        bus, bus_before = self.rows("bus", np.where(of_bus, found["element"], -1))
        ids, ids_before = (np.append(net.bus_ids, -1) for net in (report.net, self.before))
        # A branch without a rating has a loading of 0, which would look like no flow.
        found["after"][~np.append(is_rated(report.net.end_limits), True)[branch]] = np.nan
        found["before"][~np.append(is_rated(self.before.end_limits), True)[branch_before]] = np.nan
        columns = {
            "outage": found["outage"],
            "branch": branch,
            "bus": np.where(bus < 0, ids_before[bus_before], ids[bus]),
            **{name: found[name] for name in ("before", "after", "limit")},
            "effect": np.array(EFFECTS)[found["effect"]],
            "quantity": np.array(QUANTITIES)[found["quantity"]],
            "branch_before": branch_before,
        }
        further = ("scenario", "scenarios") if report.has_scenarios else ()
        self.records = records_of(columns | {name: found[name] for name in further})

    def only_in(self, side: int) -> dict[str, Ints]:
        """What only the grid after the change has, or with 1 only that before it."""
        net, rows = (self._report.net, self.before)[side], self.matching.rows
        lone = {kind: np.flatnonzero(rows[kind][side] < 0) for kind in PLURALS}
        ids = net.bus_ids[lone["bus"]]
        return {
            "buses": ids[ids >= 0],
            "branches": lone["branch"],
            "generators": lone["generator"],
            "outages": np.flatnonzero((self._is_new, self._is_gone)[side]),
        }

    def outage_before(self, outage: int, titled: bool) -> str:
        """What reports call an outage that exists only before the change."""
        text = contingency_title(self.before, self.names_before, self.contingencies[outage], titled)
        return f"former {text}" if not self.contingencies[outage].name else text

    def verdict(self) -> Iterator[str]:
        """The first sentence is the answer."""
        effects = [self._counts(effect) for effect in range(len(EFFECTS))]
        if effects[CAUSED] or effects[WORSENED]:
            yield "The change harms the grid's security."
        elif effects[UNKNOWN] or self._unjudged():
            yield "No harm from the change was found, but some results could not be compared."
        else:
            yield "The change causes no violation and worsens none."
        yield from self._equipment()
        for effect, verb in _VERBS.items():
            if effects[effect]:
                yield f"It {verb} {effects[effect]}."
        if effects[UNKNOWN]:
            yield f"It is not known whether the change is to blame for {effects[UNKNOWN]}."
        if self._remarks:
            yield (
                "The scenarios set some values that the change also alters. A note below says "
                "which."
            )

    def findings(self) -> Iterator[str]:
        """Each element is named once, at its worst. One relief follows the harm."""
        worst = self._each_once(self.found)
        harm = worst[worst["effect"] <= WORSENED]
        for quantity, words in enumerate(WORDS):
            own = harm[harm["quantity"] == quantity]
            for found in own[firsts_of(self._subjects(own))][: words.most_named]:
                remedy = remedy_sentence(self._report, QUANTITIES[quantity], found)
                yield self._sentence(found) + remedy
        yield from map(self._sentence, worst[worst["effect"] == RELIEVED][:1])

    def notes(self) -> list[str]:
        """What may make the comparison say something other than what was meant."""
        notes = [*self._remarks, doubts(self.matching)]
        formats = self._report.net.source_format, self.before.source_format
        if formats[0] != formats[1] and len(self.found):
            notes.append(
                f"the grids were read as {listed(formats)}, so whatever only one of those formats "
                "can hold is part of the change"
            )
        if self._report.net.rules.saved_from and self.before.rules.saved_from:
            notes.append("both grids are compared as MATPOWER cases that sable.save has simplified")
        if count := _rated_otherwise(self.matching):
            notes.append(
                f"the ratings of {counted(count, 'branch', 'branches')} bound a current in one "
                "grid and a power in the other, which alone makes their loadings differ"
            )
        return [sentence(each) for each in notes if each]

    def unchecked(self) -> Iterator[str]:
        yield (
            f"Changes of less than {100 * LEAST_IMPACT:g} % of a rating or {LEAST_IMPACT:g} pu to "
            "a violation that was there before, and the change's impact on the generators' limits."
        )

    def topics(self) -> Topics:
        against = f"{self.before.name}, with buses matched by {self.matching.buses_by}"
        topics = [("against", against)]
        for side, topic in enumerate(("only after", "only before")):
            lone = self.only_in(side)
            parts = _counted_elements(lone)
            if len(lone["outages"]):
                parts.append(counted(len(lone["outages"]), "outage"))
            topics.append((topic, listed(parts) or "nothing"))
        return topics

    def has_bars(self) -> bool:
        return any(len(self._harm(quantity)) for quantity in (LOADING, VM))

    def plot(self) -> Any:
        """Each element that the change harms, from its value before to that after."""
        worst = {quantity: self._harm(quantity) for quantity in (LOADING, VM)}
        worst = {quantity: found for quantity, found in worst.items() if len(found)}
        title = f"{self._report.net.name}: what the change causes and worsens"
        figure, panels, _ = plots.canvas(title, [1.3 * len(found) for found in worst.values()])
        for axes, (quantity, found) in zip(np.atleast_1d(panels), worst.items(), strict=True):
            scale, axis = (100, "loading (%)") if quantity == LOADING else (1, "voltage (pu)")
            labels = [
                plots.joined([fitted(self.element(quantity, element)), fitted(self._cause(outage))])
                for element, outage in found[["element", "outage"]].tolist()
            ]
            start, end, limit = (scale * found[name] for name in ("before", "after", "limit"))
            plots.shifts(axes, start, end, limit, ("before the change", "after it"))
            plots.name_bars(axes, labels)
            plots.note_bars(axes, [_value(quantity, each) for each in found["after"]])
            plots.head(axes, WORDS[quantity].subject.capitalize())
            axes.set_xlabel(axis)
        return figure

    def _equipment(self) -> Iterator[str]:
        """What the change is, for a reader who has not seen the two grids."""
        clauses = []
        for side, verb in enumerate(("adds", "removes")):
            net, lone = self.matching[:2][side], self.only_in(side)
            parts = _counted_elements(lone)
            if power := (net.pg * net.gens.on)[lone["generators"]].sum():
                parts[-1] += f" at {power * net.base_mva:,.4g} MW"
            if parts:
                clauses.append(f"{verb} {listed(parts)}")
        after, before = (net.pd.sum() * net.base_mva for net in self.matching[:2])
        if not np.isclose(after, before, rtol=1e-5):
            verb = "raises" if after > before else "lowers"
            clauses.append(f"{verb} the load by {abs(after - before):,.4g} MW")
        if clauses:
            yield f"It {', and '.join(clauses)}."

    def _harm(self, quantity: int) -> Records:
        found = self.of(quantity)
        found = found[found["effect"] <= WORSENED]
        return np.asarray(found[firsts_of(found["element"])[:_BARS]])

    def _unjudged(self) -> bool:
        report = self._report
        return any(map(len, (report.failures(), report.unsolved_scenarios, report.locked)))

    def of(self, quantity: int) -> Records:
        return np.asarray(self.found[self.found["quantity"] == quantity])

    def rows(self, kind: str, elements: Ints) -> tuple[Ints, Ints]:
        """The rows after the change and before it; -1 where there is none."""
        rows = self.matching.rows[kind]
        before = np.concatenate([rows.in_before, np.arange(len(rows.in_after)), [-1]])[elements]
        return np.where(elements < len(rows.in_before), elements, -1), before

    def element(self, quantity: int, element: int) -> str:
        kind = WORDS[quantity].kind
        count = len(self.matching.rows[kind].in_before)
        if element < count:
            return str(getattr(self._report.names, kind)(element))
        return f"former {getattr(self.names_before, kind)(element - count)}"

    def _subjects(self, found: Records) -> Ints:
        """What each record is about: its element, or where it has none its outage."""
        return np.where(found["quantity"] < LOST_LOAD, found["element"], found["outage"] + 1)

    def _each_once(self, found: Records) -> Records:
        kinds = found["quantity"].astype(int) * len(EFFECTS) + found["effect"]
        return found[firsts_of(self._subjects(found) * len(QUANTITIES) * len(EFFECTS) + kinds)]

    def _counts(self, effect: int) -> str:
        found = self._each_once(self.found[self.found["effect"] == effect])
        parts = []
        for quantity, (kind, _, harm, *_) in enumerate(WORDS):
            own = found[found["quantity"] == quantity]
            if len(own) and kind:
                parts.append(f"{harm} {counted(len(own), kind, PLURALS[kind])}")
            elif len(own):
                outages = int((own["outage"] >= 0).sum())
                when = ["with no outage"] * (len(own) - outages)
                when += [f"after {counted(outages, 'outage')}"] if outages else []
                parts.append(f"{harm} {listed(when)}")
        return listed(parts)

    def _cause(self, outage: int) -> str:
        return after_outage(self.contingencies, outage, self._report.title)

    def _sentence(self, found: Any) -> str:
        report, quantity = self._report, int(found["quantity"])
        when = self._cause(found["outage"])
        if report.has_scenarios:
            when += f" in scenario {report.label(found['scenario'])}"
        if quantity == UNSOLVED:
            now, then = ("has no solution", "one") if found["after"] else ("has a solution", "none")
            if found["after"] and found["outage"] in report.without_reserve:
                now += " within its generators' active limits"
            return sentence(f"{when}, the grid {now}, and it had {then} before the change")
        scale = report.net.base_mva if quantity == LOST_LOAD else 1
        now, then = (_value(quantity, scale * found[name]) for name in ("after", "before"))
        name = self.element(quantity, found["element"]) if WORDS[quantity].kind else ""
        state = {
            LOADING: f"{name} is loaded to {now}",
            VM: f"{name} is at {now}",
            VM_CHANGE: f"the voltage of {name} moves by {now}",
            LOST_LOAD: f"{now} of load has no supply",
        }[quantity]
        if quantity <= VM and now and found["effect"] != RELIEVED:
            limits = found["element"], found["after"], found["limit"]
            state = verdicts.beyond_limit(self._grid, QUANTITIES[quantity], *limits)
            state += "," if "its limit" in state else ""
        if not now:
            return sentence(f"{name} was at {then} {when}, and no longer breaks a limit")
        earlier = (
            f"Before the change it was {then}." if then else "It had no value before the change."
        )
        if found["outage"] >= 0 and self._is_new[found["outage"]] and then:
            earlier = f"That outage is new. Before the change it was {then} with no outage."
        return f"{sentence(f'{state} {when}')} {earlier}"


def _rated_otherwise(matching: Matching) -> int:
    """How many branches have limits in both grids, but of different kinds."""
    rows = matching.rows["branch"].in_before
    own, earlier = (np.asarray(np.isfinite(net.end_limits).any(axis=1)) for net in matching[:2])
    own, earlier = own[rows >= 0], earlier[rows[rows >= 0]]
    return int((own.any(axis=1) & earlier.any(axis=1) & (own != earlier).any(axis=1)).sum())


def _counted_elements(lone: dict[str, Ints]) -> list[str]:
    """`lone` comes from `only_in`. The generators are last."""
    kinds = [(kind, PLURALS[kind]) for kind in ("bus", "branch", "generator")]
    return [counted(len(lone[plural]), kind, plural) for kind, plural in kinds if len(lone[plural])]


def _value(quantity: int, value: float) -> str:
    if np.isnan(value):
        return ""
    if quantity == LOADING:
        return percent(value)
    return f"{value:z,.2f} MW" if quantity == LOST_LOAD else f"{value:.4f} pu"
