"""Whether a grid withstands its outages, and the few findings that decide it, in sentences."""

from collections.abc import Iterator

import numpy as np

from sable.arrays import Ints
from sable.errors import some_of
from sable.reports.words import counted, percent, sentence
from sable.studies.contingency.findings import N1Findings, after_outage, first_of_each
from sable.studies.contingency.remedies.wording import WithRemedies, remedy_sentence, remedy_verdict
from sable.studies.shared import verdicts
from sable.studies.shared.wording import GridWording

_NAMED_OUTAGES = 3


def verdict(report: WithRemedies, grid: GridWording) -> Iterator[str]:
    """The first sentence is the answer."""
    is_checked = {quantity: each.is_checked for quantity, each in report.violations.items()}
    broken, unsolved = list(_broken_limits(report)), list(_unsolved(report))
    if broken:
        yield "The grid is not secure."
    elif unsolved or len(report.locked):
        yield "The grid cannot be called secure."
    yield from broken
    yield from unsolved
    if len(report.locked):
        outages = np.unique(report.locked["outage"])
        when = (
            "Even with no outage"
            if outages[0] < 0
            else f"After {_some_outages(report, len(outages))}"
        )
        yield f"{when}, a plant's voltage control does not settle, as near voltage collapse."
    if not broken and any(is_checked.values()) and _has_a_solution(report):
        which = "the others" if unsolved else _all_outages(report)
        yield f"After {which}, the grid stays {verdicts.within_limits(is_checked)}."
    yield from remedy_verdict(report)
    if report.changes.is_checked and not len(report.changes.new) and _has_a_solution(report):
        yield f"No solved outage moves a voltage by more than {report.vm_change:g} pu."
    yield from verdicts.monitored_part(report.criteria)
    yield from verdicts.lacking_limits(is_checked)
    shedding = _shedding(report)
    if len(shedding):
        most = grid.amount(report.outages["lost_load"][shedding[0]])
        yield f"{counted(len(shedding), 'outage cuts', 'outages cut')} off load, up to {most} MW."
    yield from verdicts.strained_generators(report.base.generators, report.generators)


def findings(report: WithRemedies, grid: GridWording) -> Iterator[str]:
    """Each branch and bus is named once, with its worst outage."""
    for quantity, (new, existing, _) in report.violations.items():
        most = verdicts.MOST_NAMED[quantity]
        for found in new[first_of_each(new)[:most]]:
            yield _violation_sentence(report, grid, quantity, found)
        for found in existing[:1]:
            yield _violation_sentence(report, grid, quantity, found)
    for found in report.changes.new[:1]:
        bus, when = report.names.bus(found["element"]), _after(report, found["outage"])
        remedy = remedy_sentence(report, "vm_change", found)
        yield f"The voltage of {bus} moves by {found['value']:+.4f} pu {when}.{remedy}"
    if titles := [report.title(outage) for outage in report.failures().tolist()]:
        yield f"These outages have no solution: {some_of(titles, _NAMED_OUTAGES)}."
    for outage in _shedding(report)[:1].tolist():
        lost = grid.amount(report.outages["lost_load"][outage])
        yield sentence(f"{lost} MW of load has no supply {_after(report, outage)}")
    yield from verdicts.generator_findings(grid, report.generators)


def _violation_sentence(
    report: WithRemedies, grid: GridWording, quantity: str, found: np.void
) -> str:
    """`found` is one record of `Violations`."""
    state = verdicts.beyond_limit(grid, quantity, found["element"], found["value"], found["limit"])
    when = f" in scenario {report.label(found['scenario'])}" if report.has_scenarios else ""
    text = sentence(f"{state}, {_after(report, found['outage'])}{when}")
    if found["outage"] < 0 or np.isnan(found["base"]):
        return text + remedy_sentence(report, quantity, found)
    base = percent(found["base"]) if quantity == "loading" else f"{found['base']:.4f} pu"
    return f"{text} With no outage it is at {base}.{remedy_sentence(report, quantity, found)}"


def _after(report: N1Findings, outage: int) -> str:
    return after_outage(report.contingencies, outage, report.title)


def _broken_limits(report: N1Findings) -> Iterator[str]:
    violations = report.violations
    existing = {quantity: len(each.existing) for quantity, each in violations.items()}
    if any(existing.values()):
        yield f"Even with no outage, {verdicts.broken_limits(existing)}."
    causes = np.unique(np.concatenate([each.new["outage"] for each in violations.values()]))
    if len(causes):
        new = {quantity: len(first_of_each(each.new)) for quantity, each in violations.items()}
        verb = "breaks" if len(causes) == 1 else "break"
        limit = "a further limit" if any(existing.values()) else "a limit"
        yield f"{_some_outages(report, len(causes))} {verb} {limit}: {verdicts.broken_limits(new)}."
    if count := len(np.unique(report.changes.new["outage"])):
        moves = f"{_some_outages(report, count)} {'moves' if count == 1 else 'move'}"
        yield f"{moves} a voltage by more than {report.vm_change:g} pu."


def _unsolved(report: N1Findings) -> Iterator[str]:
    if count := len(report.unsolved_scenarios):
        which = f"{count:,} of {counted(report.scenarios, 'scenario')}"
        yield f"Even with no outage, there is no solution in {which}."
    where = " in some scenario" if report.has_scenarios else ""
    if count := len(report.blackouts):
        yield f"The whole grid loses its supply after {_some_outages(report, count)}{where}."
    if count := len(report.failures()):
        yield f"There is no solution after {_some_outages(report, count)}{where}."


def _has_a_solution(report: N1Findings) -> bool:
    has_scenario = len(report.unsolved_scenarios) < report.scenarios
    return has_scenario and len(report.unsolved) < len(report.outages)


def _some_outages(report: N1Findings, count: int) -> str:
    return f"{count:,} of {counted(len(report.outages), 'outage')}"


def _all_outages(report: N1Findings) -> str:
    count = len(report.outages)
    return "the outage" if count == 1 else f"each of the {count:,} outages"


def _shedding(report: N1Findings) -> Ints:
    """The outages that cut off load, with the most first."""
    cut = report.islanding()
    return cut[report.outages["lost_load"][cut] > 0]
