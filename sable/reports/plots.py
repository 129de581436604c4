"""The layout, colours and labels that figures share.

Figures are made without pyplot, so they need no display and hold no state. Users' names are never
read as mathematics.
"""

from collections.abc import Sequence
from typing import Any

from sable.errors import require
from sable.reports.words import printable

BAND, LINE, LIMIT, MUTED = "#9ecae1", "#08519c", "#cb181d", "#737373"
NAMED = ("#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c510a")
"""One for each critical branch. They stay apart for colour-blind readers."""

_WIDTH, _INCHES_PER_BAR, _INCHES_PER_SERIES = 11.5, 0.3, 2.3
_LONGEST_TITLE, _LONGEST_LINE = 64, 70


def new_figure(title: str, width: float, height: float) -> Any:
    """The size is in inches. The title may have several lines."""
    figure = require("matplotlib.figure", "studies").Figure((width, height), layout="constrained")
    figure.suptitle("\n".join(map(printable, title.split("\n"))), parse_math=False)
    return figure


def canvas(title: str, bars: Sequence[float], series: int = 0) -> tuple[Any, Any, Any]:
    """A figure; axes for so many bars each; and above them `series` rows of two axes."""
    heights = [1.1 + _INCHES_PER_BAR * max(count, 1) for count in bars]
    above = _INCHES_PER_SERIES * series
    figure = new_figure(title, _WIDTH, sum(heights) + above + 0.6)
    if not series:
        return figure, figure.subplots(len(bars), height_ratios=heights), None
    upper, lower = figure.subfigures(2, height_ratios=[above, sum(heights)])
    of_bars = lower.subplots(len(bars), height_ratios=heights)
    of_series = upper.subplots(series, 2, sharex="col", sharey="row", width_ratios=[2, 1])
    return figure, of_bars, of_series


def shifts(axes: Any, start: Any, end: Any, limit: Any, labels: tuple[str, str]) -> None:
    """Bars from one value to another, each with its limit."""
    y = range(0, -len(end), -1)
    axes.hlines(y, start, end, color=BAND, linewidth=4)
    axes.plot(start, y, "o", color=LINE, markerfacecolor="white", label=labels[0])
    axes.plot(end, y, "o", color=LINE, label=labels[1])
    axes.plot(limit, y, "|", color=LIMIT, markersize=14, label="limit")


def name_bars(axes: Any, labels: Sequence[str]) -> None:
    """The bars lie at 0, -1, -2 and so on."""
    axes.set_yticks(range(0, -len(labels), -1), labels, fontsize=8, parse_math=False)
    axes.set_ylim(0.4 - len(labels), 0.6)
    axes.grid(axis="x", alpha=0.25)


def note_bars(axes: Any, notes: Sequence[str]) -> None:
    """To the right of each bar."""
    place = axes.get_yaxis_transform()
    for row, note in enumerate(notes):
        axes.text(1.01, -row, note, transform=place, va="center", fontsize=8, parse_math=False)


def head(axes: Any, title: str) -> None:
    """A title to the left above the axes, and the legend to the right."""
    axes.set_title(title, loc="left", fontsize=10, parse_math=False)
    if axes.get_legend_handles_labels()[0]:
        style = {"ncols": 4, "frameon": False, "fontsize": 8, "borderaxespad": 0}
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), **style)


def fitted(text: str, longest: int = _LONGEST_TITLE) -> str:
    return printable(text if len(text) <= longest else text[: longest - 1] + "…")


def joined(texts: Sequence[str]) -> str:
    """On one line if that fits."""
    return (", " if sum(map(len, texts)) <= _LONGEST_LINE else ",\n").join(texts)


def say(axes: Any, text: str) -> None:
    """In place of a plot."""
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def keep_as_text(legend: Any) -> None:
    for text in legend.get_texts():
        text.set_parse_math(False)
