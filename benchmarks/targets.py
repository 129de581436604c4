"""The speed that Sable aims at, beside what was measured."""

from collections.abc import Callable
from typing import Any, NamedTuple

from benchmarks.tables import Results, markdown, number, short


class Target(NamedTuple):
    work: str
    run: str
    ratio: Callable[[Any], float]
    """From the run's figures for one case."""
    goal: float
    at_most: bool = False
    only: str = ""
    """The one entry of the run that counts, if not every case."""


def _peer(ours: str, theirs: str) -> Callable[[Any], float]:
    return lambda row: row[theirs][0] / row[ours][0]


def _release(call: str) -> Callable[[Any], float]:
    return lambda row: row[call]["then"] / row[call]["now"]


def _first(call: str, work: str) -> Target:
    label = f"first {work} on an empty cache, against the release"
    return Target(label, "first_calls", lambda row: row["release"] / row["now"], 2.5, only=call)


TARGETS = (
    Target("`q_limits=True`, against the release", "limits", _release("one way"), 2.5),
    Target(
        '`q_limits="reversible"`, in times of `q_limits=True`',
        "limits",
        lambda row: row["reversible"]["now"] / row["one way"]["now"],
        2,
        at_most=True,
    ),
    _first("solve", "solve"),
    _first("n1", "N-1"),
    _first("backward", "backward pass"),
    Target("a call of 16 scenarios, against the release", "small", _release("solve"), 2.5),
    Target("the same through the layer and back", "small", _release("layer"), 2.5),
    Target(
        "default start, against lightsim2grid's chord method",
        "batches",
        _peer("default", "lightsim_chord"),
        15,
    ),
    Target("flat start, against its Newton", "batches", _peer("flat", "lightsim_flat"), 20),
    Target(
        "a daily curve, against its chained time series",
        "daily_curve",
        _peer("daily", "lightsim_daily"),
        12,
    ),
    Target(
        "N-1, against its contingency analysis", "contingencies", _peer("n1", "lightsim_n1"), 15
    ),
    Target("layer, against its layer", "layer", _peer("layer", "lightsim_layer"), 14),
    Target(
        "distribution feeders, against power-grid-model's fastest method",
        "feeders",
        _peer("sable", "power_grid_model"),
        12,
    ),
)


def table(results: Results) -> str:
    return markdown(["work", "target", "measured", "verdict"], [_row(t, results) for t in TARGETS])


def _row(target: Target, results: Results) -> list[str]:
    goal, found = f"{'at most ' * target.at_most}{target.goal}", results.get(target.run, {})
    ratios = {key: target.ratio(row) for key, row in found.items() if target.only in ("", key)}
    if not ratios:
        return [target.work, goal, "", "not measured"]
    sign = -1 if target.at_most else 1
    missed = [short(key) for key, ratio in ratios.items() if sign * ratio < sign * target.goal]
    if target.only:
        seconds = found[target.only]
        figures = f"{ratios[target.only]:.2f} ({seconds['now']:.1f} s for {seconds['release']:.1f})"
    else:
        figures = ", ".join(f"{number(ratio)} ({short(key)})" for key, ratio in ratios.items())
    where = f" on {', '.join(missed)}" * (len(missed) < len(ratios))
    return [target.work, goal, figures, f"**missed**{where}" if missed else "met"]
