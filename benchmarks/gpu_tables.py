"""The paper's tables of total and stage times, from a flat start with loads ±10 %.

python -m benchmarks.gpu_tables --device cuda --linear-solver blocks
"""

import argparse
import functools
import importlib.util
import itertools
import statistics
import time
import traceback
from collections import Counter
from collections.abc import Callable, Sequence
from unittest import mock

import numpy as np

import sable
from benchmarks import PAPER_CASES
from benchmarks.peers import PeerCase, check_agreement, pandapower_sweep, voltages
from benchmarks.steps import SKIPPED_EXIT_CODE
from benchmarks.timing import interleaved, machine
from sable.arrays import to_host
from sable.backends import default_threads, why_no_cudss
from sable.backends.cuda.device import Device, device_names, open_device
from sable.backends.cuda.newton import Newton
from sable.cli.doctor import LINEAR_SOLVERS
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
    return [to_host(result.iterations).max()], [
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


class Table:
    """Prints each row as it comes. One that fails says why, and the later ones still run."""

    def __init__(self, title: str, columns: Sequence[str], no_times: bool) -> None:
        self._no_times, self._failures = no_times, []
        print(f"\n{title}\n")
        print_row(columns)
        print_row(["---"] * len(columns))

    def add(self, labels: Sequence[object], measure: Callable[[], Row]) -> None:
        try:
            facts, times = measure()
        except (Exception, SystemExit) as error:
            self._failures.append(traceback.format_exc())
            print_row([*labels, f"FAILED: {' '.join(str(error).split())[:200]}"])
        else:
            print_row([*labels, *facts, *("-" if self._no_times else cell for cell in times)])

    def exit_if_failed(self, *others: "Table") -> None:
        failures = [text for table in (self, *others) for text in table._failures]
        if failures:
            raise SystemExit(f"\n{len(failures)} of the rows failed. The first:\n{failures[0]}")


def print_machine(device: Device, linear_solver: str, *packages: str) -> None:
    print(f"{device_names()[device.index]}, linear solver {linear_solver}; {machine(*packages)}.")
    print("CPU threads: {} ({}).".format(*default_threads()))


def refuse_simulated_times(arguments: argparse.Namespace) -> None:
    if not arguments.no_times and "on the CPU" in device_names()[0]:
        raise SystemExit("A simulated device's times are not a GPU's. Pass --no-times.")


def print_tables(arguments: argparse.Namespace) -> None:
    device, rounds = open_device(arguments.device), arguments.rounds
    if arguments.linear_solver == "cudss" and (reason := why_no_cudss()):
        print(reason)
        raise SystemExit(SKIPPED_EXIT_CODE)

    peer_case = functools.cache(PeerCase)

    @functools.cache
    def solver(case: str, precision: str) -> sable.Solver:
        net, chosen = peer_case(case).net, arguments.linear_solver
        return sable.Solver(net, arguments.device, precision=precision, linear_solver=chosen)

    def total(case: str, batch: int) -> Row:
        return total_row(peer_case(case), solver(case, "mixed"), device, batch, rounds)

    def stages(case: str, precision: str) -> Row:
        return stage_row(solver(case, precision), device, arguments.stage_batch, rounds)

    print_machine(device, arguments.linear_solver, *["pandapower"] * HAS_PANDAPOWER)
    with device.placement():
        # The largest batches come first, so that a run that is cut short has the main figures.
        totals = Table("Total time", TOTAL_HEADER, arguments.no_times)
        for batch, case in itertools.product(sorted(arguments.batches)[::-1], arguments.cases):
            totals.add([case, batch], functools.partial(total, case, batch))
        if not arguments.stage_batch:
            return totals.exit_if_failed()
        title = f"Stage times at batch {arguments.stage_batch}"
        by_stage = Table(title, STAGE_HEADER, arguments.no_times)
        for precision, case in itertools.product(("mixed", "double"), arguments.cases):
            by_stage.add([case, precision], functools.partial(stages, case, precision))
    return totals.exit_if_failed(by_stage)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--linear-solver", choices=LINEAR_SOLVERS, default="blocks")
    parser.add_argument("--cases", nargs="+", default=PAPER_CASES)
    parser.add_argument("--batches", nargs="+", type=int, default=PAPER_BATCHES)
    parser.add_argument("--stage-batch", type=int, default=64, help="0 for no stage times")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--no-times", action="store_true", help="run and check, but print no time")
    arguments = parser.parse_args(argv)
    try:
        refuse_simulated_times(arguments)
        print_tables(arguments)
    except sable.SableError as error:
        raise SystemExit(str(error)) from error


if __name__ == "__main__":
    main()
