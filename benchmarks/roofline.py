"""How near each stage of a CPU Newton step comes to this machine's limits.

A stage's operations are counted from the formulas, with a fused multiply-add as two. Its bytes
are the tile rows that it reads or writes, each counted once. The arithmetic peak is that of
independent fused multiply-adds. The bandwidth is that of reading and rewriting a tile as large as
the stage's data, so it is that of whichever cache or memory holds them.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np

import sable
from benchmarks import PAPER_CASES
from benchmarks.timing import emit, interleaved
from sable.backends.cpu import backend, equations, lu, newton
from sable.backends.cpu.tiles import Tile, as_in
from sable.backends.cpu.tiling import batch_width, tile_width
from sable.jit import call_directly

_REPEATS_TIMES_BUSES = 100_000


class Cost(NamedTuple):
    """For one scenario."""

    fp32: int
    fp64: int
    bytes: float


def stage_costs(plan: Any) -> dict[str, Cost]:
    n, entries, fill = len(plan.position), len(plan.column), len(plan.lower_column)
    updates, blocks = len(plan.target), 2 * fill + n
    substitution = 16 * fill + 6 * n
    eliminate = 16 * entries + 16 * updates + 20 * fill + 18 * n
    return {
        "load": Cost(0, 0, 16 * n + 48 * n),
        "mismatch": Cost(0, 8 * entries + 18 * n, 32 * n + 8 * n),
        "factorise": Cost(eliminate, 0, 16 * n + 32 * n + 16 * blocks),
        "substitute": Cost(substitution, 0, 32 * n + 16 * blocks),
        "substitute, shared": Cost(substitution, 0, 32 * n + 16 * blocks / batch_width(n)),
        "update": Cost(0, 54 * n, 8 * n + 64 * n),
        "update, small": Cost(0, 35 * n, 8 * n + 64 * n),
        "store": Cost(0, 0, 32 * n),
    }


@numba.njit
def _run_stage(stage: int, model: Any, work: Any, shared: Any, job: Any, repeats: int) -> None:
    for i in range(work.step.rows):
        work.step[i] = 0  # repeated solves would otherwise drift into subnormal numbers
    for _ in range(repeats):
        if stage == 0:
            newton.load_job(model, work, shared, job)
        elif stage == 1:
            equations.evaluate(model, work, 1e-8)
        elif stage == 2:
            lu.factorise(model, work, True)
        elif stage == 3:
            lu.substitute(model.plan, work.factors, work.step)
        elif stage == 4:
            lu.substitute(model.plan, shared.factors, work.step)
        elif stage == 5:
            equations.advance(work, as_in(work.step, 1), False, work.moving[0])
        elif stage == 6:
            equations.advance(work, as_in(work.step, 1), True, work.moving[0])
        else:
            newton.store_job(model, work, job)


@numba.njit
def _multiply_add(tile: Tile, repeats: int) -> None:
    a, b, c, factor = tile[0], tile[1], tile[2], tile[3]
    for _ in range(repeats):
        a, b, c = a * factor + factor, b * factor + factor, c * factor + factor
    tile[0], tile[1], tile[2] = a, b, c


@numba.njit
def _rewrite(tile: Tile, repeats: int) -> None:
    for _ in range(repeats):
        for i in range(tile.rows):
            tile[i] = tile[i] + 1


def _fastest(call: Callable[[], object]) -> float:
    return interleaved({"call": call}, rounds=3)["call"].fastest


def peak_fp32() -> float:
    """Operations a second; FP64 has half of it."""
    tile, repeats = Tile(np.float32, 4, 4, tile_width()), 1_000_000
    return 2 * 12 * tile_width() * repeats / _fastest(partial(_multiply_add, tile, repeats))


def bandwidth(size: float) -> float:
    """Bytes a second, read and written, on this many bytes."""
    tile = Tile(np.float32, int(size) // (16 * tile_width()), 4, tile_width())
    repeats = 1 + 10_000_000 // tile.values.nbytes
    return 2 * tile.values.nbytes * repeats / _fastest(partial(_rewrite, tile, repeats))


def measure(name: str, peak: float) -> dict[str, dict[str, float]]:
    net, calls = sable.load(name), []
    width = batch_width(net.n_bus)
    original = backend.call_directly
    backend.call_directly = lambda *arguments: calls.append(arguments) or original(*arguments)
    sable.Solver(net, threads=1).solve(*sable.sample_loads(net, width))
    backend.call_directly = original
    sharing = (c for c in calls[::-1] if c[0] is newton.solve_tiles and c[4].rectangular.rows)
    model, work, shared, job = next(sharing)[2:6]
    repeats = 2 + _REPEATS_TIMES_BUSES // net.n_bus
    stages = {}
    for stage, (label, cost) in enumerate(stage_costs(model.plan).items()):
        arguments = stage, model, work, shared, job, repeats
        seconds = _fastest(partial(call_directly, _run_stage, width, *arguments))
        seconds /= repeats * width
        limit = bandwidth(cost.bytes * width)
        stages[label] = {
            "us": seconds * 1e6,
            "operations": cost.fp32 + cost.fp64,
            "bytes": cost.bytes,
            "bandwidth": limit,
            "arithmetic_share": (cost.fp32 + 2 * cost.fp64) / peak / seconds,
            "bandwidth_share": cost.bytes / limit / seconds,
        }
    return stages


if __name__ == "__main__":
    warnings.simplefilter("ignore", sable.CaseWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", help="write the JSON here")
    parser.add_argument("--cases", nargs="+", default=PAPER_CASES[:3:2])
    arguments, rate = parser.parse_args(), peak_fp32()
    cases = {name: measure(name, rate) for name in arguments.cases}
    emit({"peak": rate, "cases": cases}, arguments.out)
