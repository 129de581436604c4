"""An N-1 of two grids, against that of one: python -m benchmarks.comparison

The change is a 200 MW plant at a new bus. It prints the comparison's processor time over that of
the N-1 of the changed grid, with one thread, and each one's peak memory in a process of its own.
"""

import argparse
import multiprocessing
import statistics
import time
import warnings
from typing import Any

import numpy as np

import sable
from benchmarks.timing import emit, peak_memory_gib
from sable import studies
from sable.solving.options import UNLIMITED

RUNS = {
    "case1354pegase": ("case1354pegase", None, None),
    "case1354pegase, no limits": ("case1354pegase", None, None),
    "case_ACTIVSg200, 256 scenarios": ("case_ACTIVSg200", 256, None),
    "case1354pegase, 128 scenarios": ("case1354pegase", 128, 48),
}
"""The grid, its scenarios, and how many branch outages are drawn. None means every outage."""
MEMORY_SCENARIOS = (8192, 32768)


def arguments_of(
    name: str, scenarios: int | None, drawn: int | None
) -> tuple[dict[str, Any], sable.Network]:
    """Those of the N-1 of the changed grid, and the grid before."""
    warnings.simplefilter("ignore", sable.SableWarning)
    before = sable.load(name)
    column, label, size = before.pd.argmax(), before.bus_ids.max() + 1, 200 / before.base_mva
    after = before.added(
        buses={"id": label, "base_kv": before.buses.base_kv[column]},
        branches={"from_bus": label, "to_bus": before.bus_ids[column], "x": 0.01, "rating": 3},
        gens={"bus": label, "pg": size},
    )
    rows = drawn and np.random.default_rng(0).choice(before.n_branch, drawn, replace=False)
    samples = scenarios and studies.Samples(scenarios)
    return {
        "net": after,
        "scenarios": samples,
        "branches": rows,
        "threads": 1,
        "progress": False,
    }, before


def ratio(run: str, rounds: int) -> dict[str, float]:
    given, before = arguments_of(*RUNS[run])
    given |= UNLIMITED if run.endswith("no limits") else {}
    seconds: dict[Any, list[float]] = {None: [], before: []}
    for _ in range(rounds + 1):  # The first round compiles.
        for against, times in seconds.items():
            began = time.process_time()
            report = studies.n1(**given, against=against)
            times.append(time.process_time() - began)
    alone, compared = (statistics.median(times[1:]) for times in seconds.values())
    return {
        "n1_s": alone,
        "ratio": compared / alone,
        "records": len(report.impact),
    }


def peak_mib(scenarios: int, compares: bool) -> float:
    given, before = arguments_of("case_ACTIVSg200", scenarios, 8)
    studies.n1(**given, against=before if compares else None)
    return 1024 * peak_memory_gib()


def memory() -> dict[str, float]:
    figures = {}
    for scenarios in MEMORY_SCENARIOS:
        for name, compares in (("n1", False), ("comparison", True)):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                figures[f"{name}, {scenarios} scenarios"] = pool.apply(
                    peak_mib, (scenarios, compares)
                )
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--out", help="write the JSON here")
    arguments = parser.parse_args()
    # A new process inherits its parent's peak, so the memory is measured first.
    figures: dict[str, Any] = {"peak_mib": memory()}
    emit(figures | {run: ratio(run, arguments.rounds) for run in RUNS}, arguments.out)


if __name__ == "__main__":
    main()
