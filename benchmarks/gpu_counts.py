"""What the GPU path does, counted without a GPU. These are counts, never timings.

NUMBA_ENABLE_CUDASIM=1 python -m benchmarks.gpu_counts
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pytest

import sable
from sable.backends.cuda import CudaBackend
from sable.backends.cuda.block_solver import MOST_WORKERS
from sable.backends.cuda.solvers import Kind
from sable.backends.seam import Grid
from sable.grid.tables import BusKind
from sable.kernels import SIMULATED
from sable.sparse.schedule import BlockSchedule
from tests.cuda import strict_cupy
from tests.cuda.simulated_gpu import install

CASES = ("case1354pegase", "case9241pegase", "case_ACTIVSg25k")
TRAFFIC_CASE, TRAFFIC_BATCH = "case57", 8


def step_bytes(n_bus: int, nnz: int, schedule: BlockSchedule) -> tuple[int, int]:
    """What a scenario's iteration reads and writes in mixed precision, with and without new
    factors. Every access of the LU counts, whether or not a cache would serve it. The other
    kernels count each array once. The tables that all scenarios share are left out."""
    block, pair = 16, 8
    factorisation, substitution = schedule.factorisation, schedule.substitution
    factorise = block * (2 * len(factorisation.tasks) + 3 * len(factorisation.products))
    solve = (16 + block + 3 * pair) * n_bus + (block + pair) * len(substitution.products)
    solve += (block + 2 * pair) * len(substitution.tasks)
    current, residual, update = 40 * n_bus, 72 * n_bus, (48 + pair) * n_bus
    jacobian, indexing = 40 * n_bus + 32 * nnz, (32 + block) * nnz
    reusing = current + residual + solve + update
    return reusing + jacobian + indexing + factorise, reusing


def schedule_counts(name: str) -> dict[str, str]:
    with warnings.catch_warnings(action="ignore"):
        net = sable.load(name)
    free = np.stack([net.buses.kind <= BusKind.PV, net.buses.kind == BusKind.PQ], axis=1)
    grid = Grid(net.ybus, np.unique(net.gens.bus), free)
    blocks, cudss = CudaBackend(grid, "cuda"), CudaBackend(grid, "cuda", "cudss")
    schedule, kind = blocks._solver.schedule, Kind(False, "mixed")
    sweeps = schedule.factorisation, schedule.substitution
    fresh, reusing = step_bytes(net.n_bus, net.ybus.nnz, schedule)
    return {
        "block products in a factorisation": f"{len(sweeps[0].products):,}",
        "barriers in a factorisation and solve": f"{sum(len(s.phase_start) for s in sweeps) - 1}",
        f"serial steps in both, {MOST_WORKERS} workers": f"{schedule.serial_steps(MOST_WORKERS):,}",
        "of those, in the factorisation": f"{sweeps[0].serial_steps(MOST_WORKERS):,}",
        "MB moved in a step with new factors": f"{fresh / 1e6:.2f}",
        "MB moved in a step with old factors": f"{reusing / 1e6:.2f}",
        'MB of memory, `"blocks"`': f"{blocks.scenario_bytes(kind) / 1e6:.2f}",
        'MB of memory, `"cudss"`': f"{cudss.scenario_bytes(kind) / 1e6:.2f}",
    }


def traffic_counts(linear_solver: str) -> dict[str, str]:
    """A second flat start of device arrays, on the tests' stand-in for CuPy, which records it."""
    net = sable.load(TRAFFIC_CASE)
    with pytest.MonkeyPatch.context() as patch:
        cupy = install(patch)
        solver = sable.Solver(net, "cuda", linear_solver=linear_solver)
        pd, qd = map(cupy.asarray, sable.sample_loads(net, TRAFFIC_BATCH, seed=0))
        solver.solve(pd=pd, qd=qd, start="flat")
        strict_cupy.events.clear()
        result = solver.solve(pd=pd, qd=qd, start="flat")
        events = list(strict_cupy.events)
        steps = int(result.iterations.get().max())
    waits = [k for k, event in enumerate(events) if event == ("download", TRAFFIC_BATCH)]
    iterations = [Counter(events[a:b]) for a, b in pairwise(waits[: steps + 1])]

    def copies(direction: str) -> str:
        sizes = [event[1] for event in events if event[0] == direction]
        return f"{len(sizes)} ({sum(sizes)} bytes)"

    return {
        "steps": f"{steps}",
        "most launches in an iteration": f"{max(each['launch'] for each in iterations)}",
        "allocations in an iteration": f"{max(each['allocate'] for each in iterations)}",
        "uploads": copies("upload"),
        "blocking downloads, one of them in each iteration": copies("download"),
        "allocations": f"{events.count('allocate')}",
    }


def print_table(title: str, columns: dict[str, dict[str, str]]) -> None:
    print(f"\n| {title} | {' | '.join(columns)} |\n|---|{'---:|' * len(columns)}")
    for row in next(iter(columns.values())):
        print(f"| {row} | {' | '.join(column[row] for column in columns.values())} |")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=CASES)
    cases = parser.parse_args(argv).cases
    if not SIMULATED:
        raise SystemExit("Set NUMBA_ENABLE_CUDASIM=1: the counts are taken in the simulator.")
    print_table("for each scenario, counted", {name: schedule_counts(name) for name in cases})
    solvers = {f'`"{name}"`': traffic_counts(name) for name in ("blocks", "cudss")}
    print_table(f"a warm solve of {TRAFFIC_BATCH} on device arrays, counted", solvers)


if __name__ == "__main__":
    main()
