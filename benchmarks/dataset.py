"""The rate at which a data set is written, beside the solver's own: python -m benchmarks.dataset

The solver gets the same samples from memory, at its best batch size, and keeps no flows. Writing
also analyses the grid, draws the samples, computes the flows, and waits for the disk to have them.
"""

import argparse
import os
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import sable
from benchmarks.timing import emit, machine
from sable import datasets
from sable.backends import usable_cores

RECIPE = {"outages": 2, "impedance_spread": 0.1}
BARE_BATCHES = (256, 1024)
_BLOCK = 2**23


def solve(solver: sable.Solver, inputs: dict[str, np.ndarray], batch: int) -> None:
    for first in range(0, len(inputs["pd"]), batch):
        solver.solve(**{name: values[first : first + batch] for name, values in inputs.items()})


def write_plain_bytes(folder: Path, size: int) -> None:
    """What the disk alone takes."""
    folder.mkdir()
    block = np.random.default_rng(0).bytes(_BLOCK)
    with (folder / "bytes").open("wb") as file:
        for first in range(0, size, _BLOCK):
            file.write(block[: size - first])
        file.flush()
        os.fsync(file.fileno())


def check(solver: sable.Solver, batch: datasets.Batch) -> None:
    """The stored answers are the solver's, and nearly every sample has one."""
    if batch.solved.mean() < 0.98:
        raise SystemExit(f"only {batch.solved.sum()} of {len(batch)} samples are solved")
    result = solver.solve(**{name: values[batch.solved] for name, values in batch.inputs.items()})
    for name, values in batch.outputs.items():
        np.testing.assert_allclose(values[batch.solved], getattr(result, name), atol=1e-6)


def timings(net: sable.Network, out: Path, samples: int, threads: int, rounds: int) -> dict:
    """Microseconds for each sample, by the clock and on the processor: the least of each."""
    solver = sable.Solver(net, threads=threads)
    write = partial(datasets.write, net, out, samples, threads=threads, progress=False, **RECIPE)
    data = write()
    check(solver, data[-512:])
    inputs, size = data[:].inputs, sum(file.stat().st_size for file in out.rglob("*.parquet"))
    calls: dict[str, Callable[[], object]] = {
        **{f"solver_{batch}": partial(solve, solver, inputs, batch) for batch in BARE_BATCHES},
        "dataset": write,
        "disk": partial(write_plain_bytes, out, size),
    }
    least = {name: np.full(2, np.inf) for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            shutil.rmtree(out, ignore_errors=True)
            began = np.array([time.perf_counter(), time.process_time()])
            call()
            taken = np.array([time.perf_counter(), time.process_time()]) - began
            least[name] = np.minimum(least[name], taken / samples * 1e6)
    shutil.rmtree(out)
    least["solver"] = np.min([least.pop(f"solver_{batch}") for batch in BARE_BATCHES], axis=0)
    least["share_of_solver_rate"] = least["solver"] / least["dataset"]
    clocks = {name: {"clock": a, "processor": b} for name, (a, b) in least.items()}
    return clocks | {"bytes_per_sample": size // samples}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="case1354pegase")
    parser.add_argument("--samples", type=int, default=8192)
    parser.add_argument("--threads", type=int, nargs="+", default=sorted({1, usable_cores()}))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--folder", help="on the disk to be timed; by default the temporary one")
    parser.add_argument("--out", help="write the JSON here")
    arguments = parser.parse_args()
    print(machine("pyarrow"))
    warnings.simplefilter("ignore", sable.ConvergenceWarning)  # a few outages have no solution
    net = sable.load(arguments.case)
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        out = Path(folder) / "data"
        figures = {
            threads: timings(net, out, arguments.samples, threads, arguments.rounds)
            for threads in arguments.threads
        }
    emit(figures, arguments.out)


if __name__ == "__main__":
    main()
