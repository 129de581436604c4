"""Figures of margins and PV curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sable.arrays import Floats
from sable.errors import require
from sable.studies.reports.plots.canvas import fitted

_MOST_BARS, _LONGEST_NAME, _LONGEST_TITLE = 15, 34, 90
_COLOURS = {
    "nose": "#08519c",
    "reactive limit": "#6a51a3",
    "voltage": "#d94801",
    "loading": "#238b45",
    "input": "#636363",
}


def plot_margins(title: str, labels: Any, amount: Floats, limit: Any, unit: str) -> Any:
    order = np.flatnonzero(np.isfinite(amount))
    order = order[np.argsort(amount[order], kind="stable")]
    shown, several = order[:_MOST_BARS], len(order) > _MOST_BARS
    left_out = f" ({len(amount) - len(order):,} without an end or a solution are left out)"
    heights = [1 + 0.3 * len(shown), *[2.5] * several]
    figure = _figure(title + left_out * (len(order) < len(amount)), sum(heights) + 0.8)
    bars, *rest = np.ravel(figure.subplots(len(heights), height_ratios=heights))
    for name, colour in _COLOURS.items():
        if len(places := np.flatnonzero(limit[shown] == name)):
            drawn = bars.barh(places, amount[shown[places]], color=colour, label=name)
            bars.bar_label(drawn, fmt="%.4g", padding=3)
    names = [fitted(label, _LONGEST_NAME) for label in labels[shown]]
    bars.set_yticks(range(len(shown)), names, parse_math=False)
    bars.set(xlabel=unit, title="The lowest" * several)
    bars.margins(x=0.12)
    bars.invert_yaxis()
    if len(shown):
        bars.legend(title="ended by", loc="upper left", bbox_to_anchor=(1, 1))
    for axes in rest:
        axes.plot(np.linspace(0, 100, len(order)), amount[order], color=_COLOURS["nose"])
        axes.set(xlabel="share of all that have less (%)", ylabel=unit, xlim=(0, 100))
    return figure


def plot_pv_curve(title: str, x: Floats, x_label: str, curves: Mapping[str, Floats]) -> Any:
    figure = _figure(title, 5)
    axes = figure.subplots()
    for name, vm in curves.items():
        axes.plot(x, vm, marker="o", markevery=[-1], label=fitted(name, _LONGEST_NAME))
    axes.set(xlabel=x_label, ylabel="voltage (pu)")
    axes.grid(alpha=0.3)
    for text in axes.legend().get_texts() if curves else ():
        text.set_parse_math(False)
    return figure


def _figure(title: str, height: float) -> Any:
    figure = require("matplotlib.figure", "studies").Figure((9, height), layout="constrained")
    figure.suptitle(fitted(title, _LONGEST_TITLE), parse_math=False)
    return figure
