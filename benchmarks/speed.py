"""Measure Sable's speed on the CPU, and write the table and the plot of docs/performance.md.

Each kind of work is timed in turns with what it is compared to, after their answers have been
checked. With --only or --cases the table is printed, and no file is written.
"""

import argparse
import re
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import sable
from benchmarks import PAPER_CASES, feeders, margins, works
from benchmarks.timing import Pair, machine

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
_PEERS = "lightsim2grid", "pandapower", "power-grid-model"

_TWO = "case1354pegase", "case9241pegase"
_REGULATED = "case1354pegase", works.PLAIN, "case9241pegase"
_REAL = ("",)  # It stands for the grid of --real-grid.


class Work(NamedTuple):
    measure: Callable[[str, int], Pair]
    """It takes a grid and the number of rounds."""
    label: str
    other: str
    grids: Sequence[str] = PAPER_CASES
    is_cost: bool = False
    """Whether the other is simpler work of Sable's, rather than the same work done another way."""


WORKS = (
    Work(works.default_start, "loads ±10 %", "lightsim2grid's chord method"),
    Work(works.flat_start, "the same from a flat start", "lightsim2grid's Newton"),
    Work(works.beside_pandapower, "the same from a flat start", "pandapower"),
    Work(works.one_scenario, "one scenario from a flat start", "lightsim2grid's Newton", _TWO),
    Work(works.reactive_limits, "reversible reactive limits", "lightsim2grid's outer loop"),
    Work(works.daily_curve, "a daily curve, `chronological=True`", "lightsim2grid's time series"),
    Work(works.noisy_day, "the same with 1 % of noise in each load", "lightsim2grid's time series"),
    Work(works.outages, "single branch outages", "lightsim2grid's contingency analysis"),
    Work(works.layer, "the layer, forward and backward", "lightsim2grid's layer"),
    Work(margins.loading_margins, "loading margins", "lightsim2grid's continuation", _TWO),
    Work(feeders.feeder, "distribution feeders", "power-grid-model", feeders.CASES),
    Work(works.optimum, "the optimal power flow", "Ipopt", ("118_ieee", "1354_pegase")),
    Work(works.two_threads, "loads ±10 % on two threads", "one thread"),
    Work(works.two_threads_flat, "the same from a flat start", "one thread"),
    Work(works.side_by_side, "two separate solvers at once", "one of them alone"),
    Work(works.real_scenarios, "a real grid with its limits", "a plain solve", _REAL, True),
    Work(works.real_outages, "an outage of it in `studies.n1`", "a plain solve", _REAL, True),
    Work(works.study, "a scenario in `studies.solve`", "`Solver.solve`", _TWO[:1], True),
    Work(works.own_branches, "each scenario's own r and x", "the case's branches", _TWO, True),
    Work(works.remote_regulation, "remote regulation", "local set points", _REGULATED, True),
    Work(works.meshed_regulation, "the same in a mesh", "local set points", _REGULATED, True),
    Work(works.continuous_taps, "400 continuous taps", "50 of them", (works.PLAIN,), True),
    Work(works.continuous_shunts, "800 continuous shunts", "100 of them", (works.PLAIN,), True),
)

Results = dict[Work, dict[str, Pair | None]]
"""By grid. None says that the measurement failed."""


def measured(work: Work, grid: str, rounds: int) -> Pair | None:
    """A failure is printed, and the other measurements go on."""
    began, pair = time.monotonic(), None
    try:
        pair = work.measure(grid, rounds)
    except (Exception, SystemExit):
        traceback.print_exc()
    seconds = time.monotonic() - began
    print(f"{work.measure.__name__}, {grid}: {_cells(work, pair)}, {seconds:.0f} s", flush=True)
    return pair


def table(results: Results) -> str:
    lines = [
        ["work", "beside", "grid", "Sable, µs", "the other, µs", "Sable is", "spread"],
        ["---"] * 3 + ["---:"] * 4,
    ]
    for work, pairs in results.items():
        for k, (grid, pair) in enumerate(pairs.items()):
            names = ["", ""] if k else [work.label, work.other]
            lines.append([*names, Path(grid).name, *_cells(work, pair)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cells(work: Work, pair: Pair | None) -> list[str]:
    if pair is None:
        return ["", "", "not measured", ""]
    ours, other = pair.ours.median, pair.other.median
    verdict = f"{_number(other / ours)} times as fast"
    if work.is_cost:
        verdict = f"{_number(ours / other)} times as costly"
    spread = max(pair.ours.spread, pair.other.spread)
    return [_number(1e6 * ours), _number(1e6 * other), verdict, f"{100 * spread:.0f} %"]


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 3 else f"{value:.2f}"


def plot(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    by_measure = {work.measure: pairs for work, pairs in results.items()}
    bars = (
        ("pandapower, flat", works.beside_pandapower, "other", "#999999"),
        ("lightsim2grid, flat", works.flat_start, "other", "#e69f00"),
        ("lightsim2grid, chord", works.default_start, "other", "#f3d080"),
        ("Sable, flat", works.flat_start, "ours", "#0072b2"),
        ("Sable, default start", works.default_start, "ours", "#56b4e9"),
    )
    if not all(all(by_measure[bar[1]].values()) for bar in bars):
        return
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    for index, (label, measure, side, colour) in enumerate(bars):
        rates = [1 / getattr(pair, side).median for pair in by_measure[measure].values()]
        places = [place + 0.17 * (index - 2) for place in range(len(rates))]
        drawn = axes.bar(places, rates, 0.16, label=label, color=colour)
        axes.bar_label(drawn, [_number(rate) for rate in rates], fontsize=6)
    axes.set(yscale="log", ylabel="scenarios a second on one CPU thread")
    axes.margins(y=0.1)
    axes.set_xticks(range(len(PAPER_CASES)), PAPER_CASES)
    figure.legend(loc="outside upper center", ncols=5, fontsize=8, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    names = {work.measure.__name__: work for work in WORKS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, help="only these kinds of work")
    parser.add_argument("--cases", nargs="+", help="other grids")
    parser.add_argument(
        "--real-grid",
        default=works.PLAIN,
        help=f"a file of 2,000 buses, to set beside a plain solve of {works.PLAIN}",
    )
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()
    warnings.simplefilter("ignore", sable.SableWarning)

    results: Results = {}
    for work in map(names.__getitem__, given.only or names):
        grids = given.cases or [grid or given.real_grid for grid in work.grids]
        results[work] = {grid: measured(work, grid, given.rounds) for grid in grids}
    print(table(results))
    if not given.only and not given.cases:
        section = f"{table(results)}\n\nThe machine: {machine(*_PEERS)}."
        between = "(?<=<!-- speeds -->\n).*?(?=\n<!-- end -->)"
        text = re.sub(between, lambda _: section, PAGE.read_text("utf-8"), flags=re.DOTALL)
        PAGE.write_text(text, "utf-8")
        plot(results, PAGE.with_suffix(".png"))
    if not all(all(pairs.values()) for pairs in results.values()):
        sys.exit("some measurements failed")


if __name__ == "__main__":
    main()
