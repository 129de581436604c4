"""Time scenarios that have their own branches, beside a plain solve and lightsim2grid."""

import argparse
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np

import sable
from benchmarks import peers
from benchmarks.peers import PeerCase, check_agreement, voltages
from benchmarks.timing import Timing, emit, interleaved, machine
from sable.arrays import Complexes, Floats

CASES = ("case1354pegase", "case9241pegase")
BATCH = 256


def lightsim_sweep(
    case: PeerCase, inputs: dict[str, Floats], start: Complexes, chord: bool
) -> Callable[[], Any]:
    """A call that solves these `pd`, `qd`, `r` and `x` on one thread, and returns its sweep."""
    from lightsim2grid.lightsim2grid_cpp import ScenarioSweepCPP

    grid, branch = case.lightsim_grid(), case.tables["branch"]
    buses = np.array([load.bus_id for load in grid.get_loads()])
    p, q = case.loads_mw(inputs["pd"], inputs["qd"], buses)
    is_transformer = (branch[:, 8] != 0) | (branch[:, 9] != 0)

    def parameters(rows: Any, n_real: int) -> list[Any]:
        r, x = (np.ascontiguousarray(inputs[name][:, rows]) for name in ("r", "x"))
        kept = np.full(r.shape, np.nan)  # NaN keeps the grid's value
        return [np.arange(r.shape[1], dtype=np.int32), r, x, kept + 0j, kept + 0j, *[kept] * n_real]

    lines, transformers = parameters(~is_transformer, 0), parameters(is_transformer, 2)

    def build(min_fill: bool) -> Callable[[], Any]:
        sweep = ScenarioSweepCPP(grid)
        peers.configure_lightsim(sweep, chord, min_fill)

        def solve() -> Any:
            sweep.modify_load_p(p)
            sweep.modify_load_q(q)
            sweep.set_line_parameters(*lines)
            sweep.set_trafo_parameters(*transformers)
            sweep.compute(start, peers.MAX_ITER, peers.TOLERANCE * case.net.base_mva)
            return sweep

        return solve

    return min((build(min_fill) for min_fill in (False, True)), key=_solver_seconds)


def _solver_seconds(solve: Callable[[], Any]) -> float:
    """By the peer's own clock, without the time that it takes to apply the parameters."""
    return float(solve().solver_time())


def scenarios(net: sable.Network, size: int, spread: float) -> dict[str, Floats]:
    pd, qd = sable.sample_loads(net, size)
    r, x = np.random.default_rng(1).uniform(1 - spread, 1 + spread, (2, size, net.n_branch))
    return {"pd": pd, "qd": qd, "r": r * net.r, "x": x * net.x}


def timings(case: PeerCase, spread: float, rounds: int) -> dict[str, Any]:
    """Seconds for each scenario. The peer has its fastest method and ordering."""
    net, solver = case.net, sable.Solver(case.net, threads=1)
    own = scenarios(net, BATCH, spread)
    loads, shared = {name: own[name] for name in ("pd", "qd")}, {"r": own["r"][0], "x": own["x"][0]}
    calls: dict[str, Callable[[], Any]] = {
        "plain": lambda: solver.solve(**loads),
        "own": lambda: solver.solve(**own),
        "shared": lambda: solver.solve(**loads, **shared),
    }
    rebuilt = sable.Solver(net.edited(**shared)).solve(**loads)
    check_agreement(voltages(calls["shared"]()), voltages(rebuilt), "the rebuilt grid")
    calls["own"]().raise_for_status()

    found = {name: timing.per(BATCH) for name, timing in interleaved(calls, rounds).items()}

    # The peer solves one scenario after another, so a few serve.
    count = 32 if net.n_bus < 5000 else 2
    few, base = {name: x[:count] for name, x in own.items()}, voltages(solver.solve())[0]
    peer = min(
        (lightsim_sweep(case, few, base, chord) for chord in (False, True)), key=_solver_seconds
    )
    check_agreement(voltages(calls["own"]()), np.asarray(peer().get_voltages()), "lightsim2grid")
    found["lightsim"] = interleaved({"peer": peer}, min(rounds, 2))["peer"].per(count)
    found["lightsim_solver"] = Timing(*[min(_solver_seconds(peer) for _ in range(2))] * 3).per(
        count
    )
    return found


def memory_mib(net: sable.Network, size: int) -> tuple[float, float]:
    """A new solver's first call: its peak beyond the inputs and the result, and the result's size.

    The result keeps a copy of r and x, from which it computes flows later.
    """
    inputs, solver = scenarios(net, size, 0.1), sable.Solver(net, threads=1)
    tracemalloc.start()
    result = solver.solve(**inputs)
    with_result, peak = tracemalloc.get_traced_memory()
    del result
    held = with_result - tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return (peak - held) / 2**20, held / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=CASES)
    parser.add_argument("--spread", type=float, default=0.1, help="of every r and x, as a share")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--out", help="also write the timings as JSON")
    arguments = parser.parse_args()
    print(machine("lightsim2grid"))
    rows = {}
    for name in arguments.cases:
        case = PeerCase(name)
        rows[name] = row = timings(case, arguments.spread, arguments.rounds)
        print(f"{name}, µs for each scenario (spread), and in plain solves:")
        for label, timing in row.items():
            plain_solves = timing.median / row["plain"].median
            print(
                f"  {label:<16}{timing.median * 1e6:10.1f} ({timing.spread:.0%}){plain_solves:7.2f}"
            )
        for size in (BATCH, 4 * BATCH):
            working, held = memory_mib(case.net, size)
            print(f"  batch {size}: {working:.1f} MiB beyond the inputs and a result of {held:.1f}")
    if arguments.out:
        emit(rows, arguments.out)


if __name__ == "__main__":
    main()
