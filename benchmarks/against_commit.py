"""This checkout beside an earlier commit, on the same work, in turns.

python -m benchmarks.against_commit d362008 --work general

Each commit runs in a process of its own. A time is the processor's, for the fastest of some rounds.
"""

import argparse
import contextlib
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

RELEASE = "d362008"
_SHORTEST_SAMPLE_S = 0.05

# Studies of security have other defaults in some commits, and both sides must do the same work.
_UNLIMITED = {"q_limits": False, "distributed_slack": None}

# Each call uses only released names, and gives arrays that both commits must agree on.
Calls = dict[str, Callable[[], Any]]


@contextlib.contextmanager
def source_of(commit: str = RELEASE) -> Iterator[Path]:
    """A temporary folder with that commit's files, to put on PYTHONPATH."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def general(name: str) -> Calls:
    """A little of everything."""
    import torch

    import sable
    from sable import studies
    from sable.layer import PowerFlow

    net = sable.load(name)
    solver, limited = (sable.Solver(net, threads=1, q_limits=rule) for rule in (False, True))
    pd, qd = sable.sample_loads(net, 256, seed=0)
    layer, loads = PowerFlow(net, threads=1), torch.tensor(pd[:128], requires_grad=True)
    options = {"threads": 1, "progress": False, **_UNLIMITED}
    outages = np.arange(min(256, net.n_branch))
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


def limits(name: str) -> Calls:
    """Loads ±10 %, with each rule for reactive limits."""
    import sable

    def solve(solver: sable.Solver) -> Any:
        result = solver.solve(pd=pd, qd=qd)
        return Later(lambda: np.hstack([result.va, result.vm, result.q_limited]))

    net = sable.load(name)
    pd, qd = sable.sample_loads(net, 256, seed=0)
    rules = {"none": False, "one way": True, "reversible": "reversible"}
    return {k: partial(solve, sable.Solver(net, threads=1, q_limits=r)) for k, r in rules.items()}


def small(name: str) -> Calls:
    """Calls of 16 scenarios, whose time is nearly all Python's."""
    import torch

    import sable
    from sable.layer import PowerFlow

    def step() -> Any:
        gradients = torch.autograd.grad(layer(*loads).vm.sum(), loads)
        return Later(lambda: np.hstack(gradients))

    net = sable.load(name)
    solver, layer = sable.Solver(net, threads=1), PowerFlow(net, threads=1)
    pd, qd = sable.sample_loads(net, 16, seed=0)
    loads = [torch.tensor(each, requires_grad=True) for each in (pd, qd)]
    return {"solve": lambda: solver.solve(pd=pd, qd=qd).vm, "layer": step}


def features(name: str) -> Calls:
    """Each control, gradients, margins and small studies, on 16 scenarios. Needs release 0.2."""
    import sable
    from sable import studies

    def solved(grid: sable.Network, **options: Any) -> Callable[[], Any]:
        solver = sable.Solver(grid, threads=1, **options)
        return lambda: solver.solve(pd=pd, qd=qd).vm

    def with_tap(continuous: bool) -> sable.Network:
        branch = np.flatnonzero(net.tap != 1)[0]
        vm = result.vm[0, net.branches.to_bus[branch]]
        return net.with_tap_control(branch, vm=(vm + 0.003, vm + 0.01), continuous=continuous)

    def stored_study() -> Any:
        with tempfile.TemporaryDirectory() as folder:
            return studies.solve(net, samples, out=Path(folder, "run"), **quiet).vm.mean

    net = sable.load(name)
    pd, qd = sable.sample_loads(net, 16, seed=0)
    solver, samples = sable.Solver(net, threads=1), studies.Samples(16)
    result, quiet = solver.solve(pd=pd, qd=qd), {"threads": 1, "progress": False, **_UNLIMITED}
    held = np.full(net.n_gen, -1)
    held[1] = net.branches.to_bus[net.branches.from_bus == net.gens.bus[1]][-1]
    return {
        "load": lambda: sable.load(name).pd,
        "new solver": lambda: sable.Solver(net, threads=1).solve().vm,
        "flows": lambda: solver.solve(pd=pd, qd=qd).loading,
        "vjp": lambda: result.vjp({"vm": result.vm}, "pd")["pd"],
        "reversible limits": solved(net, q_limits="reversible"),
        "active limits": solved(net, distributed_slack="pmax", p_limits=True),
        "remote regulation": solved(net.edited(gens={"regulated_bus": held})),
        "tap steps": solved(with_tap(False), controls=True),
        "continuous tap": solved(with_tap(True), controls=True),
        "margins": lambda: solver.margin(pd=pd, qd=qd).value,
        "studies.solve": lambda: studies.solve(net, samples, **quiet).vm.mean,
        "the same into a folder": stored_study,
        "studies.n1": lambda: studies.n1(net, **quiet).outages["vm_min"],
        "hosting capacity": lambda: studies.hosting_capacity(net, net.bus_ids[2:6], **quiet).mw,
    }


WORK = {
    "general": (general, ("case1354pegase", "case9241pegase")),
    "limits": (limits, ("case118", "case1354pegase", "case3120sp", "case9241pegase")),
    "small": (small, ("case14",)),
    "features": (features, ("case14", "case118")),
}


class Later(partial):
    """An answer that is put together after the clock has stopped."""


def serve(work: str, case: str) -> None:
    """Send the calls' names. Then, for each line that names one, send its seconds and answer."""

    def send(message: Any) -> None:
        pickle.dump(message, sys.stdout.buffer)
        sys.stdout.flush()

    warnings.simplefilter("ignore")
    calls = WORK[work][0](case)
    send(list(calls))
    for line in sys.stdin:
        call, began, count = calls[line.strip()], time.process_time(), 0
        while (seconds := time.process_time() - began) < _SHORTEST_SAMPLE_S:
            answer, count = call(), count + 1
        send((seconds / count, np.array(answer() if isinstance(answer, Later) else answer)))


@contextlib.contextmanager
def worker(tree: Path, work: str, case: str) -> Iterator[tuple[list[str], Callable[[str], Any]]]:
    command = [sys.executable, __file__, "--serve", "--work", work, "--cases", case]
    environment = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, **pipes) as process:

        def ask(name: str) -> Any:
            process.stdin.write(f"{name}\n".encode())
            process.stdin.flush()
            return pickle.load(process.stdout)

        yield pickle.load(process.stdout), ask


def compare(earlier: Path, work: str, case: str, rounds: int) -> dict[str, dict[str, float]]:
    """Seconds for each call, now and then, after checking every number of the answers."""
    with worker(Path.cwd(), work, case) as (names, now), worker(earlier, work, case) as (_, then):
        for name in names:
            ours, theirs = now(name)[1], then(name)[1]
            if not np.allclose(ours, theirs, 1e-6, 1e-7, equal_nan=True):
                raise SystemExit(
                    f"{case}, {name}: the answers differ by {abs(ours - theirs).max()}"
                )
        times = [[(now(name)[0], then(name)[0]) for name in names] for _ in range(rounds)]
    fastest = zip(names, np.min(times, axis=0).tolist(), strict=True)
    return {name: {"now": new, "then": old} for name, (new, old) in fastest}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default=RELEASE)
    parser.add_argument("--work", choices=WORK, default="general")
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--out", type=Path, help="also write the seconds here, as JSON")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments, figures = parser.parse_args(), {}
    if arguments.serve:
        return serve(arguments.work, *arguments.cases)
    print("| work | ms now | ms then | speed-up |\n|---|---:|---:|---:|")
    with source_of(arguments.commit) as earlier:
        for case in arguments.cases or WORK[arguments.work][1]:
            figures[case] = compare(earlier, arguments.work, case, arguments.rounds)
            for name, seconds in figures[case].items():
                new, old = 1e3 * seconds["now"], 1e3 * seconds["then"]
                print(f"| {case}, {name} | {new:.4g} | {old:.4g} | {old / new:.2f} |", flush=True)
    if arguments.out:
        arguments.out.write_text(json.dumps(figures))
    return None


if __name__ == "__main__":
    main()
