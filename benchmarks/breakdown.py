"""How many steps each kind of work takes, and how much of its time is in the compiled solver."""

import argparse
import time
import warnings
from typing import Any

import numpy as np

import sable
from benchmarks import PAPER_CASES, speed
from benchmarks.timing import emit
from sable.backends.cpu import backend
from sable.backends.cpu.tiling import batch_width
from sable.solver import solve_quietly


def measure(solver: sable.Solver, inputs: dict[str, Any], rounds: int) -> dict[str, float]:
    """For the fastest round. A first pass is one with shared factors; all else is a later one."""
    original, seconds = backend.call_directly, {}

    def timed(function: Any, variant: Any, *arguments: Any) -> None:
        began = time.perf_counter()
        original(function, variant, *arguments)
        first = function is backend.solve_tiles and arguments[2].rectangular.rows
        seconds["first" if first else "later"] += time.perf_counter() - began

    backend.call_directly, found = timed, []
    for _ in range(1 + rounds):
        seconds.update(first=0.0, later=0.0)
        began = time.perf_counter()
        steps = solve_quietly(solver, **inputs).iterations
        found.append(seconds | {"all": time.perf_counter() - began})
    backend.call_directly = original
    fastest = min(found, key=lambda each: each["all"])
    slowest_lanes = np.maximum.reduceat(
        steps, np.arange(0, len(steps), batch_width(solver.net.n_bus))
    )
    counts = {"steps": steps.mean(), "tile_steps": slowest_lanes.mean()}
    return counts | {part: value / len(steps) for part, value in fastest.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=PAPER_CASES)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--out", help="write the JSON here")
    arguments, figures = parser.parse_args(), {}
    warnings.simplefilter("ignore", sable.SableWarning)
    for name in arguments.cases:
        net = sable.load(name)
        loads = dict(zip(("pd", "qd"), sable.sample_loads(net, speed.BATCH), strict=True))
        works = {
            "default start": loads,
            "flat start": loads | {"start": "flat"},
            "daily curve": speed.day_of(net),
            "N-1": {"outage": speed.outages_of(net)},
        }
        solver = sable.Solver(net, threads=1)
        figures[name] = {k: measure(solver, given, arguments.rounds) for k, given in works.items()}
    emit(figures, arguments.out)


if __name__ == "__main__":
    main()
