"""The phrases from which studies build their verdicts, for a reader who did not run them."""

from collections.abc import Iterator, Mapping

import numpy as np

from sable.grid.criteria import Criteria
from sable.reports.words import counted, listed, percent, sentence
from sable.studies.shared.extremes import Observed
from sable.studies.shared.generation import Outputs
from sable.studies.shared.wording import PLURALS, QUANTITIES, GridWording

MOST_NAMED = {"loading": 3, "vm": 1}
"""How many branches and buses the findings name. The tables have the rest."""

_LIMITS = {"loading": "ratings", "vm": "voltage limits"}
_BROKEN = {"loading": "overloaded", "vm": "outside the voltage limits"}


def within_limits(is_checked: Mapping[str, bool]) -> str:
    """Such as "within its ratings and voltage limits", naming only those that the grid has."""
    return f"within its {listed([_LIMITS[each] for each in _LIMITS if is_checked[each]])}"


def lacking_limits(is_checked: Mapping[str, bool]) -> Iterator[str]:
    """A verdict must not pass a grid on limits that it does not have."""
    lacking = [each for each in _LIMITS if not is_checked[each]]
    if lacking:
        limits = listed([_LIMITS[each] for each in lacking], "or")
        quantities = listed([f"{QUANTITIES[each].word}s" for each in lacking])
        yield f"The grid has no {limits}, so its {quantities} are not judged."


def monitored_part(criteria: Criteria) -> Iterator[str]:
    if criteria.monitoring.text:
        yield f"Only part of the grid is monitored: {criteria.monitoring.text}."


def broken_limits(counts: Mapping[str, int]) -> str:
    """Such as "1 branch is overloaded and 2 buses are outside the voltage limits"."""
    parts = []
    for quantity, count in counts.items():
        kind = QUANTITIES[quantity].kind
        if count:
            subject = counted(count, f"{kind} is", f"{PLURALS[kind]} are")
            parts.append(f"{subject} {_BROKEN[quantity]}")
    return listed(parts)


def beyond_limit(grid: GridWording, quantity: str, element: int, value: float, limit: float) -> str:
    """Such as "bus 4 is at 0.9312 pu, below its limit of 0.95"."""
    words = QUANTITIES[quantity]
    name = getattr(grid.names, words.kind)(element)
    side = "above" if value > limit else "below"
    if quantity == "loading":
        text = f"{name} is loaded to {percent(value)}"
        return text if limit == 1 else f"{text}, above its limit of {percent(limit)}"
    if quantity == "vm":
        return f"{name} is at {value:.4f} pu, {side} its limit of {limit:g} pu"
    output = f"{grid.amount(value)} {words.unit.symbol}"
    return f"{name} gives {output}, {side} its limit of {grid.amount(limit)}"


def at_its_peak(grid: GridWording, quantity: str, observed: Observed, element: int) -> str:
    """`beyond_limit` where that element is furthest beyond it."""
    peak = observed.extremes.peak[element]
    limit = np.clip(peak, *(each[element] for each in observed.limits))
    return beyond_limit(grid, quantity, element, peak, limit)


def strained_generators(*studied: Outputs) -> Iterator[str]:
    """A state that needs more than a machine can give does not exist, so the verdict says so."""
    rows = [each.extremes.beyond() for outputs in studied for each in outputs.observed.values()]
    count = len(np.unique(np.concatenate(rows)))
    if count:
        who = counted(
            count, "generator would have to pass its", "generators would have to pass their"
        )
        yield f"{who} limits."


def generator_findings(grid: GridWording, outputs: Outputs) -> Iterator[str]:
    """The generator that is furthest beyond an active limit, and that beyond a reactive one."""
    for quantity, observed in outputs.observed.items():
        for row in observed.extremes.beyond()[:1].tolist():
            when = "at worst, " if outputs.solved > 1 else ""
            yield sentence(when + at_its_peak(grid, quantity, observed, row))
