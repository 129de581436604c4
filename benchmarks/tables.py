"""Turn the benchmarks' timings into Markdown tables and a plot."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from benchmarks.timing import PAPER_CASES, Timing

Results = dict[str, Any]

PAPER_SPEED_UPS = (253, 205, 206, 227)  # over pandapower at batch 256, on an RTX 4090

# Label, run, ours, theirs, and the target for each case.
_TARGETS = (
    ("flat start, against lightsim2grid's Newton", "batches", "flat", "lightsim_flat", [15] * 4),
    ("default start, against its chord method", "batches", "default", "lightsim_chord", [12] * 4),
    (
        "flat start, 2 threads, against pandapower",
        "batches",
        "flat_2_threads",
        "pandapower",
        PAPER_SPEED_UPS,
    ),
    (
        "flat start, batch 1, against lightsim2grid",
        "small_batches",
        "batch_1",
        "lightsim_batch_1",
        [1] * 4,
    ),
    (
        "flat start, batch 4, against lightsim2grid",
        "small_batches",
        "batch_4",
        "lightsim_batch_4",
        [2] * 4,
    ),
    ("layer, batch 128, against lightsim2grid's", "layer", "layer", "lightsim_layer", [10] * 4),
    ("N-1, against lightsim2grid's", "contingencies", "n1", "lightsim_n1", [6] * 4),
    ("batch 2,048, 2 threads against our 1", "threads", "threads_2", "threads_1", [1.7] * 4),
    ("AVX2 only: flat start", "avx2", "flat", "lightsim_flat", None),
    ("AVX2 only: default start", "avx2", "default", "lightsim_chord", None),
)

_TIMES = (
    ("Sable, flat start", "batches", "flat"),
    ("Sable, flat start, 2 threads", "batches", "flat_2_threads"),
    ("Sable, default start", "batches", "default"),
    ("Sable, default start, a tenth hopeless", "extras", "tenth_hopeless"),
    ("Sable, flat start, batch 1", "small_batches", "batch_1"),
    ("Sable, layer forward and backward", "layer", "layer"),
    ("Sable, the same with `refine=False`", "layer", "layer_unrefined"),
    ("Sable, N-1", "contingencies", "n1"),
    ("Sable, `sample_loads`", "extras", "sample"),
    ("Sable, flows and loading", "extras", "flows"),
    ("Sable, building one `Solver`", "extras", "build"),
    ("lightsim2grid, Newton from flat", "batches", "lightsim_flat"),
    ("lightsim2grid, chord from the base case", "batches", "lightsim_chord"),
    ("lightsim2grid, layer", "layer", "lightsim_layer"),
    ("lightsim2grid, N-1 (one run)", "contingencies", "lightsim_n1"),
    ("pandapower, flat start", "batches", "pandapower"),
)


def _short(case: str) -> str:
    return case.removeprefix("case").lstrip("_")


def _table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    header = list(header)
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 3 else f"{value:.2f}"


def _time(values: list[float]) -> str:
    timing = Timing(*values)
    return _number(timing.median * 1e6) + (f" ({timing.spread:.0%})" if timing.spread else "")


def targets(results: Results) -> str:
    rows = []
    for label, run, ours, theirs, goals in _TARGETS:
        if run not in results:
            continue
        cells = []
        for index, case in enumerate(PAPER_CASES):
            if case not in results[run]:
                cells.append("")
                continue
            ratio = results[run][case][theirs][0] / results[run][case][ours][0]
            cells.append(_number(ratio) + (" **missed**" if goals and ratio < goals[index] else ""))
        rows.append([label, ", ".join(map(str, dict.fromkeys(goals or ()))), *cells])
    return _table(["speed-up", "target", *map(_short, PAPER_CASES)], rows)


def times(results: Results) -> str:
    rows = [
        [label, *(_time(results[run][c][key]) if c in results[run] else "" for c in PAPER_CASES)]
        for label, run, key in _TIMES
    ]
    return _table(["µs for each scenario (spread)", *map(_short, PAPER_CASES)], rows)


def scaling(results: Results) -> str:
    rows = []
    for case, row in results["scaling"].items():
        memory, n1 = results[f"memory_{case}"], results.get(f"memory_n1_{case}")
        sizes = f"{memory['workspace'] * 1024:.0f}", f"{memory['peak']:.2f}"
        rows.append(
            [_short(case), *map(_time, row.values()), *sizes, f"{n1['peak']:.2f}" if n1 else ""]
        )
    header = "case", "µs at batch 256", "µs at batch 2,560", "workspace, MiB"
    return _table([*header, "peak at batch 256, GiB", "peak of an N-1, GiB"], rows)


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
    return _table(["", "target", "measured"], rows)


def stages(roofline: Results) -> str:
    text = (
        f"One core's peak is {roofline['peak'] / 1e9:.0f} GFLOP/s in FP32, and half that in FP64."
    )
    header = "µs", "thousand operations", "kB", "bandwidth, GB/s", "of peak rate", "of bandwidth"
    for case, found in roofline["cases"].items():
        rows = [
            [
                label,
                _number(stage["us"]),
                *(f"{stage[key] / 1e3:,.0f}" for key in ("operations", "bytes")),
                f"{stage['bandwidth'] / 1e9:.0f}",
                *(f"{stage[key]:.0%}" for key in ("arithmetic_share", "bandwidth_share")),
            ]
            for label, stage in found.items()
        ]
        text += "\n\n" + _table([_short(case), *header], rows)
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
        axes.bar_label(drawn, [_number(rate) for rate in rates], fontsize=6)
    axes.set(yscale="log", ylabel="scenarios a second on one CPU thread")
    axes.margins(y=0.1)
    axes.set_xticks(range(len(batches)), map(_short, batches))
    figure.legend(loc="outside upper center", ncols=5, fontsize=8, frameon=False)
    figure.savefig(path, dpi=110)
