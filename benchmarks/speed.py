"""Time `Solver.solve` beside lightsim2grid and pandapower, on loads ±10 %, with answers checked."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import sable
from benchmarks import peers
from benchmarks.peers import PeerCase, check_agreement, voltages
from benchmarks.timing import PAPER_CASES, Timing, interleaved, machine
from sable.grid.connectivity import bridges
from sable.solver import solve_quietly

BATCH = 256
PANDAPOWER_BATCH = 3

Row = dict[str, Timing]
"""Seconds for each scenario, by contender."""


def _timed(calls: dict[str, Callable[[], Any]], rounds: int) -> Row:
    sizes = {name: len(call()) for name, call in calls.items()}
    return {name: timing.per(sizes[name]) for name, timing in interleaved(calls, rounds).items()}


def _solve(solver: sable.Solver, start: Any, **inputs: Any) -> Callable[[], sable.Result]:
    def call() -> sable.Result:
        return solver.solve(start=start, **inputs)

    call().raise_for_status()
    return call


def _peer_batch(net: sable.Network) -> int:
    """The peers solve one scenario after another, so on large grids a part of the batch serves."""
    return BATCH if net.n_bus < 5000 else 64 if net.n_bus < 10_000 else 32


def batches(case: PeerCase, rounds: int) -> Row:
    pd, qd = sable.sample_loads(case.net, BATCH)
    one, two = (sable.Solver(case.net, threads=threads) for threads in (1, 2))
    few, fewer = slice(_peer_batch(case.net)), slice(PANDAPOWER_BATCH)
    base = voltages(one.solve())[0]
    ours = {
        "flat": _solve(one, "flat", pd=pd, qd=qd),
        "default": _solve(one, "auto", pd=pd, qd=qd),
        "flat_2_threads": _solve(two, "flat", pd=pd, qd=qd),
    }
    theirs = {
        "lightsim_flat": peers.lightsim_sweep(case, pd[few], qd[few], case.flat_start()),
        "lightsim_chord": peers.lightsim_sweep(case, pd[few], qd[few], base, chord=True),
        "pandapower": peers.pandapower_sweep(case, pd[fewer], qd[fewer]),
    }
    answers = {name: call() for name, call in theirs.items()}
    for call in ours.values():
        found = voltages(call())
        for name, answer in answers.items():
            check_agreement(found, answer, name)
    return _timed(ours | theirs, rounds)


def small_batches(case: PeerCase, rounds: int) -> Row:
    solver = sable.Solver(case.net, threads=1)
    calls: dict[str, Callable[[], Any]] = {}
    for size in (1, 4):
        pd, qd = sable.sample_loads(case.net, size)
        ours = calls[f"batch_{size}"] = _solve(solver, "flat", pd=pd, qd=qd)
        theirs = peers.lightsim_sweep(case, pd, qd, case.flat_start())
        check_agreement(voltages(ours()), theirs(), "lightsim2grid")
        calls[f"lightsim_batch_{size}"] = theirs
    return _timed(calls, rounds)


def layer(case: PeerCase, rounds: int) -> Row:
    from benchmarks import layer  # the other measurements run without torch's threads

    timings = interleaved(layer.calls(case), rounds)
    return {name: timing.per(layer.BATCH) for name, timing in timings.items()}


def threads(case: PeerCase, rounds: int) -> Row:
    pd, qd = sable.sample_loads(case.net, 2048)
    solvers = {f"threads_{n}": sable.Solver(case.net, threads=n) for n in (1, 2)}
    calls = {name: _solve(solver, "flat", pd=pd, qd=qd) for name, solver in solvers.items()}
    return _timed(calls, min(rounds, 5))


def extras(case: PeerCase, rounds: int) -> Row:
    """What a user pays around a solve. `build` is for one solver, the rest for each scenario."""
    net = case.net
    pd, qd = sable.sample_loads(net, BATCH)
    result, hopeless = sable.Solver(net, threads=1).solve(pd, qd), pd.copy()
    hopeless[::10] *= 5
    solver = sable.Solver(net, threads=1)

    def flows() -> Any:
        vars(result).pop("_flows", None)
        return result.loading

    calls = {
        "build": lambda: [sable.Solver(net)],
        "sample": lambda: sable.sample_loads(net, BATCH)[0],
        "flows": flows,
        "tenth_hopeless": lambda: solve_quietly(solver, pd=hopeless, qd=qd),
    }
    return _timed(calls, rounds)


def contingencies(case: PeerCase, rounds: int) -> Row:
    """Every branch outage that islands nothing, from the base solution, on one thread.

    Our side is streamed in chunks, as `sable n1` does. The peer takes minutes, so it runs once.
    """
    net = case.net
    outages = np.flatnonzero(net.branches.on & ~bridges(net))
    solver = sable.Solver(net, threads=1)
    base = voltages(solver.solve())[0]
    chunks = np.array_split(outages, 1 + len(outages) * net.n_bus // 4_000_000)
    seconds, solved, answers = peers.lightsim_contingencies(case, outages, base)

    count = missed = 0
    for rows in chunks:
        result = solve_quietly(solver, outage=rows)
        places = np.searchsorted(outages, rows)
        both = result.converged & solved[places]
        check_agreement(voltages(result)[both], answers[places[both]], "lightsim2grid")
        count += result.converged.sum()
        missed += (solved[places] & ~result.converged).sum()
    print(f"{net.name}: of {len(outages)} outages Sable solves {count}, the peer {solved.sum()}")
    if missed:
        raise SystemExit(f"Sable fails on {missed} outages that lightsim2grid solves")

    def study() -> None:
        for rows in chunks:
            solve_quietly(solver, outage=rows)

    ours = interleaved({"n1": study}, min(rounds, 2))["n1"]
    return {"n1": ours.per(len(outages)), "lightsim_n1": Timing(*[seconds] * 3).per(len(outages))}


def scaling(case: PeerCase, rounds: int) -> Row:
    solver = sable.Solver(case.net, threads=1)
    pd, qd = sable.sample_loads(case.net, 10 * BATCH)
    sizes = BATCH, 10 * BATCH
    calls = {f"batch_{n}": _solve(solver, "auto", pd=pd[:n], qd=qd[:n]) for n in sizes}
    return _timed(calls, min(rounds, 3))


MEASUREMENTS = {
    function.__name__: function
    for function in (batches, small_batches, layer, threads, extras, contingencies, scaling)
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("measurement", nargs="?", choices=MEASUREMENTS, default="batches")
    parser.add_argument("--cases", nargs="+", default=PAPER_CASES)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--out", type=Path, help="also write the timings as JSON")
    arguments = parser.parse_args()
    print(machine("lightsim2grid", "pandapower"))
    rows = {}
    for name in arguments.cases:
        rows[name] = MEASUREMENTS[arguments.measurement](PeerCase(name), arguments.rounds)
        print(f"{name}, µs for each scenario (spread):")
        for label, timing in rows[name].items():
            print(f"  {label:<18}{timing.median * 1e6:12.1f} ({timing.spread:.0%})", flush=True)
    if arguments.out:
        arguments.out.write_text(json.dumps(rows))


if __name__ == "__main__":
    main()
