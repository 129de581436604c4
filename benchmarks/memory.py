"""Peak memory of a process that runs Sable alone, in GiB."""

import argparse
import multiprocessing
import warnings

import numpy as np

import sable
from benchmarks import PAPER_CASES
from benchmarks.timing import emit, peak_memory_gib
from sable.backends.cpu.tiles import Tile


def _bytes(part: object) -> int:
    if isinstance(part, tuple):
        return sum(map(_bytes, part))
    return int(np.asarray(part.values if isinstance(part, Tile) else part).nbytes)


def measure(work: str, name: str) -> dict[str, float]:
    warnings.simplefilter("ignore", sable.SableWarning)
    net = sable.load(name)
    if work == "n1":
        from sable.studies import n1

        n1(net, branches="all", threads=1, progress=False)
        return {"peak": peak_memory_gib()}
    solver = sable.Solver(net, threads=1)
    pd, qd = sable.sample_loads(net, 256)
    for start in ("flat", "auto") if net.n_bus < 50_000 else ("auto",):
        solver.solve(pd, qd, start=start).raise_for_status()
    workspace = max(_bytes(idle) for _, idle in solver._model.backend._pool.idle) / 2**30
    return {"peak": peak_memory_gib(), "workspace": workspace}


def alone(work: str, name: str) -> dict[str, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, (work, name))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=(*PAPER_CASES, "case_ACTIVSg70k"))
    parser.add_argument("--out", help="write the JSON here")
    arguments = parser.parse_args()
    figures = {name: alone("batch", name) for name in arguments.cases}
    alone("n1", arguments.cases[0])  # compiling takes memory of its own
    for name in arguments.cases[:3]:
        figures[name]["n1_peak"] = alone("n1", name)["peak"]
    emit(figures, arguments.out)
