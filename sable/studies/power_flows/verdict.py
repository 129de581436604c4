"""Whether a grid stays within its limits in its scenarios, and where it does not, in sentences."""

from collections.abc import Iterator

from sable.reports.words import hours, percent, sentence
from sable.studies.power_flows.statistics import Statistics
from sable.studies.shared import verdicts
from sable.studies.shared.wording import GridWording, some_scenarios

_NAMED_SCENARIOS = 3


def verdict(summary: Statistics, grid: GridWording) -> Iterator[str]:
    """The first sentence is the answer."""
    several, failed = summary.scenarios > 1, summary.scenarios - summary.converged
    if failed:
        where = f" in {failed:,} of {summary.scenarios:,} scenarios" if several else ""
        yield f"There is no solution{where}."
    if not summary.converged:
        return
    is_checked = {quantity: each.is_checked for quantity, each in summary.observed.items()}
    counts = {quantity: len(each.extremes.beyond()) for quantity, each in summary.observed.items()}
    where = " in the others" if failed else f" in all {summary.scenarios:,} scenarios"
    if any(counts.values()):
        when = " in some scenario" if several else ""
        yield f"The grid breaks its limits: {verdicts.broken_limits(counts)}{when}."
    elif any(is_checked.values()):
        yield f"The grid stays {verdicts.within_limits(is_checked)}{where if several else ''}."
    yield from verdicts.monitored_part(summary.criteria)
    yield from verdicts.lacking_limits(is_checked)
    if summary.with_lost_supply and summary.lost_load.max > 0:
        yield f"Load is cut off, up to {grid.amount(summary.lost_load.max)} MW."
    if summary.curtailed and summary.curtailed.max > 0:
        most = f"up to {grid.amount(summary.curtailed.max)} MW"
        energy = f"{summary.time.curtailed_mwh:,.4g} MWh, " if summary.time else ""
        yield f"Inverters curtail {energy}{most}."
    yield from verdicts.strained_generators(summary.generators)


def findings(summary: Statistics, grid: GridWording) -> Iterator[str]:
    for quantity, observed in summary.observed.items():
        for element in observed.extremes.beyond()[: verdicts.MOST_NAMED[quantity]].tolist():
            state = verdicts.at_its_peak(grid, quantity, observed, element)
            if summary.scenarios == 1:
                yield sentence(state)
                continue
            worst = summary.label(observed.extremes.peak_in[element])
            often = f"in {percent(observed.chance[element])} of the scenarios"
            if summary.time:
                often = f"for {hours(summary.time.spells[quantity].hours[element])}"
            yield f"In scenario {worst}, {state}. It is beyond its limit {often}."
    if summary.failed and summary.scenarios > 1:
        labels = [each.label for each in summary.failed[:_NAMED_SCENARIOS]]
        count = summary.scenarios - summary.converged
        yield f"There is no solution in {some_scenarios(labels, count)}."
    yield from verdicts.generator_findings(grid, summary.generators)
