"""Turn the benchmarks' timings into Markdown tables and a plot."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from benchmarks.timing import Timing

Results = dict[str, Any]

# Label, run, ours and theirs.
_HEADLINE = (
    ("batch 256 from a flat start", "batches", "flat", "lightsim_flat"),
    ("batch 256 from the base solution", "batches", "default", "lightsim_chord"),
    ("a daily curve", "daily_curve", "daily", "lightsim_daily"),
    ("N-1", "contingencies", "n1", "lightsim_n1"),
    ("layer, forward and backward", "layer", "layer", "lightsim_layer"),
)
_OTHERS = (
    ("flat start, 2 threads, against pandapower", "batches", "flat_2_threads", "pandapower"),
    ("flat start, batch 1, against lightsim2grid", "small_batches", "batch_1", "lightsim_batch_1"),
    ("flat start, batch 4, against lightsim2grid", "small_batches", "batch_4", "lightsim_batch_4"),
    ("flat start, 2 threads against our 1", "threads", "threads_2", "threads_1"),
)

_TIMES = (
    ("Sable, flat start", "batches", "flat"),
    ("Sable, flat start, 2 threads", "batches", "flat_2_threads"),
    ("Sable, default start", "batches", "default"),
    ("Sable, default start, a tenth hopeless", "extras", "tenth_hopeless"),
    ("Sable, flat start, batch 1", "small_batches", "batch_1"),
    ("Sable, layer forward and backward", "layer", "layer"),
    ("Sable, the same with `refine=False`", "layer", "layer_unrefined"),
    ("Sable, daily curve", "daily_curve", "daily"),
    ("Sable, N-1", "contingencies", "n1"),
    ("Sable, `sample_loads`", "extras", "sample"),
    ("Sable, flows and loading", "extras", "flows"),
    ("Sable, building one `Solver`", "extras", "build"),
    ("lightsim2grid, Newton from flat", "batches", "lightsim_flat"),
    ("lightsim2grid, chord from the base case", "batches", "lightsim_chord"),
    ("lightsim2grid, layer", "layer", "lightsim_layer"),
    ("lightsim2grid, daily curve", "daily_curve", "lightsim_daily"),
    ("lightsim2grid, N-1", "contingencies", "lightsim_n1"),
    ("pandapower, flat start", "batches", "pandapower"),
)


def short(case: str) -> str:
    return case.removeprefix("case").lstrip("_")


def markdown(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    header = list(header)
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 3 else f"{value:.2f}"


def _time(values: list[float]) -> str:
    timing = Timing(*values)
    return number(timing.median * 1e6) + (f" ({timing.spread:.0%})" if timing.spread else "")


def _by_case(title: str, results: Results, lines: Any, cell: Callable[..., str]) -> str:
    """A row for each line (label, run, *keys) whose run has figures, and a column for each case."""
    lines = [(label, results[run], keys) for label, run, *keys in lines if run in results]
    cases = dict.fromkeys(case for _, found, _ in lines for case in found)
    rows = [
        [label, *(cell(*(found[c][key] for key in keys)) if c in found else "" for c in cases)]
        for label, found, keys in lines
    ]
    return markdown([title, *map(short, cases)], rows) if rows else ""


def _speed_up(ours: list[float], theirs: list[float]) -> str:
    return number(theirs[0] / ours[0])


def headline(results: Results) -> str:
    return _by_case("times as fast as lightsim2grid 1.3.2", results, _HEADLINE, _speed_up)


def others(results: Results) -> str:
    return _by_case("speed-up", results, _OTHERS, _speed_up)


def times(results: Results) -> str:
    return _by_case("µs for each scenario (spread)", results, _TIMES, _time)


def breakdown(results: Results) -> str:
    rows = []
    for case, works in results.get("breakdown", {}).items():
        for work, found in works.items():
            parts = found["first"], found["later"], found["all"] - found["first"] - found["later"]
            steps = f"{found['steps']:.1f}", f"{found['tile_steps']:.1f}"
            rows.append([f"{short(case)}, {work}", *steps, *(number(1e6 * part) for part in parts)])
    header = (
        "steps of a scenario",
        "of a tile",
        "µs in the first pass",
        "in later passes",
        "outside",
    )
    return markdown(["", *header], rows) if rows else ""


def scaling(results: Results) -> str:
    rows = []
    for case, memory in results.get("memory", {}).items():
        timings = results.get("scaling", {}).get(case)
        peaks = (f"{memory[key]:.2f}" if key in memory else "" for key in ("peak", "n1_peak"))
        speeds = map(_time, timings.values()) if timings else ("", "")
        rows.append([short(case), *speeds, f"{memory['workspace'] * 1024:.0f}", *peaks])
    header = "case", "µs at batch 256", "µs at batch 1,024", "workspace, MiB"
    return (
        markdown([*header, "peak at batch 256, GiB", "peak of an N-1, GiB"], rows) if rows else ""
    )


def streaming(found: Results) -> str:
    def judged(text: str, met: bool) -> str:
        return text if met else f"{text} **missed**"

    small, large = found["peak_mib"]
    level = large < min(1024, 1.25 * small)
    rows = [
        ["peak memory at 20,000 scenarios", "", f"{small:.0f} MiB"],
        ["at 200,000", "under 1 GiB, within 25 %", judged(f"{large:.0f} MiB", level)],
    ]
    for threads, share in found["throughput"].items():
        label = f"throughput over that of `Solver.solve`, `threads={threads}`"
        rows.append([label, "0.5", judged(f"{share:.2f}", share >= 0.5)])
    seconds = found["small_command"]
    rows.append(["all of `sable solve case118`", "2 s", judged(f"{seconds:.2f} s", seconds < 2)])
    return markdown(["", "target", "measured"], rows)


def stages(roofline: Results) -> str:
    text = (
        f"One core's peak is {roofline['peak'] / 1e9:.0f} GFLOP/s in FP32, and half that in FP64."
    )
    header = "µs", "thousand operations", "kB", "bandwidth, GB/s", "of peak rate", "of bandwidth"
    for case, found in roofline["cases"].items():
        rows = [
            [
                label,
                number(stage["us"]),
                *(f"{stage[key] / 1e3:,.0f}" for key in ("operations", "bytes")),
                f"{stage['bandwidth'] / 1e9:.0f}",
                *(f"{stage[key]:.0%}" for key in ("arithmetic_share", "bandwidth_share")),
            ]
            for label, stage in found.items()
        ]
        text += "\n\n" + markdown([short(case), *header], rows)
    return text


def plot(batches: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    bars = {
        "pandapower": ("pandapower, flat", "#999999"),
        "lightsim_flat": ("lightsim2grid, flat", "#e69f00"),
        "lightsim_chord": ("lightsim2grid, chord", "#f3d080"),
        "flat": ("Sable, flat", "#0072b2"),
        "default": ("Sable, default start", "#56b4e9"),
    }
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    for index, (key, (label, colour)) in enumerate(bars.items()):
        places = [place + 0.17 * (index - 2) for place in range(len(batches))]
        rates = [1 / row[key][0] for row in batches.values()]
        drawn = axes.bar(places, rates, 0.16, label=label, color=colour)
        axes.bar_label(drawn, [number(rate) for rate in rates], fontsize=6)
    axes.set(yscale="log", ylabel="scenarios a second on one CPU thread")
    axes.margins(y=0.1)
    axes.set_xticks(range(len(batches)), map(short, batches))
    figure.legend(loc="outside upper center", ncols=5, fontsize=8, frameon=False)
    figure.savefig(path, dpi=110)
