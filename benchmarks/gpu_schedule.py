"""The work and memory of the block LU for one scenario, for `gpu_counts`."""

import warnings

import numpy as np

import sable
from sable.backends.cuda import CudaBackend
from sable.backends.cuda.solvers import SystemKind
from sable.backends.seam import Grid
from sable.grid.tables import BusKind
from sable.kernels.threads import MOST_WORKERS
from sable.sparse.schedule import BlockSchedule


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


def schedule_counts(name: str) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore"):
        net = sable.load(name)
    free = np.stack([net.buses.kind <= BusKind.PV, net.buses.kind == BusKind.PQ], axis=1)
    grid = Grid(net.ybus, np.unique(net.gens.bus), free)
    blocks, cudss = CudaBackend(grid, "cuda"), CudaBackend(grid, "cuda", "cudss")
    schedule, kind = blocks._solver.schedule, SystemKind(False, "mixed")
    sweeps = schedule.factorisation, schedule.substitution
    fresh, reusing = step_bytes(net.n_bus, net.ybus.nnz, schedule)
    return {
        "block products in a factorisation": len(sweeps[0].products),
        "barriers in a factorisation and solve": sum(len(s.phase_start) for s in sweeps) - 1,
        f"serial steps in both, {MOST_WORKERS} workers": schedule.serial_steps(MOST_WORKERS),
        "of those, in the factorisation": sweeps[0].serial_steps(MOST_WORKERS),
        "MB moved in a step with new factors": round(fresh / 1e6, 2),
        "MB moved in a step with old factors": round(reusing / 1e6, 2),
        "MB of memory with blocks": round(blocks.scenario_bytes(kind) / 1e6, 2),
        "MB of memory with cudss": round(cudss.scenario_bytes(kind) / 1e6, 2),
    }
