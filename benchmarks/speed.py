"""Time `Solver.solve` beside lightsim2grid and pandapower, on loads ±10 %, with answers checked."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import sable
from benchmarks import PAPER_CASES, peers
from benchmarks.peers import PeerCase, check_agreement, voltages
from benchmarks.timing import Timing, interleaved, machine
from sable.arrays import Floats, Ints
from sable.grid.connectivity import bridges
from sable.solver import solve_quietly

BATCH = 256
PANDAPOWER_BATCH = 2
DAY = 288
OUTAGES_TIMES_BUSES = 3_000_000

Row = dict[str, Timing]
"""Seconds for each scenario, by contender."""


def _timed(calls: dict[str, Callable[[], Any]], rounds: int) -> Row:
    sizes = {name: len(call()) for name, call in calls.items()}
    timings = interleaved(calls, rounds, warm_up=False)
    return {name: timing.per(sizes[name]) for name, timing in timings.items()}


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

    few = _peer_batch(case.net) // 2
    timings = interleaved(layer.calls(case, few), rounds, warm_up=False)
    sizes = dict.fromkeys(timings, layer.BATCH) | {"lightsim_layer": few}
    return {name: timing.per(sizes[name]) for name, timing in timings.items()}


def threads(case: PeerCase, rounds: int) -> Row:
    pd, qd = sable.sample_loads(case.net, 8 * _peer_batch(case.net))
    solvers = {f"threads_{n}": sable.Solver(case.net, threads=n) for n in (1, 2)}
    calls = {name: _solve(solver, "flat", pd=pd, qd=qd) for name, solver in solvers.items()}
    return _timed(calls, rounds)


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


def day_of(net: sable.Network) -> dict[str, Floats]:
    """A day in steps of five minutes, with loads and generation between 0.7 and 1 of the case's."""
    level = 0.85 + 0.15 * np.cos(np.linspace(0, 2 * np.pi, DAY, endpoint=False))[:, None]
    return {name: level * getattr(net, name) for name in ("pd", "qd", "pg")}


def outages_of(net: sable.Network) -> Ints:
    """Branch outages that island nothing: all, or on a large grid evenly spaced ones.

    The peer has a transformer's charging as shunts, which an outage would leave, so those stay in.
    """
    charged = ((net.tap != 1) | (net.shift != 0)) & (net.b != 0)
    outages = np.flatnonzero(net.branches.on & ~bridges(net) & ~charged)
    return outages[:: 1 + len(outages) * net.n_bus // OUTAGES_TIMES_BUSES]


def daily_curve(case: PeerCase, rounds: int) -> Row:
    """On large grids the peer takes the first quarter, whose steps are as long as the others'."""
    net, solver, inputs = case.net, sable.Solver(case.net, threads=1), day_of(case.net)
    few = (values[: DAY if net.n_bus < 5000 else DAY // 4] for values in inputs.values())
    ours = _solve(solver, "auto", **inputs)
    theirs = peers.lightsim_series(case, *few, voltages(solver.solve())[0])
    check_agreement(voltages(ours()), theirs(), "lightsim2grid")
    return _timed({"daily": ours, "lightsim_daily": theirs}, rounds)


def contingencies(case: PeerCase, rounds: int) -> Row:
    solver, outages = sable.Solver(case.net, threads=1), outages_of(case.net)
    base = voltages(solver.solve())[0]
    theirs, solved, answers = peers.lightsim_contingencies(case, outages, base)
    result = solve_quietly(solver, outage=outages)
    if missed := (solved & ~result.converged).sum():
        raise SystemExit(f"Sable fails on {missed} outages that lightsim2grid solves")
    check_agreement(voltages(result)[solved], answers[solved], "lightsim2grid")
    calls = {"n1": lambda: solve_quietly(solver, outage=outages), "lightsim_n1": theirs}
    timings = interleaved(calls, rounds, warm_up=False)
    return {name: timing.per(len(outages)) for name, timing in timings.items()}


def scaling(case: PeerCase, rounds: int) -> Row:
    solver = sable.Solver(case.net, threads=1)
    pd, qd = sable.sample_loads(case.net, 4 * BATCH)
    sizes = BATCH, 4 * BATCH
    calls = {f"batch_{n}": _solve(solver, "auto", pd=pd[:n], qd=qd[:n]) for n in sizes}
    return _timed(calls, rounds)


MEASUREMENTS = {
    function.__name__: function
    for function in (
        batches,
        daily_curve,
        contingencies,
        small_batches,
        layer,
        threads,
        extras,
        scaling,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("measurement", nargs="?", choices=MEASUREMENTS, default="batches")
    parser.add_argument("--cases", nargs="+", default=PAPER_CASES)
    parser.add_argument("--rounds", type=int, default=5)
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
