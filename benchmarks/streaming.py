"""Peak memory and throughput of a streamed study: python -m benchmarks.streaming

Memory is that of a whole `sable solve` process. Throughput sets `sable.studies.solve`, which also
draws the loads, computes the flows and gathers the summary, against `Solver.solve` alone.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

import sable
from benchmarks.timing import emit, interleaved
from sable import studies
from sable.backends.cpu.threads import usable_cores

CASE = "case1354pegase"
SIZES = (20_000, 200_000)
TIMED = 8192
REPEATS = 4
BARE_BATCHES = (256, 1024)


def peak_mib(samples: int, *flags: str) -> float:
    command = [sys.executable, "-m", "sable", "solve", CASE, "--json", f"--samples={samples}"]
    with subprocess.Popen([*command, *flags], stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        summary = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    if summary["converged"] != samples:
        raise SystemExit(f"only {summary['converged']} of {samples} scenarios converged")
    return usage.ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10)


def memory(with_parts: bool, sizes: list[int]) -> list[float]:
    peak_mib(4096)  # compiling takes memory of its own
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--out", folder, "--overwrite", "--fields=vm_pu"] if with_parts else []
        return [peak_mib(size, *flags) for size in sizes]


def small_command(rounds: int) -> float:
    """Seconds for a whole process, with the compiled code cached."""
    command = [sys.executable, "-m", "sable", "solve", "case118"]
    run = partial(subprocess.run, command, check=True, capture_output=True)
    return interleaved({"run": run}, rounds)["run"].median


def throughput(threads: int, rounds: int) -> float:
    net = sable.load(CASE)
    solver, (pd, qd) = sable.Solver(net, threads=threads), sable.sample_loads(net, TIMED)

    def bare(batch: int) -> None:
        for first in range(0, TIMED, batch):
            solver.solve(pd[first : first + batch], qd[first : first + batch])

    def study(count: int = REPEATS * TIMED) -> studies.Summary:
        return studies.solve(net, studies.Samples(count), threads=threads, progress=False)

    np.testing.assert_allclose(study(TIMED).vm.min, solver.solve(pd, qd).vm.min(axis=0), atol=1e-7)
    calls = {str(batch): lambda batch=batch: bare(batch) for batch in BARE_BATCHES}
    timings = interleaved(calls | {"study": study}, rounds)
    streamed = timings.pop("study").per(REPEATS * TIMED).median
    fastest = min(timing.per(TIMED).median for timing in timings.values())
    return fastest / streamed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--parts", action="store_true", help="write vm_pu too (2.3 GB, then removed)"
    )
    parser.add_argument("--sizes", nargs=2, type=int, default=SIZES)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--out", help="write the JSON here")
    arguments = parser.parse_args()
    peaks = memory(arguments.parts, arguments.sizes)  # first: a child's starts from its parent's
    counts, rounds = sorted({1, usable_cores()}), arguments.rounds
    figures = {
        "peak_mib": peaks,
        "throughput": {threads: throughput(threads, rounds) for threads in counts},
        "small_command": small_command(rounds),
    }
    emit(figures, arguments.out)


if __name__ == "__main__":
    main()
