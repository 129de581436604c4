"""The figure of `studies.n1`."""

from typing import Any

import numpy as np

from sable.studies.reports.data.findings import Findings, critical, islanding, worst_of_each
from sable.studies.reports.plots.canvas import (
    BAND,
    LIMIT,
    LINE,
    NAMED,
    canvas,
    fitted,
    head,
    joined,
    name_bars,
    note_bars,
    say,
)
from sable.studies.reports.plots.series import SERIES_ROWS, Critical, draw_series
from sable.studies.reports.text.n1 import lost_supply, unchecked
from sable.studies.reports.text.tables import counted, percent

_MOST_BARS = 10


def plot_n1(report: Findings) -> Any:
    title = f"{report.net.name}: the worst new violations under N-1"
    if len(report.unsolved):
        title += f"\nunsolved and not shown: {counted(len(report.unsolved), 'outage')}"
    if len(islanding(report)):
        title += f"\nsupply is lost {lost_supply(report)}"
    tables = report.overloads, report.voltage_violations
    bars = (min(len(worst_of_each(found)[0]), _MOST_BARS) for found in tables)
    rows = SERIES_ROWS if report.time else 0
    figure, (upper, lower), series = canvas(title, [1.3 * count for count in bars], rows)
    (no_ratings, no_limits), names = unchecked(report), report._names

    def bus(bus_id: int) -> str:
        return names.bus(names.column_of[bus_id])

    for axes, found, scale, unit, name, excuse in (
        (upper, report.overloads, 100, "loading (%)", names.branch, no_ratings),
        (lower, report.voltage_violations, 1, "voltage (pu)", bus, no_limits),
    ):
        axes.set_xlabel(unit)
        if not len(found):
            already = report.base_overloads if scale == 100 else report.base_voltage_violations
            say(
                axes,
                excuse
                or (f"none new; {len(already):,} with no outage" if len(already) else "none"),
            )
            continue
        worst = worst_of_each(found)[0][:_MOST_BARS]
        outage, element, *values = (worst[name] for name in worst.dtype.names[:5])
        (value, base, limit), y = scale * np.array(values), -np.arange(len(outage))
        axes.hlines(y, base, value, color=BAND, linewidth=4)
        axes.plot(base, y, "o", color=LINE, markerfacecolor="white", label="base case")
        axes.plot(value, y, "o", color=LINE, label="after the outage")
        axes.plot(limit, y, "|", color=LIMIT, markersize=14, label="limit")
        pairs = zip(element, outage, strict=True)
        titles = ((fitted(name(e)), f"without {fitted(report._title(k))}") for e, k in pairs)
        labels = [joined(each) for each in titles]
        name_bars(axes, labels)
        notes = [percent(each / 100) if scale == 100 else f"{each:.4f}" for each in value]
        if report._has_scenarios:
            when = (fitted(report.label(number), 28) for number in worst["scenario"])
            notes = [f"{note}, {label}" for note, label in zip(notes, when, strict=True)]
        note_bars(axes, notes)
        head(axes, f"New {'overloads' if scale == 100 else 'voltage violations'}")
    if report.time:
        branches = [
            Critical(row, names.branch(row), loading, scenario)
            for _, row, loading, _, _, scenario, _ in critical(report, "loading")[
                : len(NAMED)
            ].tolist()
        ]
        draw_series(series, report.time, report._criteria, branches, " under the worst outage")
    return figure
