"""Figures of a study. They are made without pyplot, so they need no display and hold no state."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sable.errors import InputError, require
from sable.io.atomic import atomic_file, check_destination
from sable.studies.reports.data.findings import Findings, islanding, worst_of_each
from sable.studies.reports.data.statistics import Statistics
from sable.studies.reports.text.n1 import lost_supply, unchecked
from sable.studies.reports.text.tables import counted, percent, printable

_FORMATS = (".png", ".svg", ".pdf")
_BAND, _LINE, _LIMIT = "#9ecae1", "#08519c", "#cb181d"
_MOST_NAMED = 30
_MOST_BARS = 15
_INCHES_PER_BAR = 0.34
_LONGEST_TICK, _LONGEST_TITLE, _LONGEST_LINE = 22, 64, 70


def plot_summary(summary: Statistics) -> Any:
    title = f"{summary.net.name}: {summary.converged:,} of {summary.scenarios:,} converged"
    figure, (upper, lower) = _figure(title)
    criteria, vm = summary._criteria, summary.vm

    buses = np.flatnonzero(np.isfinite(vm.mean))
    buses = buses[np.argsort(vm.mean[buses], kind="stable")]
    _bands(upper, [values[buses] for values in vm], buses, partial(summary._names.short, "bus"))
    for limit, label in ((criteria.vm_min, "limits"), (criteria.vm_max, None)):
        if np.isfinite(limit[buses]).any():
            upper.plot(limit[buses], "_", color=_LIMIT, label=label)
    upper.set(xlabel="buses, by mean voltage", ylabel="voltage (pu)")

    rated = np.flatnonzero(summary.loading.max > 0)
    rated = rated[np.argsort(-summary.loading.max[rated], kind="stable")]
    name = partial(summary._names.short, "branch")
    _bands(lower, [100 * values[rated] for values in summary.loading], rated, name)
    if criteria.has_own_loading_limits:
        lower.plot(100 * criteria.loading_limit[rated], "_", color=_LIMIT, label="limits")
    else:
        lower.axhline(100 * criteria.loading, color=_LIMIT, linewidth=1, label="limit")
    lower.set(xlabel="branches, by worst loading", ylabel="loading (%)")
    if not len(rated):
        _say(lower, "no loadings to show")
    for axes, extremes in zip((upper, lower), _extremes(summary), strict=True):
        axes.set_title(extremes, fontsize=10, parse_math=False)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _extremes(summary: Statistics) -> tuple[str, str]:
    """Where the voltage and the loading are worst: a large grid's axes name no element."""
    names, worst = summary._names, summary.worst
    voltages = [
        f"{word} {each.value:.4f} pu at {_fitted(names.bus(each.where))}"
        for word, measure in (("lowest", "vm_min"), ("highest", "vm_max"))
        for each in worst[measure][:1]
    ]
    loadings = [
        f"highest {percent(each.value)} on {_fitted(names.branch(each.where))}"
        for each in worst["loading"][:1]
    ]
    return _joined(voltages), _joined(loadings)


def plot_n1(report: Findings) -> Any:
    title = f"{report.net.name}: the worst new violations under N-1"
    if len(report.unsolved):
        title += f"\nunsolved and not shown: {counted(len(report.unsolved), 'outage')}"
    if len(islanding(report)):
        title += f"\nsupply is lost {lost_supply(report)}"
    tables = report.overloads, report.voltage_violations
    bars = (min(len(worst_of_each(found)[0]), _MOST_BARS) for found in tables)
    figure, (upper, lower) = _figure(title, 11, [1.2 + _INCHES_PER_BAR * n for n in bars])
    (no_ratings, no_limits), names = unchecked(report), report._names

    def bus(bus_id: int) -> str:
        return names.bus(names.column_of[bus_id])

    for axes, found, scale, unit, name, excuse in (
        (upper, report.overloads, 100, "loading (%)", names.branch, no_ratings),
        (lower, report.voltage_violations, 1, "voltage (pu)", bus, no_limits),
    ):
        axes.set_xlabel(unit)
        if not len(found):
            _say(axes, excuse or "none")
            continue
        worst = worst_of_each(found)[0][:_MOST_BARS]
        outage, element, *values = zip(*worst.tolist(), strict=True)
        (value, base, limit), y = scale * np.array(values), -np.arange(len(outage))
        axes.hlines(y, base, value, color=_BAND, linewidth=4)
        axes.plot(base, y, "o", color=_LINE, markerfacecolor="white", label="base case")
        axes.plot(value, y, "o", color=_LINE, label="after the outage")
        axes.plot(limit, y, "|", color=_LIMIT, markersize=14, label="limit")
        pairs = zip(element, outage, strict=True)
        titles = ((_fitted(name(e)), f"without {_fitted(report._title(k))}") for e, k in pairs)
        labels = [_joined(each) for each in titles]
        axes.set_yticks(y, labels, fontsize=8, parse_math=False)
        axes.legend(fontsize=8)
    return figure


def check_plot(path: Path, overwrite: bool) -> None:
    """Fail before a long study rather than after it."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a plot's name must end in {', '.join(_FORMATS)}")
    check_destination(path, overwrite)
    require("matplotlib.figure", "studies")


def save_plot(figure: Any, path: Path) -> None:
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:], dpi=150)


def _figure(title: str, width: float = 9, heights: Sequence[float] = (3, 3)) -> tuple[Any, Any]:
    size = width, sum(heights) + 1
    figure = require("matplotlib.figure", "studies").Figure(size, layout="constrained")
    figure.suptitle(title, parse_math=False)
    return figure, figure.subplots(2, height_ratios=heights)


def _bands(axes: Any, ranges: list[Any], rows: Any, name: Callable[[int], str]) -> None:
    (low, mean, high), x = ranges, np.arange(len(rows))
    if len(rows) <= _MOST_NAMED:
        axes.vlines(x, low, high, color=_BAND, linewidth=8, label="range")
        axes.plot(x, mean, ".", color=_LINE, label="mean")
        ticks = [_fitted(name(row), _LONGEST_TICK) for row in rows]
        upright = {} if all(map(str.isdigit, ticks)) else {"rotation": 90, "fontsize": 8}
        axes.set_xticks(x, ticks, parse_math=False, **upright)
    else:
        axes.fill_between(x, low, high, step="mid", color=_BAND, linewidth=0, label="range")
        axes.plot(x, mean, color=_LINE, linewidth=0.8, label="mean")


def _fitted(text: str, longest: int = _LONGEST_TITLE) -> str:
    return printable(text if len(text) <= longest else text[: longest - 1] + "…")


def _joined(texts: Sequence[str]) -> str:
    """On one line if that fits."""
    return (", " if sum(map(len, texts)) <= _LONGEST_LINE else ",\n").join(texts)


def _say(axes: Any, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])
