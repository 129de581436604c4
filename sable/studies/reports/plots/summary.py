"""The figure of `studies.solve`: the critical buses and branches, below any time series."""

from typing import Any

import numpy as np

from sable.arrays import Floats, Ints
from sable.studies.reports.data.statistics import Statistics, critical_branches, critical_buses
from sable.studies.reports.data.timeline import Spells
from sable.studies.reports.plots.canvas import (
    BAND,
    LIMIT,
    LINE,
    canvas,
    fitted,
    head,
    name_bars,
    note_bars,
    say,
)
from sable.studies.reports.plots.series import SERIES_ROWS, Critical, draw_series
from sable.studies.reports.text.tables import percent
from sable.studies.reports.text.times import hours

_MOST_BARS = 8


def plot_summary(summary: Statistics) -> Any:
    net, criteria, names, time = summary.net, summary._criteria, summary._names, summary.time
    buses, branches = _shown_buses(summary), critical_branches(summary)[:_MOST_BARS]
    title = f"{net.name}: {summary.converged:,} of {summary.scenarios:,} converged"
    rows = SERIES_ROWS if time and summary.converged else 0
    figure, (voltages, loadings), series = canvas(title, [len(buses), len(branches)], rows)

    if len(buses):
        limits = criteria.vm_min[buses], criteria.vm_max[buses]
        _ranges(voltages, [vm[buses] for vm in summary.vm], limits)
        name_bars(voltages, [fitted(names.bus(k)) for k in buses])
        spells = time.violations if time else None
        often = _how_often(summary, buses, summary.violation_chance, spells)
        note_bars(voltages, often)
    else:
        say(voltages, "no voltages to show")
    if len(branches):
        limit = 100 * criteria.loading_limit[branches]
        _ranges(loadings, [100 * loading[branches] for loading in summary.loading], (limit,))
        name_bars(loadings, [fitted(names.branch(k)) for k in branches])
        spells = time.overloads if time else None
        often = _how_often(summary, branches, summary.overload_chance, spells)
        peaks = map(percent, summary.loading.max[branches])
        note_bars(
            loadings, [", ".join(filter(None, each)) for each in zip(peaks, often, strict=True)]
        )
    else:
        say(
            loadings,
            "no loadings to show" if net.branches.rating.any() else "the case has no ratings",
        )
    voltages.set_xlabel("voltage (pu)")
    loadings.set_xlabel("loading (%)")
    outside = f"{(summary.violation_chance > 0).sum():,} outside limits"
    overloaded = f"{(summary.overload_chance > 0).sum():,} overloaded"
    is_checked = criteria.bounds_voltage and len(buses)
    head(voltages, f"Critical buses: {outside if is_checked else 'no limits checked'}")
    head(loadings, f"Critical branches: {overloaded if len(branches) else 'no limits checked'}")
    if time and rows:
        draw_series(series, time, criteria, _critical(summary, branches))
    return figure


def _shown_buses(summary: Statistics) -> Ints:
    """The most critical, but always those of the lowest and the highest voltage."""
    order = critical_buses(summary)
    extremes = [each.where for name in ("vm_min", "vm_max") for each in summary.worst[name][:1]]
    return order[np.isin(order, list(dict.fromkeys([*extremes, *order[:_MOST_BARS]]))[:_MOST_BARS])]


def _critical(summary: Statistics, branches: Ints) -> list[Critical]:
    worst = {each.where: each.number for each in reversed(summary.worst["loading"])}
    worst |= {row: peak.number for row, peak in summary._peaks["loading"].items()}
    return [
        Critical(row, summary._names.branch(row), summary.loading.max[row], worst.get(row))
        for row in branches.tolist()
    ]


def _ranges(axes: Any, ranges: list[Floats], limits: tuple[Floats, ...]) -> None:
    (low, mean, high), y = ranges, -np.arange(len(ranges[0]))
    axes.hlines(y, low, high, color=BAND, linewidth=8, capstyle="butt", label="range")
    axes.plot(mean, y, ".", color=LINE, label="mean")
    if np.isfinite(limits).any():
        marks = np.concatenate(limits), np.tile(y, len(limits))
        axes.plot(*marks, "|", color=LIMIT, markersize=14, label="limit")


def _how_often(summary: Statistics, rows: Ints, chance: Floats, spells: Spells | None) -> list[str]:
    def note(k: int) -> str:
        if spells:
            return f"beyond for {hours(spells.hours[k])}, longest {hours(spells.longest[k])}"
        return "beyond" + f" in {percent(chance[k])} of scenarios" * (summary.scenarios > 1)

    return [note(k) if chance[k] else "" for k in rows]
