"""The quality table of docs/learning.md.

    python -m benchmarks.learning [--only case118] [--methods dc3] [--cache FOLDER]

Each row is one `sable train CASE --method METHOD --json`, in this process and on one thread. Other
flags, such as `--seed 1`, are passed on to it. Times are processor time.
"""

import argparse
import contextlib
import hashlib
import io
import json
import os
import time
from dataclasses import fields
from pathlib import Path
from unittest import mock

import numpy as np
import torch

from benchmarks.timing import machine
from sable.cli import main as sable_command
from sable.learn import Optimum, Problem
from sable.learn.methods import METHODS
from sable.store.identity import case_hash

BOTH, LISTED = tuple(METHODS), "benchmarks/case57_contingencies.csv"

# A case with its flags; the methods; the largest gap in % and least feasible share aimed at.
RUNS = {
    "pglib_opf_case793_goc": (BOTH, 0.1, 0.99),
    "pglib_opf_case2312_goc --test-samples 100": (BOTH, 0.2, 0.95),
    "pglib_opf_case57_ieee --outages 1": (BOTH, 0.3, 0.95),
    "pglib_opf_case118_ieee --outages 1": (BOTH, 0.3, 0.95),
    "pglib_opf_case73_ieee_rts --outages 1": (BOTH, 0.3, 0.95),
    "pglib_opf_case30_ieee --outages 1": (["deeplde"], 0.3, 0.95),
    "pglib_opf_case118_ieee --cost-spread 0.2": (["deeplde"], 0.3, 0.95),
    f"pglib_opf_case57_ieee --contingencies {LISTED}": (["deeplde"], 0.3, 0.95),
    "case57 --loads dc3": (["dc3"], 0.3, 0.95),
}
STORED = [field.name for field in fields(Optimum) if field.name != "duals"]


class Optima:
    """Stands in for `Problem.optimum`, to time it and to keep its answers in a folder."""

    def __init__(self, folder):
        self.folder, self.solve = folder, Problem.optimum
        self.seconds = self.saved_seconds = 0.0

    def __call__(self, problem, pd, qd, progress=False, max_iter=None, **conditions):
        if np.ndim(pd) == 1:  # not the test set, but a step in preparing to train
            return self.solve(problem, pd, qd, **conditions)
        net, inputs = problem.net, problem._checked_samples(pd, qd, conditions).tensors
        key = case_hash(net), problem.branch_limits, problem.contingencies, max_iter
        digest = hashlib.sha256(repr(key).encode())
        for name in sorted(inputs):
            digest.update(name.encode() + inputs[name].numpy().tobytes())
        path = self.folder and self.folder / f"{net.name}-{digest.hexdigest()[:16]}.npz"
        if path and path.exists():
            with np.load(path) as stored:
                self.seconds += float(stored["seconds"])
                self.saved_seconds += float(stored["seconds"])
                return Optimum(**{name: stored[name] for name in STORED})
        began = time.process_time()
        best = self.solve(problem, pd, qd, max_iter=max_iter, workers=1, **conditions)
        self.seconds += (seconds := time.process_time() - began)
        if path:
            self.folder.mkdir(parents=True, exist_ok=True)
            np.savez(path, seconds=seconds, **{name: getattr(best, name) for name in STORED})
        return best


def measure(run, method, flags, cache):
    """The command's report, with the seconds of the whole run and of Ipopt's part."""
    words = ["train", *run.split(), "--method", method, "--json", "--quiet", *flags]
    optima, began = Optima(cache), time.process_time()
    with (
        mock.patch.object(Problem, "optimum", lambda *given, **named: optima(*given, **named)),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        if code := sable_command(words):
            raise SystemExit(f"sable {' '.join(words)} ended with code {code}")
    seconds = time.process_time() - began + optima.saved_seconds
    return json.loads(printed.getvalue()) | {"seconds": seconds, "ipopt_seconds": optima.seconds}


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.add_argument("--only", default="", help="the runs whose name holds this")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--cache", type=Path, help="a folder that keeps Ipopt's optima")
    arguments, flags = parser.parse_known_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

    print(machine("torch", "casadi"), end="\n\n")
    quality = "compared", "gap, %", "feasible", "before repair", "highest loading"
    row("case", "method", *quality, "seconds", "of which Ipopt")
    row(*["---"] * 9)
    for run, (methods, most_gap, least_feasible) in RUNS.items():
        for method in (m for m in methods if m in arguments.methods and arguments.only in run):
            facts = measure(run, method, flags, arguments.cache)
            gap, feasible = facts["gap_percent"], facts["feasible_share"]
            row(
                f"`{run}`",
                method,
                facts["samples"],
                f"{gap:.3f}" + " (miss)" * (gap > most_gap),
                f"{100 * feasible:.4g} %" + " (miss)" * (feasible < least_feasible),
                f"{100 * facts['unrepaired_feasible_share']:.4g} %",
                f"{100 * facts['worst_loading']:.0f} %" if facts["worst_loading"] else "no ratings",
                *(f"{facts[name]:.0f}" for name in ("seconds", "ipopt_seconds")),
            )


if __name__ == "__main__":
    main()
