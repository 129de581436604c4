"""The paper's tables of total and stage times, from a flat start with loads ±10 %.

python -m benchmarks.gpu_tables --device cuda --linear-solver blocks
"""

import argparse
import functools
import importlib.util
import itertools
import statistics
import time
from collections import Counter
from collections.abc import Callable, Sequence
from unittest import mock

import numpy as np

import sable
from benchmarks.peers import PeerCase, check_agreement, pandapower_sweep, voltages
from benchmarks.steps import SKIPPED_EXIT_CODE
from benchmarks.timing import PAPER_CASES, interleaved, machine
from sable.arrays import to_host
from sable.backends.cpu.threads import default_threads
from sable.backends.cuda.device import Device, device_names, open_device
from sable.backends.cuda.newton import Newton
from sable.cli.device_check import LINEAR_SOLVERS, why_no_cudss
from sable.kernels import SIMULATED
from sable.kernels.launch import Launch

STAGES = ("jacobian", "linear solve", "mismatch", "update")

# pandapower solves one scenario after another, so its time for a batch is scaled from this many.
PANDAPOWER_SCENARIOS = 8
HAS_PANDAPOWER = importlib.util.find_spec("pandapower") is not None

# Park, Song and Kim's own times on an RTX 4090, from their table of overall runtime.
PAPER_BATCHES = (4, 8, 16, 32, 64, 128, 256)
PAPER_MS = {
    "case1354pegase": (5.4, 5.5, 5.8, 6.7, 8.5, 13.8, 22.3),
    "case3120sp": (5.7, 6.0, 7.5, 11.2, 18.1, 32.9, 57.6),
    "case9241pegase": (10.9, 13.2, 21.9, 34.9, 64.8, 119.9, 226.2),
    "case_ACTIVSg25k": (14.9, 25.1, 37.2, 65.8, 124.5, 253.7, 493.9),
}

TOTAL_HEADER = (
    *("case", "batch", "steps", "pandapower ms", "Sable CPU ms", "GPU ms, NumPy arrays"),
    *("GPU ms, device arrays", "spread", "flows a second"),
    *("times the CPU's speed", "times the paper's"),
)
STAGE_HEADER = ("case", "precision", "steps", *(f"{stage} ms" for stage in STAGES))

# What holds on any device, then what was timed.
Row = tuple[list[object], list[str]]


def resident_solve(
    solver: sable.Solver, device: Device, loads: tuple[np.ndarray, np.ndarray]
) -> Callable[[], sable.Result]:
    """A call that solves loads already on the device, and waits for the answers."""
    pd, qd = map(device.upload, loads)

    def solve() -> sable.Result:
        result = solver.solve(pd=pd, qd=qd, start="flat")
        device.synchronize()
        return result

    return solve


def total_row(case: PeerCase, gpu: sable.Solver, device: Device, batch: int, rounds: int) -> Row:
    pd, qd = loads = sable.sample_loads(case.net, batch, seed=0)
    cpu, resident = _cpu_solver(case), resident_solve(gpu, device, loads)
    result = checked(resident())
    found = to_host(result.vm) * np.exp(1j * to_host(result.va))
    check_agreement(found, voltages(cpu.solve(pd=pd, qd=qd, start="flat")), "its CPU backend")
    calls: dict[str, Callable[[], object]] = {
        "cpu": lambda: cpu.solve(pd=pd, qd=qd, start="flat"),
        "copied": lambda: gpu.solve(pd=pd, qd=qd, start="flat"),
        "resident": resident,
    }
    few = min(batch, PANDAPOWER_SCENARIOS)
    if HAS_PANDAPOWER:
        calls["pandapower"] = peer = pandapower_sweep(case, pd[:few], qd[:few])
        check_agreement(found, peer(), "pandapower")
    timings = interleaved(calls, rounds)
    ms = {name: 1e3 * timing.median for name, timing in timings.items()}
    paper = dict(zip(PAPER_BATCHES, PAPER_MS.get(case.net.name, ()), strict=False)).get(batch)
    return [case.net.name, batch, to_host(result.iterations).max()], [
        f"{ms['pandapower'] * batch / few:.1f}" if HAS_PANDAPOWER else "-",
        *(f"{ms[name]:.1f}" for name in ("cpu", "copied", "resident")),
        f"{timings['resident'].spread:.0%}",
        f"{1e3 * batch / ms['resident']:,.0f}",
        f"{ms['cpu'] / ms['resident']:.1f}",
        f"{paper / ms['resident']:.1f}" if paper else "-",
    ]


@functools.cache
def _cpu_solver(case: PeerCase) -> sable.Solver:
    return sable.Solver(case.net)


def checked(result: sable.Result) -> sable.Result:
    """A time that a fallback had a part in would not be this linear solver's."""
    result.raise_for_status()
    if count := np.count_nonzero(to_host(result.fallback)):
        raise SystemExit(f"A fallback answered {count} scenarios of {result.net.name}.")
    return result


def stage_row(gpu: sable.Solver, device: Device, batch: int, rounds: int) -> Row:
    """Each stage's time over a whole solve. The waits around it make their sum exceed the total."""
    run_stage, samples = Newton.run_stage, []

    def timed(newton: Newton, stage: str, launches: list[Launch]) -> None:
        device.synchronize()
        began = time.perf_counter()
        run_stage(newton, stage, launches)
        device.synchronize()
        samples[-1][stage] += time.perf_counter() - began

    solve = resident_solve(gpu, device, sable.sample_loads(gpu.net, batch, seed=0))
    result = checked(solve())
    with mock.patch.object(Newton, "run_stage", timed):
        for _ in range(rounds):
            samples.append(Counter())
            solve()
    if unlisted := samples[0].keys() - set(STAGES):
        raise SystemExit(f"STAGES lacks {unlisted}")
    medians = (statistics.median(sample[stage] for sample in samples) for stage in STAGES)
    return [to_host(result.iterations).max()], [f"{1e3 * seconds:.2f}" for seconds in medians]


def print_row(cells: Sequence[object]) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(title: str, columns: Sequence[str]) -> None:
    print(f"\n{title}\n")
    print_row(columns)
    print_row(["---"] * len(columns))


def print_machine(device: Device, linear_solver: str, *packages: str) -> None:
    print(f"{device_names()[device.index]}, linear solver {linear_solver}; {machine(*packages)}.")
    print("CPU threads: {} ({}).".format(*default_threads()))


def refuse_simulated_times(arguments: argparse.Namespace) -> None:
    if SIMULATED and not arguments.no_times:
        raise SystemExit("The simulator's times are not a GPU's. Use a GPU, or pass --no-times.")


def print_tables(arguments: argparse.Namespace) -> None:
    device, rounds = open_device(arguments.device), arguments.rounds
    if arguments.linear_solver == "cudss" and (reason := why_no_cudss()):
        print(reason)
        raise SystemExit(SKIPPED_EXIT_CODE)

    @functools.cache
    def solver(case: PeerCase, precision: str) -> sable.Solver:
        chosen = arguments.linear_solver
        return sable.Solver(case.net, arguments.device, precision, linear_solver=chosen)

    def show(row: Row, *first: object) -> None:
        print_row([*first, *row[0], *("-" if arguments.no_times else cell for cell in row[1])])

    print_machine(device, arguments.linear_solver, *["pandapower"] * HAS_PANDAPOWER)
    cases = [PeerCase(case) for case in arguments.cases]
    with device.placement():
        # The largest batches come first, so that a run that is cut short has the main figures.
        print_header("Total time", TOTAL_HEADER)
        for batch, case in itertools.product(sorted(arguments.batches, reverse=True), cases):
            show(total_row(case, solver(case, "mixed"), device, batch, rounds))
        print_header(f"Stage times at batch {arguments.stage_batch}", STAGE_HEADER)
        for precision, case in itertools.product(("mixed", "double"), cases):
            row = stage_row(solver(case, precision), device, arguments.stage_batch, rounds)
            show(row, case.net.name, precision)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--linear-solver", choices=LINEAR_SOLVERS, default="blocks")
    parser.add_argument("--cases", nargs="+", default=PAPER_CASES)
    parser.add_argument("--batches", nargs="+", type=int, default=PAPER_BATCHES)
    parser.add_argument("--stage-batch", type=int, default=64)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--no-times", action="store_true", help="run and check, but print no time")
    arguments = parser.parse_args(argv)
    refuse_simulated_times(arguments)
    try:
        print_tables(arguments)
    except sable.SableError as error:
        raise SystemExit(str(error)) from error


if __name__ == "__main__":
    main()
