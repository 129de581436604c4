"""Plots of a timeline: power, loading and voltage over time, each beside its duration curve."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats
from sable.errors import require
from sable.grid.criteria import Criteria
from sable.reports import plots
from sable.reports.plots import LIMIT, LINE, MUTED, NAMED, fitted
from sable.reports.words import percent, time_text
from sable.scenarios.timestamps import HOUR
from sable.studies.shared.timeline import FLOOR, LEVEL, LEVELS, Envelope, Timeline, as_time

SERIES_ROWS = 3
_LIGHTER_LINE = "#4292c6"


class CriticalBranch(NamedTuple):
    row: int
    title: str
    loading: float
    """Its highest."""
    scenario: int | None
    """The number of the one in which it has that loading, if known."""


def draw_series(
    grid: Any,
    time: Timeline,
    criteria: Criteria,
    critical: Sequence[CriticalBranch],
    when: str = "",
) -> None:
    """`grid` is (`SERIES_ROWS`, 2) axes. `when` ends the titles of loading and voltage."""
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
        plots.head(left, title)
        left.set_ylabel(unit)
        for axes in (left, right):
            axes.grid(alpha=0.25)
    dates = require("matplotlib.dates", "studies")
    locator = dates.AutoDateLocator()
    voltage[0].xaxis.set_major_locator(locator)
    voltage[0].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    voltage[0].set_xlabel("time")
    voltage[1].set_xlabel("hours at or above (lowest voltage: below)")
    plots.head(power[1], "Duration curves")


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
    pair: Any, time: Timeline, criteria: Criteria, critical: Sequence[CriticalBranch]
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
        legend = left.get_figure().legend(marks, labels, loc="outside lower left", **style)
        plots.keep_as_text(legend)


def _draw_limit(pair: Any, limits: Floats) -> None:
    """Only a limit that all elements share can be one line."""
    if len(np.unique(limits)) == 1 and np.isfinite(limits[0]):
        for axes in pair:
            axes.axhline(limits[0], color=LIMIT, linewidth=0.8, linestyle="--")


def _mark_unsolved(axes: Any, envelope: Envelope, labelled: bool) -> None:
    """Shade those times, since the curves leave them out and they may be the worst."""
    start, end = as_time(envelope.start[envelope.failed]), as_time(envelope.end[envelope.failed])
    if len(start):
        label = "unsolved" if labelled else None
        style = {"color": LIMIT, "transform": axes.get_xaxis_transform()}
        axes.plot(start, np.full(len(start), 0.97), "|", label=label, **style)
        axes.broken_barh(list(zip(start, end - start, strict=True)), (0, 1), alpha=0.15, **style)
