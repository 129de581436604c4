"""The figures of `studies.solve` and `studies.n1`: the critical elements, below any time series."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.errors import require
from sable.grid.criteria import Criteria
from sable.reports.plots import (
    BAND,
    LIMIT,
    LINE,
    MUTED,
    NAMED,
    canvas,
    fitted,
    head,
    joined,
    keep_as_text,
    name_bars,
    note_bars,
    say,
)
from sable.reports.words import hours, percent, time_text
from sable.scenarios.timestamps import HOUR
from sable.studies.findings import N1Findings, first_of_each
from sable.studies.named_arrays import Records
from sable.studies.statistics import Statistics
from sable.studies.timeline import FLOOR, LEVEL, LEVELS, Envelope, Timeline, as_time
from sable.studies.wording import NO_LIMITS, NO_RATINGS

_SUMMARY_BARS, _N1_BARS, _SERIES_ROWS = 8, 10, 3
_LIGHTER_LINE = "#4292c6"


class _CriticalBranch(NamedTuple):
    row: int
    title: str
    loading: float
    """Its highest."""
    scenario: int | None
    """The number of the one in which it has that loading, if known."""


def plot_summary(summary: Statistics) -> Any:
    buses, branches = _shown_buses(summary), summary.critical_branches()[:_SUMMARY_BARS]
    title = f"{summary.net.name}: {summary.converged:,} of {summary.scenarios:,} converged"
    rows = _SERIES_ROWS if summary.time and summary.converged else 0
    figure, (voltages, loadings), series = canvas(title, [len(buses), len(branches)], rows)
    _draw_voltage_ranges(voltages, summary, buses)
    _draw_loading_ranges(loadings, summary, branches)
    if summary.time and rows:
        _draw_series(series, summary.time, summary.criteria, _peaks(summary, branches))
    return figure


def plot_n1(report: N1Findings, title: str) -> Any:
    worst = {
        q: each.new[first_of_each(each.new)[:_N1_BARS]] for q, each in report.violations.items()
    }
    bars = [1.3 * len(found) for found in worst.values()]  # A label may take two lines.
    figure, panels, series = canvas(title, bars, _SERIES_ROWS if report.time else 0)
    for axes, (quantity, found) in zip(panels, worst.items(), strict=True):
        _draw_new_violations(axes, report, quantity, found)
    if report.time:
        critical = report.violations["loading"].critical()[: len(NAMED)]
        branches = [
            _CriticalBranch(row, report.names.branch(row), loading, scenario)
            for row, loading, scenario in critical[["element", "value", "scenario"]].tolist()
        ]
        _draw_series(series, report.time, report.criteria, branches, " under the worst outage")
    return figure


def _shown_buses(summary: Statistics) -> Ints:
    """The most critical, but always those of the lowest and the highest voltage."""
    order = summary.critical_buses()
    extremes = [each.where for name in ("vm_min", "vm_max") for each in summary.worst[name][:1]]
    shown = list(dict.fromkeys([*extremes, *order[:_SUMMARY_BARS]]))[:_SUMMARY_BARS]
    return order[np.isin(order, shown)]


def _peaks(summary: Statistics, branches: Ints) -> list[_CriticalBranch]:
    """A peak's scenario is known if the branch is overloaded, or if it is one of the worst."""
    ranked = {each.where: each.number for each in reversed(summary.worst["loading"])}
    peaks = []
    for row in branches.tolist():
        number = int(summary.sums.loading.peak_in[row])
        scenario = number if number >= 0 else ranked.get(row)
        title = summary.names.branch(row)
        peaks.append(_CriticalBranch(row, title, summary.loading.max[row], scenario))
    return peaks


def _draw_voltage_ranges(axes: Any, summary: Statistics, buses: Ints) -> None:
    criteria, chance, verdict = summary.criteria, summary.violation_chance, "no limits checked"
    if len(buses):
        limits = criteria.vm_min[buses], criteria.vm_max[buses]
        _draw_ranges(axes, [vm[buses] for vm in summary.vm], limits)
        name_bars(axes, [fitted(summary.names.bus(k)) for k in buses])
        note_bars(axes, [_how_often(summary, "vm", k, chance[k]) for k in buses])
        if criteria.bounds_voltage:
            verdict = f"{(chance > 0).sum():,} outside limits"
    else:
        say(axes, "no voltages to show")
    axes.set_xlabel("voltage (pu)")
    head(axes, f"Critical buses: {verdict}")


def _draw_loading_ranges(axes: Any, summary: Statistics, branches: Ints) -> None:
    chance, verdict = summary.overload_chance, "no limits checked"
    if len(branches):
        limit = 100 * summary.criteria.loading_limit[branches]
        _draw_ranges(axes, [100 * loading[branches] for loading in summary.loading], (limit,))
        name_bars(axes, [fitted(summary.names.branch(k)) for k in branches])
        notes = []
        for k in branches:
            peak, often = (
                percent(summary.loading.max[k]),
                _how_often(summary, "loading", k, chance[k]),
            )
            notes.append(f"{peak}, {often}" if often else peak)
        note_bars(axes, notes)
        verdict = f"{(chance > 0).sum():,} overloaded"
    else:
        say(axes, "no loadings to show" if summary.net.branches.rating.any() else NO_RATINGS)
    axes.set_xlabel("loading (%)")
    head(axes, f"Critical branches: {verdict}")


def _draw_ranges(axes: Any, ranges: list[Floats], limits: tuple[Floats, ...]) -> None:
    (low, mean, high), y = ranges, -np.arange(len(ranges[0]))
    axes.hlines(y, low, high, color=BAND, linewidth=8, capstyle="butt", label="range")
    axes.plot(mean, y, ".", color=LINE, label="mean")
    if np.isfinite(limits).any():
        marks = np.concatenate(limits), np.tile(y, len(limits))
        axes.plot(*marks, "|", color=LIMIT, markersize=14, label="limit")


def _how_often(summary: Statistics, quantity: str, element: int, chance: float) -> str:
    if not chance:
        return ""
    if summary.time:
        spells = summary.time.spells(quantity)
        return (
            f"beyond for {hours(spells.hours[element])}, longest {hours(spells.longest[element])}"
        )
    return f"beyond in {percent(chance)} of scenarios" if summary.scenarios > 1 else "beyond"


def _draw_new_violations(axes: Any, report: N1Findings, quantity: str, worst: Records) -> None:
    """Each from its value with no outage to that under its worst outage."""
    of_branches, (_, existing, is_checked) = quantity == "loading", report.violations[quantity]
    axes.set_xlabel("loading (%)" if of_branches else "voltage (pu)")
    if not is_checked:
        say(axes, NO_RATINGS if of_branches else NO_LIMITS)
        return
    if not len(worst):
        say(axes, f"none new; {len(existing):,} with no outage" if len(existing) else "none")
        return
    scale, y = 100 if of_branches else 1, -np.arange(len(worst))
    value, base, limit = (scale * worst[column] for column in ("value", "base", "limit"))
    axes.hlines(y, base, value, color=BAND, linewidth=4)
    axes.plot(base, y, "o", color=LINE, markerfacecolor="white", label="base case")
    axes.plot(value, y, "o", color=LINE, label="after the outage")
    axes.plot(limit, y, "|", color=LIMIT, markersize=14, label="limit")
    name, labels, notes = report.names.branch if of_branches else report.names.bus, [], []
    for found in worst:
        cause = f"without {fitted(report.title(found['outage']))}"
        labels.append(joined([fitted(name(found["element"])), cause]))
        note = percent(found["value"]) if of_branches else f"{found['value']:.4f}"
        if report.has_scenarios:
            note += f", {fitted(report.label(found['scenario']), 28)}"
        notes.append(note)
    name_bars(axes, labels)
    note_bars(axes, notes)
    head(axes, "New overloads" if of_branches else "New voltage violations")


def _draw_series(
    grid: Any,
    time: Timeline,
    criteria: Criteria,
    critical: Sequence[_CriticalBranch],
    when: str = "",
) -> None:
    """Power, loading and voltage over time, each beside its duration curve.

    `grid` is (`_SERIES_ROWS`, 2) axes. `when` ends the titles of loading and voltage.
    """
    power, loading, voltage = grid
    _draw_one_series(power, time, "load_mw", LINE, "load")
    _draw_one_series(power, time, "slack_mw", MUTED, "slack")
    _draw_one_series(voltage, time, "vm_max", _LIGHTER_LINE, "highest")
    _draw_one_series(voltage, time, "vm_min", LINE, "lowest")
    for limit in (criteria.vm_min, criteria.vm_max):
        _draw_limit(voltage, limit[criteria.watched])
    if (time.envelope.high["loading_max"] > 0).any():
        _draw_one_series(loading, time, "loading_max", LINE, None, 100)
        _draw_limit(loading, 100 * criteria.loading_limit)
        _draw_peaks(loading, time, criteria, critical)
    else:
        for axes in loading:
            axes.text(0.5, 0.5, "no loadings to show", ha="center", transform=axes.transAxes)
    titles = "Total load and the slack's output", f"Highest loading{when}", f"Voltage{when}"
    for (left, right), title, unit in zip(grid, titles, ("MW", "%", "pu"), strict=True):
        _mark_unsolved(left, time.envelope, left is power[0])
        head(left, title)
        left.set_ylabel(unit)
        for axes in (left, right):
            axes.grid(alpha=0.25)
    dates = require("matplotlib.dates", "studies")
    locator = dates.AutoDateLocator()
    voltage[0].xaxis.set_major_locator(locator)
    voltage[0].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    voltage[0].set_xlabel("time")
    voltage[1].set_xlabel("hours at or above (lowest voltage: below)")
    head(power[1], "Duration curves")


def _draw_one_series(
    pair: Any, time: Timeline, name: str, colour: str, label: str | None, scale: float = 1
) -> None:
    envelope, (left, right) = time.envelope, pair
    x, (low, high) = _as_steps(envelope, envelope.low[name], envelope.high[name])
    left.fill_between(x, scale * low, scale * high, color=colour, linewidth=0, alpha=0.35)
    worst = low if name == "vm_min" else high
    left.plot(x, scale * worst, color=colour, linewidth=0.7, label=label)
    curve, order = time.duration_curves[name], 1 if name == "vm_min" else -1
    values, seconds = scale * curve.values[::order], curve.seconds[::order]
    if len(values):
        elapsed = np.append(0, np.cumsum(seconds)) / HOUR
        right.step(elapsed, np.append(values[0], values), color=colour, linewidth=1.2)


def _as_steps(envelope: Envelope, *series: Floats) -> tuple[Any, list[Floats]]:
    """Each value from its start to its end, with a NaN wherever the next does not follow."""
    used = np.flatnonzero(~np.isnan(envelope.start))
    start, end = envelope.start[used], envelope.end[used]
    following = np.append(start[1:], np.inf)
    breaks = following > end + HOUR  # A clock change may skip an hour.
    x = np.repeat(np.stack([start, np.where(breaks, end, following)], 1), [1, 2], axis=1)
    lifted = np.stack([np.zeros_like(breaks), np.zeros_like(breaks), breaks], 1)
    return as_time(x.ravel()), [np.where(lifted, np.nan, y[used, None]).ravel() for y in series]


def _draw_peaks(
    pair: Any, time: Timeline, criteria: Criteria, critical: Sequence[_CriticalBranch]
) -> None:
    """Each branch's peak in time, and the top of its duration curve."""
    (left, right), marks, labels = pair, [], []
    levels = (FLOOR + LEVEL * np.arange(LEVELS - 1))[::-1]
    for each, colour in zip(critical, NAMED, strict=False):
        if each.scenario is None:
            continue
        moment = time.moments[each.scenario]
        marks += left.plot(moment, 100 * each.loading, "o", color=colour, markersize=6)
        labels.append(f"{fitted(each.title, 48)}: {percent(each.loading)}, {time_text(moment)}")
        if each.row in time.seconds_by_level:
            seconds = time.seconds_by_level[each.row][:0:-1]
            passed = levels * criteria.loading_limit[each.row]
            x, y = np.cumsum(seconds)[seconds > 0] / HOUR, passed[seconds > 0]
            right.plot([0, *x], 100 * np.append(each.loading, y), color=colour, linewidth=1.2)
    if marks:
        style = {"ncols": 2, "frameon": False, "fontsize": 8}
        keep_as_text(left.get_figure().legend(marks, labels, loc="outside lower left", **style))


def _draw_limit(pair: Any, limits: Floats) -> None:
    """Only a limit that all elements share can be one line."""
    if len(np.unique(limits)) == 1 and np.isfinite(limits[0]):
        for axes in pair:
            axes.axhline(limits[0], color=LIMIT, linewidth=0.8, linestyle="--")


def _mark_unsolved(axes: Any, envelope: Envelope, labelled: bool) -> None:
    x = as_time(envelope.start[envelope.failed])
    if len(x):
        style = {"color": LIMIT, "label": "unsolved" if labelled else None}
        axes.plot(x, np.full(len(x), 0.97), "|", transform=axes.get_xaxis_transform(), **style)
