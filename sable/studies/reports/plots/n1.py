"""The figure of `studies.n1`."""

from typing import Any

import numpy as np

from sable.studies.reports.data.findings import Findings, islanding, worst_of_each
from sable.studies.reports.plots.canvas import BAND, LIMIT, LINE, canvas, fitted, joined, say
from sable.studies.reports.text.n1 import lost_supply, unchecked
from sable.studies.reports.text.tables import counted

_MOST_BARS = 15


def plot_n1(report: Findings) -> Any:
    title = f"{report.net.name}: the worst new violations under N-1"
    if len(report.unsolved):
        title += f"\nunsolved and not shown: {counted(len(report.unsolved), 'outage')}"
    if len(islanding(report)):
        title += f"\nsupply is lost {lost_supply(report)}"
    tables = report.overloads, report.voltage_violations
    bars = (min(len(worst_of_each(found)[0]), _MOST_BARS) for found in tables)
    figure, (upper, lower), _ = canvas(title, list(bars))
    (no_ratings, no_limits), names = unchecked(report), report._names

    def bus(bus_id: int) -> str:
        return names.bus(names.column_of[bus_id])

    for axes, found, scale, unit, name, excuse in (
        (upper, report.overloads, 100, "loading (%)", names.branch, no_ratings),
        (lower, report.voltage_violations, 1, "voltage (pu)", bus, no_limits),
    ):
        axes.set_xlabel(unit)
        if not len(found):
            say(axes, excuse or "none")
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
        axes.set_yticks(y, labels, fontsize=8, parse_math=False)
        axes.legend(fontsize=8)
    return figure
