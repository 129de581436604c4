"""The optimal power flow: its speed beside Ipopt, its memory, and PGLib's published objectives.

python -m benchmarks.optimum [speed] [memory] [pglib] [--cases 118_ieee ...]

Ipopt is never a fallback here. The run fails if an answer is wrong.
"""

import argparse
import time
import tracemalloc
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import sable
from benchmarks.timing import emit, interleaved, machine
from sable.formats.catalog import case_file
from sable.optimum.attempts import solve
from sable.optimum.ipopt import IpoptSolver
from sable.optimum.solver import call_of

CASES = ("118_ieee", "793_goc", "1354_pegase")
LARGE_CASES = ("5658_epigrids", "7336_epigrids")
BATCH, SPREAD, MOST_BUSES = 256, 0.05, 3200

COST_AGREES, PRICE_AGREES, PUBLISHED_AGREES = 1e-5, 1e-3, 1e-4
LEAST_SOLVED, LEAST_PUBLISHED = 0.99, 0.95


def load(name: str) -> sable.Network:
    return sable.load(f"pglib_opf_case{name}")


def loads(net: sable.Network, size: int) -> dict[str, np.ndarray]:
    factor = np.random.default_rng(0).uniform(1 - SPREAD, 1 + SPREAD, (size, net.n_bus))
    return {"pd": net.pd * factor, "qd": net.qd * factor}


def own_optima(opf: sable.OptimalPowerFlow, inputs: dict[str, np.ndarray]) -> sable.Optima:
    return solve(call_of(opf, "cost", inputs)).optima


def speed(name: str, peer_scenarios: int, rounds: int) -> dict[str, Any]:
    """Milliseconds for one scenario. "first" includes the analysis and the case's own optimum."""
    net = load(name)
    inputs = loads(net, BATCH)
    one, every = sable.OptimalPowerFlow(net, threads=1), sable.OptimalPowerFlow(net)
    best = own_optima(one, inputs)
    ours = interleaved(
        {
            "first": lambda: own_optima(sable.OptimalPowerFlow(net, threads=1), inputs),
            "one": lambda: own_optima(one, inputs),
            "every": lambda: own_optima(every, inputs),
        },
        rounds,
    )

    ipopt = IpoptSolver(net)
    ipopt.solve({}, workers=1)  # Building its program is not timed.
    began = time.perf_counter()
    theirs = ipopt.solve({key: rows[:peer_scenarios] for key, rows in inputs.items()}, workers=1)
    ipopt_ms = 1e3 * (time.perf_counter() - began) / peer_scenarios

    solved = np.flatnonzero(theirs.converged)
    both = solved[best.converged[solved]]
    prices = theirs.duals["pd"][both]
    cost_error = abs(best.cost[both] / theirs.cost[both] - 1).max()
    price_error = abs(best.duals["pd"][both] - prices).max() / abs(prices).mean()
    if len(both) < LEAST_SOLVED * len(solved):
        raise SystemExit(f"{name}: Sable solves {len(both)} of the {len(solved)} that Ipopt does")
    if cost_error > COST_AGREES or price_error > PRICE_AGREES:
        raise SystemExit(f"{name}: costs differ by {cost_error:.1e}, prices by {price_error:.1e}")
    ms = {key: 1e3 * each.per(BATCH).median for key, each in ours.items()}
    return {
        "sable_ms": ms["one"],
        "first_call_ms": ms["first"],
        "every_core_ms": ms["every"],
        "ipopt_ms": ipopt_ms,
        "ratio": ipopt_ms / ms["one"],
        "first_call_ratio": ipopt_ms / ms["first"],
        "spread": ours["one"].spread,
        "iterations": best.iterations.mean(),
        "ipopt_iterations": theirs.iterations.mean(),
        "converged": int(best.converged.sum()),
        "infeasible": int((best.status == sable.Status.INFEASIBLE).sum()),
        "cost_error": cost_error,
        "price_error": price_error,
    }


def memory(name: str) -> dict[str, float]:
    """The most MiB that a solve on one thread needs beside its inputs and its answer."""
    net, figures = load(name), {}
    for size in (BATCH, 4 * BATCH):
        inputs = loads(net, size)
        tracemalloc.start()
        best = own_optima(sable.OptimalPowerFlow(net, threads=1), inputs)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        fields = [*vars(best).values(), *best.duals.values(), *best.violations.values()]
        answer = sum(each.nbytes for each in fields if isinstance(each, np.ndarray))
        figures[f"batch_{size}"] = (peak - answer) / 2**20
    return figures


def published() -> dict[str, tuple[int, float]]:
    """The buses and the AC objective of each case, from the table that comes with PGLib."""
    table = Path(case_file("pglib_opf_case5_pjm").parent, "BASELINE.md").read_text()
    rows = [[cell.strip() for cell in line.split("|")] for line in table.splitlines()]
    rows = [row for row in rows if len(row) > 5 and row[1].startswith("pglib_opf_case")]
    return {row[1].removeprefix("pglib_opf_case"): (int(row[2]), float(row[5])) for row in rows}


def pglib(most_buses: int) -> dict[str, Any]:
    missed, seconds = {}, 0.0
    cases = {
        name: objective
        for name, (n_bus, objective) in published().items()
        if n_bus <= most_buses or name in LARGE_CASES
    }
    for name, objective in cases.items():
        net, began = load(name), time.perf_counter()
        best = own_optima(sable.OptimalPowerFlow(net, threads=1), {})
        seconds += time.perf_counter() - began
        error = best.cost[0] / objective - 1
        if not abs(error) <= PUBLISHED_AGREES:
            missed[name] = error if best.converged[0] else sable.Status(best.status[0]).name
    if len(missed) > (1 - LEAST_PUBLISHED) * len(cases) or missed.keys() & set(LARGE_CASES):
        raise SystemExit(f"PGLib's objective is missed on {missed}")
    reached = len(cases) - len(missed)
    return {"cases": len(cases), "reached": reached, "missed": missed, "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed", "memory", "pglib"])
    parser.add_argument("--cases", nargs="+", default=CASES)
    parser.add_argument("--peer-scenarios", type=int, default=16, help="how many Ipopt solves")
    parser.add_argument("--most-buses", type=int, default=MOST_BUSES)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--out")
    given = parser.parse_args()
    warnings.simplefilter("ignore", sable.SableWarning)
    sable.OptimalPowerFlow(sable.load("demo")).solve()  # Compiling is not measured.
    parts = {
        "speed": lambda: {
            name: speed(name, given.peer_scenarios, given.rounds) for name in given.cases
        },
        "memory": lambda: {name: memory(name) for name in given.cases},
        "pglib": lambda: pglib(given.most_buses),
    }
    emit({"machine": machine()} | {name: parts[name]() for name in given.parts}, given.out)


if __name__ == "__main__":
    main()
