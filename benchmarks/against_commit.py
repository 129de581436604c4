"""This checkout beside an earlier commit, on the same work, in turns.

python -m benchmarks.against_commit d362008
"""

import argparse
import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

RELEASE = "d362008"
CASES = ("case1354pegase", "case9241pegase")
_SHORTEST_SAMPLE_S = 0.2


@contextlib.contextmanager
def source_of(commit: str = RELEASE) -> Iterator[Path]:
    """A temporary folder with that commit's files, to put on PYTHONPATH."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def workloads(name: str) -> dict[str, Callable[[], Any]]:
    """Each gives numbers that both commits must agree on, and uses only released names."""
    import torch

    import sable
    from sable import studies
    from sable.layer import PowerFlow

    torch.set_num_threads(1)
    net = sable.load(name)
    solver, limited = (sable.Solver(net, threads=1, q_limits=rule) for rule in (False, True))
    pd, qd = sable.sample_loads(net, 256, seed=0)
    layer, loads = PowerFlow(net, threads=1), torch.tensor(pd[:128], requires_grad=True)
    options, outages = {"threads": 1, "progress": False}, np.arange(min(256, net.n_branch))
    return {
        "default start": lambda: solver.solve(pd=pd, qd=qd).vm[0],
        "flat start": lambda: solver.solve(pd=pd, qd=qd, start="flat").vm[0],
        "one scenario": lambda: solver.solve(pd=pd[0], qd=qd[0], start="flat").vm[0],
        "reactive limits": lambda: limited.solve(pd=pd[:32], qd=qd[:32]).vm[0],
        "outages": lambda: solver.solve(outage=outages).vm[:, 0],
        "layer step": lambda: torch.autograd.grad(layer(pd=loads).vm.sum(), loads)[0][0].numpy(),
        "studies.solve": lambda: studies.solve(net, studies.Samples(1024), **options).vm.mean,
        "studies.n1": lambda: studies.n1(net, branches=outages, **options).outages["vm_min"],
    }


def serve(cases: list[str]) -> None:
    """For each line "case:workload", print its seconds and a sum of its answer."""
    warnings.simplefilter("ignore")
    calls = {f"{case}:{name}": call for case in cases for name, call in workloads(case).items()}
    print(*calls, sep=",", flush=True)
    for line in sys.stdin:
        call, began, count = calls[line.strip()], time.perf_counter(), 0
        while time.perf_counter() - began < _SHORTEST_SAMPLE_S:
            answer, count = call(), count + 1
        print((time.perf_counter() - began) / count, np.nanmean(answer), flush=True)


@contextlib.contextmanager
def worker(tree: Path, cases: list[str]) -> Iterator[tuple[list[str], Callable[[str], Any]]]:
    command = [sys.executable, __file__, "--serve", "--cases", *cases]
    environment = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment, **pipes) as process:
        assert process.stdin is not None
        assert process.stdout is not None

        def ask(name: str) -> list[float]:
            print(name, file=process.stdin, flush=True)
            return list(map(float, process.stdout.readline().split()))

        yield process.stdout.readline().strip().split(","), ask


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default=RELEASE)
    parser.add_argument("--cases", nargs="+", default=CASES)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve(arguments.cases)
    with (
        source_of(arguments.commit) as earlier,
        worker(Path.cwd(), arguments.cases) as (names, now),
        worker(earlier, arguments.cases) as (_, then),
    ):
        print("| work | ms now | ms then | ratio |\n|---|---:|---:|---:|")
        for name in names:
            rounds = [(now(name), then(name)) for _ in range(1 + arguments.rounds)][1:]
            if not np.isclose(rounds[0][0][1], rounds[0][1][1], rtol=1e-6):
                raise SystemExit(f"the answers of {name} differ: {rounds[0]}")
            new, old = (statistics.median(each[k][0] for each in rounds) for k in (0, 1))
            print(f"| {name} | {1e3 * new:.1f} | {1e3 * old:.1f} | {new / old:.2f} |", flush=True)
    return None


if __name__ == "__main__":
    main()
